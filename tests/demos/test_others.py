"""The demos of users' own forms, and what all demos have in common."""

import ast
from pathlib import Path

import pytest

import fevms

ROOT = Path(__file__).parents[2]


def test_elasticity_and_on_a_machine_that_cannot_render(demo):
    no_drivers = {"VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow", "__EGL_VENDOR_LIBRARY_FILENAMES": ""}
    numbers = demo("elasticity", "displacement deflection", ranks=2, DISPLAY="", **no_drivers)
    numbers.below(r"from Pu|resolved \+ u'", 1e-9, 4)  # round-off, in a slender beam
    assert 0.1 < numbers["resolved: tip"] < 1


def test_burgers(demo):
    numbers = demo("burgers", "shock closure_term")
    step = 0.8 / 100
    numbers.below("fine run", 10 * step**2, 2)  # second order, and the solution turns at a rate of about π
    numbers.below("exact closure", 1e-10, 2)
    assert (numbers.all("Galerkin") > 0.4).all()
    numbers.below("τ model", 0.06, 2)
    assert numbers["exact drain"] == pytest.approx(numbers["energy balance"], rel=1e-3)
    # A model of the right shape is off by the same factor in m and in the drain.
    assert numbers["0.8.*correlation"] > 0.9999
    assert numbers["0.8.*relative error"] == pytest.approx(
        1 - numbers["model's drain"] / numbers["exact drain"], rel=0.01
    )
    assert numbers["0.016.*correlation"] < 0.5 and numbers["0.016.*relative error"] > 1


@pytest.mark.slow
def test_learning(demo):
    numbers = demo("learning", "ranking")
    numbers.below("training", 0.15)
    numbers.below("learned against", 0.5)
    assert numbers.all("distance from Pu").max() == numbers["Galerkin"]
    for name in ("supg", "smagorinsky"):  # The best constant lies inside those that are tried.
        assert numbers.all(f"^{name}").argmin() == 1


@pytest.mark.parametrize("script", sorted(ROOT.glob("demos/demo_*.py")), ids=lambda script: script.stem)
def test_each_demo_is_tested_and_in_the_gallery_and_keeps_to_the_public_api(script):
    topic = script.stem.removeprefix("demo_")
    tests = "".join(file.read_text(encoding="utf-8") for file in Path(__file__).parent.glob("test_*.py"))
    assert f'demo("{topic}"' in tests
    assert script.name in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fevms."):
            public = getattr(fevms, node.module.removeprefix("fevms.")).__all__
            assert {alias.name for alias in node.names} <= set(public)


@pytest.mark.slow
def test_homogenization(demo):
    numbers = demo("homogenization", "corrector flow", ranks=2)
    assert numbers["conductivity$"] == pytest.approx(1.9806, abs=1e-4)
    numbers.below("from Perrins", 1e-6)  # their last digit
    assert numbers["drag$"] == pytest.approx(102.9, abs=0.05)
    numbers.below("from Sangani", 0.05)  # four digits of theirs agree with the converged value
    numbers.below("relative change", 1e-4, 2)
