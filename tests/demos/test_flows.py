"""The flow demos meet the published values, and the fine scales improve on plain Galerkin."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def test_cavity(demo):
    numbers = demo("cavity", "pressure profiles velocity vorticity")
    assert 0.15 < numbers["stokes: share"] < numbers["energy: share"] < 0.25
    assert numbers["kinetic energy"] == pytest.approx(0.04452, rel=1e-3)
    total, resolved, plain = numbers.all("distance from the extreme")
    assert total < 1e-4 and resolved < plain / 5


def test_cylinder(demo):
    numbers = demo("cylinder", "pressure velocity vorticity")
    numbers.below("u′: relative error", 1e-4, count=3)
    assert (numbers.all("Galerkin") > 100 * numbers.all("u′: relative error")).all()


def test_shedding(demo):
    numbers = demo("shedding", "history model vorticity", ranks=2)
    errors = np.abs(numbers.all("(drag|lift|drop): relative error"))
    assert (errors < [1e-3, 1e-2, 1e-2]).all() and (np.abs(numbers.all("its time")) < 2e-3).all()
    # Both models point the right way, though barely, and the exact u′ gives better stresses than either.
    assert (numbers.all("correlation") > 0).all() and numbers.all("correlation of m").argmax() == 2
    assert numbers.all("error of m").argmin() == 2 and (numbers.all("error of u′") > 0.9).all()
    assert (
        0 < numbers["exact m: mean drain"] < numbers["without Δt: mean drain"] == numbers.all("drain").max()
    )
