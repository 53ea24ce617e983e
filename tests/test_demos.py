"""Runs each demo once, and holds every number that it prints against the mathematics."""

import ast
import os
import re
from math import factorial, log, pi, sqrt
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from support import run_python

ROOT = Path(__file__).parents[1]
ROUND_OFF = 1e-10


class Numbers:
    """The lines `name = number` of a demo. Reading one ticks it off."""

    def __init__(self, printed):
        lines = re.findall(r"^  (\S.*?) += (\S+)$", printed, re.MULTILINE)
        self.printed, self.values = printed, {name: float(value) for name, value in lines}
        assert len(self.values) == len(lines), "a line is printed twice"
        self.unread = set(self.values)

    def all(self, pattern):
        names = [name for name in self.values if re.search(pattern, name)]
        assert names, f"no line matches {pattern!r} in\n{self.printed}"
        self.unread -= set(names)
        return np.array([self.values[name] for name in names])

    def __getitem__(self, pattern):
        (value,) = self.all(pattern)
        return value

    def below(self, pattern, bound, count=1):
        values = self.all(pattern)
        assert len(values) == count and (values <= bound).all(), (pattern, values, bound)


@pytest.fixture
def demo(tmp_path):
    """Runs a demo and checks its pictures. The test must then read every number."""
    runs = []

    def run(topic, pictures, ranks=1, **environment):
        script = ROOT / "demos" / f"demo_{topic}.py"
        options = {"cwd": tmp_path, "env": os.environ | environment}
        result = run_python(script, "--out", "out", ranks=ranks, timeout=300, **options)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "Warning" not in result.stderr
        files = sorted((tmp_path / "out").glob("*.png"))
        assert [file.stem for file in files] == sorted(pictures.split()), result.stdout
        for file in files:
            # Axes and text are grey, so only data give colour.
            coloured = np.ptp(imread(file)[..., :3], axis=-1) > 0.2
            assert coloured.mean() > 0.003, f"{file.name} is blank"
        runs.append(Numbers(result.stdout))
        return runs[-1]

    yield run
    assert not [name for numbers in runs for name in numbers.unread], "printed, but not checked"


def chebyshev(steepness, degree):
    """The interpolation error on a cell of width h, where the n-th derivative is (steepness/h)ⁿ."""
    return 2 * (steepness / 4) ** (degree + 1) / factorial(degree + 1)


def legendre(steepness, degree):
    """The leading error of the L² projection for the same function, at the ends of the cell."""
    return steepness ** (degree + 1) * factorial(degree + 1) / factorial(2 * degree + 2)


def test_bases(demo):
    # Two ranks, to show that a 1D demo neither hangs nor prints twice.
    numbers = demo("bases", "one_cell l2_duals h10_duals", ranks=2)
    numbers.below("pairing - identity", 1e-11, 2)
    numbers.below("duals - closed form", 1e-11, 4)


def test_green_1d(demo):
    numbers = demo("green_1d", "g_mu mu_g beside_basis kernels element_kernels")
    numbers.below("G mu - mu$|split quadrature|mu G - G mu|- basis", ROUND_OFF, 6)
    numbers.below("closed form|element Green|outside", ROUND_OFF, 5)
    # The plain rule gives a staircase, whose steps are a weight (at most 0.11) times μ′ (about 1).
    assert 0.01 < numbers["plain quadrature"] < 0.11


def test_poisson_1d(demo):
    numbers = demo("poisson_1d", "scales_p1 scales_p2 terms_p1 terms_p2")
    assert chebyshev(2 * pi / 20, 8) < ROUND_OFF
    numbers.below("resolved - Pu|u' - ", ROUND_OFF, 8)
    numbers.below("whole residual|h10.*inside", ROUND_OFF, 10)
    # Without the dipoles the jumps of ū are lost, which are of the size of the projection error.
    for p in (1, 2):
        assert numbers[f"l2, p {p}.*inside"] == pytest.approx(legendre(2 * pi / 5, p - 1), rel=0.15)


def test_layer_1d(demo):
    numbers = demo("layer_1d", "reconstruction_p2 reconstruction_p4 iteration_p2 iteration_p4 residuals")
    diffusion, tolerance = 0.01, 1e-7
    numbers.below("exact gradient.*resolved", ROUND_OFF, 4)
    numbers.below("exact gradient.*u' - ", chebyshev(1 / 48 / diffusion, 8), 4)
    # The tolerance is relative to the first update x(1 − x)/(2ν), in the 2-norm of 385 nodal values.
    stopping = tolerance * sqrt(385 / 30) / (2 * diffusion)
    numbers.below("^(relaxation|gmres).* - ", stopping + chebyshev(1 / 32 / diffusion, 8), 8)
    contraction = sqrt(1 - 1 / (1 + (2 * pi * diffusion) ** -2))
    assert numbers.all("relaxation.*steps") == pytest.approx(log(tolerance) / log(contraction), rel=0.1)
    numbers.below("gmres.*steps", 50, 2)
    assert (numbers.all("Galerkin") > 0.5).all()
    assert "weight 0.01 diverges" in numbers.printed


