"""Meshes in text formats, as other programs and systems write them: [0, 3] × [0, 1], cut at x = 1."""

from mpi4py import MPI

import meshio
import pytest
from mesh_measures import midpoints, volume

from fevms import InputError
from fevms.meshes import read_mesh

POINTS = [(0, 0), (1, 0), (3, 0), (0, 1), (1, 1), (3, 1)]
NODES = "*Node\n" + "".join(f"{i}, {x}., {y}.D0,\n" for i, (x, y) in enumerate(POINTS, 1))
SHELLS = "*Element, type=S4R,\n elset=Plate\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
GRIDS = "".join(f"grid,{i},,{x}.,{10 * y}.-1\n" for i, (x, y) in enumerate(POINTS, 1))
SU2 = "NDIME = 2 % flat\nNELEM= 2\n9 0 1 4 3 0\n9 1 2 5 4 1\nNPOIN= 6\n"
SU2 += "".join(f"{x}\t{y}\t{i}\n" for i, (x, y) in enumerate(POINTS))
SU2 += "NMARK= 2\nMARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 0 3\nMARKER_TAG= 1\nMARKER_ELEMS= 1\n3 2 5\n"
NETGEN = """mesh3d\ndimension\n2\nfacedescriptors\n2\n1 0 0 1 1\n2 0 0 2 2
surfaceelements\n2\n2 1 0 0 4 1 2 5 4\n3 2 0 0 4 2 3 6 5
# p1 p2\nedgesegmentsgi3\n2\n4 1 -1 -1 0 1 0\n3 6 -1 -1 0 1 1
materials\n2\n1 thin steel\n2 air\nbcnames\n2\n1\tends\n2\tends\npoints\n6\n"""
NETGEN += "".join(f"{x} {y} 0\n" for x, y in POINTS)


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8-sig"):
        (tmp_path / name).write_text(text, encoding=encoding, newline="\r\n")
        return read_mesh(tmp_path / name, MPI.COMM_SELF)

    return read


def test_abaqus_keeps_the_sets_of_a_part_and_of_the_assembly_apart(read, tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES.partition("\n")[2])
    deck = f"""*Part, name=P\n*Node, input=nodes.txt\n{SHELLS}*Elset, elset=Set-1\n1
*Nset, nset=around, elset=set-1\n*End Part\n*Assembly\n*Instance, name=P-1, part=P\n*End Instance
*Elset, elset=Set-1, instance=P-1\n2\n*Surface, name=inlet\nP-1.Set-1, E4
  *Surface, name=outlet\nSET-1, e2\n*Surface, name=half\n1, S1\n2,\n*End Assembly"""
    domain = read("a.inp", deck, "utf-16")
    assert [volume(domain, name) for name in ("Plate", "Set-1", "P-1.Set-1")] == pytest.approx([3, 2, 1])
    assert [midpoints(domain, "inlet"), midpoints(domain, "outlet")] == [[(0, 0.5)], [(3, 0.5)]]
    assert len(midpoints(domain, "around")) == 3
    assert [file.name for file in domain.files] == ["a.inp", "nodes.txt"]
    with pytest.raises(InputError, match="no facet group 'half'"):
        domain.facets("half")


def test_nastran_bulk_data_in_every_field_format(read, tmp_path):
    (tmp_path / "grids.dat").write_text(GRIDS)
    large = "CQUAD4* " + "".join(f"{n:>16}" for n in (2, 4, 2, 3)) + "\n*       " + f"{6:>16}{5:>16}\n"
    small = "CQUAD4\t1\t3\t1\t2\t5\t4\t30.\t$ with an angle\nCROD,3,7,1,4"
    domain = read("a.bdf", f"$ A plate\nINCLUDE 'grids.dat'\n{large}{small}")
    assert [volume(domain, 3), volume(domain, 4)] == pytest.approx([1, 2])
    assert midpoints(domain, 7) == [(0, 0.5)]
    assert [file.name for file in domain.files] == ["a.bdf", "grids.dat"]


def test_netgen_names_may_repeat(read):
    domain = read("a.vol", NETGEN + "identificationnames\n1\nperiodic\nendmesh\nsplinecurves2dv2\n")
    assert [volume(domain, "thin steel"), volume(domain, 2)] == pytest.approx([1, 2])
    assert [midpoints(domain, "ends"), midpoints(domain, 2)] == [[(0, 0.5), (3, 0.5)], [(3, 0.5)]]


def test_su2_markers_keep_their_names_and_numbers(read):
    domain = read("a.su2", SU2)
    assert volume(domain) == pytest.approx(3)
    assert [midpoints(domain, "inlet"), midpoints(domain, 1)] == [[(0, 0.5)], [(3, 0.5)]]


def test_xdmf_reports_the_file_of_its_arrays(tmp_path):
    meshio.Mesh(POINTS, [("quad", [[0, 1, 4, 3]])]).write(tmp_path / "a.xdmf")
    assert [file.name for file in read_mesh(tmp_path / "a.xdmf", MPI.COMM_SELF).files] == ["a.xdmf", "a.h5"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", "*System\n2., 0., 0.\n" + NODES + SHELLS, "coordinate SYSTEM"),
        ("a.inp", NODES + SHELLS + "*Elgen\n1, 2", "ELGEN"),
        ("a.bdf", GRIDS + "GRID,7,5,1.,90.,0.", "coordinate system 5"),
        ("a.vol", NETGEN + "curvedelements\n2\nendmesh", "curvedelements"),
        ("a.su2", "NZONE= 2\n" + SU2 + SU2, "several zones"),
    ],
    ids=lambda value: value[:8],
)
def test_what_would_change_the_mesh_is_refused(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)
