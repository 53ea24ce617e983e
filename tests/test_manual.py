"""Runs every code block of the README and the manual, and the examples in the docstrings.

The blocks of one page run in order, in one empty folder, and those in Python share their names.
"""

import doctest
import importlib
import inspect
import json
import os
import re
import shlex
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest
from running import status_of

import fevms
from fevms.equations.base import equation_types

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
RUN = ("fevms", "mpiexec", "python", "cat", "ls")
# These would change the machine or never return. `make check-package` and `make docker-check` try most.
NOT_RUN = ("conda", "docker", "git", "jupyter", "mkdir", "pip", "pytest", "source", "sudo")


def blocks(page):
    text = page.read_text(encoding="utf-8")
    found = re.finditer(r"^ *```(\S*)\n(.*?)^ *```$", text, re.MULTILINE | re.DOTALL)
    return [(match[1], textwrap.dedent(match[2]), text.count("\n", 0, match.start(2))) for match in found]


def run_shell(code):
    environment = os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    }
    for line in code.replace("\\\n", " ").splitlines():
        command, *words = shlex.split(line, comments=True) or [None]
        if checkout := [word for word in words if re.match(r"(demos|benchmarks|tools|tests)/", word)]:
            # The demos have tests of their own, and the benchmarks take long.
            assert all((ROOT / word.split("::")[0]).exists() for word in checkout), line
        elif command == "make":
            assert re.search(rf"^{words[0]}:", (ROOT / "Makefile").read_text(), re.MULTILINE), line
        elif command in RUN:
            options = {"capture_output": True, "text": True, "timeout": 600, "stdin": subprocess.DEVNULL}
            done = subprocess.run(["bash", "-ec", line], env=environment, **options)
            assert done.returncode == 0, line + done.stdout + done.stderr
        else:
            assert command in (None, *NOT_RUN), f"{line}: add it to RUN or NOT_RUN"


def run_case(code, folder):
    """Save a case as case.toml, or under the name in its first line, complete it, and solve it."""
    tables = tomllib.loads(code)
    if "mesh" not in tables:
        code += '[mesh]\nshape = "rectangle"\ncells = [2, 2]\n'
    if not {"field", *equation_types()} & set(tables):
        code += "[equation]\ndiffusion = 1\nsource = 1\n"
    named = re.match(r"# (\S+\.toml)", code)
    case = folder / (named[1] if named else "case.toml")
    case.write_text(code, encoding="utf-8")
    assert status_of(case, folder / "checked", "--summary-only") == 0, code


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code, line in blocks(page):
        if language == "python":
            exec(compile("\n" * line + code, page, "exec"), names)
        elif language == "sh":
            run_shell(code)
        elif language == "toml":
            run_case(code, tmp_path)
        elif language == "json":
            json.loads(code)
        else:
            assert language in ("text", "math", "{eval-rst}", "{toctree}"), (
                f"{page}:{line}: name its language"
            )


def modules_with_examples():
    for file in sorted((ROOT / "fevms").rglob("*.py")):
        if ">>> " in file.read_text(encoding="utf-8"):
            yield ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_in_the_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.testmod(importlib.import_module(name), optionflags=flags)
    assert tried and not failed


def test_every_public_name_is_in_the_reference_with_a_docstring():
    members = [getattr(fevms, name) for name in fevms.__all__]
    for package in [fevms, *filter(inspect.ismodule, members)]:
        page = ROOT / "docs" / "reference" / f"{package.__name__.split('.')[-1]}.md"
        assert f".. automodule:: {package.__name__}\n" in page.read_text(encoding="utf-8")
        assert not [name for name in package.__all__ if not getattr(package, name).__doc__]


def test_the_citation_names_this_version():
    assert f"\nversion: {fevms.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
