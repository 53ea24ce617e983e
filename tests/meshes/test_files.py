"""Built-in shapes and mesh files, against lengths, areas and volumes known in closed form."""

import math
import os
import struct
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from mesh_measures import cells_in_order, midpoints, volume
from mesh_writing import FORMATS, gmsh_bytes, reference_nodes

from fevms import InputError
from fevms.meshes import box_domain, read_mesh
from fevms.parallel import on_root

WORLD = MPI.COMM_WORLD
SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
AXES = [[0.1, 0.3, 0.35, 1.1], [-1, 0.7, 1], [2, 2.1, 5]]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]

# [0, 3] × [0, 1] at z = 2, cut at x = 1, with an unused point and a clockwise triangle.
PLATE = [(0, 0, 2), (1, 0, 2), (3, 0, 2), (0, 1, 2), (1, 1, 2), (3, 1, 2), (9, 9, 9)]
PLATE_ENTITIES = [
    (0, 15, [[0]], [1]),
    (1, 1, [[0, 1], [2, 1]], [1, 7]),
    (1, 1, [[0, 3]], [7]),
    (1, 1, [[1, 4]], [3]),
    (1, 1, [[2, 5]], []),
    (2, 2, [[0, 1, 4], [0, 3, 4]], [1, 2]),
    (2, 2, [[1, 2, 5], [1, 5, 4]], [2]),
]
PLATE_NAMES = {(1, 1): "Floor", (1, 3): "cut line", (2, 1): "steel", (2, 2): "both"}


@pytest.fixture
def read(folder):
    def read(data, name="mesh.msh"):
        on_root(WORLD, lambda: (folder / name).write_bytes(data))
        return read_mesh(folder / name, WORLD)

    return read


@pytest.mark.parallel
@pytest.mark.parametrize("shape", SHAPES)
def test_box_has_its_vertices_and_sides(shape):
    dim = SHAPES[shape]
    domain = box_domain(shape, AXES[:dim], WORLD)
    assert volume(domain) == pytest.approx(math.prod([1, 2, 3][:dim]))
    x = cells_in_order(domain.mesh)
    names = [("left", "right"), ("front", "back"), ("bottom", "top")]
    per_face = 2 if shape == "tetrahedron" else 1
    boundary = []
    for k, pair in enumerate([names[0], names[2]] if dim == 2 else names[:dim]):
        assert np.unique(x[..., k]).tolist() == AXES[k]
        for name, end in zip(pair, (AXES[k][0], AXES[k][-1]), strict=True):
            side = midpoints(domain, name)
            assert [point[k] for point in side] == [end] * (
                per_face * math.prod([3, 2, 2][:dim]) // [3, 2, 2][k]
            )
            boundary += side
    assert midpoints(domain, "all") == sorted(boundary)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("count", [1, 4])
def test_boxes_are_alike_whatever_the_ranks(shape, count):
    axes = [range(count + 1)] * SHAPES[shape]
    domain = box_domain(shape, axes, WORLD)
    x = cells_in_order(domain.mesh)
    alone = box_domain(shape, axes, MPI.COMM_SELF).mesh
    assert (
        x[alone.topology.original_cell_index] == alone.geometry.x[alone.geometry.dofmaps[0], : len(axes)]
    ).all()
    boxes = (x - x[:, :1]).reshape(count ** len(axes), -1, *x.shape[1:])
    assert (boxes == boxes[0]).all()
    assert (boxes[:, :, -1] == 1).all()
    assert np.ptp(WORLD.allgather(len(domain.cells("all")))) <= boxes.shape[1]


@pytest.mark.parametrize(
    "shape, axes", [("prism", [[0, 1]]), ("triangle", [[0, 1]]), ("interval", [[0, 2, 1]])]
)
def test_bad_box_is_refused(shape, axes):
    with pytest.raises(InputError):
        box_domain(shape, axes, WORLD)


def check_plate(domain):
    assert domain.mesh.geometry.dim == 2
    assert [volume(domain, name) for name in (1, "all")] == pytest.approx([1, 3])
    assert midpoints(domain, 1) == [(0.5, 0), (2, 0)]
    assert midpoints(domain, 3) == [(1, 0.5)]
    assert len(midpoints(domain, "all")) == 6
    assert domain.notices == ()


