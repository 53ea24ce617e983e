"""Whole cases with manufactured or closed-form solutions."""

import numpy as np
import pytest
from running import status_of, summary_of, write
from support import PROJECTORS, WORLD, in_parallel

from fevms import closed_form

# u = x² + xy, with every kind of term and of boundary condition.
GENERAL = """
[mesh]
shape = "{shape}"
cells = 2
cell_type = "{cell}"
[constants]
u = "x^2 + x*y"
[equation]
diffusion = {diffusion}
velocity = {velocity}
reaction = "1 + y"
source = "-(5 + 4*x + y) + (2*x + y) + x*x + (1 + y)*u"
exact = "u"
[[boundary]]
on = "all"
dirichlet = "u"
[[boundary]]
on = "right"
robin = {{ coefficient = "2 + y", ambient = "u + (3*(2 + y) + 0.5)/(2 + y)" }}
[[boundary]]
where = "y == 1"
neumann = "0.5*(2*x + 1) + x"
[coarse]
degree = 1
projector = "{projector}"
[fine]
refine = 1
degree = 2
"""


@pytest.mark.parametrize("projector", in_parallel(PROJECTORS, ["energy", "mixed"]))
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_every_projector_takes_the_whole_equation(folder, cell, projector):
    flat = {"shape": "rectangle", "diffusion": '[["2 + x", 0.5], [0.5, 1]]', "velocity": '[1, "x"]'}
    solid = {"shape": "box", "velocity": '[1, "x", 3]'}
    solid["diffusion"] = '[["2 + x", 0.5, 0], [0.5, 1, 0], [0, 0, 3]]'
    summary = summary_of(
        folder, GENERAL.format(cell=cell, projector=projector, **(flat if cell == "triangle" else solid))
    )
    assert summary["errors"]["total"] < 1e-11 and summary["errors"]["resolved"] > 1e-3
    assert summary["integral"]["total"] == pytest.approx(1 / 3 + 1 / 4, abs=1e-11)
    assert summary["warnings"] == []


@pytest.mark.parametrize("projector", in_parallel(["h10", "mixed"], ["mixed"]))
@pytest.mark.parametrize("shape", ["interval", "rectangle"])
def test_reaction_alone_pins_an_insulated_problem_and_the_mean_is_kept(folder, shape, projector):
    summary = summary_of(
        folder,
        f"""mesh = {{ shape = "{shape}", cells = 3 }}
        equation = {{ diffusion = 2, reaction = 1, source = "x^3 - 12*x", exact = "x^3" }}
        boundary = [{{ on = "right", neumann = 6 }}]
        coarse = {{ degree = 1, projector = "{projector}" }}
        fine = {{ refine = 1, degree = 3 }}""",
    )
    assert summary["errors"]["total"] < 1e-11
    assert summary["integral"]["resolved"] == pytest.approx(1 / 4, abs=1e-11)


def test_mixed_projection_does_not_depend_on_a_constant_operator(folder):
    """u = x²(1 − x) on two cells, whose mixed solution of lowest order is known by hand."""
    for diffusion, velocity in ((1, 0), (0.02, 1)):
        summary = summary_of(
            folder,
            f"""mesh = {{ shape = "interval", cells = 2 }}
            constants = {{ nu = {diffusion}, c = {velocity} }}
            equation = {{ diffusion = "nu", velocity = "c", source = "nu*(6*x - 2) + c*(2*x - 3*x^2)" }}
            coarse = {{ degree = 0, projector = "mixed" }}
            fine = {{ refine = 4, degree = 3 }}
            output = {{ probes = [0.25, 0.75] }}""",
        )
        divergence, mass = (
            np.array([[-1, 1, 0], [0, -1, 1]]),
            np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) / 12,
        )
        expected = np.linalg.solve(divergence @ np.linalg.solve(mass, divergence.T), [-1 / 4, 5 / 4])
        np.testing.assert_allclose(summary["probes"]["resolved"], expected, atol=1e-12)


