"""fevms doctor: tries each thing that a run needs, and says how to mend what fails."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

from fevms import __version__, stack
from fevms.cli.terminal import say
from fevms.parallel import on_root


def examine() -> int:
    """Print a line per check. The status is 1 if fevms cannot solve; missing pictures are only noted."""
    say(f"{'fevms':<12}{__version__}, Python {platform.python_version()}")
    if not _report("DOLFINx", _dolfinx):
        return 1
    healthy = [
        _report(name, check) for name, check in (("PETSc", _petsc), ("MPI", _mpi), ("compiler", _compiler))
    ]
    _report("rendering", _rendering)
    return 0 if all(healthy) else 1


def _report(name: str, check: Callable[[], str]) -> bool:
    try:
        say(f"{name:<12}{check()}")
    except Exception as error:
        say(f"{name:<12}PROBLEM: {error}")
        return False
    return True


def _dolfinx() -> str:
    stack.load()
    modules = {name: __import__(name.lower()) for name in ("DOLFINx", "Basix", "UFL", "FFCx", "NumPy")}
    return ", ".join(f"{name} {module.__version__}" for name, module in modules.items()).removeprefix(
        "DOLFINx "
    )


def _petsc() -> str:
    import numpy as np
    from petsc4py import PETSc

    solvers = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    if not solvers:
        raise RuntimeError("it has no parallel direct solver. Install a PETSc with MUMPS.")
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"{version}, real {np.dtype(PETSc.ScalarType).name} scalars, with {' and '.join(solvers)}"


def _mpi() -> str:
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    beside = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
    launcher = shutil.which("mpiexec")
    if beside and launcher != beside:
        launcher = f"{beside} (not first on the PATH: activate its environment)"
    library = f"{vendor} {'.'.join(map(str, version))}"
    return f"{library}, {MPI.COMM_WORLD.size} rank(s) here, launcher {launcher or 'not found'}"


def _compiler() -> str:
    """Compile as FFCx does, against Python's headers."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")

    def compile_nothing() -> None:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "empty.c")
            source.write_text("#include <Python.h>\n")
            include = f"-I{sysconfig.get_path('include')}"
            subprocess.run(
                [*command, include, "-c", source.name], cwd=folder, check=True, capture_output=True
            )

    try:
        on_root(stack.world(), compile_nothing)
    except (OSError, subprocess.CalledProcessError):
        raise RuntimeError(
            f"{command[0]} cannot compile against Python's headers. "
            "On Debian or Ubuntu, run: sudo apt-get install gcc libc6-dev python3-dev"
        ) from None
    return f"{shutil.which(command[0])} works"


def _rendering() -> str:
    from fevms.output.rendering import probe

    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("PyVista", "Matplotlib"))
    return f"{versions}, off screen through {on_root(stack.world(), probe)}"
