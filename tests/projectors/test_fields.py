"""Mixed spaces and other elements: what each field is, and what follows for its conditions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import (
    WORLD,
    awkward_mesh,
    distance,
    integral,
    largest,
    oseen,
    random_function,
    setup,
    stirring,
    unit_mesh,
    velocity_condition,
)

import fevms
from fevms.projectors.terms import roles_stated_by


def pair_scales(pressure):
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element(pressure[0], "triangle", pressure[1]),
    ]
    return fevms.Scales(
        fem.functionspace(awkward_mesh("triangle"), basix.ufl.mixed_element(elements)), refine=1
    )


@pytest.mark.parallel
@pytest.mark.parametrize("pressure", [("P", 1), ("DG", 0)])
def test_the_default_condition_holds_a_velocity_and_leaves_its_pressure_free(pressure):
    scales = pair_scales(pressure)
    a, L = oseen(scales.fine), stirring(scales.fine)
    no_slip = velocity_condition(scales.fine, lambda x: x[0] < 2, lambda x: 0 * x[:2])
    stated, default = (
        fevms.solve(a, L, fevms.Projector(scales, "energy", operator=a, bcs=bcs)).total
        for bcs in ([no_slip], None)
    )
    assert distance(default, stated) < 1e-11
    assert abs(integral(ufl.split(default)[1] * ufl.dx)) < 1e-13 < 1e-2 < largest(default.sub(1).collapse())


def test_fields_that_nothing_describes_are_asked_for():
    scales = pair_scales(("P", 1))
    with pytest.raises(fevms.InputError, match="Give the Projector their roles"):
        fevms.Projector(scales, "l2-nodal")
    held, free = (
        len(fevms.Projector(scales, "l2-nodal", fields=roles).free_dofs())
        for roles in (("value", "value"), ("velocity", "pressure"))
    )
    assert (held, free) == (2 * 9 + 1, 2 * 9 + 9)
    P = fevms.Projector(scales, "l2-nodal", bcs=[])
    with pytest.raises(fevms.InputError, match="as mass"):
        fevms.Evolution(oseen(scales.fine), fem.Function(scales.fine), P, end=1, steps=1)
    for roles in (("velocity",), ("velocity", "presure")):
        with pytest.raises(fevms.InputError, match="one role for each"):
            fevms.Projector(scales, "l2-nodal", fields=roles)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["h10", "quasi"])
def test_two_species_are_projected_each_by_itself(name):
    domain = awkward_mesh("triangle")
    linear = basix.ufl.element("P", "triangle", 1)
    both, one = (
        fevms.Scales(fem.functionspace(domain, each), refine=2)
        for each in (basix.ufl.mixed_element([linear] * 2), linear)
    )
    species = [lambda x: np.sin(3 * x[0]) * x[1], lambda x: x[0] ** 3]
    found = fevms.Projector(both, name)(lambda x: np.vstack([each(x) for each in species]))
    points = [[0.3, 0.4], [0.6, 0.9]]
    wanted = np.column_stack([fevms.evaluate(fevms.Projector(one, name)(each), points) for each in species])
    np.testing.assert_allclose(fevms.evaluate(found, points), wanted, atol=1e-12)


def test_a_callable_is_projected_and_not_interpolated():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 4), "l2-nodal", 1))
    P, x = fevms.Projector(scales, "l2-nodal", bcs=[]), ufl.SpatialCoordinate(scales.fine.mesh)[0]
    resolved = scales.to_fine(P(lambda x: np.sin(5 * x[0])))
    test = scales.to_fine(random_function(scales.coarse))
    assert abs(integral((resolved - ufl.sin(5 * x)) * test * ufl.dx(degree=20))) < 1e-12
    with pytest.warns(UserWarning, match="do not resolve this callable"):
        P(lambda x: np.sin(500 * x[0]))


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", pytest.param("tetrahedron", marks=pytest.mark.slow)])
def test_edge_elements_take_a_tangential_condition_on_part_of_the_boundary(cell):
    domain = awkward_mesh(cell)
    scales = fevms.Scales(fem.functionspace(domain, ("N1curl", 1)), refine=1)
    space, below = scales.fine, domain.topology.dim - 1
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + ufl.inner(u, v)) * ufl.dx
    wanted = random_function(scales.coarse)
    wall = mesh.locate_entities_boundary(space.mesh, below, lambda x: x[0] < 0.01)
    P = fevms.Projector(
        scales,
        a,
        bcs=[fem.dirichletbc(scales.to_fine(wanted), fem.locate_dofs_topological(space, below, wall))],
    )
    solution = fevms.solve(a, ufl.action(a, scales.to_fine(wanted)), P)
    assert distance(solution.resolved, wanted) < 1e-10 and largest(solution.unresolved) < 1e-10


@pytest.mark.parallel
def test_weighted_averages_the_cells_weighted_projections_by_their_stiffness():
    scales = fevms.Scales(fevms.coarse_space(unit_mesh("interval", 2), "weighted", 1), refine=1, degree=2)
    edges, kappas = np.linspace(0, 1, 5), np.array([1e6, 1, 3, 50.0])
    kappa = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0)))
    kappa.interpolate(lambda x: kappas[(4 * x[0]).astype(int)])
    points, weights = np.polynomial.legendre.leggauss(4)
    values, says = [], []
    for cell in (0, 1):
        x = (edges[2 * cell : 2 * cell + 2, None] + (points + 1) / 8).ravel()
        w = np.outer(kappas[2 * cell : 2 * cell + 2], weights).ravel()
        basis = np.array([cell + 1 - 2 * x, 2 * x - cell])
        inverse = np.linalg.inv(basis * w @ basis.T)
        values.append((inverse @ (basis * w) @ x**2)[1 - cell])
        says.append(1 / inverse[1 - cell, 1 - cell])
    for weight in (kappa, ufl.as_matrix([[1e-20 * kappa]])):
        P = fevms.Projector(scales, "weighted", weight=weight, bcs=[])
        assert fevms.evaluate(P(lambda x: x[0] ** 2), [0.5]) == pytest.approx(
            np.average(values, weights=says), rel=1e-9
        )
    with pytest.raises(fevms.InputError, match="positive"):
        fevms.Projector(scales, "weighted", weight=kappa - 2)
    with pytest.raises(fevms.InputError, match="weight=kappa"):
        fevms.Projector(scales, "weighted")


def test_a_projector_follows_its_meshes():
    scales, a, L, P = setup(unit_mesh("triangle", 2, WORLD), "h10", 2)
    for x in (scales.coarse.mesh.geometry.x, scales.fine.mesh.geometry.x):
        x[:, 0] = np.interp(x[:, 0], [0, 0.5, 1], [0, 0.2, 1])
    assert (
        distance(fevms.solve(a, L, P).resolved, fevms.solve(a, L, fevms.Projector(scales)).resolved) < 1e-12
    )


def test_a_form_says_which_field_is_the_pressure_wherever_it_stands():
    scalar, vector = basix.ufl.element("P", "triangle", 1), basix.ufl.element("P", "triangle", 2, shape=(2,))
    space = fem.functionspace(unit_mesh("triangle", 2), basix.ufl.mixed_element([scalar, scalar, vector]))
    (p, heat, u), (q, test, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    stiff = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(heat), ufl.grad(test))
    form = (stiff - p * ufl.div(v) - q * ufl.div(u) - heat * v[1]) * ufl.dx
    assert roles_stated_by(form) == ["pressure", "value", "velocity"]
