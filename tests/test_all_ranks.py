"""Runs the tests marked `parallel` on 2 and 3 ranks. Many of their meshes leave a rank without cells."""

from pathlib import Path

import pytest
from support import run_python

# More ranks than cores are slow, so each area runs on one count. The validations run all on both.
ON_BOTH = ["algebra/test_kernels.py", "algebra/test_assembly.py", "green/test_green.py"]
QUICK = {
    2: [
        *ON_BOTH,
        *("adapt", "equations", "models", "projectors", "solvers", "subgrid", "turbulence"),
        *("case/test_reference_cases.py", "cli", "output", "time/test_events.py", "time/test_starts.py"),
    ],
    3: [*ON_BOTH, "lod", "meshes", "scales"],
}


@pytest.mark.parametrize("areas", ["some", pytest.param("all", marks=pytest.mark.slow)])
@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_under_mpi(ranks, areas):
    files = [f"tests/{name}" for name in QUICK[ranks]] if areas == "some" else []
    plain = "-q", "-p", "no:cacheprovider", "-p", "no:xdist"
    arguments = "-m", "pytest", "-m", "parallel and not slow", *plain, *files
    done = run_python(*arguments, ranks=ranks, cwd=Path(__file__).parents[1], timeout=2400)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    assert done.stdout.count(" passed") == ranks
