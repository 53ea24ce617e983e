"""Flow from Python, against closed forms: cells, conditions, forces, energies, units and refusals."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import WORLD, awkward_mesh, in_parallel, integral, points_in

import fevms
from fevms.equations import Dirichlet, Flow, Neumann, Slip
from fevms.meshes import Domain, box_domain

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def scales_on(domain, degree=2, refine=1, fine_degree=2):
    coarse = fevms.coarse_space(getattr(domain, "mesh", domain), "stokes", degree)
    return fevms.Scales(coarse, refine=refine, degree=fine_degree)


def with_sides(domain):
    """Name the sides of a unit mesh, which may then be moved."""
    places = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
    below = domain.topology.dim - 1
    facets = {
        name: mesh.locate_entities_boundary(domain, below, lambda x, at=at: np.isclose(x[at[0]], at[1]))
        for name, at in places.items()
    }
    return Domain(domain, facets=facets)


def exact(x, dimension):
    """A velocity without divergence, and then a pressure."""
    return [*[x[1] ** 2 + x[0], x[0] ** 2 - x[1], x[0] * x[1]][:dimension], 1 + x[0] - 2 * x[1]]


def manufactured(domain, open_end):
    dimension = domain.mesh.topology.dim

    def velocity(x):
        return ufl.as_vector(exact(x, dimension)[:-1])

    def stress(x):
        return (1 + x[0]) / 4 * ufl.grad(velocity(x)) - exact(x, dimension)[-1] * ufl.Identity(dimension)

    outlet = Neumann(lambda x: stress(x)[:, 0], on="right")
    return Flow(
        domain,
        viscosity=lambda x: (1 + x[0]) / 4,
        stress="gradient",
        force=lambda x: ufl.grad(velocity(x)) * velocity(x) - ufl.div(stress(x)),
        conditions=[outlet, Dirichlet(velocity, where=lambda x: x[0] < 1 - 1e-9)]
        if open_end
        else [Dirichlet(velocity)],
    )


@pytest.mark.parametrize(
    "cell",
    in_parallel(["triangle", "quadrilateral", "tetrahedron", "hexahedron"], ["triangle", "tetrahedron"]),
)
def test_a_flow_with_traction_is_exact_on_every_cell_type(cell):
    domain = with_sides(awkward_mesh(cell))
    dimension, points = domain.mesh.topology.dim, points_in(domain.mesh)
    forms = manufactured(domain, open_end=True).on(scales_on(domain))
    solution = forms.solve()
    for function in (solution.total, solution.resolved):
        np.testing.assert_allclose(fevms.evaluate(function, points).T, exact(points.T, dimension), atol=1e-8)
    forces = forms.forces(["left", "right"])
    np.testing.assert_allclose(forces["left"], [1 / 2, 1 / 4, 1 / 8][:dimension], atol=1e-8)
    np.testing.assert_allclose(forces["right"], [0, -3 / 2, -1 / 4][:dimension], atol=1e-8)


@pytest.mark.parallel
def test_an_enclosed_flow_of_degree_three_on_curved_cells_has_a_pressure_of_zero_mean():
    curved = fem.interpolate_geometry(
        awkward_mesh("triangle"), fem.coordinate_element(mesh.CellType.triangle, 2)
    )
    x = curved.geometry.x
    x[:, 1] += 0.4 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]  # the top bulges
    solution = manufactured(Domain(curved), open_end=False).on(scales_on(curved, 3, 0, 4)).solve()
    points = points_in(curved)
    expected = np.array(exact(points.T, 2))
    # The mean of 1 + x − 2y under the arch y = 1 + 0.4x(1 − x).
    expected[-1] -= 1.5 - (1 + 0.8 / 6 + 0.16 / 30) / (1 + 0.4 / 6)
    np.testing.assert_allclose(fevms.evaluate(solution.total, points).T, expected, atol=1e-8)
    assert abs(integral(fevms.split(solution.resolved)[1] * ufl.dx)) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize(("size", "speed"), [(1, 1), (1e-6, 1e-5), (1e5, 1e3)])
def test_half_of_poiseuilles_flow_slips_along_a_slanted_wall_in_any_units(size, speed):
    domain, viscosity = with_sides(awkward_mesh("triangle")), 0.1 * size * speed
    along, across = axes = np.array([[0.8, 0.6], [-0.6, 0.8]])
    domain.mesh.geometry.x[:, :2] @= size * axes
    upward, peak = (fem.Constant(domain.mesh, each) for each in (across / size, speed * along))
    inflow = (1 - ufl.dot(ufl.SpatialCoordinate(domain.mesh), upward) ** 2) * peak
    walls = [Slip(on="bottom"), Dirichlet(inflow, on=["left", "top"])]
    forms = Flow(domain, viscosity=viscosity, conditions=walls).on(scales_on(domain))
    solution, points = forms.solve(), points_in(domain.mesh)
    found = fevms.evaluate(solution.total, size * points @ axes) / [speed, speed, speed**2]
    np.testing.assert_allclose(found[:, :2], np.outer(1 - points[:, 1] ** 2, along), atol=1e-9)
    np.testing.assert_allclose(found[:, 2], 0.2 * (1 - points[:, 0]), atol=1e-9)
    forces = np.array(list(forms.forces(["bottom", "top"]).values())) / (speed**2 * size)
    np.testing.assert_allclose(forces @ axes.T, [[0, -0.1], [0.2, 0.1]], atol=1e-9)
    energies = np.array(list(forms.energies(solution).values())) / (speed * size) ** 2
    np.testing.assert_allclose(energies, [4 / 15, 0, 4 / 15], atol=1e-9)


@pytest.mark.parallel
def test_plug_flow_passes_a_turned_duct_with_slip_on_its_edges():
    domain = with_sides(awkward_mesh("hexahedron"))
    axes = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    walls = mesh.locate_entities_boundary(domain.mesh, 2, lambda x: x[0] < 2)
    ends = mesh.locate_entities_boundary(domain.mesh, 2, lambda x: np.isclose(x[0], 1))
    domain.mesh.geometry.x[:] @= axes
    conditions = [Slip(on=np.setdiff1d(walls, ends)), Dirichlet(axes[0], on="left")]
    flow = Flow(domain, viscosity=1, force=3 * axes[0], inertia=False, conditions=conditions)
    points = points_in(domain.mesh)
    found = fevms.evaluate(flow.on(scales_on(domain)).solve().total, points @ axes)
    np.testing.assert_allclose(found[:, :3], np.tile(axes[0], (len(points), 1)), atol=1e-9)
    np.testing.assert_allclose(found[:, 3], 3 * (points[:, 0] - 1), atol=1e-9)


@pytest.mark.parallel
def test_slip_on_a_curved_wall_draws_a_warning():
    domain = with_sides(awkward_mesh("triangle"))
    x = domain.mesh.geometry.x
    x[:, 1] += 0.4 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]
    flow = Flow(domain, viscosity=1, conditions=[Slip(on="top"), Dirichlet(0, on="bottom")])
    with pytest.warns(UserWarning, match="slip wall is curved"):
        flow.on(scales_on(domain)).solve()


def square(cells, cell="triangle"):
    return box_domain(cell, [np.linspace(0, 1, cells + 1)] * 2, WORLD)


def cavity(domain, reynolds, **settings):
    walls = [Dirichlet([1, 0], on="top"), Dirichlet(0, on=["left", "right", "bottom"])]
    return Flow(domain, viscosity=1 / reynolds, conditions=walls, **settings)


@pytest.mark.parallel
def test_bad_flows_are_refused():
    domain = square(2)
    leaking = [Dirichlet([1, 0], on="left"), Dirichlet([0.75, 0], on="right"), Slip(on=["top", "bottom"])]
    with pytest.raises(fevms.InputError, match=r"net inflow of 0\.25: 1 comes in and 0\.75 goes out"):
        Flow(domain, viscosity=1, conditions=leaking).on(scales_on(domain))
    with pytest.raises(fevms.InputError, match=r"viscosity.*not positive"):
        Flow(domain, viscosity=lambda x: x[0] - 0.5).on(scales_on(domain))
    with pytest.raises(fevms.InputError, match="needs the projector"):
        Flow(domain, viscosity=1).on(scales_on(domain), "h10")


@pytest.mark.parallel
def test_a_fine_space_that_is_too_coarse_draws_a_warning():
    domain = square(4)
    with pytest.warns(UserWarning, match="too coarse for this flow.*refine = 3"):
        cavity(domain, 1000).on(scales_on(domain, refine=2)).solve()
    cavity(domain, 10).on(scales_on(domain, refine=2)).solve()


@pytest.mark.parallel
def test_galerkin_steps_alike_on_the_coarse_cells():
    domain = square(3)
    forms = cavity(domain, 20, initial=lambda x: [x[1] ** 8, 0 * x[0]]).on(scales_on(domain))
    cheap = forms.for_galerkin()
    assert cheap.scales.nesting.dofs.layout.size == forms.scales.nesting.transfer.coarse.layout.size
    found, expected = (
        list(each.evolve(end=0.2, steps=3, galerkin=True))[-1].resolved.x.array for each in (cheap, forms)
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)
    varying = Flow(domain, viscosity=lambda x: 1 + x[0], stress="symmetric").on(forms.scales)
    assert varying.for_galerkin() is varying


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
@pytest.mark.parametrize(
    ("reynolds", "height", "least", "tolerance"),
    [(1000, 0.1717, -0.38857, 0.01), (5000, 0.0741, -0.4473, 0.05)],
)
def test_the_cavity_converges_from_rest(cell, reynolds, height, least, tolerance):
    """The least velocity on the middle line is that of runs to a tolerance of 1e-4."""
    domain = square(8, cell)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = cavity(domain, reynolds).on(scales_on(domain, refine=2, fine_degree=4)).solve()
    assert fevms.evaluate(solution.total, [[0.5, height]])[0, 0] == pytest.approx(least, rel=tolerance)
    assert any("too coarse" in str(each.message) for each in caught) == (reynolds == 5000)