@pytest.mark.parallel
@pytest.mark.parametrize("version, binary", FORMATS)
def test_gmsh_groups_overlap_and_cover_a_part(read, version, binary):
    domain = read(gmsh_bytes(PLATE, PLATE_ENTITIES, PLATE_NAMES, version, binary))
    check_plate(domain)
    assert [volume(domain, name) for name in ("steel", "BOTH", "2")] == pytest.approx([1, 3, 3])
    assert midpoints(domain, "floor") == [(0.5, 0), (2, 0)]
    assert midpoints(domain, "7") == [(0, 0.5), (0.5, 0), (2, 0)]
    # Every rank that sees the interior facet lists it, owner or not.
    facets = domain.mesh.topology.index_map(1)
    seen = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    on_cut = dolfinx.mesh.compute_midpoints(domain.mesh, 1, seen)[:, 0] == 1
    assert domain.facets("cut line").tolist() == seen[on_cut].tolist()


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_file_from_a_windows_editor(read, version):
    data = gmsh_bytes(PLATE, PLATE_ENTITIES, {(2, 1): "Wärme"}, version).replace(b"\n", b"\r\n")
    for variant in (b"\xef\xbb\xbf" + data, data.decode().encode("cp1252")):
        assert volume(read(variant), "wärme") == pytest.approx(1)


@pytest.mark.parallel
def test_lookup_explains_itself(read):
    names = PLATE_NAMES | {(1, 7): "FLOOR", (2, 1): "all", (1, 8): "ghost"}
    domain = read(gmsh_bytes(PLATE, [*PLATE_ENTITIES, (1, 1, [[0, 5]], [9])], names))
    assert volume(domain, "all") == pytest.approx(1)
    assert [len(midpoints(domain, name)) for name in ("Floor", "FLOOR", "all")] == [2, 3, 6]
    for name, message in {
        "cutline": r"mesh\.msh.*Did you mean 'cut line'.*'Floor' \(1\), 'cut line' \(3\)",
        "both": "'both' is a region",
        "floor": "more than one",
        "ghost": "no elements",
        9: "not cells or sides",
    }.items():
        with pytest.raises(InputError, match=message):
            domain.facets(name)


@pytest.mark.parallel
def test_line_loses_its_constant_coordinates(read):
    entities = [(0, 15, [[0]], [1]), (0, 15, [[1]], [2]), (1, 1, [[0, 1]], [1]), (1, 1, [[2, 1]], [])]
    domain = read(gmsh_bytes([(0, 2, 3), (0.5, 2, 3), (2, 2, 3)], entities))
    assert [volume(domain, 1), volume(domain)] == pytest.approx([0.5, 2])
    assert [midpoints(domain, name) for name in (1, 2, "all")] == [[(0,)], [(0.5,)], [(0,), (2,)]]


def bend(x):
    """A quadratic map that serendipity elements reproduce too."""
    return x * [1, 2, 3][: x.shape[-1]] + 0.2 * np.roll(x, 1, axis=-1) ** 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    "shape, degree, kind, count",
    [
        ("interval", 3, 26, 4),
        ("triangle", 2, 9, 6),
        ("triangle", 3, 21, 10),
        ("quadrilateral", 2, 16, 8),
        ("quadrilateral", 2, 10, 9),
        ("quadrilateral", 3, 36, 16),
        ("tetrahedron", 2, 11, 10),
        ("tetrahedron", 3, 29, 20),
        ("hexahedron", 2, 17, 20),
        ("hexahedron", 2, 12, 27),
        ("hexahedron", 3, 92, 64),
    ],
)
def test_curved_cell_keeps_its_map(read, folder, shape, degree, kind, count):
    nodes = bend(reference_nodes(shape, degree)[:count])
    domains = [read(gmsh_bytes(nodes, [(SHAPES[shape], kind, [range(count)], [])]))]
    if degree == 2:
        on_root(
            WORLD,
            lambda: meshio.read(folder / "mesh.msh", "gmsh").write(folder / "mesh.xdmf", data_format="XML"),
        )
        domains.append(read_mesh(folder / "mesh.xdmf", WORLD))
    for domain in domains:
        element = domain.mesh.ufl_domain().ufl_coordinate_element().basix_element
        assert element.degree == degree
        assert cells_in_order(domain.mesh)[0] == pytest.approx(bend(element.points))


