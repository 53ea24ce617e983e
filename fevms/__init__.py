"""Fine-scale Green's operators for the variational multiscale method, on DOLFINx."""

import importlib
from typing import TYPE_CHECKING, Any

from fevms import stack
from fevms.errors import (
    AccuracyWarning,
    ConvergenceError,
    FevmsError,
    FevmsWarning,
    IncompatibleError,
    InputError,
    InputWarning,
    NoSolutionError,
    PerformanceWarning,
    ResolutionWarning,
    SingularError,
    SolverError,
    StateWarning,
)

if TYPE_CHECKING:
    from fevms import adapt, bases, closed_form, equations, meshes, models, output, turbulence
    from fevms.adapt import solve_to_tolerance
    from fevms.green.green import FineScaleGreen
    from fevms.green.solution import Solution
    from fevms.linear import solve
    from fevms.lod.closure import Closure
    from fevms.lod.stabilization import stabilization_parameter
    from fevms.meshes import read_mesh
    from fevms.projectors.projector import Projector
    from fevms.projectors.spaces import coarse_space
    from fevms.report import Report
    from fevms.scales.mixed import split
    from fevms.scales.points import evaluate
    from fevms.scales.scales import Scales
    from fevms.solvers.galerkin import galerkin
    from fevms.solvers.nonlinear import solve_nonlinear
    from fevms.subgrid.closure_term import ClosureTerm
    from fevms.subgrid.instant import Instant
    from fevms.time.checkpoint import load_state
    from fevms.time.events import time_table
    from fevms.time.evolution import Evolution

__version__ = "0.3.0"
__all__ = [
    "AccuracyWarning",
    "Closure",
    "ClosureTerm",
    "ConvergenceError",
    "Evolution",
    "FevmsError",
    "FevmsWarning",
    "FineScaleGreen",
    "IncompatibleError",
    "InputError",
    "InputWarning",
    "Instant",
    "NoSolutionError",
    "PerformanceWarning",
    "Projector",
    "Report",
    "ResolutionWarning",
    "Scales",
    "SingularError",
    "Solution",
    "SolverError",
    "StateWarning",
    "adapt",
    "bases",
    "closed_form",
    "coarse_space",
    "equations",
    "evaluate",
    "galerkin",
    "load_state",
    "meshes",
    "models",
    "output",
    "read_mesh",
    "solve",
    "solve_nonlinear",
    "solve_to_tolerance",
    "split",
    "stabilization_parameter",
    "time_table",
    "turbulence",
]

# Names load on first use, so that `fevms --help` and the closed forms need no DOLFINx.
_HOMES = {
    "Closure": "lod.closure",
    "ClosureTerm": "subgrid.closure_term",
    "Evolution": "time.evolution",
    "FineScaleGreen": "green.green",
    "Instant": "subgrid.instant",
    "Projector": "projectors.projector",
    "Report": "report",
    "Scales": "scales.scales",
    "Solution": "green.solution",
    "coarse_space": "projectors.spaces",
    "evaluate": "scales.points",
    "galerkin": "solvers.galerkin",
    "load_state": "time.checkpoint",
    "read_mesh": "meshes",
    "solve": "linear",
    "solve_nonlinear": "solvers.nonlinear",
    "solve_to_tolerance": "adapt",
    "split": "scales.mixed",
    "stabilization_parameter": "lod.stabilization",
    "time_table": "time.events",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fevms' has no attribute {name!r}")
    if name not in _HOMES:
        return importlib.import_module(f"fevms.{name}")
    stack.load()
    return getattr(importlib.import_module(f"fevms.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
