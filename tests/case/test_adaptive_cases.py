"""Cases with a tolerance, on meshes that need local refinement."""

import numpy as np
import pytest
from running import summary_of, write
from support import WORLD

from fevms import meshes

SQUARE = 'mesh = { shape = "rectangle", cells = 2, bounds = [[-1, 1], [-1, 1]], cell_type = "triangle" }\n'


@pytest.mark.parallel
def test_an_adapted_mesh_is_drawn_and_serves_another_run_with_its_tags(folder):
    rest = """equation = { diffusion = 1, source = 1 }
    boundary = [{ on = ["left", "top"], dirichlet = 0 }]
    fine = { refine = 0, degree = 4 }
    output.fluxes = ["top"]
    """
    adapted = summary_of(folder, f"{SQUARE}{rest}coarse.tolerance = 0.15", "--out", str(folder / "out"))
    shares = [step["share"] for step in adapted["coarse"]["history"]]
    assert shares[-1] <= 0.15 < shares[0]
    assert all((folder / "out" / name).stat().st_size > 5000 for name in ("mesh.png", "convergence.png"))
    domain = meshes.read_mesh(folder / "out" / "mesh.msh", WORLD)
    np.testing.assert_allclose(domain.bounds, [[-1, 1], [-1, 1]])
    again = summary_of(folder, f'mesh.file = "out/mesh.msh"\n{rest}')
    assert again["dofs"] == adapted["dofs"] and again["integral"] == pytest.approx(adapted["integral"])
    assert again["fluxes"] == pytest.approx(adapted["fluxes"])


@pytest.mark.parallel
def test_only_the_cells_that_a_grid_of_data_cuts_are_refined_for_it(folder):
    """Three layers in series pass the flux 1/mean(1/k)."""
    write(folder, "1 4 2\n", "k.txt")
    summary = summary_of(
        folder,
        """mesh = { shape = "interval", cells = 2 }
        data.k.file = "k.txt"
        equation.diffusion = "k"
        boundary = [{ on = "left", dirichlet = 0 }, { on = "right", dirichlet = 1 }]
        fine = { tolerance = 1e-6, max_unknowns = 3000 }
        output.fluxes = ["right"]""",
    )
    assert summary["fluxes"]["right"] == pytest.approx(3 / 1.75, rel=1e-5)


@pytest.mark.slow
def test_a_jump_on_mesh_lines_stays_there_in_the_smallest_cells(folder):
    """Kellogg's solution r^0.1 at a cross point, which needs cells below the allowance for round-off."""
    text = """[constants]
    g = 0.1
    s = -14.92256510455152
    a = "where(y < 0, atan2(y, x) + 2*pi, abs(atan2(y, x)))"
    upper = "where(x > 0, cos(g*(pi/2 - s))*cos(g*(a - pi/4)), cos(g*pi/4)*cos(g*(a - pi + s)))"
    lower = "where(x < 0, cos(g*s)*cos(g*(a - 1.25*pi)), cos(g*pi/4)*cos(g*(a - 1.5*pi - s)))"
    w = "hypot(x, y)^g*where(y >= 0, upper, lower)"
    [equation]
    diffusion = "where(x*y > 0, 161.4476387975881, 1)"
    exact = "w"
    [[boundary]]
    on = "all"
    dirichlet = "w"
    [fine]
    tolerance = 1e-3"""
    summary = summary_of(folder, SQUARE + text)
    assert summary["warnings"] == [] and summary["errors"]["total"] < 2e-3 * summary["errors"]["norm"]
