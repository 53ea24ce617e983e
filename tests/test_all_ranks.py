"""Runs the tests marked `parallel` on 2 and 3 ranks. Many of their meshes leave a rank without cells."""

from pathlib import Path

import pytest
from support import run_python

# More ranks than cores are slow, so most files run on only one of the two counts.
ON_BOTH = [
    "algebra/test_kernels.py",
    "algebra/test_assembly.py",
    "green/test_green.py",
    "case/test_reference_cases.py",
]
ON_THREE = ["lod", "meshes", "scales"]


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_under_mpi(ranks):
    files = [f"--ignore=tests/{name}" for name in ON_THREE]
    if ranks == 3:
        files = [f"tests/{name}" for name in ON_BOTH + ON_THREE]
    plain = "-q", "-p", "no:cacheprovider", "-p", "no:xdist"
    arguments = "-m", "pytest", "-m", "parallel and not slow", *plain, *files
    done = run_python(*arguments, ranks=ranks, cwd=Path(__file__).parents[1], timeout=900)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    assert done.stdout.count(" passed") == ranks
