"""Expressions in u and t with their derivatives, and comparisons in any units, in NumPy and in UFL."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from fevms.case.expressions.expression import Expression
from fevms.case.expressions.names import Scope
from fevms.meshes import box_domain

SCOPE = Scope(variables=("u", "t", "k"))


def cell_means(formulas, space):
    """Each formula on each cell of an interval mesh, at its middle, through a compiled form."""
    test = ufl.TestFunction(fem.functionspace(space.mesh, ("DG", 0, (len(formulas),))))
    weighted = ufl.dot(ufl.as_vector(formulas), test) / ufl.CellVolume(space.mesh)
    return fem.assemble_vector(fem.form(weighted * ufl.dx(degree=0))).array.reshape(-1, len(formulas))


# The derivative at u = −2, 0 and 4, with t = 3.
SLOPES = {
    "u^2": [-4, 0, 8],
    "u^1 + u^0": [1, 1, 1],
    "u^t": [12, 0, 48],
    "abs(u)^0.5*u": [1.5 * 2**0.5, 0, 3],
    "u*sqrt(max(u, 0))": [0, 0, 3],
    "u*hypot(u, 0)": [4, 0, 8],
    "where(u > 0, log(u), t*u)": [3, 3, 0.25],
    "(u >= 0)*u": [0, 1, 1],
    "tanh(u/1e-3)": [0, 1000, 0],
    "1/(1 + exp(-u/1e-3))": [0, 250, 0],
    "exp(-4/abs(u))": [-np.exp(-2), 0, np.exp(-1) / 4],
}


def test_derivatives_in_u_are_finite_and_right():
    mesh = box_domain("interval", [range(4)], MPI.COMM_SELF).mesh
    space = fem.functionspace(mesh, ("DG", 0))
    u, one = fem.Function(space), fem.Constant(mesh, 1.0)
    u.x.array[:] = [-2, 0, 4]
    expressions = [Expression.parse(text, SCOPE) for text in SLOPES]
    formulas = [e.to_ufl(mesh, {"u": u, "t": fem.Constant(mesh, 3.0)}) for e in expressions]
    table = cell_means([*formulas, *(ufl.derivative(formula, u, one) for formula in formulas)], space).T
    expected = [e.evaluate(np.zeros((3, 1)), {"u": u.x.array, "t": 3}) for e in expressions]
    np.testing.assert_allclose(table, [*expected, *SLOPES.values()], rtol=1e-13, atol=1e-200)


# Each holds to the right of {wall} only, in a domain whose size is {unit}.
RIGHT_OF_THE_WALL = [
    "x > {wall}",
    "not x - {wall} <= 0",
    "1e-30*(x - {wall}) > 0",
    "(x - {wall})^3 > 0",
    "sin((x - {wall})/{unit}) > 0",
    "sqrt(max(x - {wall}, 0)) != 0",
    "atan2(x - {wall}, {unit}) > 0",
    "where(x > {wall}, 1e-13, 0) > 0",
    "min(x - {wall}, 1e-40) > 0 and x > {wall}",
]


@pytest.mark.parametrize(("wall", "unit"), [(0, 1), (0, 1e-9), (3e-9, 1e-9), (6_000_010, 20), (0, 1e6)])
def test_comparisons_do_not_depend_on_units_or_origin(wall, unit):
    # The cell's middle is on the wall, where Gmsh might put it instead, or just to the right of it.
    for offset, outcome in ((0, 0), (2.75e-12, 0), (-2.75e-12, 0), (1e-7, 1)):
        domain = box_domain("interval", [wall + unit * (offset + np.array([-0.5, 0.5]))], MPI.COMM_SELF)
        expressions = [
            replace(Expression.parse(text.format(wall=wall, unit=unit)), round_off=tuple(domain.round_off))
            for text in RIGHT_OF_THE_WALL
        ]
        space = fem.functionspace(domain.mesh, ("DG", 0))
        in_numpy = [e.evaluate([[wall + unit * offset]])[0] for e in expressions]
        in_ufl = cell_means([e.to_ufl(domain.mesh) for e in expressions], space)[0]
        assert in_numpy == [outcome] * len(expressions)
        assert in_ufl == pytest.approx(in_numpy)


def test_round_off_follows_each_axis_and_the_thinnest_cell():
    film = box_domain("quadrilateral", [[0, 1], [0, 1e-9]], MPI.COMM_SELF).round_off
    graded = box_domain("interval", [[0, 1e-10, 1]], MPI.COMM_SELF).round_off
    assert replace(Expression.parse("y > 0"), round_off=tuple(film)).evaluate([[0, 1e-15]]) == 1
    assert replace(Expression.parse("x > 0"), round_off=tuple(graded)).evaluate([[1e-12]]) == 1


def test_comparisons_of_variables():
    def holds(text, **values):
        return Expression.parse(text, SCOPE).evaluate([[0]], values)[0]

    assert holds("t - 0.3 <= 0", t=sum([1e-4] * 3000)) == holds("t >= 0.3", t=sum([1e-4] * 3000)) == 1
    assert holds("t > 0", t=1e-15) == holds("k > 0", k=1e-20) == holds("u < 0", u=-1e-20) == 1


def test_a_branch_cut_does_not_widen_the_slack():
    assert Expression.parse("atan2(y, x) >= 0").evaluate([[-1, -1e-13], [-1, 1e-13]]).tolist() == [0, 1]
