"""Reading case files: what they mean, the forms they come in, and how they are refused."""

import math
import pickle
import re
from pathlib import Path

import pytest

from fevms.case import limits
from fevms.case.checks import check_dimension
from fevms.case.model import Coarse, Fine, MeshFile, Output, Shape, SolverSettings
from fevms.case.reader import read_case
from fevms.equations import Dirichlet, Robin
from fevms.errors import InputError

PLATE = """\
# Wärmeleitung
[mesh]
shape = "rectangle"
bounds = [[-1, 1], [0, 3]]
cells = [4, 2]
cell_type = "triangle"

[constants]
eps = "nu/4"
nu = 2

[equation]
diffusion = "eps"
velocity = [-1, "x^2"]
source = "sin(pi*x)"

[[boundary]]
on = ["left", "top"]
where = "x <= 0"
dirichlet = 5

[[boundary]]
on = "right"
robin = { coefficient = 7, ambient = 20 }

[coarse]
degree = 2
projector = "l2-nodal"

[fine]
refine = 3
degree = 4

[output]
probes = [[0.3, 0.2]]
"""
LINE = 'mesh = { shape = "interval", cells = 2 }\n'
SQUARE = 'mesh = { shape = "rectangle", cells = 2 }\n'
FILE = 'mesh.file = "plate.msh"\n'
UNIT = "equation.diffusion = 1\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "plate.msh").touch()

    def read(content):
        path = tmp_path / "case.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_case(path)

    return read


def numbers(case, name):
    pieces = case.members[0].values[name].pieces
    return {region: (t.shape, [e.constant for e in t.entries]) for region, t in pieces}


def test_a_whole_case(read):
    case = read(PLATE)
    assert case.mesh == Shape("triangle", ((-1, -0.5, 0, 0.5, 1), (0, 1.5, 3)))
    assert numbers(case, "diffusion") == {None: ((), [0.5])}
    assert numbers(case, "velocity") == {None: ((2,), [-1, None])}
    assert dict(case.expressions())["equation.source"].evaluate([[0.5, 0]]) == pytest.approx([1])
    inlet, wall = case.members[0].boundaries
    assert (inlet.key, inlet.on, inlet.kind) == ("boundary[1]", ("left", "top"), Dirichlet)
    assert inlet.where.evaluate([[0, 3], [0.5, 3]]).tolist() == [1, 0]
    given = {key: e.constant for value in wall.values.values() for key, e in value.expressions()}
    assert (wall.kind, given) == (
        Robin,
        {"boundary[2].robin.coefficient": 7, "boundary[2].robin.ambient": 20},
    )
    assert (case.coarse, case.members[0].projector, case.fine) == (Coarse(2), "l2-nodal", Fine(3, 4))
    assert case.output == Output(probes=((0.3, 0.2),))
    assert pickle.loads(pickle.dumps(case)) == case


def test_defaults(read):
    case = read('format = 1\nmesh = { shape = "box", cells = 1 }\n' + UNIT)
    assert case.mesh == Shape("hexahedron", ((0, 1),) * 3)
    (member,) = case.members
    assert (list(member.values), member.boundaries, member.projector) == (["diffusion"], (), "h10")
    assert (case.coarse, case.fine) == (Coarse(1), Fine(tolerance=1e-4))
    assert case.solver == SolverSettings("direct", 2, None, None, None, {})


@pytest.mark.parametrize(
    ("lines", "fine"),
    [
        ("[fine]", Fine(tolerance=1e-4)),
        ("fine.max_unknowns = 1e6", Fine(tolerance=1e-4, max_unknowns=10**6)),
        ("fine.degree = 16\ncoarse.degree = 12", Fine(2, 16)),
        ("fine.refine = 0\ncoarse.degree = 3", Fine(0, 4)),
        ('fine.refine = 1\ncoarse = { degree = 0, projector = "l2" }', Fine(1, 2)),
    ],
)
def test_the_fine_space_is_completed(read, lines, fine):
    assert read(LINE + UNIT + lines).fine == fine


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
def test_encodings_and_line_ends(read, encoding):
    text = FILE + 'equation.diffusion = { "Kühler" = 2 }\n'
    case = read(text.replace("\n", "\r\n").encode(encoding))
    assert numbers(case, "diffusion") == {"Kühler": ((), [2])}