@pytest.mark.parallel
def test_serendipity_neighbours_share_their_new_nodes(read):
    nodes = reference_nodes("hexahedron", 2)[:20]
    points, cells = np.unique(np.vstack([nodes, nodes + np.eye(3)[0]]), axis=0, return_inverse=True)
    domain = read(gmsh_bytes(bend(points), [(3, 17, cells.reshape(2, 20), [])]))
    assert domain.mesh.geometry.index_map().size_global == 45
    # The Jacobian determinant is 6 + 0.4³ x y z.
    assert volume(domain) == pytest.approx(12 + 0.4**3 / 2)


@pytest.mark.parallel
@pytest.mark.parametrize("degree, kinds", [(1, (2, 3)), (2, (9, 10)), (2, (9, 16)), (3, (21, 36))])
@pytest.mark.parametrize("turn", range(4))
def test_non_convex_quadrilateral_is_split_inside(read, degree, kinds, turn):
    a, b, c, d = np.roll([(0, 0), (4, 0), (1, 1), (0, 4)], turn, axis=0)
    s, t = reference_nodes("quadrilateral", degree)[: 8 if kinds[1] == 16 else None].T[..., None]
    dart = (1 - t) * ((1 - s) * a + s * b) + t * ((1 - s) * d + s * c)
    triangle = reference_nodes("triangle", degree) * [4, -1]
    points, rows = np.unique(np.vstack([triangle, dart]).round(13) + 0, axis=0, return_inverse=True)
    entities = [(2, kinds[0], [rows[: len(triangle)]], [1]), (2, kinds[1], [rows[len(triangle) :]], [2])]
    domain = read(gmsh_bytes(points, entities))
    assert [volume(domain, 1), volume(domain, 2)] == pytest.approx([2, 4])
    assert len(midpoints(domain, "all")) == 5
    assert "split into triangles" in domain.notices[0]


@pytest.mark.parallel
def test_split_quadrilateral_stays_curved(read):
    nodes = np.vstack([reference_nodes("quadrilateral", 2), reference_nodes("triangle", 2) + np.eye(2)[0]])
    points, rows = np.unique(nodes, axis=0, return_inverse=True)
    domain = read(gmsh_bytes(bend(points), [(2, 10, [rows[:9]], [1]), (2, 9, [rows[9:]], [])]))
    # The Jacobian determinant is 2 − 0.4² x y.
    assert volume(domain, 1) == pytest.approx(2 - 0.4**2 / 4)


def test_parts_that_are_not_joined_get_a_notice(read):
    domain = read(gmsh_bytes([*SQUARE, (0, 0), (1, 1)], [(2, 2, [[0, 1, 2], [4, 5, 3]], [])]))
    assert "2 of its vertices coincide" in domain.notices[0]


def test_thin_cells_are_not_degenerate(read):
    domain = read(gmsh_bytes(np.array(SQUARE) * [1, 1e-9] + 1, [(2, 2, [[0, 1, 2], [0, 2, 3]], [])]))
    assert volume(domain) == pytest.approx(1e-9, rel=1e-6, abs=0)


