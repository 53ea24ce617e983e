"""Split steps with multigrid for the pressure."""

import numpy as np
import pytest
import ufl
from support import WORLD

import fevms
from fevms.equations import Flow, Slip
from fevms.green.splitting import correction
from fevms.meshes import box_domain


@pytest.mark.slow
def test_the_errors_of_its_cycles_do_not_grow_from_step_to_step(monkeypatch):
    def vortex(x):
        return ufl.cos(x[2]) * ufl.as_vector(
            [ufl.sin(x[0]) * ufl.cos(x[1]), -ufl.cos(x[0]) * ufl.sin(x[1]), 0]
        )

    cube = box_domain("hexahedron", 3 * [np.linspace(0, np.pi, 4)], WORLD)
    flow = Flow(cube, viscosity=1 / 200, convection="skew", conditions=[Slip(on="all")], initial=vortex)
    scales, errors = fevms.Scales(flow.coarse_space(2), refine=1, degree=4), []
    for least in (10**9, 0):
        monkeypatch.setattr(correction, "MULTIGRID_FROM", least)
        run = flow.on(scales, warn=False).evolve(end=2, steps=90, scheme="split")
        run.advance_to(2)
        errors.append(run.error)
    assert "multigrid for the pressure" in run.report.routes
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
