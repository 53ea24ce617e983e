"""What a call returns does not depend on the calls before it, and stays true after those that follow."""

import random
import warnings

import numpy as np
import pytest
import ufl
from support import WORLD

import fevms
from fevms.equations import Transport
from fevms.meshes import box_domain

END, STEPS, PLACES = 0.3, 6, [0.23, 0.71]


@pytest.fixture(scope="module")
def fresh():
    """Writes the forms of Burgers' equation with a source, on scales that all share."""
    rod = box_domain("interval", [[0, 0.2, 0.45, 0.8, 1]], WORLD)
    burgers = Transport(
        rod,
        diffusion=0.1,
        velocity=lambda u: [u],
        source=lambda x, t: x[0] * (1 + t),
        initial=lambda x: ufl.sin(ufl.pi * x[0]),
    )
    scales = fevms.Scales(fevms.coarse_space(rod.mesh, "h10", 1), refine=2, degree=3)
    return lambda: burgers.on(scales)


def last_state(run):
    *_, last = run
    return fevms.evaluate(last.total, PLACES)


def halfway_term(forms, folder):
    """The samples of a step's closure term, asked for after the run has gone on."""
    run = forms.evolve(end=END, steps=STEPS)
    for _ in run:
        if run.step == 3:
            term, at_once = run.closure_term(), run.closure_term().drain
    assert term.drain == pytest.approx(at_once, rel=1e-10)
    return term.field.x.array.copy()


def restarted(forms, folder):
    run = forms.evolve(end=END, steps=STEPS)
    for _ in zip(range(2), run, strict=False):
        run.save(folder / "state")
    again = forms.evolve(end=END, steps=STEPS)
    again.restore(folder / "state")
    return last_state(again)


def side_by_side(forms, folder):
    plain, fine = (forms.evolve(end=END, steps=STEPS, galerkin=galerkin) for galerkin in (True, False))
    return last_state(solution for _, solution in zip(plain, fine, strict=True))


CALLS = {
    "run": lambda forms, folder: last_state(forms.evolve(end=END, steps=STEPS)),
    "finer run": lambda forms, folder: last_state(forms.evolve(end=END, steps=2 * STEPS)),
    "Galerkin run": lambda forms, folder: last_state(forms.evolve(end=END, steps=STEPS, galerkin=True)),
    "term": halfway_term,
    "restart": restarted,
    "side by side": side_by_side,
}


@pytest.mark.parallel
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(each, marks=pytest.mark.slow) for each in range(2, 20))]
)
def test_calls_in_any_order_give_what_they_give_on_fresh_forms_or_warn(fresh, folder, seed):
    forms = fresh()
    for name in random.Random(seed).choices(list(CALLS), k=5):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = CALLS[name](forms, folder)
        warned = any(each.category.__name__ == "StateWarning" for each in caught)
        with warnings.catch_warnings(action="ignore"):
            expected = CALLS[name](fresh(), folder)
        assert warned or np.allclose(found, expected, rtol=1e-7, atol=1e-9), name


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["restart", "side by side"])
def test_a_restart_or_a_second_run_beside_it_changes_nothing(fresh, folder, name):
    np.testing.assert_allclose(CALLS[name](fresh(), folder), CALLS["run"](fresh(), folder), rtol=1e-8)