@pytest.mark.parallel
def test_demo_mesh_from_gmsh():
    domain = read_mesh(Path(__file__).parents[2] / "demos/meshes/obstacle.msh", WORLD)
    assert volume(domain, "fluid") == pytest.approx(3 - math.pi * 0.2**2, rel=1e-4)
    names = ["inlet", "outlet", "walls", "obstacle"]
    parts = [(tag, domain.facets(name)) for tag, name in enumerate(names)]
    facets = np.concatenate([facets for _, facets in parts])
    values = np.concatenate([np.full(len(facets), tag, np.int32) for tag, facets in parts])
    tags = dolfinx.mesh.meshtags(domain.mesh, 1, np.sort(facets), values[np.argsort(facets)])
    ds = ufl.Measure("ds", domain.mesh, subdomain_data=tags)
    form = dolfinx.fem.form(1 * ds(0) + 2 * ds(1) + 4 * ds(2) + 8 * ds(3))
    total = WORLD.allreduce(dolfinx.fem.assemble_scalar(form))
    assert total == pytest.approx(1 + 2 + 4 * 6 + 8 * 0.4 * math.pi, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(folder, shape, encoding):
    dim = SHAPES[shape]

    def write():
        box = box_domain(shape, AXES[:dim], MPI.COMM_SELF)
        thin = dolfinx.mesh.locate_entities(box.mesh, dim, lambda x: x[0] < 0.31)
        marked = {
            "cells": (dim, thin),
            "in": (dim - 1, box.facets("left")),
            "out": (dim - 1, box.facets("right")),
        }
        kind = dolfinx.io.XDMFFile.Encoding[encoding]
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "mesh.xdmf", "w", kind) as file:
            file.write_mesh(box.mesh)
            for name, (of_dim, entities) in marked.items():
                tags = dolfinx.mesh.meshtags(box.mesh, of_dim, entities, 4)
                tags.name = name
                file.write_meshtags(tags, box.mesh.geometry)

    on_root(WORLD, write)
    domain, box = read_mesh(folder / "mesh.xdmf", WORLD), box_domain(shape, AXES[:dim], WORLD)
    assert [volume(domain), volume(domain, 4)] == pytest.approx(np.array([1, 0.2]) * math.factorial(dim))
    assert midpoints(domain, "in:4") == midpoints(box, "left")
    assert midpoints(domain, "out:4") == midpoints(box, "right")
    with pytest.raises(InputError, match="more than one"):
        domain.facets(4)


def write_plate(path, field="gmsh:physical", storage="HDF"):
    cells = [
        ("vertex", [[0]]),
        ("line", [[0, 1], [2, 1], [1, 4]]),
        ("triangle", [[0, 1, 4], [0, 3, 4], [1, 2, 5], [1, 5, 4]]),
    ]
    data = {field: [[1], [1, 1, 3], [1, 1, 2, 2]], "quality": [[0.5], [0.5] * 3, [0.5] * 4]}
    meshio.Mesh(np.array(PLATE, float), cells, cell_data=data).write(path, data_format=storage)


@pytest.mark.parallel
@pytest.mark.parametrize("field, storage", [("gmsh:physical", "HDF"), ("name_to_read", "XML")])
def test_xdmf_from_meshio(folder, field, storage):
    on_root(WORLD, lambda: write_plate(folder / "plate.xdmf", field, storage))
    check_plate(read_mesh(folder / "plate.xdmf", WORLD))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "points, entity, message",
    [
        ([(0, 0), (1, 0), (0, np.nan)], (2, 2, [[0, 1, 2]]), "not finite"),
        ([(0.1, 0.1), (0.2, 0.3), (0.3, 0.5)], (2, 2, [[0, 1, 2]]), "degenerate"),
        (SQUARE, (2, 3, [[0, 1, 3, 2]]), "tangled"),
        (SQUARE, (2, 2, [[0, 1, 2], [0, 1, 3]]), "overlap"),
        ([(0,), (2,), (1,)], (1, 1, [[0, 1], [1, 2]]), "overlap"),
        ([(0, 0, 0), *np.eye(3), (0.2, 0.2, 0.5)], (3, 4, [[0, 1, 2, 3], [1, 0, 2, 4]]), "overlap"),
        ([(0, 0), (1, 0), (0, 1), (0.5, 0.9), (0.5, 0.5), (0, 0.5)], (2, 9, [range(6)]), "tangled"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 0.1)], (2, 2, [[0, 1, 2]]), "not flat"),
        (SQUARE, (1, 1, [[0, 1], [1, 2]]), "Physical Surface"),
        (np.eye(6, 3), (3, 6, [range(6)]), "prisms or pyramids"),
        (SQUARE, (0, 15, [[0]]), "no cells"),
    ],
)
def test_unusable_mesh_is_refused(read, points, entity, message):
    with pytest.raises(InputError, match=rf"mesh\.msh.*{message}"):
        read(gmsh_bytes(points, [(*entity, [])]))


