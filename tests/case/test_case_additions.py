"""Reading nonlinear, unsteady and flow cases, data and wells."""

import math
import pickle

import pytest

from fevms.case.checks import check_dimension
from fevms.case.model import CellData, Coarse, GridData, MeshFile, Time
from fevms.case.reader import read_case
from fevms.equations import Dirichlet, Neumann, Slip
from fevms.errors import InputError

SQUARE = 'mesh = { shape = "rectangle", cells = 2 }\n'
FILE = 'mesh.file = "plate.msh"\n'
UNIT = "equation.diffusion = 1\n"
BASE = SQUARE + UNIT
FLOW = SQUARE + "flow.viscosity = 1\n"
TIME = "time = { end = 2, steps = 10 }\n"
HEATED = FLOW + "field.T.diffusion = 1\n"
SPECIES = SQUARE + "field.A.diffusion = 1\nfield.B.diffusion = 1\n"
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
    assert (case.time, case.notices) == (Time(math.pi, 4, 3, 60), ())
    assert formula(case, "equation.diffusion").evaluate([[0, 0]] * 2, {"u": [2, 3]}).tolist() == [5, 10]
    assert formula(case, "equation.source").evaluate([[3, 0]], {"t": 1}) == pytest.approx([math.cos(2)])
    assert formula(case, "equation.initial").evaluate([[3, 0]]) == pytest.approx([math.cos(3)])
    assert [(well.at, well.rate.variables) for well in case.members[0].wells] == [
        ((0.5, 0.25), {"t"}),
        ((0, 0), set()),
    ]
    assert pickle.loads(pickle.dumps(case)) == case


def test_a_flow(read):
    case = read(
        FILE + 'mesh.facets = "facets.xdmf"\nflow = { viscosity = 0.1, force = [0, -1], inertia = false }\n'
        'output.forces = ["Wing", -3]\nboundary = [{ on = -8, velocity = ["y", 0] }, { on = 2, slip = true },'
        "{ on = 3, traction = 0, slip = false }]"
    )
    assert case.mesh == MeshFile(case.path.with_name("plate.msh"), case.path.with_name("facets.xdmf"))
    (flow,) = case.members
    assert (case.coarse, flow.projector, flow.options) == (Coarse(2), "stokes", {"inertia": False})
    assert case.output.parts == {"forces": ("Wing", "-3")}
    assert [(e.on, e.kind) for e in flow.boundaries] == [
        (("-8",), Dirichlet),
        (("2",), Slip),
        (("3",), Neumann),
    ]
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
    assert formula(case, "equation.diffusion").variables == {"κ", "φ"}
    assert [notice.split(":")[0] for notice in case.notices] == ["data.c has no effect"]


def test_output_times_move_only_to_even_steps(read):
    case = read(BASE + TIME + "output.times = [2, 0.6, 0, 1.05]")
    assert case.output.times == (0, 0.6, 1, 2)
    assert case.notices == ("output.times[4] lies between two steps, so t = 1 is written.",)
    assert read(BASE + "time.end = 2\noutput.times = [2, 1.05]").output.times == (1.05, 2)


def test_fields_are_variables_unless_a_constant_or_data_has_their_name(read):
    case = read(HEATED + TIME + 'flow.force = ["T*t", "p*u_y"]\n[field.θ]\ndiffusion = "θ"')
    assert (case.members[0].values["force"].variables, case.notices) == ({"T", "t", "p", "u_y"}, ())
    case = read(HEATED + 'constants = { T = 2, P = 3 }\nflow.force = [0, "T*p"]')
    assert formula(case, "flow.force").constant == 6 and "not field.T" in case.notices[-1]
    assert "T" not in read(HEATED + 'data.T.file = "k.txt"').unknowns


