"""Periodic meshes: how they are made, recognized, refused and written."""

import struct

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import common, cpp, fem, mesh
from mesh_writing import gmsh_bytes
from support import CELLS, WORLD, awkward_mesh, in_parallel, integral

import fevms
from fevms.meshes import Domain, box_domain, periods, read_mesh, write_mesh
from fevms.meshes.periodic import seam_sides

DIMENSION = dict(zip(CELLS, (1, 2, 2, 3, 3), strict=True))
AXES = [np.array([0.1, 0.3, 0.7, 1.3]) * scale for scale in (1, 2, 1e-3)]


def count(domain, dimension):
    domain.topology.create_entities(dimension)
    return domain.topology.index_map(dimension).size_global


def exterior(domain):
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    return domain.comm.allreduce(len(mesh.exterior_facet_indices(domain.topology)))


def euler_characteristic(domain):
    return sum((-1) ** d * count(domain, d) for d in range(domain.topology.dim + 1))


def size(domain, name):
    facets, topology = domain.facets(name), domain.mesh.topology
    return WORLD.allreduce(int((facets < topology.index_map(topology.dim - 1).size_local).sum()))


def square_file(path, warp=lambda x: x, cell="triangle", n=3, degree=1):
    """The unit square or cube with turned cells and named sides in x, moved by a map, as a Gmsh file."""
    straight = awkward_mesh(cell, n)
    top = straight.topology.dim - 1
    ends = {"west": 0, "east": 1}
    sides = {
        name: mesh.locate_entities_boundary(straight, top, lambda x, at=at: x[0] == at)
        for name, at in ends.items()
    }
    shape = fem.coordinate_element(straight.topology.cell_type, degree, int(basix.LagrangeVariant.equispaced))
    curved = fem.interpolate_geometry(straight, shape)
    curved.geometry.x[:] = warp(curved.geometry.x.T.copy()).T
    write_mesh(path, Domain(curved, facets=sides))
    return path


def wavy(x):
    """Bends and shears the cell, whose periods become (1, 0) and (0.25, 1)."""
    return x + np.array(
        [0.05 * np.sin(2 * np.pi * x[1]) + x[1] / 4, 0.04 * np.sin(2 * np.pi * x[0]), 0 * x[0]]
    )


@pytest.mark.parametrize("cell", in_parallel(CELLS, CELLS))
def test_a_box_closes_along_its_periodic_axes(cell):
    dim = DIMENSION[cell]
    lengths = np.diag([np.ptp(axis) for axis in AXES[:dim]])
    assert periods(box_domain(cell, AXES[:dim], WORLD).mesh).shape == (0, dim)

    torus = box_domain(cell, AXES[:dim], WORLD, periodic=True)
    fine = fevms.Scales(fem.functionspace(torus.mesh, ("P", 1)), refine=1, degree=2).fine
    for domain in (torus.mesh, fine.mesh):
        np.testing.assert_allclose(periods(domain), lengths, rtol=1e-14)
        assert exterior(domain) == euler_characteristic(domain) == 0
    assert fine.dofmap.index_map.size_global == 12**dim

    strip = box_domain(cell, AXES[:dim], WORLD, periodic=[("right", "left")])
    np.testing.assert_allclose(periods(strip.mesh), lengths[:1], rtol=1e-14)
    assert count(strip.mesh, 0) == 3 * 4 ** (dim - 1)
    assert np.array_equal(strip.facets("left"), strip.facets("right"))
    assert not np.isin(strip.facets("left"), strip.facets("all")).any()
    assert WORLD.allreduce(seam_sides(strip.mesh)[: len(strip.cells("all"))].sum()) == 2 * size(strip, "left")


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        (["y"], "three or more cells along each period, and this one has 2 along y"),
        (["z"], "neither an axis"),
        ("xy", "neither an axis"),
        ([("left", "top")], "not opposite sides"),
    ],
)
def test_a_box_refuses_what_cannot_be_joined(periodic, message):
    with pytest.raises(fevms.InputError, match=message):
        box_domain("triangle", [AXES[0], [0, 1, 2]], WORLD, periodic=periodic)


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("quadrilateral", 3), ("hexahedron", 2)])
def test_curved_sides_of_a_file_are_joined(folder, cell, degree):
    path = square_file(folder / "wavy.msh", wavy, cell, degree=degree)
    domain = read_mesh(path, WORLD, periodic=[("west", "east")])
    np.testing.assert_allclose(periods(domain.mesh), np.eye(DIMENSION[cell])[:1], atol=1e-14)
    assert euler_characteristic(domain.mesh) == 0

    # The interpolant of a periodic field is accurate on both sides only if their nodes were paired rightly.
    u = fem.Function(fevms.Scales(fem.functionspace(domain.mesh, ("P", 1)), refine=1, degree=4).fine)
    u.interpolate(lambda x: np.sin(2 * np.pi * x[0]) + x[1] ** 2)
    points = wavy(np.array([[0, 0.01, 0.99, 1], [0.3, 0.4, 0.6, 0.8], [0.5] * 4]))
    found = fevms.evaluate(u, points[: DIMENSION[cell]].T)
    np.testing.assert_allclose(found, np.sin(2 * np.pi * points[0]) + points[1] ** 2, atol=1e-3)


