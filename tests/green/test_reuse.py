"""One operator for many solves: each step of the work is done once per thing that it depends on."""

import logging

import numpy as np
import pytest
from support import awkward_mesh, dirichlet, distance, operator, setup, unit_mesh

import fevms


@pytest.mark.parallel
def test_solve_keeps_the_factorization_and_update_keeps_the_plan(route):
    scales, a, L, _ = setup(awkward_mesh("triangle"), "h10", 2)
    bc = dirichlet(scales.fine, lambda x: x[0] < 2, lambda x: np.cos(3 * x[0]))
    P = fevms.Projector(scales, bcs=[bc])
    green = fevms.FineScaleGreen(a, P)
    first = green.solve(L)
    a.constants()[0].value[0] *= 3
    bc.g.x.array[:] *= 2
    kept = green.solve(L)
    assert not kept.report.counts and kept.report.routes == first.report.routes
    assert distance(kept.total, fevms.solve(operator(scales.fine), L, P).total) < 1e-12

    green.update()
    updated = green.solve(L)
    route.require(updated.report)
    assert updated.report.counts == {"factorizations": 1}
    assert distance(updated.unresolved, fevms.solve(a, L, P).unresolved) < 1e-12
    assert distance(green(L), fevms.FineScaleGreen(a, P)(L)) < 1e-12


def test_a_solve_says_what_it_did(caplog):
    _, a, L, P = setup(unit_mesh("triangle", 2), "h10", 2)
    with caplog.at_level(logging.INFO, "fevms"):
        solution = fevms.solve(a, L, P)
    report = solution.report
    assert (
        report.routes[0] in caplog.text
        and report.routes[0] in repr(solution)
        and report.routes[0] in str(report)
    )
    assert report.sizes["fine unknowns"] == 17**2 and report.seconds["factorize"] > 0
    assert repr(P) == "<Projector h10: from 289 fine unknowns onto 25 coarse ones, 9 of them free>"
