"""Reading nonlinear, unsteady and flow cases, data and wells."""

import math
import pickle

import pytest

from fevms.case.model import CellData, Coarse, GridData, MeshFile, Time
from fevms.case.reading.case import read_case
from fevms.case.reading.fitting import check_dimension, fit_to_mesh
from fevms.errors import InputError

SQUARE = 'mesh = { shape = "rectangle", cells = 2 }\n'
FILE = 'mesh.file = "plate.msh"\n'
UNIT = "equation.diffusion = 1\n"
BASE = SQUARE + UNIT
FLOW = SQUARE + "flow.viscosity = 1\n"
TIME = "time = { end = 2, steps = 10 }\n"
WALL = '[[boundary]]\non = "left"\n'


@pytest.fixture
def read(tmp_path):
    for name in ("plate.msh", "facets.xdmf", "k.txt"):
        (tmp_path / name).touch()

    def read(text):
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return read_case(tmp_path / "case.toml")

    return read


def formula(case, key):
    return dict(case.expressions())[key]


def test_an_unsteady_nonlinear_case(read):
    case = read(
        SQUARE
        + 'constants.wave = "cos(x - t)"\ntime = { end = "pi", steps = 4, order = 3, checkpoint = 60 }\n'
        'equation = { diffusion = "1 + u^2", source = "wave", initial = "wave + erfc(x/sqrt(t))" }\n'
        '[[well]]\nat = [0.5, 0.25]\nrate = "-t"\n[[Well]]\nat = [0, 0]\nrate = 1'
    )
    assert (case.time, case.nonlinear, case.notices) == (Time(math.pi, 4, 3, 60), True, ())
    assert formula(case, "equation.diffusion").evaluate([[0, 0]] * 2, {"u": [2, 3]}).tolist() == [5, 10]
    assert formula(case, "equation.source").evaluate([[3, 0]], {"t": 1}) == pytest.approx([math.cos(2)])
    assert formula(case, "equation.initial").evaluate([[3, 0]]) == pytest.approx([math.cos(3)])
    assert [(well.at, well.rate.variables) for well in case.wells] == [((0.5, 0.25), {"t"}), ((0, 0), set())]
    assert pickle.loads(pickle.dumps(case)) == case


def test_a_flow(read):
    case = read(
        FILE + 'mesh.facets = "facets.xdmf"\nflow = { viscosity = 0.1, force = [0, -1], inertia = false }\n'
        'output.forces = ["Wing", -3]\nboundary = [{ on = -8, velocity = ["y", 0] }, { on = 2, slip = true },'
        "{ on = 3, traction = 0, slip = false }]"
    )
    assert case.mesh == MeshFile(case.path.with_name("plate.msh"), case.path.with_name("facets.xdmf"))
    assert (case.coarse, case.nonlinear, case.output.forces) == (Coarse(2, "stokes"), False, ("Wing", "-3"))
    found = [(e.on, e.kind, [value.constant for value in e.vector(2).entries]) for e in case.boundaries]
    assert found == [(("-8",), "velocity", [None, 0]), (("2",), "slip", [0, 0]), (("3",), "traction", [0, 0])]
    with pytest.raises(InputError, match=r"flow\.force: this has 2 components, but the mesh is 3D"):
        check_dimension(case, 3)


@pytest.mark.parametrize(
    ("lines", "variables", "notice"),
    [
        ("constants = { u = 2, t = 3 }", set(), None),
        (TIME + "constants = { u = 2, t = 3 }", set(), None),
        ("constants = { U = 2, T = 3 }", set(), "'u' is read as your U"),
        (TIME + "constants = { U = 2, T = 3 }", {"u", "t"}, None),
        ("equation.initial = 0\nconstants = { U = 2, t = 3 }", {"u"}, None),
    ],
)
def test_constants_keep_their_names(read, lines, variables, notice):
    case = read(BASE + 'equation.source = "u*t"\n' + lines)
    source = formula(case, "equation.source")
    assert source.variables == variables
    assert source.evaluate([[0, 0]], {"u": 2, "t": 3}).tolist() == [6]
    assert case.notices[0].startswith(notice) if notice else not case.notices


