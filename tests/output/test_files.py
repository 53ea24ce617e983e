"""Field files, read back with PyVista and compared with closed forms."""

import subprocess
import sys

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from vtkmodules.vtkCommonCore import reference

from fevms import InputError
from fevms.output import write_fields

COMM = MPI.COMM_WORLD
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.fixture
def path(tmp_path):
    return COMM.bcast(tmp_path) / "new folder" / "fields.pvtu"


def unit_mesh(cell, n=2):
    kind, ghosts = mesh.CellType[cell], mesh.GhostMode.shared_facet
    if cell == "interval":
        return mesh.create_unit_interval(COMM, n, ghost_mode=ghosts)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(COMM, n, n, kind, ghost_mode=ghosts)
    return mesh.create_unit_cube(COMM, n, n, n, kind, ghost_mode=ghosts)


def interpolated(domain, element, formula):
    field = fem.Function(fem.functionspace(domain, element))
    field.interpolate(formula)
    return field


def inside_cells(grid, name):
    """Positions and values at a point of each cell that is no node, by VTK's own shape functions."""
    positions, values = [], []
    for index in range(grid.n_cells):
        cell, position = grid.GetCell(index), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.31, 0.22], position, weights)
        positions.append(position)
        values.append(np.dot(weights, grid[name][[cell.GetPointId(i) for i in range(len(weights))]]))
    return np.array(positions).T, np.array(values)


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["P", "DG"])
@pytest.mark.parametrize(
    ("cell", "degree"), [(cell, degree) for cell in CELLS for degree in (1, 5)] + [("quadrilateral", 16)]
)
def test_polynomials_are_kept_between_the_nodes(path, cell, degree, family):
    def formula(x):
        return (0.3 + x[0] - 0.6 * x[1] + 0.2 * x[2]) ** degree

    domain = unit_mesh(cell)
    write_fields(path, {"ū <&> u′": interpolated(domain, (family, degree), formula)})
    grid = pyvista.read(path)
    assert grid.n_cells == domain.topology.index_map(domain.topology.dim).size_global
    x, values = inside_cells(grid, "ū <&> u′")
    np.testing.assert_allclose(values, formula(x), atol=1e-9)


@pytest.mark.parallel
def test_jumps_are_kept_and_constants_are_cell_data(path):
    domain = unit_mesh("quadrilateral")
    broken = fem.Function(fem.functionspace(domain, ("DG", 1)))
    right = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
    broken.interpolate(lambda x: 1 + x[1], right)
    write_fields(path, {"broken": broken, "size": interpolated(domain, ("DG", 0), lambda x: x[0] + 3 * x[1])})
    grid = pyvista.read(path)
    middle = np.isclose(grid.points[:, :2], 0.5).all(axis=1)
    np.testing.assert_allclose(np.sort(grid.point_data["broken"][middle]), [0, 0, 1.5, 1.5], atol=1e-14)
    np.testing.assert_allclose(grid.cell_data["size"], grid.cell_centers().points @ [1, 3, 0])


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS[1:])
@pytest.mark.parametrize("family", ["P", "RT", "N1curl"])
def test_vectors_have_three_components(path, cell, family):
    domain = unit_mesh(cell)
    dim = domain.topology.dim
    domain.geometry.x[:, 0] += 0.4 * domain.geometry.x[:, 1]

    def formula(x):
        return np.array([1 + x[1], x[0] - 2 * x[1], (dim - 2) * (x[0] + x[2])])

    element = ("P", 2, (dim,)) if family == "P" else (family, 2)
    write_fields(path, {"flux": interpolated(domain, element, lambda x: formula(x)[:dim])})
    x, values = inside_cells(pyvista.read(path), "flux")
    np.testing.assert_allclose(values, formula(x).T, atol=1e-12)


@pytest.mark.parallel
def test_l2_piola_divides_by_the_width_of_graded_cells(path):
    domain = unit_mesh("interval", 4)
    vertices = np.array([0, 0.6, 0.99, 1 - 1e-7, 1])
    domain.geometry.x[:, 0] = np.interp(domain.geometry.x[:, 0], np.linspace(0, 1, 5), vertices)
    no_points, no_matrix = np.zeros((0, 1)), np.zeros((0, 1, 0, 1))
    element = basix.ufl.custom_element(
        basix.CellType.interval,
        [],
        np.eye(2),
        [[no_points] * 2, [np.array([[0.25], [0.75]])]],
        [[no_matrix] * 2, [np.eye(2).reshape(2, 1, 2, 1)]],
        0,
        basix.MapType.L2Piola,
        basix.SobolevSpace.L2,
        True,
        1,
        1,
    )
    density = fem.Function(fem.functionspace(domain, element))
    density.x.array[:] = 1
    write_fields(path, {"density": density})
    x, values = inside_cells(pyvista.read(path), "density")
    np.testing.assert_allclose(values[np.argsort(x[0])], 1 / np.diff(vertices), rtol=1e-12)


@pytest.mark.parallel
def test_a_curved_cell_stays_curved_while_other_ranks_have_none(path):
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    count = int(COMM.rank == 0)
    cells = np.arange(6 * count).reshape(count, 6)
    domain = mesh.create_mesh(
        COMM, cells, ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,))), nodes[: 6 * count]
    )
    fields = {"x": interpolated(domain, ("P", 3), lambda x: x[0])}
    fields["flux"] = fem.Function(fem.functionspace(domain, ("RT", 2)))
    write_fields(path, fields)
    x, values = inside_cells(pyvista.read(path), "x")
    np.testing.assert_allclose(x[:2, 0], np.array([0.13, 0.31]) + 0.8 * 0.13 * 0.31)
    np.testing.assert_allclose(values, x[0])


def test_continuous_fields_share_points_and_stale_pieces_go(path):
    pieces = path.with_name("fields_pieces")
    pieces.mkdir(parents=True)
    (pieces / "rank7.vtu").touch()
    write_fields(path, {"u": interpolated(unit_mesh("quadrilateral", 5), ("P", 2), lambda x: x[0])})
    assert pyvista.read(path).n_points == 11**2
    assert [piece.name for piece in pieces.iterdir()] == ["rank0.vtu"]


@pytest.mark.parallel
def test_bad_requests_are_refused_on_every_rank(path):
    u, v = (interpolated(unit_mesh("triangle"), ("P", 1), lambda x: x[0]) for _ in range(2))
    scalar = u.function_space.ufl_element()
    mixed = fem.Function(fem.functionspace(u.function_space.mesh, basix.ufl.mixed_element([scalar] * 2)))
    write_fields(path, {"part": mixed.sub(1)})
    for target, fields, message in [
        (path, {}, "at least one"),
        (path, {"u": 1.0}, "must be a dolfinx"),
        (path, {"w": mixed}, "mixed space"),
        (path, {"u": u, "v": v}, "one mesh"),
        (path.with_suffix(".vtk"), {"u": u}, "must end in .pvtu"),
        (path / "below a file.pvtu", {"u": u}, "Cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            write_fields(target, fields)


def test_files_and_line_plots_load_nothing_heavy(tmp_path):
    script = """
import sys
from fevms.output import plot_lines, write_fields
from mpi4py import MPI
from dolfinx import fem, mesh
u = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("P", 2)))
write_fields("u.pvtu", {"u": u})
assert "matplotlib" not in sys.modules
plot_lines({"u": u}, path="u.png")
print(*{"pyvista", "vtkmodules", "scipy", "matplotlib.pyplot"} & set(sys.modules), end="")
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, ""), result.stderr
