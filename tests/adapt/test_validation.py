"""True errors beside their estimates. With -s it prints the table of the validation page."""

import pytest
import ufl
from adapt.known import (
    Flow,
    Known,
    Shock,
    arch,
    centred,
    checkerboard,
    corner,
    front,
    kovasznay,
    l_shape,
    layers,
)
from dolfinx import mesh
from support import WORLD, awkward_mesh, unit_mesh

from fevms.adapt import solve_to_tolerance

ONES = (1.0, 1.0, 1.0)
PROBLEMS = {
    "outflow layer, ν = 1e-6, interval": (
        Known(lambda: unit_mesh("interval", 2), layers(1e-6), 1e-6, ONES),
        1e-8,
    ),
    "two outflow layers, ν = 1e-6, quadrilaterals": (
        Known(lambda: unit_mesh("quadrilateral", 2), layers(1e-6), 1e-6, ONES),
        1e-4,
    ),
    "the same, ν = 1e-4, uneven triangles": (
        Known(lambda: awkward_mesh("triangle", 4), layers(1e-4), 1e-4, ONES),
        1e-5,
    ),
    "three outflow layers, ν = 0.1, hexahedra": (
        Known(lambda: unit_mesh("hexahedron", 2), layers(0.1), 0.1, ONES),
        1e-2,
    ),
    "layer of width 1e-4 on a curved wall": (
        Known(
            arch,
            lambda x: ufl.exp((x[1] - 1 - x[0] * (1 - x[0])) / 1e-4),
            1e-8,
            reaction=1.0,
            projector="l2-nodal",
        ),
        1e-4,
    ),
    "inner front of width 0.003, triangles": (
        Known(lambda: unit_mesh("triangle", 4), front(3e-3), 9e-6, reaction=1.0),
        1e-4,
    ),
    "peak of width 0.01": (
        Known(centred, lambda x: ufl.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.2) ** 2) / 1e-4)),
        1e-5,
    ),
    "L-shape, r^(2/3), triangles": (Known(l_shape, corner, harmonic=True), 1e-7),
    "the same, quadrilaterals": (Known(lambda: l_shape("quadrilateral"), corner, harmonic=True), 1e-6),
    "√r on a wall": (
        Known(
            lambda: mesh.create_rectangle(WORLD, [[-1, 0], [1, 1]], [2, 1]),
            lambda x: corner(x, 0.5),
            harmonic=True,
        ),
        1e-6,
    ),
    "Kellogg's checkerboard, r^0.1": (
        Known(
            centred,
            checkerboard,
            lambda x: ufl.conditional(x[0] * x[1] > 0, 161.4476387975881, 1.0),
            harmonic=True,
        ),
        1e-2,
    ),
    "√r at a vertex, tetrahedra": (
        Known(lambda: unit_mesh("tetrahedron", 2), lambda x: ufl.dot(x, x) ** 0.25),
        1e-4,
    ),
    "waves, k = 40": (
        Known(
            lambda: unit_mesh("triangle", 4),
            lambda x: ufl.sin(32 * x[0] + 24 * x[1]),
            reaction=-1600.0,
            harmonic=True,
        ),
        1e-4,
    ),
    "Burgers' shock of width 1e-3, interval": (
        Shock(lambda: unit_mesh("interval", 4), lambda x: -ufl.tanh((x[0] - 0.4) / 2e-3), 1e-3),
        1e-6,
    ),
    "Kovasznay's flow, Re = 40": (
        Flow(lambda: awkward_mesh("triangle", 4), kovasznay, 1 / 40, projector="stokes", degree=2),
        1e-5,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_true_error_stays_within_three_tolerances(name):
    problem, tolerance = PROBLEMS[name]
    solution = solve_to_tolerance(problem.forms, problem.coarse(), tolerance=tolerance)
    error, way = problem.error(solution.total), "local" if "locally" in repr(solution.scales) else "halved"
    numbers = f"{tolerance:.0e} | {solution.estimate:.1e} | {error:.1e}".replace("e-0", "e-")
    print(f"\n| {name} | {way} | {solution.history[-1]['unknowns']:,} | {numbers} |")
    assert solution.estimate <= tolerance and error < 3 * tolerance