@pytest.mark.parallel
def test_sides_that_differ_are_refused_at_the_worst_place(folder):
    def dent(x):
        x[1] += 1e-3 * (x[0] == 1) * (np.isclose(x[1], 1 / 2) + 0.1 * np.isclose(x[1], 1 / 3))
        return x

    path = square_file(folder / "dent.msh", dent, degree=2)
    for periodic in ([("west", "east")], ["x"]):
        with pytest.raises(fevms.InputError, match=r"do not match.* at \((0, 0.5|1, 0.501)\).* by 0.001"):
            read_mesh(path, WORLD, periodic=periodic)


def test_round_off_between_the_sides_is_removed(folder):
    path = square_file(folder / "rough.msh", lambda x: x + 1e-7 * x[0] * np.sin(7 * x[1]))
    domain = read_mesh(path, WORLD, periodic=["x"]).mesh
    fevms.Scales(fem.functionspace(domain, ("P", 1)))
    x = domain.geometry.x[:, :2]
    left, right = (
        np.unique(side.round(13), axis=0) for side in (x[x[:, 0] < 0.01], x[x[:, 0] > 0.99] - periods(domain))
    )
    np.testing.assert_allclose(left, right, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "periodic", "message"),
    [
        (1, ["x"], "three or more cells"),
        (2, ["y"], "three or more cells"),
        (3, True, r"no readable \$Periodic"),
        (3, [("west", "west")], "facets in common"),
        (3, [("west", "eats")], "Did you mean 'east'"),
    ],
)
def test_a_file_refuses_what_cannot_be_joined(folder, n, periodic, message):
    with pytest.raises(fevms.InputError, match=message):
        read_mesh(square_file(folder / "square.msh", n=n), WORLD, periodic=periodic)


@pytest.mark.parametrize(
    ("version", "binary"), [("4.1", False), ("4.1", True), ("2.2", False), ("2.2", True)]
)
def test_gmsh_links_are_used_when_asked(tmp_path, version, binary):
    points = [(i, j) for j in range(3) for i in range(4)]
    quadrilaterals = [[k, k + 1, k + 5, k + 4] for k in (0, 1, 2, 4, 5, 6)]
    data = gmsh_bytes(points, [(2, 3, quadrilaterals, [])], version=version, binary=binary)
    matrix = [1.0, 0, 0, 3, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]

    def line(codes, *values):
        packed = binary and version == "4.1"
        return struct.pack("<" + codes, *values) if packed else " ".join(map(str, values)).encode() + b"\n"

    # The link of the curve lists only its inner node, and leaves its ends to the links of the points.
    links = line("Q", 3)
    for dim, original in ((0, 0), (0, 8), (1, 4)):
        affine = line("Q16d", 16, *matrix) if version == "4.1" else b"Affine " + line("", *matrix)
        tags = [3 * (12 - node) + 7 for node in (original + 3, original)]
        links += line("3i", dim, 2, 1) + affine + line("Q", 1) + line("2Q", *tags)
    path = tmp_path / "linked.msh"
    path.write_bytes(data + b"$Periodic\n" + links + b"\n$EndPeriodic\n")
    domain = read_mesh(path, MPI.COMM_SELF, periodic=True).mesh
    assert periods(domain).tolist() == [[3, 0]] and exterior(domain) == 6

    path.write_bytes(data + b"$Periodic\n" + links[:-9] + b"\n$EndPeriodic\n")
    assert exterior(read_mesh(path, MPI.COMM_SELF).mesh) == 10
    with pytest.raises(fevms.InputError, match="no readable"):
        read_mesh(path, MPI.COMM_SELF, periodic=True)


def test_sides_whose_diagonals_cross_are_refused(folder):
    cube = box_domain("tetrahedron", [np.arange(4.0), [0, 1], [0, 1]], MPI.COMM_SELF).mesh
    # Five tetrahedra fill a cube, whose opposite faces then have opposite diagonals.
    five = np.array([[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]])
    corners = [((five ^ i % 2)[..., None] >> np.arange(3) & 1) + [i, 0, 0] for i in range(3)]
    x, cells = np.unique(np.concatenate(corners).reshape(-1, 3), axis=0, return_inverse=True)
    element = cube.ufl_domain().ufl_coordinate_element()
    write_mesh(
        folder / "five.msh", Domain(mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 4), element, 1.0 * x))
    )
    with pytest.raises(fevms.InputError, match="same nodes, but other facets near"):
        read_mesh(folder / "five.msh", MPI.COMM_SELF, periodic=["x"])


