import gc
import itertools
import os
import sys
from pathlib import Path

import pytest

# Test problems are small, so lightly optimized forms save more in compiling than they cost in assembly. Two
# workers may also wait for the same form.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
os.environ.setdefault("MPLCONFIGDIR", str(Path.home() / ".cache" / "matplotlib"))
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Lets more ranks than cores take turns, in MPICH and in Open MPI.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "64")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")

from mpi4py import MPI


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def always_condense(monkeypatch):
    """Take the nested elimination even for problems too small to gain from it."""
    monkeypatch.setattr("fevms.green.operator.CONDENSE_FROM", 0)


_FINISHED = itertools.count(1)


def pytest_runtest_logfinish():
    # MPI has 2,048 communicators, and each mesh that waits for a full collection holds about ten.
    if next(_FINISHED) % 25 == 0:
        gc.collect()


def pytest_runtest_logreport(report):
    # After a failure on one rank, the others would wait for it forever.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(
            f"rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.stderr, flush=True
        )
        MPI.COMM_WORLD.Abort(1)


class Route:
    """One way to factorize."""

    def __init__(self, name):
        self.name = name

    def require(self, report):
        """A silent detour would leave this route untested."""
        assert not report.fallbacks
        assert any("elimination" in route for route in report.routes) == (self.name == "elimination"), report


@pytest.fixture(scope="module", params=["whole", "elimination"])
def route(request):
    """Sends problems of any size to PETSc whole, or through the nested elimination."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "fevms.green.operator.CONDENSE_FROM", 0 if request.param == "elimination" else float("inf")
        )
        yield Route(request.param)
