"""One plate, [0, 3] × [0, 1] cut at x = 1, as many programs save it."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import netCDF4
import numpy as np
import pytest
from mesh_measures import cells_in_order, midpoints, volume
from mesh_writing import gmsh_bytes, reference_nodes

from fevms import InputError
from fevms.meshes import read_mesh, write_mesh
from fevms.parallel import on_root

WORLD = MPI.COMM_WORLD
POINTS = np.array([(0, 0, 0), (1, 0, 0), (3, 0, 0), (0, 1, 0), (1, 1, 0), (3, 1, 0)], float)
LINES, TRIANGLES = [[0, 3], [2, 5]], [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]
ENTITIES = [
    (1, 1, LINES[:1], [1]),
    (1, 1, LINES[1:], [2]),
    (2, 2, TRIANGLES[:2], [3]),
    (2, 2, TRIANGLES[2:], [4]),
]


def plate(field, sign=1, **data):
    data[field] = [sign * np.array([1, 2]), sign * np.array([3, 3, 4, 4])]
    return meshio.Mesh(POINTS, [("line", LINES), ("triangle", TRIANGLES)], cell_data=data)


def check(domain, left=1, right=2, thin=3):
    assert [volume(domain), volume(domain, thin)] == pytest.approx([3, 1])
    assert [midpoints(domain, left), midpoints(domain, right)] == [[(0, 0.5)], [(3, 0.5)]]


def check_data(domain):
    function = domain.cell_data("K")
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert function.x.array.tolist() == np.where(x < 1, 0.5, 1e-13).tolist()


@pytest.fixture
def read(folder):
    def read(name, content):
        on_root(WORLD, lambda: (folder / name).write_bytes(content))
        return read_mesh(folder / name, WORLD)

    return read


@pytest.mark.parametrize(
    ("name", "field", "kind"),
    [
        pytest.param("a.vtu", "tags", None, marks=pytest.mark.parallel),
        ("a.vtk", "CellEntityIds", None),
        ("a.xdmf", "gmsh:physical", None),
        ("a.msh", "gmsh:physical", "gmsh22"),
    ],
)
def test_tags_and_cell_data(folder, name, field, kind):
    mesh = plate(field, k=[[9, 9.0], [0.5, 0.5, 1e-13, 1e-13]])
    on_root(WORLD, lambda: mesh.write(folder / name, kind))
    domain = read_mesh(folder / name, WORLD)
    check(domain)
    check_data(domain)
    with pytest.raises(InputError, match=r"no cell data 'perm'.*'k'"):
        domain.cell_data("perm")
    if field == "tags":
        for copy in ("b.msh", "b.xdmf"):
            write_mesh(folder / copy, domain)
            check_data(read_mesh(folder / copy, WORLD))


def test_medit_in_single_precision_keeps_round_coordinates(tmp_path):
    mesh = plate("medit:ref")
    mesh.points = np.float32(mesh.points)
    mesh.points[1, 0] = mesh.points[4, 0] = 0.3
    mesh.write(tmp_path / "a.mesh")
    assert volume(read_mesh(tmp_path / "a.mesh", WORLD), 3) == pytest.approx(0.3, rel=1e-15)


def test_med_families_have_numbers_and_names(tmp_path):
    mesh = plate("cell_tags", sign=-1)
    mesh.cell_tags = {-1: ["inlet", "ends"], -2: ["ends"], -3: ["steel"], -4: ["air"]}
    mesh.write(tmp_path / "a.med")
    domain = read_mesh(tmp_path / "a.med", WORLD)
    check(domain, "inlet", -2, "steel")
    assert midpoints(domain, "ends") == [(0, 0.5), (3, 0.5)]
    with h5py.File(tmp_path / "a.med", "r+") as file:
        del file["ENS_MAA"]
    with pytest.raises(InputError, match=r"a\.med cannot be read in the format med"):
        read_mesh(tmp_path / "a.med", WORLD)


ABAQUS = b"""*Heading
*Include, input=nodes.inp
*Node, nset=far
13, 3., 0.
** a comment among the nodes
16, 3., 1.
*Element, type=DC2D3
7, 12, 13, 16
8, 12, 16, 15
*Element, type=cps3, elset=first
1, 11, 12, 15
*Element, type=CPE3
2, 11, 15, 14
*Elset, elset=second, generate
2, 2
*Elset, elset=Steel
first, second
*Surface, type=ELEMENT, name=inlet
second, S3
"""


def test_abaqus_sets_and_surfaces(read, folder):
    (folder / "nodes.inp").write_text("*NODE\n11, 0, 0\n12, 1, 0\n14, 0, 1\n15, 1, 1")
    domain = read("a.inp", ABAQUS.replace(b"\n", b"\r\n"))
    check(domain, "inlet", "far", "steel")
    assert volume(domain, "first") == pytest.approx(0.5)
    with pytest.raises(InputError, match="without parts"):
        read("a.inp", ABAQUS + b"*Instance, name=a, part=b\n5., 0., 0.\n")


def test_exodus_blocks_side_sets_and_node_sets(tmp_path):
    arrays = {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1], "eb_prop1": [30, 40], "ss_prop1": [1]}
    arrays |= {"connect1": np.add(TRIANGLES[2:], 1), "connect2": np.add(TRIANGLES[:2], 1)}
    arrays |= {"elem_ss1": [4], "side_ss1": [3], "ns_prop1": [2], "node_ns1": [3, 6]}
    arrays["ss_names"] = np.array([list("inlet")], "S1")
    with netCDF4.Dataset(tmp_path / "a.e", "w") as file:
        for name, size in {"num_nodes": 6, "num_dim": 2, **{f"n{n}": n for n in range(1, 7)}}.items():
            file.createDimension(name, size)
        for name, values in arrays.items():
            array = np.asarray(values)
            variable = file.createVariable(name, array.dtype, [f"n{n}" for n in array.shape])
            variable[:], variable.elem_type = array, "TRI3"
    check(read_mesh(tmp_path / "a.e", WORLD), "inlet", 2, 40)


@pytest.mark.parametrize("name", ["a.vtu", "a.exo"])
def test_a_curved_hexahedron_keeps_its_map_in_either_node_order(read, folder, name):
    straight = reference_nodes("hexahedron", 2)[:20]
    original = read("a.msh", gmsh_bytes(straight + 0.1 * straight[:, ::-1] ** 2, [(3, 17, [range(20)], [])]))
    mesh = meshio.read(folder / "a.msh", "gmsh")
    # Exodus lists the upright edges before the upper ones.
    order = [*range(12), *range(16, 20), *range(12, 16)] if name == "a.exo" else range(20)
    meshio.Mesh(mesh.points, [("hexahedron20", mesh.cells[0].data[:, order])]).write(folder / name)
    assert cells_in_order(read_mesh(folder / name, WORLD).mesh) == pytest.approx(
        cells_in_order(original.mesh)
    )


def test_a_curved_mesh_in_the_vtk_files_of_dolfinx(tmp_path):
    domain = read_mesh(Path(__file__).parents[2] / "demos/meshes/obstacle.msh", WORLD)
    with dolfinx.io.VTKFile(WORLD, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(domain.mesh)
    (piece,) = tmp_path.glob("*.vtu")
    assert volume(read_mesh(piece, WORLD)) == pytest.approx(volume(domain), rel=1e-12)


def test_cells_that_meshio_would_skip_are_refused(read):
    text = "# vtk DataFile Version 5.1\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n"
    text += "0 0 0 1 0 0 0 1 0 1 1 0\nCELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\nCONNECTIVITY vtktypeint64\n"
    with pytest.raises(InputError, match="meshio skips"):
        read("strip.vtk", f"{text}0 1 2 1 3 2\nCELL_TYPES 2\n5 6\n".encode())


@pytest.mark.parallel
def test_facets_from_a_second_file_with_its_own_points(folder):
    def write():
        cells = meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data={"a": [[3, 3, 4, 4]]})
        cells.write(folder / "cells.xdmf", data_format="XML")
        for name, x in {"facets": POINTS[[5, 2, 3, 0], :2], "moved": POINTS[:4, :2] + 0.1}.items():
            facets = meshio.Mesh(x, [("line", [[0, 1], [2, 3]])], cell_data={"a": [[2, -1]]})
            facets.write(folder / f"{name}.xdmf", data_format="XML")

    on_root(WORLD, write)
    check(read_mesh(folder / "cells.xdmf", WORLD, facets=folder / "facets.xdmf"), left=-1)
    for name, message in {"moved": "points that the mesh lacks", "cells": "no lines with tags"}.items():
        with pytest.raises(InputError, match=rf"file of facets .*{name}.xdmf has .*{message}"):
            read_mesh(folder / "cells.xdmf", WORLD, facets=folder / f"{name}.xdmf")


@pytest.mark.parametrize(("version", "written"), [("2.2", b"2.200000"), ("2.2", b"2"), ("4.1", b"4.10")])
def test_gmsh_version_in_other_digits(read, version, written):
    check(read("a.msh", gmsh_bytes(POINTS, ENTITIES, version=version).replace(version.encode(), written, 1)))


def test_gmsh_4_0(tmp_path):
    meshio.gmsh.write(tmp_path / "a.msh", meshio.Mesh(POINTS, [("triangle", TRIANGLES)]), "4.0", binary=False)
    assert volume(read_mesh(tmp_path / "a.msh", WORLD)) == pytest.approx(3)


def test_gmsh_parametric_nodes(read):
    head, nodes, tail = gmsh_bytes(POINTS, ENTITIES, version="2.2").split(b"Nodes\n")
    count, *rows, end = nodes.split(b"\n")
    rows = [row + b" %d 7" % (i % 4) + b" 0.5" * (0, 1, 2, 0)[i % 4] for i, row in enumerate(rows)]
    check(read("a.msh", b"ParametricNodes\n".join([head, b"\n".join([count, *rows, end]), tail])))


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_groups_of_partitions_join_their_parents(read, version):
    entities = [(dim, kind, rows, [number + 10]) for dim, kind, rows, (number,) in ENTITIES]
    shares = {
        (dim, n + 10): f"_part{{{n % 2 + 1}}}_physical{{{n}}}_dim{{{dim}}}" for dim, *_, (n,) in ENTITIES
    }
    check(read("a.msh", gmsh_bytes(POINTS, entities, shares | {(1, 1): "inlet"}, version)), "inlet")