@pytest.mark.parametrize(
    "text",
    [
        PLATE.upper(),
        PLATE.replace("[[boundary]]", "[[Boundary]]", 1),
        PLATE.replace('"eps"', '"EPS"').replace("cell_type", "Cell-Type").replace("l2-nodal", "L2_nodal"),
        re.sub(r"(?<=[ \[])(-?[\d.]+)(?=[,\]\n]| })", r'" \1"', PLATE),
        PLATE.replace("degree = 4", "degree = 4.0").replace("[4, 2]", '[4.0, "nu"]'),
        PLATE.replace("-1", "−1").replace(" = ", "\xa0= "),
        re.sub(r'"(.*?)"', r"“\1”", PLATE),
        PLATE.replace("[[0.3, 0.2]]", "[0.3, 0.2]").replace("\n", "\r"),
    ],
    ids=["upper", "header", "mixed", "quoted", "floats", "minus", "quotes", "point"],
)
def test_other_spellings_give_the_same_case(read, text):
    assert text != PLATE
    assert read(text) == read(PLATE)


def test_short_forms_in_1d(read):
    short = read(
        'mesh = { shape = "interval", cells = 2, bounds = [0, 2] }\n'
        + "output = { probes = [0.5, 1], kernels = 1 }\n"
        + UNIT
        + 'equation.velocity = 3\n[boundary]\nwhere = "x == 0"\nrobin.coefficient = 2'
    )
    assert short == read(
        'mesh = { shape = "interval", vertices = [0, 1, 2] }\n'
        + "output = { probes = [[0.5], [1]], kernels = [[1]] }\n"
        + UNIT
        + 'equation.velocity = [3]\n[[boundary]]\non = ["all"]\nwhere = "x == 0"\n'
        + "robin = { coefficient = 2 }"
    )


def test_constants(read):
    case = read(
        'mesh = { shape = "interval", cells = 1, bounds = [0, "2*L"] }\n'
        'constants = { L = "pi", l = 3, E = 10, ν = "E*l + e", r = "L*x" }\n'
        'equation = { diffusion = "ν", source = "R^2" }'
    )
    assert case.mesh.axes == ((0, 2 * math.pi),)
    assert numbers(case, "diffusion") == {None: ((), [30 + math.e])}
    assert dict(case.expressions())["equation.source"].evaluate([[1]]) == pytest.approx([math.pi**2])


def test_regions(read):
    case = read(
        FILE + "[equation]\ndiffusion = { Wire = 2, 7 = [[3, 1], [1, 4]] }\n"
        'velocity = [{ a = 1, b = 2 }, 5]\n[[boundary]]\non = ["Inlet", 3]\nneumann = 1'
    )
    assert numbers(case, "diffusion") == {"Wire": ((), [2]), "7": ((2, 2), [3, 1, 1, 4])}
    assert numbers(case, "velocity") == {"a": ((2,), [1, 5]), "b": ((2,), [2, 5])}
    assert case.members[0].boundaries[0].on == ("Inlet", "3")
    check_dimension(case, 2)
    with pytest.raises(InputError, match=r"equation.diffusion.7: .* the mesh is 3D"):
        check_dimension(case, 3)


def test_a_bare_zero_is_a_vector_in_any_dimension(read):
    case = read(FILE + UNIT + "equation.velocity = { solid = 0, air = [1, 2] }")
    assert numbers(case, "velocity") == {"solid": ((), [0]), "air": ((2,), [1, 2])}
    check_dimension(case, 2)


@pytest.mark.parametrize("typed", ['"sub/new.msh"', r'"sub\new.msh"', r'"sub\\new.msh"', r"'sub\new.msh'"])
def test_the_mesh_path_is_relative_to_the_case(read, tmp_path, typed):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/new.msh").touch()
    assert read(f"{UNIT}[mesh]\nfile = {typed}").mesh == MeshFile(tmp_path / "sub/new.msh")


