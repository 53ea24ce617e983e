"""Data on a grid: texts as people save them, and the coefficient that they make on a mesh."""

import io

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from fevms import InputError
from fevms.meshes import box_domain, grid_function, read_grid
from fevms.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error")

WORLD = MPI.COMM_WORLD
VALUES = [[0.5, 1234.5, -3], [4e-13, 5, 6.25]]


@pytest.fixture
def read(folder):
    def read(content, **options):
        if isinstance(content, np.ndarray):
            np.save(saved := io.BytesIO(), content)
            content = saved.getvalue()
        data = content if isinstance(content, bytes) else content.encode()
        on_root(WORLD, lambda: (folder / "k.dat").write_bytes(data))
        return read_grid(folder / "k.dat", WORLD, **options).tolist()

    return read


TEXTS = {
    "spaces": "# k, in m²\n 0.5  1234.5 -3 # first\n\n4e-13 5 6.25",
    "commas": "0.5, 1234.5, -3\r\n4E-13, 5, 6.25\r\n",
    "semicolons": "sep=;\n0,5;1234,5;-3;\n4e-13;5;6,25;\n;;;\n",
    "tabs": "0,5\t1234,5\t−3\r4,0e-13\t5\t6,25\r",
    "spaces and decimal commas": "0,5 1234,5 -3\n4e-13 5 6,25",
    "quotes": '"0,5","1234,5","-3"\n"4e-13","5","6,25"',
    "English thousands": '0.5,"1,234.5",-3\n4e-13,5,6.25',
    "German thousands": "0,5;1.234,5;-3\n4e-13;5;6,25",
    "French thousands": "0,5;1\u202f234,5;-3\n4e-13;5;6,25",
    "Fortran": "% k\n+.5 1.2345D+03 -3.\n4d-13 5 6.25",
    "title and header": "Layer 85, Wärme\n\nk 1,k 2,k 3\n0.5,1234.5,-3\n4e-13,5,6.25",
    "pandas": ",0,1,2\n0,0.5,1234.5,-3\n1,4e-13,5,6.25",
    "R": '"","V1","V2","V3"\n"1",0.5,1234.5,-3\n"2",4e-13,5,6.25',
    "named rows": "low;0.5;1234.5;-3\nhigh;4e-13;5;6.25",
    "margin": '"# a, b",,,\n,0.5,1234.5,-3\n,4e-13,5,6.25',
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_texts_give_the_same_values(read, text):
    assert read(text) == VALUES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman"])
def test_encodings(read, encoding):
    assert read(TEXTS["title and header"].encode(encoding)) == VALUES


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [("1,5\n2,5", [[1, 5], [2, 5]], [[1.5], [2.5]]), ("1,234\t5", [[1234, 5]], [[1.234, 5]])],
)
def test_the_user_decides_between_two_readings(read, text, point, comma):
    with pytest.raises(InputError, match=r"line \d.* could .*decimal ="):
        read(text)
    assert [read(text, decimal="."), read(text, decimal=",")] == [point, comma]


def test_one_reading_is_taken_where_the_text_shows_it(read):
    assert read("1,05\n2") == [[1.05], [2]]
    assert read("1,10\n100,1000") == [[1, 10], [100, 1000]]
    assert read("a,b\n1,2\n3,4") == [[1, 2], [3, 4]]