@pytest.mark.parallel
def test_unreadable_file_is_refused(read, folder):
    plate = gmsh_bytes(PLATE, PLATE_ENTITIES, version="2.2")
    for data, message in {
        b"": "is empty",
        b"Point(1) = {0, 0, 0};": "no format",
        plate.replace(b"2.2 0 8", b"3 0 8"): "version '3'",
        plate.replace(b"$Nodes\n7", b"$Nodes\n70000000000000"): "less than it announces",
        plate.replace(b"\n28 ", b"\n29 "): "not listed",
    }.items():
        with pytest.raises(InputError, match=rf"mesh\.msh.*{message}"):
            read(data)
    for path, message in {folder / "none.msh": "does not exist", folder: "folder"}.items():
        with pytest.raises(InputError, match=message):
            read_mesh(path, WORLD)


def test_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.msh").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(InputError, match="limit is 1 GiB"):
        read_mesh(tmp_path / "huge.msh", WORLD)


def test_bad_hdf5_file_is_refused(tmp_path):
    write_plate(tmp_path / "plate.xdmf")
    store = tmp_path / "plate.h5"
    store.write_bytes(store.read_bytes()[:-9])
    with pytest.raises(InputError, match=r"plate\.xdmf.*cannot be read from plate\.h5"):
        read_mesh(tmp_path / "plate.xdmf", WORLD)
    text = (tmp_path / "plate.xdmf").read_text()
    (tmp_path / "huge.xdmf").write_text(text.replace('"7 3"', '"70000000000 3"'))
    with pytest.raises(InputError, match="limit"):
        read_mesh(tmp_path / "huge.xdmf", WORLD)
    store.unlink()
    with pytest.raises(InputError, match=r"plate\.h5', which is missing"):
        read_mesh(tmp_path / "plate.xdmf", WORLD)


def test_hdf5_file_that_traps_the_library_is_refused(tmp_path):
    write_plate(tmp_path / "plate.xdmf")
    data = bytearray((tmp_path / "plate.h5").read_bytes())
    # Make the first free block of the heap of names point to itself.
    heap = data.index(b"HEAP")
    free, start = struct.unpack_from("<2Q", data, heap + 16)
    struct.pack_into("<Q", data, start + free, free)
    (tmp_path / "plate.h5").write_bytes(data)
    with pytest.raises(InputError, match=r"cannot be read from plate\.h5"):
        read_mesh(tmp_path / "plate.xdmf", WORLD)


@pytest.fixture(params=[*FORMATS, "xdmf"], ids=str)
def plate(request, tmp_path):
    if request.param != "xdmf":
        return "mesh.msh", gmsh_bytes(PLATE, PLATE_ENTITIES, PLATE_NAMES, *request.param)
    write_plate(tmp_path / "plate.xdmf", storage="XML")
    return "mesh.xdmf", (tmp_path / "plate.xdmf").read_bytes()


def test_file_cut_at_any_byte_is_refused(tmp_path, plate, capfd):
    name, data = plate
    (tmp_path / name).write_bytes(data)
    for length in reversed(range(len(data.rstrip()))):
        os.truncate(tmp_path / name, length)
        with pytest.raises(InputError, match=name):
            read_mesh(tmp_path / name, WORLD)
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("error")
def test_garbled_file_is_refused_or_still_a_mesh(read, plate, capfd):
    name, data = plate
    random = np.random.default_rng(4)
    for _ in range(100):
        garbled = bytearray(data)
        garbled[random.integers(len(data))] = random.choice(list(b"\0\1\x7f\xff\n -.09e$<"))
        try:
            assert volume(read(bytes(garbled), name)) > 0
        except InputError as error:
            assert name in str(error)
    assert capfd.readouterr() == ("", "")