def test_green_2d(demo):
    numbers = demo("green_2d", "kernels", ranks=2)
    # In each of two directions, log r/(2π) has a fourth derivative of at most 6/(2πr⁴); h/r is 1/4.
    numbers.below("series|formula", 2 * 6 / (2 * pi) * legendre(1 / 4, 3), 6)


def test_poisson_2d(demo):
    numbers = demo("poisson_2d", "scales_p1 scales_p4", ranks=2)
    numbers.below("sign", ROUND_OFF)
    numbers.below("u' - ", 2 * legendre(2 * pi / 16, 3), 2)


def test_skew_advection(demo):
    numbers = demo("skew_advection", "comparison cut", ranks=2)
    numbers.below("resolved:.*from Pu", 1e-8)  # 100 times GMRES's tolerance
    # The fine error lives in the two layers, each about ν wide.
    numbers.below("exact u", chebyshev(1 / 80 / 0.01, 2) * sqrt(2 * 0.01))
    assert numbers["SUPG.*from Pu"] < numbers["Galerkin.*from Pu"] / 3
    # ū is optimal in H¹₀, not in L², so SUPG may come closer to u; both beat the oscillations.
    assert numbers.all("(SUPG|resolved):.*fine u").max() < numbers["Galerkin.*fine u"]


def test_obstacle(demo):
    numbers = demo("obstacle", "comparison", ranks=2)
    numbers.below(r"resolved:.*from Pu|resolved \+ u'", ROUND_OFF, 2)
    to_projection, to_fine = numbers.all("(Galerkin|SUPG).*Pu"), numbers.all("(Galerkin|SUPG).*fine u")
    assert to_projection[1] < to_projection[0]
    # By Pythagoras both of these are ‖Pu‖²/‖u‖².
    ratios = (to_fine**2 - numbers["resolved:.*fine u"] ** 2) / to_projection**2
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-3)
    diffusion, radius, arcs = 0.004, 0.2, 12
    numbers.below("heat", diffusion / radius / 10)  # the limit's first correction is a fraction of ν/R
    # A parabola through three points of an arc θ misses the area R²θ⁵/960.
    assert numbers["area"] == pytest.approx(arcs * radius**2 * (2 * pi / arcs) ** 5 / 960, rel=0.02)


def check_elasticity(numbers):
    numbers.below(r"from Pu|resolved \+ u'", 1e-9, 4)  # round-off, in a slender beam
    assert 0.1 < numbers["resolved: tip"] < 1


def test_elasticity(demo):
    check_elasticity(demo("elasticity", "displacement deflection", ranks=2))


def test_a_machine_that_cannot_render_gets_the_numbers(demo):
    no_drivers = {"VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow", "__EGL_VENDOR_LIBRARY_FILENAMES": ""}
    numbers = demo("elasticity", "deflection", ranks=2, DISPLAY="", **no_drivers)
    check_elasticity(numbers)
    assert numbers.printed.count("cannot render") == 1


def test_localization(demo):
    numbers = demo("localization", "decay kernels", ranks=2)
    # A Galerkin error of degree k falls as r^−(k + 1), and a little faster near the boundary.
    for name, power in (("mixed", 1), ("h10", 2)):
        assert 7.0 ** -(power + 1) < numbers[f"^{name}: largest"] < 7.0**-power
    assert numbers["energy: largest"] == pytest.approx(numbers["h10: largest"], rel=1e-4)
    for name, factor_per_ring in (("l2-nodal", 2), ("l2", 4), ("quasi", 10)):
        numbers.below(f"^{name}: largest", factor_per_ring**-6)
    # Galerkin and 1 to 3 layers, to the two digits of an independent implementation.
    for name, errors in {
        "quasi": (1.6e-1, 3.9e-3, 5.6e-4, 4.9e-5),
        "h10": (1.9e-1, 3.4e-2, 1.4e-2, 7.4e-3),
        "l2-nodal": (1.1e-1, 5.3e-2, 6.5e-3, 2.3e-3),
    }.items():
        assert numbers.all(f"^{name}, ") == pytest.approx(errors, rel=0.04)


def test_many_sources(demo):
    numbers = demo("many_sources", "medium comparison", ranks=2)
    numbers.below("loaded closure", ROUND_OFF)
    # What two layers of "quasi" promise, whatever the source.
    numbers.below(r", closure|resolved \+ u'", 2e-3, 5)
    # Galerkin sees the arithmetic mean of κ, 99/ln 100, where the medium acts as the geometric one, 10.
    assert numbers.all("Galerkin") == pytest.approx(1 - 10 * log(100) / 99, rel=0.2)


@pytest.mark.parametrize("script", sorted(ROOT.glob("demos/demo_*.py")), ids=lambda script: script.stem)
def test_each_demo_is_tested_and_in_the_gallery_and_keeps_to_the_public_api(script):
    assert script.stem.replace("demo_", "test_") in globals()
    assert script.name in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))
        assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("fevms."))
