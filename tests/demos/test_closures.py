"""The demos of closures and of stabilization."""

from math import log, pi, sqrt

import pytest
from interpolation_errors import ROUND_OFF, chebyshev


def test_skew_advection(demo):
    numbers = demo("skew_advection", "comparison cut")
    numbers.below("resolved:.*from Pu", 1e-8)  # 100 times GMRES's tolerance
    # The fine error lives in the two layers, each about ν wide.
    numbers.below("exact u", chebyshev(1 / 80 / 0.01, 2) * sqrt(2 * 0.01))
    assert numbers["SUPG.*from Pu"] < numbers["Galerkin.*from Pu"] / 3
    # Here the computed τ gains nothing over the textbook's, as the manual says.
    assert numbers["textbook.*from Pu"] < numbers["SUPG.*from Pu"]
    assert numbers["textbook.*fine u"] == pytest.approx(numbers["SUPG.*fine u"], rel=0.1)
    # ū is optimal in H¹₀, not in L², so SUPG may come closer to u; both beat the oscillations.
    assert numbers.all("(SUPG|resolved):.*fine u").max() < numbers["Galerkin.*fine u"]


def test_obstacle(demo):
    numbers = demo("obstacle", "comparison")
    numbers.below(r"resolved:.*from Pu|resolved \+ u'", ROUND_OFF, 2)
    to_projection, to_fine = (numbers.all(f"(Galerkin|SUPG|textbook).*{u}") for u in ("Pu", "fine u"))
    assert to_projection[1] < to_projection[2] < to_projection[0]
    # By Pythagoras all of these are ‖Pu‖²/‖u‖².
    ratios = (to_fine**2 - numbers["resolved:.*fine u"] ** 2) / to_projection**2
    assert ratios == pytest.approx(ratios[0], rel=1e-3)
    diffusion, radius, arcs = 0.004, 0.2, 12
    numbers.below("heat", diffusion / radius / 10)  # the limit's first correction is a fraction of ν/R
    # A parabola through three points of an arc θ misses the area R²θ⁵/960.
    assert numbers["area"] == pytest.approx(arcs * radius**2 * (2 * pi / arcs) ** 5 / 960, rel=0.02)


def test_localization(demo):
    numbers = demo("localization", "decay kernels")
    # A Galerkin error of degree k falls as r^−(k + 1), and a little faster near the boundary.
    for name, power in (("mixed", 1), ("h10", 2)):
        assert 7.0 ** -(power + 1) < numbers[f"^{name}: largest"] < 7.0**-power
    assert numbers["energy: largest"] == pytest.approx(numbers["h10: largest"], rel=1e-4)
    for name, factor_per_ring in (("l2-nodal", 2), ("l2", 4), ("quasi", 10)):
        numbers.below(f"^{name}: largest", factor_per_ring**-6)
    # Galerkin and 1 to 3 layers, to the two digits of an independent implementation.
    for name, errors in {
        "quasi": (1.6e-1, 3.9e-3, 5.6e-4, 4.9e-5),
        "h10": (1.9e-1, 3.4e-2, 1.4e-2, 7.4e-3),
        "l2-nodal": (1.1e-1, 5.3e-2, 6.5e-3, 2.3e-3),
    }.items():
        assert numbers.all(f"^{name}, ") == pytest.approx(errors, rel=0.04)


def test_many_sources(demo):
    numbers = demo("many_sources", "medium comparison", ranks=2)
    numbers.below("loaded closure", ROUND_OFF)
    # What two layers of "quasi" promise, whatever the source.
    numbers.below(r", closure|resolved \+ u'", 2e-3, 5)
    # Galerkin sees the arithmetic mean of κ, 99/ln 100, where the medium acts as the geometric one, 10.
    assert numbers.all("Galerkin") == pytest.approx(1 - 10 * log(100) / 99, rel=0.2)


def test_channels(demo):
    numbers = demo("channels", "medium convergence")
    assert numbers.all("quasi").min() > 0.1
    weighted = numbers.all("weighted.*from Pu")
    assert (weighted[1:] < weighted[:-1] / 4).all()
    numbers.below("GMRES steps", 30, 2)
    numbers.below("iterated: relative", 1e-8)
    numbers.below("iterated: flow", 1e-6)
    assert 0.5 < numbers["own estimate"] / numbers["one pass: relative"] < 2
    # Galerkin's cells bridge the gaps, so it sees channels that run through.
    assert numbers["Galerkin"] > numbers["one pass: flow"] > 10


@pytest.mark.slow
def test_channels_from_a_file(demo, tmp_path):
    (tmp_path / "layers.csv").write_text("\n".join(",".join([f"{k}"] * 16) for k in [1, 1e3, 5, 1e-2] * 4))
    numbers = demo("channels", "medium convergence", arguments=["--data", "layers.csv"])
    # Along its layers the medium has the solution 1 − x, which the coarse space holds.
    numbers.below("from|estimate|flow - 1", 1e-9, 10)
    assert numbers.all("flow$") == pytest.approx(1) and numbers.all("steps").max() <= 2