REFUSED = [
    ("# nothing\n", "no numbers"),
    ("1 2 3\n4 5\n6 7 8", "line 2 has 2 values, but line 1 has 3"),
    ("# k\n1 2\n4 5 6\n7 8", "line 3 has 3 values"),
    ("1,2,3\n4,,6", "line 2, column 2: a value is missing"),
    ("1;2;3\n4;5;", "line 2, column 3: a value is missing"),
    ("1\t\t3\n4\t5\t", "missing"),
    ("a,b,c\n1,2.5,\n3,4,", "line 2, column 3: a value is missing"),
    (",2,3\n4,5,6", "line 1, column 1: a value is missing"),
    ("NaN nan\n1 2", "line 1, column 1: a value is missing"),
    ("1;2\n#N/A;4\n5;6", "line 2, column 1: a value is missing"),
    ("1 2\n3 1e999", 'line 2, column 2: "1e999" is not a finite'),
    ("l.5 2\n3 4", 'line 1, column 1: "l.5" is not'),
    ("1 2\nsum 3", 'line 2, column 1: "sum" is not'),
    ("0.5;0,5", "decimal point, but .* a comma"),
    ("1.234;56", "decimals or thousands"),
    ("0,1,2\n0.5,1.5,2.5", "line 1 may number the columns"),
    ("x,y,k\n0,0,5\n1,0,6", "table with coordinates"),
    ("ncols 3\nnrows 1\n1 2 3", "raster"),
    (b"PK\3\4", "workbook"),
    (b"\x93NUMPY\1", "np.save"),
    (np.array([[1, np.nan]]), r"index \[0, 1\] is nan"),
    (np.array([1j]), "real numbers"),
    (np.array([{}]), "no whole array"),
    (np.ones((1, 1, 1, 1, 1)), "1 to 3 axes"),
]


@pytest.mark.parallel
def test_refusals_name_the_place(read):
    for content, message in REFUSED:
        with pytest.raises(InputError, match=rf"k\.dat: .*{message}"):
            read(content)


@pytest.mark.parametrize("text", ["1;2\n;\n3;4", "1\n\n3", "k\n\n1\n3"])
def test_an_empty_row_within_the_grid_is_skipped_with_a_warning(read, text):
    with pytest.warns(UserWarning, match="line 2 is empty"):
        assert len(read(text)) == 2


def test_a_heading_that_may_be_a_faulty_value_gets_a_warning(read):
    with pytest.warns(UserWarning, match="line 1 was skipped"):
        assert read("about 0.5\n2\n3") == [[2], [3]]


def test_arrays_keep_their_indices(read):
    array = np.asfortranarray(np.arange(24, dtype=">i2").reshape(2, 3, 4))
    assert read(array) == array.tolist()


@pytest.mark.parallel
@pytest.mark.parametrize(("shape", "dim"), [("interval", 1), ("triangle", 2), ("hexahedron", 3)])
@pytest.mark.parametrize(("origin", "unit"), [(0, 0.1), (0, 1e-9), (6e6, 0.1)])
def test_each_cell_gets_the_value_of_its_place(shape, dim, origin, unit):
    counts = [3, 2, 4][:dim]
    mesh = box_domain(shape, [origin + unit * np.arange(2 * n + 1) / 2 for n in counts], WORLD).mesh
    digits = 10 ** np.arange(dim)
    function = grid_function(np.tensordot(digits[::-1], np.indices(counts[::-1]), 1), mesh)
    middles = function.function_space.tabulate_dof_coordinates()[:, :dim]
    assert function.x.array.tolist() == ((middles - origin) // unit @ digits).tolist()


@pytest.mark.parallel
def test_grid_lines_within_cells_get_a_warning():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 4, 4)
    with pytest.warns(UserWarning, match="3 × 2 grid of k cut through 50 % of the cells"):
        grid_function(VALUES, mesh, name="k")
    assert set(grid_function(VALUES, mesh, bounds=[[0, 3], [-1, 1]]).x.array) == {4e-13}


def test_the_grid_must_fit_the_mesh():
    line, square = (box_domain(s, [[0, 1, 2]] * d, WORLD).mesh for s, d in (("interval", 1), ("triangle", 2)))
    assert sorted(grid_function([[7], [8]], line).x.array) == [7, 8]
    for values, mesh in ((VALUES, line), ([1, 2], square), (np.ones((3, 2, 2)), square)):
        with pytest.raises(InputError, match=r"but the mesh is \dD"):
            grid_function(values, mesh)
    with pytest.raises(InputError, match="beyond the grid's bounds"):
        grid_function([1], line, bounds=[0, 1])