@pytest.mark.parametrize("cell", in_parallel(CELLS, ("interval", "triangle", "tetrahedron")))
def test_a_refined_periodic_mesh_is_written_and_joined_again(folder, cell):
    coarse = box_domain(cell, AXES[: DIMENSION[cell]], WORLD, periodic=True)
    refinement = fevms.Scales(fem.functionspace(coarse.mesh, ("P", 1)), refine=1).nesting.refinement
    domain = coarse.refined(
        refinement.mesh, refinement.parent, lambda old: refinement.entities_in(DIMENSION[cell] - 1, old)[0]
    )
    for name, periodic in (("a.msh", True), ("a.xdmf", list("xyz"[: DIMENSION[cell]]))):
        write_mesh(folder / name, domain)
        again = read_mesh(folder / name, WORLD, periodic=periodic)
        np.testing.assert_allclose(periods(again.mesh), periods(domain.mesh), rtol=1e-14)
        assert count(again.mesh, 0) == 6 ** DIMENSION[cell] and exterior(again.mesh) == 0
        assert not again.notices
        assert len(periods(read_mesh(folder / name, WORLD, periodic=[("left", "right")]).mesh)) == 1
        cut = read_mesh(folder / name, WORLD)
        assert size(cut, "left") == size(cut, "right") == size(domain, "left")
        assert any("periodic links are ignored" in notice for notice in cut.notices) == (periodic is True)


@pytest.mark.parametrize("cell", in_parallel(CELLS, ["triangle"]))
def test_a_mesh_that_has_lost_the_nodes_of_its_seam_is_refused(cell):
    strip = box_domain(cell, AXES[: DIMENSION[cell]], WORLD, periodic=["x"]).mesh
    folded = fem.interpolate_geometry(strip, fem.coordinate_element(strip.topology.cell_type, 1))
    volumes = [integral(fem.Constant(each, 1.0) * ufl.dx(each)) for each in (strip, folded)]
    # If the ranks meet at the seam, each may keep its own side of it, and then nothing folds.
    if WORLD.size > 1 and volumes[1] == pytest.approx(volumes[0]):
        fevms.Scales(fem.functionspace(folded, ("P", 1)))
        return
    with pytest.raises(fevms.InputError, match="this mesh is folded"):
        fevms.Scales(fem.functionspace(folded, ("P", 1)))


def glued_by_hand(vertex_number, n=4):
    """A square whose vertices are joined by a rule, with nodes of its own for each cell."""
    plain = mesh.create_unit_square(MPI.COMM_SELF, n, n).geometry
    x = plain.x[plain.dofmaps[0], :2]
    vertices = vertex_number(*np.rint(n * x).astype(np.int64).transpose(2, 0, 1))
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    flat = mesh.create_mesh(MPI.COMM_SELF, vertices, element, np.zeros((vertices.max() + 1, 2)))
    x = x[flat.topology.original_cell_index].reshape(-1, 2)
    nodes = np.arange(len(x), dtype=np.int32)
    geometry = mesh.create_geometry(
        common.IndexMap(MPI.COMM_SELF, len(x)),
        nodes.reshape(-1, 3),
        flat.geometry.cmaps[0],
        x,
        0 * nodes.astype(np.int64),
    )
    whole = cpp.mesh.Mesh_float64(MPI.COMM_SELF, flat.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(whole, ufl.Mesh(element))


def test_a_mesh_from_elsewhere_is_recognized_by_its_structure():
    torus = glued_by_hand(lambda i, j: i % 4 + 4 * (j % 4))
    assert periods(torus).tolist() == [[1, 0], [0, 1]]
    scales = fevms.Scales(fem.functionspace(torus, ("P", 1)), refine=1).refined(lambda x: x[0] == 0, times=2)
    assert exterior(scales.fine.mesh) == euler_characteristic(scales.fine.mesh) == 0
    torus.geometry.x[:] *= 3
    assert periods(torus).tolist() == [[3, 0], [0, 3]]

    assert periods(glued_by_hand(lambda i, j: i + 5 * j)).shape == (0, 2)
    twisted = glued_by_hand(lambda i, j: np.where(i == 4, 4 * (4 - j), i + 4 * j))
    with pytest.raises(fevms.InputError, match="joined sides of this periodic mesh do not match"):
        fevms.Scales(fem.functionspace(twisted, ("P", 1)))
