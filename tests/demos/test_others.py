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