def test_a_capital_t_is_the_time_with_a_warning(read):
    case = read(BASE + TIME + 'equation.source = "T"')
    assert formula(case, "equation.source").variables == {"t"}
    assert case.notices[0].startswith("'T' is read as t")


def test_data(read):
    case = read(
        FILE + 'constants.c = 2\nequation.diffusion = "κ*φ*c"\n[data.κ]\nfile = "k.txt"\ndecimal = ","\n'
        '[Data.φ]\ncell_data = "porosity"\n[data.c]\nfile = "plate.msh"'
    )
    assert case.data == (
        GridData("data.κ", "κ", case.path.with_name("k.txt"), ","),
        CellData("data.φ", "φ", "porosity"),
        CellData("data.c", "c", "c"),
    )
    assert case.equation.diffusion.variables == {"κ", "φ"}
    assert [notice.split(":")[0] for notice in case.notices] == ["data.c has no effect"]


def test_output_times_become_steps(read):
    assert read(BASE + TIME).output.steps is None
    assert read(BASE + TIME + "output.every = 4").output.steps == (0, 4, 8, 10)
    case = read(BASE + TIME + "output.times = [2, 0.6, 0, 1.05]")
    assert case.output.steps == (0, 3, 5, 10)
    assert case.notices == ("output.times[4] lies between two steps, so t = 1 is written.",)


def test_the_digest_follows_the_entries_and_the_data(read, tmp_path):
    text = BASE + TIME + 'data.k.file = "k.txt"\n'
    digest = read(text).digest
    assert read(f"# a comment\n{text}").digest == digest != read(text + "coarse.degree = 2").digest
    (tmp_path / "k.txt").write_text("1")
    assert read(text).digest != digest


def test_fitting_gives_every_comparison_the_round_off_of_the_mesh(read):
    case = read(BASE + 'equation.source = "x > 0"\n' + WALL + 'where = "y > 0"\ndirichlet = "x > 0"')
    for errors, outcome in (([1e-20, 1e-20], 1), ([1e-11, 1e-11], 0)):
        formulas = [e for _, e in fit_to_mesh(case, errors).expressions() if e.dimension]
        assert [e.evaluate([[1e-12, 1e-12]])[0] for e in formulas] == [outcome] * 3


@pytest.mark.parametrize(
    "lines",
    [
        'solver = { method = "local", tolerance = 1e-8, max_iterations = 30 }\ncoarse.projector = "weighted"',
        'solver.method = "gmres"\ncoarse.projector = "mixed"',
        'solver.tolerance = 1e-8\nequation.source = "exp(u)"',
        TIME + 'solver.method = "local"\nequation.source = "t"\noutput.samples = true',
        'coarse.tolerance = 0.01\noutput.fluxes = "left"',
    ],
)
def test_combinations_that_have_a_meaning(read, lines):
    assert read(BASE + lines).notices == ()