def test_each_field_takes_its_conditions_its_wells_and_its_projector(read):
    case = read(
        HEATED + 'field.S = { diffusion = 1, projector = "quasi" }\ncoarse.projector = "l2-nodal"\n'
        'well = { at = [0, 0], rate = 1, field = "s" }\n' + WALL + 'field = ["S", "T"]\nneumann = 1'
    )
    found = [(each.name, each.projector, len(each.boundaries), len(each.wells)) for each in case.members]
    assert found == [("u", "stokes", 0, 0), ("T", "l2-nodal", 1, 0), ("S", "quasi", 1, 1)]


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
    (BASE + "time.steps = 1", "time.end: missing"),
    (BASE + "time = { end = 1, steps = 1, tolerance = 0.1 }", "time.tolerance: steps already"),
    (BASE + 'time = { end = 1, scheme = "spilt" }', "time.scheme: .* Did you mean 'split'"),
    (BASE + "time.end = -1", "time.end: -1 .* above 0"),
    (BASE + TIME + 'solver = { method = "local", tolerance = 0.1 }', "solver.tolerance: .* pass"),
    (BASE + "time = { end = 1, steps = 0 }", "time.steps: 0 .* from 1"),
    (BASE + "time = { end = 0, steps = 1 }", "time.steps: with end = 0"),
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
    ('mesh = { shape = "interval", cells = 2 }\nflow.viscosity = 1', "flow: .* 2D or 3D"),
    (FLOW + "coarse.degree = 1", "coarse.degree: .* 2 or more"),
    (FLOW + 'coarse.projector = "h10"', 'coarse.projector: .* "stokes"'),
    (BASE + 'coarse.projector = "stokes"', r"coarse.projector: stokes is not for \[equation\]"),
    (FLOW + WALL + "dirichlet = 0", r"boundary\[1\].dirichlet: .* one of velocity"),
    (BASE + WALL + "slip = true", r"boundary\[1\].slip: .* no condition for \[equation\]"),
    (FLOW + WALL + "slip = false", r"boundary\[1\]: there is no condition"),
    (FLOW + WALL + "velocity = 1", r"boundary\[1\].velocity: this has 1 component"),
    (FLOW + WALL + "traction = [1, 0, 0]", r"boundary\[1\].traction: .* 3 components"),
    (FLOW + "well = { at = [0, 0], rate = 1 }", r"well\[1\]: .* no sources"),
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
    (BASE + 'solver = { method = "local", max_iterations = 5 }', "solver.max_iterations: .* tolerance"),
    (BASE + TIME + 'solver.method = "relaxation"', "solver.method: .* steady"),
    (FLOW + 'flow.force = ["u", 0]', "flow.force: .* a vector. .* u_x"),
    (FLOW + 'flow.force = ["u_z", 0]', "flow.force: .* u_z, but the mesh is 2D"),
    (FLOW + "field.p.diffusion = 1", "field.p: .* already has a field"),
    (FLOW + "field.t.diffusion = 1", "field.t: .* built-in"),
    (FLOW + "field.diffusion = 1", r"field.diffusion: .* \[field.T\]"),
    (FLOW + "[field.T]", "field.T.diffusion: missing"),
    (HEATED + 'flow.force = [0, "t"]', "flow.force: .* time t"),
    (HEATED + 'field.T.initial = "T"', "field.T.initial: .* solution T"),
    (HEATED + 'field.T.projector = "l2"', "field.T.projector: unknown value"),
    (HEATED + 'coarse.projector = "mixed"', "coarse.projector: mixed is not for coupled"),
    (HEATED + WALL + "dirichlet = 1", r'boundary\[1\].dirichlet: .* Set field = "T"'),
    (HEATED + WALL + 'field = "Tee"\nneumann = 1', r"boundary\[1\].field: there is no field"),
    (SPECIES + WALL + "dirichlet = 1", r'boundary\[1\].field: missing. .* "A" or "B"'),
    (SPECIES + 'field.A.source = "u"', "field.A.source: .* unknown name 'u'"),
    (BASE + TIME + "data.q.table = [[0, 1], [2]]", "data.q.table: .* rows of a time and a value"),
    (
        BASE + 'data.q.table = "k.txt"\nequation.source = "q"',
        "equation.source: .* table in time, but .* steady",
    ),
    (BASE + 'start.results = "."', "start.results: .* no fine.pvtu"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message[:40] for _, message in REFUSED])
def test_refusals_name_the_key_and_the_remedy(read, text, message):
    with pytest.raises(InputError, match=rf"case\.toml: {message}.*\.$"):
        read(text)