TWO_SLABS = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n4\n1 1 "hot"\n1 2 "cold"\n2 3 "steel"\n2 4 "foam"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 3 0 0\n4 0 1 0\n5 1 1 0\n6 3 1 0\n$EndNodes
$Elements\n5\n1 1 2 1 1 1 4\n2 1 2 2 2 3 6\n3 3 2 3 1 1 2 5 4\n4 2 2 4 2 2 3 6\n5 2 2 4 2 2 6 5\n$EndElements
"""


@pytest.mark.parallel
@pytest.mark.parametrize("projector", ["energy", "mixed"])
def test_heat_crosses_two_materials_from_a_mesh_file(folder, projector):
    write(folder, TWO_SLABS, "slabs.msh")
    summary = summary_of(
        folder,
        f"""mesh.file = "slabs.msh"
        equation.diffusion = {{ steel = 10, 4 = 0.5 }}
        boundary = [{{ on = "hot", dirichlet = 41 }}, {{ on = 2, dirichlet = 0 }}]
        coarse.projector = "{projector}"
        fine = {{ refine = 1, degree = 2 }}
        output.probes = [[0.5, 0.3], [2, 0.9]]""",
    )
    np.testing.assert_allclose(summary["probes"]["total"], [40.5, 20], atol=1e-10)
    assert "split into triangles" in summary["warnings"][0]


def layer_case(shape, diffusion, velocity, fine, mesh="", extra=""):
    """The product of one layer solution along each axis, and that solution at two probes."""
    axes = "xyz"[: len(velocity)]
    ramps = [x if c > 0 else f"(1 - {x})" for x, c in zip(axes, velocity, strict=True)]
    factors = [f"({x} - (exp(({x} - 1)/nu) - exp(-1/nu))/(1 - exp(-1/nu)))" for x in ramps]
    source = " + ".join("*".join(["1", *factors[:i], *factors[i + 1 :]]) for i in range(len(axes)))
    exact = "*".join(factors)
    probes = np.array([[0.3] * len(axes), [1 - diffusion if c > 0 else diffusion for c in velocity]])
    text = f"""mesh = {{ shape = "{shape}", cells = 2 {mesh} }}
    constants.nu = {diffusion}
    equation = {{ diffusion = "nu", velocity = {velocity}, source = "{source}", exact = "{exact}" }}
    output.probes = {probes.tolist()}
    {fine}
    {extra}"""
    along = [
        closed_form.layer_solution(x, diffusion=diffusion, velocity=c)
        for x, c in zip(probes.T, velocity, strict=True)
    ]
    return text, np.prod(along, axis=0)


@pytest.mark.parametrize(
    ("shape", "mesh", "diffusion", "velocity", "tolerance"),
    [
        pytest.param("interval", "", 1e-6, [-1], 1e-8, marks=pytest.mark.parallel),
        ("interval", "", 0.1, [1], None),
        ("rectangle", "", 1e-6, [1, -1], None),
        pytest.param(
            "rectangle", ', cell_type = "triangle"', 1e-3, [-1, 1], 1e-3, marks=pytest.mark.parallel
        ),
        ("box", "", 0.1, [1, 1, -1], 1e-2),
    ],
)
def test_a_chosen_fine_space_meets_its_tolerance(folder, shape, mesh, diffusion, velocity, tolerance):
    text, exact = layer_case(
        shape, diffusion, velocity, f"fine.tolerance = {tolerance}" if tolerance else "", mesh
    )
    summary = summary_of(folder, text)
    estimate = summary["fine"]["estimate"]
    assert estimate <= (tolerance or 1e-4) and summary["warnings"] == []
    assert summary["errors"]["total"] / summary["errors"]["norm"] < 10 * estimate
    assert np.abs(summary["probes"]["total"] - exact).max() < 10 * estimate


@pytest.mark.parallel
def test_a_jump_inside_cells_is_warned_of_and_cannot_fake_convergence(folder):
    text = """mesh = { shape = "interval", cells = 4 }
    equation = { diffusion = "where(x < 0.2499, 100, 1)", reaction = "where(x < 0.3, 0, 0*(x - 0.3))" }
    boundary = [{ on = "left", dirichlet = 0 }, { on = "right", dirichlet = 1 }]
    output.probes = [0.5]"""
    summary = summary_of(folder, text)
    error = abs(summary["probes"]["total"][0] - (0.002499 + 0.2501) / (0.002499 + 0.7501))
    (warning,) = summary["warnings"]
    assert error < 10 * summary["fine"]["estimate"] and warning.startswith("equation.diffusion jumps")
    assert summary_of(folder, text.replace("0.2499", "0.25"))["warnings"] == []


def test_round_off_in_a_well_posed_problem_is_status_3(folder, capfd):
    text = """mesh = { shape = "interval", cells = 3 }
    equation = { diffusion = "where(1/3 < x < 2/3, 1e12, 1)", source = 1 }"""
    assert status_of(write(folder, text), folder / "out") == 3
    assert "round-off" in capfd.readouterr().err


def test_a_probe_on_a_kernels_source_is_warned_of(folder):
    text = """mesh = { shape = "rectangle", cells = 2 }
    equation.diffusion = 1
    fine = { refine = 2, degree = 2 }
    output = { probes = [[0.3, 0.2]], kernels = [[0.3, 0.2]] }"""
    assert "infinite at its source" in summary_of(folder, text)["warnings"][0]


def test_the_estimate_holds_where_convergence_is_slow(folder):
    """√r sin(θ/2), where a Dirichlet condition meets an insulated one."""
    summary = summary_of(
        folder,
        """mesh = { shape = "rectangle", cells = [2, 1], bounds = [[-1, 1], [0, 1]] }
        constants.u = "sqrt(hypot(x, y))*sin(atan2(y, x)/2)"
        equation = { diffusion = 1, exact = "u" }
        boundary = [{ where = "y > 0 or x > 0", dirichlet = "u" }]
        fine.tolerance = 1e-3""",
    )
    assert 0.1 < summary["errors"]["total"] / summary["errors"]["norm"] / summary["fine"]["estimate"] < 10


@pytest.mark.parallel
def test_a_limit_before_the_tolerance_is_status_3(folder, capfd, monkeypatch):
    text, _ = layer_case(
        "rectangle",
        1e-3,
        [-1, 1],
        "fine = { tolerance = 1e-6, max_unknowns = 9000 }",
        ', cell_type = "triangle"',
    )
    assert status_of(write(folder, text), folder / "out") == 3
    monkeypatch.setattr("fevms.adapt.control.usable_memory", lambda comm: 1e7)
    assert status_of(write(folder, text.replace(", max_unknowns = 9000", "")), folder / "out") == 3
    if WORLD.rank == 0:
        first, second = capfd.readouterr().err.splitlines()
        assert "was not met" in first and "max_unknowns = 9,000" in first and "of memory" in second
    assert not (folder / "out").exists()


@pytest.mark.parallel
def test_an_unresolved_layer_is_warned_of_and_the_remedy_works(folder, capfd):
    text, exact = layer_case("interval", 1e-4, [1], "fine = { refine = 3, degree = 8 }")
    (warning,) = summary_of(folder, text)["warnings"]
    assert "Péclet" in warning and "refine = 9" in warning
    assert capfd.readouterr().err == (f"warning: {warning}\n" if WORLD.rank == 0 else "")
    summary = summary_of(folder, text.replace("refine = 3", "refine = 9"))
    assert summary["warnings"] == []
    np.testing.assert_allclose(summary["probes"]["total"], exact, atol=1e-2)


@pytest.mark.parametrize("method", in_parallel(["gmres", "relaxation", "local"], ["gmres", "local"]))
def test_every_method_gives_the_kernels_of_the_whole_operator(folder, method):
    text, _ = layer_case(
        "interval", 0.1, [1], "fine = { refine = 3, degree = 8 }", extra="output.kernels = [0.2]"
    )
    direct, other = summary_of(folder, text), summary_of(folder, f'{text}\nsolver.method = "{method}"')
    np.testing.assert_allclose(other["kernels"][0]["values"], direct["kernels"][0]["values"], atol=1e-9)
    np.testing.assert_allclose(other["probes"]["unresolved"], direct["probes"]["unresolved"], atol=1e-9)
    assert direct["kernels"][0]["values"][0] > 0.1
    assert len(other.get("residuals", [0])) == other["iterations"] + 1


def test_a_large_truncation_error_is_warned_of(folder):
    text = """mesh = { shape = "rectangle", cells = 8 }
    equation = { diffusion = 0.02, velocity = [1, 0.5], source = 1 }
    fine = { refine = 3, degree = 1 }
    solver = { method = "local", layers = 1 }"""
    summary = summary_of(folder, text)
    assert summary["truncation"] > 1e-2 and "raise layers" in summary["warnings"][0]
    assert (
        summary_of(folder, text.replace("layers = 1", "layers = 2") + '\ncoarse.projector = "quasi"')[
            "warnings"
        ]
        == []
    )


@pytest.mark.parallel
def test_large_symmetric_3d_cases_go_to_multigrid(folder, monkeypatch):
    text = """mesh = { shape = "box", cells = 2 }
    equation = { diffusion = 1, source = 1 }
    fine = { refine = 2, degree = 1 }"""
    direct = summary_of(folder, text)
    monkeypatch.setattr("fevms.green.choice.MULTIGRID_FROM", 100)
    iterated = summary_of(folder, text)
    assert (direct["fine"]["petsc_options"], iterated["fine"]["petsc_options"].get("pc_type")) == ({}, "gamg")
    assert iterated["integral"] == pytest.approx(direct["integral"], rel=1e-9)