REFUSED = [
    (BASE + 'equation.source = "sin(t)"', r"equation.source: .* time t, but .* Add \[time\]"),
    (BASE + WALL + 'robin = { coefficient = "t" }', r"boundary\[1\].robin.coefficient: .* time t"),
    (BASE + WALL + 'dirichlet = "u"', r"boundary\[1\].dirichlet: .* solution u"),
    (BASE + 'equation.initial = "u"', "equation.initial: .* solution u"),
    (BASE + 'equation.exact = "u"', "equation.exact: .* solution u"),
    (SQUARE + 'flow.viscosity = "u"', "flow.viscosity: .* solution u"),
    (BASE + TIME + WALL + 'where = "x < t"\nneumann = 0', r"boundary\[1\].where: .* uses t"),
    (BASE + 'time = { end = "t", steps = 1 }', "time.end: .* without x"),
    (BASE + "time.end = 1", "time.steps: missing"),
    (BASE + "time = { end = 1, steps = 0 }", "time.steps: 0 .* from 1"),
    (BASE + "time = { end = 0, steps = 1 }", "time.end: 0 .* above 0"),
    (BASE + "time = { end = 1, steps = 1, order = 1 }", "time.order: 1 .* from 2 to 3"),
    (BASE + "time = { end = 1, steps = 1, checkpoint = -1 }", "time.checkpoint: -1 .* seconds"),
    (BASE + "output.every = 1", "output.every: the case is steady"),
    (BASE + TIME + "output = { every = 1, times = 1 }", "output.every: times already"),
    (BASE + TIME + "output.times = [1, 3]", r"output.times\[2\]: 3 .* the end, 2"),
    (BASE + TIME + "coarse.tolerance = 0.1", "coarse.tolerance: .* steady"),
    (BASE + 'output.samples = true\ncoarse.projector = "l2"', "output.samples: .* continuous"),
    (BASE + "output.samples = 1", "output.samples: 1 .* true or false"),
    (BASE + 'output.forces = "left"', "output.forces: .* ask for fluxes"),
    (FLOW + 'output.fluxes = "left"', "output.fluxes: .* ask for forces"),
    (FLOW + UNIT, r"flow: .* either \[flow\] or \[equation\]"),
    (SQUARE + "[flow]", "flow.viscosity: missing"),
    (SQUARE + "flow.viscosity = 0", "flow.viscosity: 0 is not positive"),
    ('mesh = { shape = "interval", cells = 2 }\nflow.viscosity = 1', "flow: .* 2D or 3D"),
    (FLOW + "coarse.degree = 1", "coarse.degree: .* 2 or more"),
    (FLOW + 'coarse.projector = "h10"', 'coarse.projector: .* "stokes"'),
    (BASE + 'coarse.projector = "stokes"', r"coarse.projector: stokes is not for \[equation\]"),
    (FLOW + WALL + "dirichlet = 0", r"boundary\[1\].dirichlet: .* one of velocity"),
    (BASE + WALL + "slip = true", r"boundary\[1\].slip: .* for \[flow\]"),
    (FLOW + WALL + "slip = false", r"boundary\[1\]: there is no condition"),
    (FLOW + WALL + "velocity = 1", r"boundary\[1\].velocity: 1 .* each axis"),
    (FLOW + WALL + "traction = [1, 0, 0]", r"boundary\[1\].traction: .* 3 components"),
    (FLOW + "well = { at = [0, 0], rate = 1 }", "well: .* no sources"),
    (BASE + "well.at = [0, 0]", r"well\[1\].rate: missing"),
    (BASE + "well = { at = 0, rate = 1 }", r"well\[1\].at: .* 1 coordinate"),
    (BASE + 'well = { at = [0, 0], rate = "x" }', r"well\[1\].rate: .* only in time"),
    (BASE + 'data.k = "k.txt"', r"data.k: .* \[data.k\]"),
    (BASE + "[data.k]", "data.k.file: missing"),
    (BASE + 'data.k.file = "k.tx"', "data.k.file: .* Did you mean 'k.txt'"),
    (BASE + 'data.t.file = "k.txt"', "data.t: .* built-in"),
    (BASE + 'data.k.cell_data = "k"', "data.k.cell_data: .* mesh file"),
    (FILE + UNIT + "[data.k]\n" + WALL + 'dirichlet = "k"', r"boundary\[1\].dirichlet: .* cell data k"),
    (UNIT + 'mesh = { shape = "box", cells = 1, facets = "facets.xdmf" }', "mesh.facets: .* Give file"),
    (BASE + "solver.tolerance = 0.1", "solver.tolerance: the direct method"),
    (BASE + 'solver = { method = "local", max_iterations = 5 }', "solver.max_iterations: .* tolerance"),
    (FLOW + 'solver.method = "local"', "solver.method: .* linear problems"),
    (BASE + TIME + 'solver.method = "relaxation"', "solver.method: .* steady"),
    (BASE + TIME + 'equation.reaction = "t"\nsolver.method = "local"', "solver.method: .*reaction uses t"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message[:40] for _, message in REFUSED])
def test_refusals_name_the_key_and_the_remedy(read, text, message):
    with pytest.raises(InputError, match=rf"case\.toml: {message}.*\.$"):
        read(text)
