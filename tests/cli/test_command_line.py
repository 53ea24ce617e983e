"""The commands, their files, their messages and their exit statuses."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from running import status_of, summary_of, write
from support import WORLD, run_python

from fevms.case.reader import read_case
from fevms.cli import examples
from fevms.cli.main import main

ROOT = Path(__file__).parents[2]
SQUARE = """
[mesh]
shape = "rectangle"
cells = [2, 2]
[equation]
diffusion = 1
source = "2*x*(1 - x) + 2*y*(1 - y)"
[fine]
refine = 2
degree = 2
[output]
probes = [[0.25, 0.25]]
"""


def test_help_and_examples_load_no_dolfinx():
    code = (
        "import sys; from fevms.cli.main import main\n"
        "try: main(['example']); main(['--help'])\n"
        "finally: print(sorted(sys.modules))"
    )
    done = run_python("-c", code)
    assert done.returncode == 0 and "doctor" in done.stdout and "layer-1d" in done.stdout
    assert not re.search("'(dolfinx|mpi4py|numpy)'", done.stdout)


def test_every_example_is_a_valid_case(folder, capfd):
    for line in examples.listing().splitlines()[:-2]:
        assert main(["example", line.split()[0]]) == 0
        assert read_case(write(folder, capfd.readouterr().out)).output.probes
    assert main(["example", "layer1d"]) == 2 and "Did you mean 'layer-1d'" in capfd.readouterr().err


def test_an_example_finds_its_files_from_any_folder(folder, monkeypatch):
    (bundle := folder / "the bundle").mkdir()
    (bundle / "k.txt").write_text("1 3")
    lines = ["[data.k]", 'file = "k.txt"', "[equation]", 'diffusion = "k"', "[mesh]", 'shape = "interval"']
    (bundle / "slabs.toml").write_text("\n".join([*lines, "cells = 2"]))
    monkeypatch.setattr(examples, "_FOLDER", bundle)
    assert read_case(write(folder, examples.text("slabs"))).data[0].path == bundle / "k.txt"


def test_doctor_reports_each_part(capfd, monkeypatch):
    assert main(["doctor"]) == 0
    names = [line.split()[0] for line in capfd.readouterr().out.splitlines()]
    assert names == ["fevms", "DOLFINx", "PETSc", "MPI", "compiler", "rendering"]
    monkeypatch.setenv("CC", "no-such-compiler")
    assert main(["doctor"]) == 1 and "apt-get install gcc" in capfd.readouterr().out


def test_without_dolfinx_the_message_says_how_to_get_it(folder):
    code = "import sys; sys.modules['dolfinx'] = None; from fevms.cli.main import main; sys.exit(main())"
    done = run_python("-c", code, "run", write(folder, SQUARE))
    assert done.returncode == 1 and "'binary' extra" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("projector", ["h10", pytest.param("mixed", marks=pytest.mark.parallel)])
def test_a_full_run_leaves_fields_that_pyvista_reads_and_pictures(folder, projector):
    degree = int(projector == "h10")
    text = f'{SQUARE}kernels = [[0.3, 0.2]]\n[coarse]\nprojector = "{projector}"\ndegree = {degree}'
    summary = summary_of(folder, text, "--out", str(folder / "out"))
    coarse, fine = (pyvista.read(folder / "out" / f"{name}.pvtu") for name in ("coarse", "fine"))
    x, y, _ = fine.points.T
    np.testing.assert_allclose(fine["total"], x * (1 - x) * y * (1 - y), atol=1e-12)
    probe = pyvista.PolyData([[0.25, 0.25, 0.0]])
    for grid, names in ((coarse, ("resolved", "galerkin")), (fine, ("unresolved", "total"))):
        for name in names:
            assert probe.sample(grid)[name] == pytest.approx(summary["probes"][name], abs=1e-6)
    assert "kernel_1" in fine.array_names and coarse.cell_data["missed"] == pytest.approx(
        [coarse["missed"][0]] * 4
    )
    assert {path.name for path in (folder / "out").glob("*.png")} == {
        "solution.png",
        "missed.png",
        "kernels.png",
    }


def test_a_summary_of_format_1_keeps_its_keys_and_their_types(folder):
    def shape(value):
        if isinstance(value, dict):
            return {f"{key}/{rest}" for key, item in value.items() for rest in shape(item)}
        return (
            {f"[]/{rest}" for item in value for rest in shape(item)}
            if isinstance(value, list)
            else {type(value).__name__}
        )

    stored = ROOT / "tests" / "stored"
    summary, released = (
        summary_of(folder, stored / "format-1.toml"),
        json.loads((stored / "format-1.json").read_text()),
    )
    assert shape(released) <= shape(summary)
    np.testing.assert_allclose(summary["probes"]["resolved"], released["probes"]["resolved"], rtol=1e-8)


def test_a_machine_that_cannot_render_keeps_its_numbers(folder, monkeypatch):
    monkeypatch.setattr("fevms.output.rendering._working_window", lambda *_: "")
    box = 'mesh = { shape = "box", cells = 1 }\nequation.diffusion = 1\nfine = { refine = 1, degree = 1 }'
    summary = summary_of(folder, box, "--out", str(folder / "out"))
    assert "libegl1" in summary["warnings"][0] and (folder / "out" / "fine.pvtu").exists()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("old", "new", "key", "advice"),
    [
        ("diffusion", "difusion", "equation.difusion", "Did you mean 'diffusion'"),
        ("diffusion = 1", 'diffusion = "x - 0.001"', "equation.diffusion", "not positive at"),
        (
            "diffusion = 1",
            'diffusion = [[1, "2*x"], ["2*x", 1]]',
            "equation.diffusion",
            "not positive definite",
        ),
        ("diffusion = 1", 'diffusion = 1\nreaction = "log(0.9 - y)"', "equation.reaction", "not finite at"),
        ("diffusion = 1", "diffusion = \"__import__('os')\"", "equation.diffusion", ""),
        ("[[0.25, 0.25]]", "[[0.25, 1.25]]", "output.probes", "outside the domain"),
        ("[output]", "[output]\nkernels = [[-1, 0]]", "output.kernels", "outside the domain"),
        ("[fine]", '[[boundary]]\non = "all"\nneumann = 1\n[fine]', "boundary", "no unique solution"),
        (
            "[fine]",
            '[[boundary]]\non = "all"\nrobin.coefficient = 0\n[fine]',
            "boundary",
            "no unique solution",
        ),
        (
            "[fine]",
            '[[boundary]]\non = "top"\nrobin.coefficient = "x - 0.5"\n[fine]',
            "boundary[1].robin",
            "negative",
        ),
        ("[fine]", '[[boundary]]\non = "lft"\ndirichlet = 1\n[fine]', "boundary[1].on", "left"),
        ("[fine]", '[[boundary]]\nwhere = "x > 2"\ndirichlet = 1\n[fine]', "boundary[1].where", "no facet"),
        (
            "[fine]",
            '[[boundary]]\non = "top"\ndirichlet = "1/x"\n[fine]',
            "boundary[1].dirichlet",
            "not finite",
        ),
        ('shape = "rectangle"\ncells = [2, 2]', 'file = "case.toml"', "mesh.file", "no format"),
        ("diffusion = 1", 'diffusion = "1 - 1"', "equation.diffusion", "not positive"),
        (
            "diffusion = 1",
            "diffusion = [[0.7, 0.7], [0.7, 0.7]]",
            "equation.diffusion",
            "not positive definite",
        ),
        (
            "[fine]",
            '[[boundary]]\non = "top"\nrobin.coefficient = -3\n[fine]',
            "boundary[1].robin",
            "negative",
        ),
        ("[output]", "[solver]\ntolerance = 0.1\n[output]", "solver.tolerance", "the direct method"),
        ("[fine]", 'reaction = "u"\n[solver]\nmethod = "local"\n[fine]', "solver.method", "linear problems"),
        (
            "[fine]",
            'reaction = "t"\n[time]\nend = 1\nsteps = 2\n[solver]\nmethod = "local"\n[fine]',
            "solver.method",
            "only sources and boundary values can use t",
        ),
        ("refine = 2", "refine = 20", "fine", "GB of memory"),
        ("[output]", '[solver]\npc_type = "lux"\n[output]', "solver", "lux"),
    ],
)
def test_bad_input_is_one_message_and_leaves_earlier_results(folder, capfd, old, new, key, advice):
    earlier = summary_of(folder, SQUARE)
    capfd.readouterr()
    case = write(folder, SQUARE.replace(old, new))
    assert status_of(case, folder / "out") == 2
    messages = capfd.readouterr().err.splitlines()
    assert len(messages) == (WORLD.rank == 0)
    assert all(line.startswith(f"error: {case}: {key}") and advice in line for line in messages)
    assert json.loads((folder / "out" / "summary.json").read_text()) == earlier


@pytest.mark.parallel
def test_a_solver_that_fails_is_status_3(folder):
    text = SQUARE + '[solver]\nksp_type = "cg"\npc_type = "none"\nksp_max_it = 2'
    assert status_of(write(folder, text), folder / "out") == 3


def test_a_surprise_on_one_rank_ends_all_ranks(folder):
    code = (
        "import sys, fevms.run.tolerance as step; from fevms.cli.main import main\n"
        "if sys.modules['mpi4py.MPI'].COMM_WORLD.rank == 1: step.Scales = None\n"
        "sys.exit(main())"
    )
    done = run_python("-c", code, "run", write(folder, SQUARE), "--out", folder / "out", ranks=2, timeout=120)
    assert done.returncode != 0 and "TypeError" in done.stderr


def test_changing_numbers_compiles_nothing(folder):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    case = """mesh = {{ shape = "interval", cells = {0} }}
    equation = {{ diffusion = {1}, source = "{0}*x^{0}" {2} }}
    boundary = [{{ on = "left", dirichlet = {1} }}, {{ on = "right", robin = {{ coefficient = {0} }} }}]
    fine = {{ refine = {0}, degree = 2 }}"""
    compiled = []
    for numbers in ((2, 1, ""), (3, 0.3, ", velocity = 2, reaction = 0.5")):
        arguments = "run", write(folder, case.format(*numbers)), "--out", folder / "out", "--summary-only"
        assert run_python("-m", "fevms", *arguments, env=environment).returncode == 0
        compiled.append(sorted((folder / "cache").rglob("*.so")))
    assert compiled[0] == compiled[1] != []


def test_a_closed_pipe_costs_neither_the_results_nor_a_crash_report(folder):
    command = [
        sys.executable,
        "-m",
        "fevms",
        "run",
        write(folder, SQUARE),
        "--out",
        folder / "out",
        "--summary-only",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=dict(os.environ)
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 0
    assert (folder / "out" / "summary.json").exists()


def test_the_readme_example_runs_and_is_short(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert len([line for line in code.splitlines() if line]) <= 15
    done = run_python("-c", code)
    assert done.returncode == 0, done.stderr
    direct, through_green = map(float, re.findall(r"-?\d+\.\d+(?:e-?\d+)?", done.stdout))
    assert through_green == pytest.approx(direct, abs=1e-8) and abs(direct) > 1e-2