def test_solver_settings(read):
    case = read(
        LINE + UNIT + '[solver]\nmethod = "Relaxation"\nweight = 0.5\nmax_iterations = 9\nKSP_type = "cg"\n'
        '[solver.petsc_options]\n-ksp_rtol = 1e-10\nlevels = 3.0\nksp_monitor = true\nksp_view = ":Log.txt"'
    )
    options = {"ksp_type": "cg", "ksp_rtol": "1e-10", "levels": "3", "ksp_monitor": "true"}
    assert case.solver == SolverSettings("relaxation", 2, 0.5, None, 9, options | {"ksp_view": ":Log.txt"})


BASE = SQUARE + UNIT
WALL = BASE + '[[boundary]]\non = "left"\n'
DOUBLING = "\n".join(f'c{k + 1} = "c{k}*c{k}"' for k in range(60))
REFUSED = [
    ("", "mesh.shape: missing"),
    (SQUARE, "equation.diffusion: missing"),
    (BASE + "[ouput]", "ouput: unknown table. Did you mean 'output'"),
    (BASE + "equation.sorce = 1", "equation.sorce: .* Did you mean 'source'.* diffusion, velocity"),
    (BASE + "fine.probes = 1", r"fine.probes: .* under \[output\]"),
    (BASE + "equation.Diffusion = 2", "equation.Diffusion: .* again"),
    (BASE + "[[fine]]", "fine: .* single brackets"),
    (BASE + '[[field]]\nname = "A"', r"field: .* as in \[field.T\]"),
    (BASE + "time = { end = 1, dt = 0.1 }", "time.dt: unknown key. Give steps"),
    (SQUARE + "flow = { viscosity = 1, density = 2 }", "flow.density: .* divide the viscosity"),
    (WALL + "pressure = 1", r"boundary\[1\].pressure: .* traction"),
    (BASE + "format = 2\n[future]", "format: .* Upgrade"),
    (BASE + "[fine]\nrefine = two", "line 4: not valid TOML.* quotes"),
    (BASE + "fine.tolerance = 0,01", "line 3: .* with a point"),
    (BASE + "output.probes = [[1, 2]\n", "line 3: .* Close every bracket"),
    (BASE + UNIT, "line 3: .* once"),
    (BASE + "a = " + "[" * 9999, "line 3: .* nested"),
    (BASE + "a." * 99999 + "a = 1", "line 3: .* nested"),
    (BASE + "a = " + "9" * 9999, "a number has thousands of digits"),
    (BASE + f"output.probes = {[0] * limits.TOML_VALUES}", "the file has more than 120,000 values"),
    (BASE + "#" * limits.FILE_BYTES, "the file is larger"),
    (b"\x89PNG\r\n\0\0", "this is not a text file"),
    (PLATE.encode("utf-16")[:-1], "this is not valid UTF-16"),
    ("$MeshFormat\n", "this looks like a mesh"),
    (UNIT + 'mesh.file = "plat.msh"', "mesh.file: there is no file .* Did you mean 'plate.msh'"),
    (UNIT + 'mesh.file = "."', "mesh.file: .* directory"),
    (UNIT + FILE + "mesh.cells = 2", "mesh.cells: .* file is given"),
    ('mesh.shape = "box"', "mesh.cells: missing"),
    ('mesh = { shape = "box", cells = [2, 2] }', "mesh.cells: .* each axis"),
    ('mesh = { shape = "box", cells = 100000 }', "mesh.cells: .* limit"),
    ('mesh = { shape = "interval", cells = 2.5 }', "mesh.cells: 2.5 .* whole number"),
    ('mesh = { shape = "interval", cells = true }', "mesh.cells: true"),
    ('mesh = { shape = "box", cell_type = "tet" }', "mesh.cell_type: .* Did you mean 'tetrahedron'"),
    ('mesh = { shape = "interval", vertices = [0, 0.5, 0.2] }', "mesh.vertices: 0.2 follows 0.5"),
    ('mesh = { shape = "interval", vertices = [0, 1], cells = 1 }', "mesh.cells: vertices already"),
    ('mesh = { shape = "rectangle", cells = 1, bounds = [[0, 1], [1, 1]] }', r"mesh.bounds\[2\]: .* order"),
    ('mesh = { shape = "interval", cells = 99, bounds = [1e16, 1.000000000000001e16] }', "mesh.* round-off"),
    (BASE + 'constants = { a = "b", b = "2*A" }', r"constants.a: .* \(a -> b -> a\)"),
    (BASE + "constants.pi = 3", "constants.pi: .* built-in"),
    (BASE + "constants.k-1 = 3", "constants.k-1: no expression could use"),
    (BASE + 'constants = { ab = 1, AB = 2, c = "Ab" }', "constants.c: .* ab or AB"),
    (BASE + '[constants]\nc0 = "x"\n' + DOUBLING, r"constants.c\d+: .* with its constants written out"),
    (BASE + 'constants.eps = 1\nequation.source = "esp"', "equation.source: .* Did you mean 'eps'"),
    (BASE + "equation.source = nan", "equation.source: nan is not a finite"),
    (BASE + "equation.source = " + "9" * 400, "equation.source: .* not a finite"),
    (BASE + "equation.source = [1, 2]", "equation.source: a list of 2"),
    (BASE + "equation.source = {}", "equation.source: an empty table"),
    (BASE + 'equation.source = "z"', "equation.source: .* uses z, but the mesh is 2D"),
    (BASE + "equation.velocity = 1", r"equation.velocity: .* as in \[1, 0\]"),
    (BASE + "equation.velocity = [{ a = 1 }, { b = 1 }]", r"equation.velocity\[2\]: .* same regions"),
    (SQUARE + "equation.diffusion = [1, 2]", "equation.diffusion: .* square matrix"),
    (WALL, r"boundary\[1\]: there is no condition"),
    (WALL + "dirichlet = 0\nneumann = 1", r"boundary\[1\]: dirichlet and neumann conflict"),
    (WALL + "robin = 3", r"boundary\[1\].robin: .* coefficient ="),
    (WALL + 'dirichlet = 0\nwhere = "z > 0"', r"boundary\[1\].where: .* uses z"),
    (BASE + "boundary.dirichlet = 0", r"boundary\[1\].on: missing"),
    (BASE + "coarse.degree = 0", "coarse.degree: .* no degree 0"),
    (BASE + "coarse.degree = 99", "coarse.degree: .* from 0 to 16"),
    (BASE + 'coarse.projector = "h1"', "coarse.projector: .* Did you mean 'h10'"),
    (BASE + "coarse.degree = 3\nfine.degree = 2", "fine.degree: .* does not contain the coarse one"),
    (BASE + "fine = { tolerance = 1e-3, refine = 1 }", "fine.tolerance: .* either"),
    (BASE + "fine.tolerance = 0", "fine.tolerance: .* above 0"),
    (BASE + "solver.layers = 2", 'solver.layers: .* method = "local"'),
    (BASE + 'solver = { method = "local", layers = 0 }', "solver.layers: .* from 1"),
    (BASE + 'solver.method = "local"\ncoarse.projector = "l2"', "solver.method: .* continuous"),
    (BASE + 'solver = { pc_type = "lu", petsc_options.pc_type = "lu" }', "solver.petsc_options.* twice"),
    (BASE + "output.probes = [[0, 0], [1]]", r"output.probes\[2\]: .* 1 coordinate, but the mesh is 2D"),
    (BASE + 'output.probes = [["x", 0]]', r"output.probes\[1\]\[1\]: .* without x"),
    (BASE + f"output.kernels = {[[0, 0]] * (limits.KERNELS + 1)}", "output.kernels: .* limit"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message[:40] for _, message in REFUSED])
def test_refusals_name_the_file_the_key_and_the_remedy(read, tmp_path, content, message):
    with pytest.raises(InputError, match=f"^{re.escape(str(tmp_path / 'case.toml'))}: {message}") as refusal:
        read(content)
    assert "\n" not in str(refusal.value)
    assert str(refusal.value).endswith(".")


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: there is no such file"):
        read_case(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="this is a directory"):
        read_case(tmp_path)


def test_the_example_in_the_manual(read):
    manual = (Path(__file__).parents[2] / "docs/case-files.md").read_text(encoding="utf-8")
    case = read(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    assert numbers(case, "diffusion") == {None: ((), [0.01])}
