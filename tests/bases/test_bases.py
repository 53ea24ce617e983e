"""The Gauss–Lobatto elements against the definitions of their degrees of freedom."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.polynomial import Legendre
from numpy.testing import assert_allclose

from fevms import InputError
from fevms.bases import (
    dofs_left_to_right,
    dual_edge_element,
    dual_nodal_element,
    edge_element,
    interpolate,
    nodal_element,
    polynomials,
)

VERTICES = np.array([0.0, 0.07, 0.55, 1.0])
ELEMENTS = [nodal_element, edge_element, dual_nodal_element, dual_edge_element]


def line(cells=((2, 3), (0, 1), (1, 2))):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    return mesh.create_mesh(MPI.COMM_SELF, np.array(cells), e=domain, x=VERTICES[:, None])


def plane():
    """Three quadrilaterals that are not parallelograms; the middle one has a negative Jacobian."""
    x = np.array([[0, 0], [0.1, 0], [0.6, 0.1], [1, 0], [0, 1], [0.3, 0.8], [0.5, 1], [1.2, 1.3]])
    cells = np.array([[0, 1, 4, 5], [1, 5, 2, 6], [7, 6, 3, 2]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_SELF, cells, e=domain, x=x)


def lobatto(p):
    return (np.concatenate([[-1], Legendre.basis(p).deriv().roots(), [1]]) + 1) / 2


def nodes(p):
    return np.append((VERTICES[:-1, None] + np.diff(VERTICES)[:, None] * lobatto(p)[:-1]).ravel(), 1)


def interpolant(domain, element, f):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(f)
    return function


def in_order(function):
    return function.x.array[dofs_left_to_right(function.function_space)]


def pairing(domain, dual, primal):
    """∫μᵢψⱼ, with rows and columns cell by cell in local order."""
    U, V = fem.functionspace(domain, primal), fem.functionspace(domain, dual)
    form = ufl.TrialFunction(U) * ufl.TestFunction(V) * ufl.dx
    matrix = fem.assemble_matrix(fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]})).to_dense()
    return matrix[np.ix_(V.dofmap.list.ravel(), U.dofmap.list.ravel())]


@pytest.mark.parametrize("p", [1, 2, 3, 7, 12])
def test_primal_dofs_are_values_and_integrals(p):
    def wave(x):
        return np.cos(7 * x[0])

    values = interpolant(line(), nodal_element("interval", p), wave)
    integrals = interpolant(line(), edge_element("interval", p - 1), wave)
    assert_allclose(in_order(values), np.cos(7 * nodes(p)), rtol=0, atol=1e-13)
    assert_allclose(in_order(integrals), np.diff(np.sin(7 * nodes(p))) / 7, rtol=0, atol=1e-14)


@pytest.mark.parametrize("p", [1, 3, 12])
def test_dual_dofs_are_moments_of_the_primal_functions(p):
    # exp(x) against x^k, written in the primal basis, integrates to Σ dual dofs × primal dofs.
    moments = [np.e - 1]
    for k in range(1, min(p, 4) + 1):
        moments.append(np.e - k * moments[-1])
    for dual, primal in [
        (dual_edge_element("interval", p), nodal_element("interval", p, discontinuous=True)),
        (dual_nodal_element("interval", p), edge_element("interval", p)),
    ]:
        f = in_order(interpolant(line(), dual, lambda x: np.exp(x[0])))
        for k, moment in enumerate(moments):
            power = in_order(interpolant(line(), primal, lambda x, k=k: x[0] ** k))
            assert f @ power == pytest.approx(moment, abs=1e-13)


@pytest.mark.parametrize(("make", "p"), [(line, 1), (line, 12), (plane, 3), (plane, 12)])
def test_biorthogonality(make, p):
    domain = make()
    cell = domain.basix_cell()
    for dual, primal in [
        (dual_nodal_element(cell, p - 1), edge_element(cell, p - 1)),
        (dual_edge_element(cell, p), nodal_element(cell, p, discontinuous=True)),
    ]:
        matrix = pairing(domain, dual, primal)
        assert_allclose(matrix, np.eye(len(matrix)), rtol=0, atol=1e-11)


def test_dual_edge_functions_pair_with_the_continuous_space_cell_by_cell():
    domain, element = plane(), nodal_element("quadrilateral", 3)
    dofs = fem.functionspace(domain, element).dofmap.list.ravel()
    matrix = pairing(domain, dual_edge_element("quadrilateral", 3), element)
    assert_allclose(matrix, dofs[:, None] == dofs, rtol=0, atol=1e-11)


@pytest.mark.parametrize("element", ELEMENTS)
def test_polynomials_are_reproduced_on_cells_of_either_direction(element):
    domain = line([(0, 1), (2, 1), (2, 3)])
    u = interpolant(domain, element("interval", 3), lambda x: x[0] ** 3 - x[0])
    cells = np.arange(3, dtype=np.int32)
    x = mesh.compute_midpoints(domain, 1, cells) + np.array([0.01, 0, 0])
    assert_allclose(u.eval(x, cells)[:, 0], x[:, 0] ** 3 - x[:, 0], rtol=0, atol=1e-13)


def test_an_interval_that_runs_backwards_negates_its_integrals():
    domain = line([(0, 1), (2, 1), (2, 3)])
    u = interpolant(domain, edge_element("interval", 2), lambda x: 2 * x[0])
    assert_allclose(in_order(u), np.repeat([1, -1, 1], 3) * np.diff(nodes(3) ** 2), rtol=0, atol=1e-14)
    assert fem.assemble_scalar(fem.form(u * ufl.dx)) == pytest.approx(1, abs=1e-14)
    position = interpolant(domain, nodal_element("interval", 3), lambda x: x[0])
    assert_allclose(in_order(position), nodes(3), rtol=0, atol=1e-14)


@pytest.mark.parallel
def test_edge_dofs_on_rectangles_are_integrals_between_nodes():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 1, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] **= 2
    space = fem.functionspace(domain, edge_element("quadrilateral", 2))
    u, v, x = fem.Function(space), fem.Function(space), ufl.SpatialCoordinate(domain)
    interpolate(u, lambda x: np.exp(x[0]) * np.cos(3 * x[1]))
    interpolate(v, ufl.exp(x[0]) * ufl.cos(3 * x[1]))

    corners = domain.geometry.x[domain.geometry.dofmaps[0]]
    first, second = (t[None, :, :, None] for t in np.meshgrid(lobatto(3), lobatto(3), indexing="ij"))
    origin, along_first, along_second = (corners[:, None, None, i] for i in range(3))
    grid = origin + first * (along_first - origin) + second * (along_second - origin)
    primitive = np.exp(grid[..., 0]) * np.sin(3 * grid[..., 1]) / 3
    exact = np.diff(np.diff(primitive, axis=1), axis=2).reshape(-1, 9)
    assert_allclose(u.x.array[space.dofmap.list], exact, rtol=0, atol=1e-14)
    assert_allclose(v.x.array, u.x.array, rtol=0, atol=1e-14)


@pytest.mark.parametrize("element", ELEMENTS)
def test_interpolate_reproduces_a_plane_on_distorted_quadrilaterals(element):
    def f(x):
        return 1 + x[0] - 2 * x[1]

    domain = plane()
    u = fem.Function(fem.functionspace(domain, element("quadrilateral", 2)))
    interpolate(u, f)
    copy = fem.Function(fem.functionspace(domain, ("DG", 1)))
    interpolate(copy, u)
    assert_allclose(copy.x.array, f(copy.function_space.tabulate_dof_coordinates().T), rtol=0, atol=1e-12)


@pytest.mark.parametrize("p", [1, 2, 5, 12])
def test_numpy_polynomials_equal_the_elements(p):
    t = np.random.default_rng(p).random(9)
    edge = edge_element("interval", p - 1).tabulate(0, t[:, None])[0]
    nodal = nodal_element("interval", p).tabulate(0, t[:, None])[0][:, [0, *range(2, p + 1), 1]]
    assert_allclose(polynomials.evaluate(polynomials.edge(p - 1), t), edge, rtol=0, atol=1e-11)
    assert_allclose(polynomials.evaluate(polynomials.nodal(p), t), nodal, rtol=0, atol=1e-13)


@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
def test_elements_describe_themselves(cell):
    elements = [element(cell, 2) for element in ELEMENTS]
    assert [e.embedded_superdegree for e in elements] == [2] * 4
    assert [e.discontinuous for e in elements] == [False, True, True, True]
    assert [e.map_type.name for e in elements] == ["identity", "L2Piola", "identity", "L2Piola"]
    assert len({repr(e) for e in elements}) == 4


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="quadrilateral"):
        edge_element("triangle", 1)
    for element, degree in [
        (nodal_element, 0),
        (dual_edge_element, 0),
        (edge_element, -1),
        (edge_element, 1.5),
    ]:
        with pytest.raises(InputError, match="integer of at least"):
            element("interval", degree)
    space = fem.functionspace(plane(), edge_element("quadrilateral", 2))
    with pytest.raises(InputError, match="interval"):
        dofs_left_to_right(space)
    with pytest.raises(InputError, match="callable"):
        interpolate(fem.Function(space), 1.0)
    with pytest.raises(InputError, match="one value"):
        interpolate(fem.Function(space), lambda x: x)
    legendre = basix.ufl.element("DG", "interval", 2, lagrange_variant=basix.LagrangeVariant.legendre)
    with pytest.raises(InputError, match="no positions"):
        dofs_left_to_right(fem.functionspace(line(), legendre))
