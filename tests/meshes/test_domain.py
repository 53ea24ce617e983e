"""Domains of the user's own, their tags and refinements, and the files that they are written to."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh_measures import cells_in_order, midpoints, volume
from mesh_writing import gmsh_bytes, reference_nodes

from fevms import InputError
from fevms.meshes import Domain, box_domain, read_mesh, write_mesh
from fevms.parallel import on_root

pytestmark = pytest.mark.parallel

WORLD = MPI.COMM_WORLD
SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
OBSTACLE = Path(__file__).parents[2] / "demos/meshes/obstacle.msh"


def two_layers(shape):
    """[0, 3] times unit intervals, with a layer up to x = 1."""
    dim = SHAPES[shape]
    box = box_domain(shape, [[0, 1, 2, 3], [0, 1], [0, 1]][:dim], WORLD)
    thin = dolfinx.mesh.locate_entities(box.mesh, dim, lambda x: x[0] < 1.1)
    cut = dolfinx.mesh.locate_entities(box.mesh, dim - 1, lambda x: x[0] == 2)
    return Domain(box.mesh, regions={"Wärme": thin}, facets={-8: box.facets("left"), "cut line": cut})


def tagged_midpoints(domain, tags, tag):
    return midpoints(Domain(domain.mesh, facets=tags), tag)


def test_tags_mark_the_parts():
    domain = two_layers("triangle")
    tags = domain.facet_tags({"all": 5, -8: 6})
    assert [len(tagged_midpoints(domain, tags, tag)) for tag in (5, 6)] == [7, 1]
    assert [tagged_midpoints(domain, domain.facet_tags(), tag) for tag in (-8, 1)] == [[(0, 0.5)], [(2, 0.5)]]
    cells = Domain(domain.mesh, regions=domain.cell_tags({"all": 0, "wärme": 4}))
    assert [volume(cells, 0), volume(cells, 4)] == pytest.approx([2, 1])


def test_a_fault_on_one_rank_is_raised_on_all():
    domain = two_layers("triangle")
    with pytest.raises(InputError, match="indices that the mesh lacks"):
        Domain(domain.mesh, regions={"a": [99] * (WORLD.rank == 0)})
    with pytest.raises(InputError, match="mark dimension 1"):
        Domain(domain.mesh, regions=domain.facet_tags())


def test_a_refinement_keeps_the_parts():
    domain = two_layers("triangle")
    option = dolfinx.mesh.RefinementOption.parent_cell_and_facet
    mesh, parent, parent_facet = dolfinx.mesh.refine(domain.mesh, partitioner=None, option=option)
    mesh.topology.create_entities(1)

    def carry(facets):
        tags = dolfinx.mesh.meshtags(domain.mesh, 1, facets, 1)
        return dolfinx.mesh.transfer_meshtag(tags, mesh, parent, parent_facet).indices

    refined = domain.refined(mesh, parent, carry)
    assert volume(refined, "Wärme") == pytest.approx(1)
    assert midpoints(refined, "cut line") == [(2, 0.25), (2, 0.75)]


@pytest.mark.parametrize("name", [*(f"{shape}.msh" for shape in SHAPES), "tetrahedron.xdmf"])
def test_a_written_mesh_is_read_back(folder, name):
    domain = two_layers(Path(name).stem)
    write_mesh(folder / name, domain)
    again = read_mesh(folder / name, WORLD)
    assert [volume(again), volume(again, "Wärme")] == pytest.approx([3, 1])
    for part in (-8, "cut line", "all"):
        assert midpoints(again, part) == midpoints(domain, part)


def test_other_programs_read_a_written_mesh(folder):
    domain = read_mesh(OBSTACLE, WORLD)
    for name in ("mesh.msh", "mesh.xdmf"):
        write_mesh(folder / name, domain)
    with dolfinx.io.XDMFFile(WORLD, folder / "mesh.xdmf", "r") as file:
        mesh = file.read_mesh()
        mesh.topology.create_connectivity(1, 2)
        theirs = Domain(mesh, facets=file.read_meshtags(mesh, "facet_tags"))
    original, written = meshio.read(OBSTACLE, "gmsh"), meshio.read(folder / "mesh.msh", "gmsh")
    assert midpoints(theirs, original.field_data["obstacle"][0]) == midpoints(domain, "obstacle")
    assert volume(theirs) == pytest.approx(volume(domain), rel=1e-13)
    assert str(sorted(written.field_data.items())) == str(sorted(original.field_data.items()))
    for kind in ("line3", "triangle6"):
        a, b = (np.sort(m.points[m.cells_dict[kind]].sum(axis=1), axis=0) for m in (original, written))
        assert b == pytest.approx(a, abs=1e-14)


@pytest.mark.parametrize(("shape", "kind"), [("tetrahedron", 29), ("hexahedron", 92)])
def test_a_mirrored_cubic_cell_is_written_upright_with_its_faces(folder, shape, kind):
    def bend(x):
        return (x + 0.1 * np.roll(x, 1, axis=-1) ** 3) * [-1, 1, 1]

    nodes = bend(reference_nodes(shape, 3))
    on_root(
        WORLD, lambda: (folder / "a.msh").write_bytes(gmsh_bytes(nodes, [(3, kind, [range(len(nodes))], [])]))
    )
    cell = read_mesh(folder / "a.msh", WORLD)
    write_mesh(folder / "b.msh", Domain(cell.mesh, facets={"skin": cell.facets("all")}))
    again = read_mesh(folder / "b.msh", WORLD)
    points = again.mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    assert cells_in_order(again.mesh)[0] == pytest.approx(bend(points[:, [1, 0, 2]]))
    written = meshio.read(folder / "b.msh", "gmsh")
    faces = written.cells[0].data
    plane = reference_nodes("triangle" if shape == "tetrahedron" else "quadrilateral", 3)
    straight = reference_nodes(shape, 3)[
        np.square(written.points[:, None] - nodes).sum(axis=2).argmin(axis=1)
    ]
    for face in straight[faces]:
        sides = face[[1, 2 if shape == "tetrahedron" else 3]] - face[0]
        assert face == pytest.approx(face[0] + plane @ sides)


def test_a_path_that_cannot_be_written_is_refused(folder):
    domain = two_layers("interval")
    write_mesh(folder / "file.msh", domain)
    for path, message in {"mesh.stl": ".msh or .xdmf", "file.msh/mesh.msh": "cannot be written"}.items():
        with pytest.raises(InputError, match=message):
            write_mesh(folder / path, domain)
