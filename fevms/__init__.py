"""Fine-scale Green's operators for the variational multiscale method, on DOLFINx."""

import importlib
from typing import TYPE_CHECKING, Any

from fevms import stack
from fevms.errors import InputError, SolverError

if TYPE_CHECKING:
    from fevms import adapt, bases, closed_form, equations, meshes, output
    from fevms.adapt import solve_to_tolerance
    from fevms.closure.closure import Closure
    from fevms.closure.stabilization import stabilization_parameter
    from fevms.green.green import FineScaleGreen
    from fevms.green.solution import Solution
    from fevms.meshes import read_mesh
    from fevms.projectors.projector import Projector
    from fevms.projectors.spaces import coarse_space
    from fevms.report import Report
    from fevms.scales.mixed import split
    from fevms.scales.points import evaluate
    from fevms.scales.scales import Scales
    from fevms.vms.closure_term import ClosureTerm
    from fevms.vms.evolution import Evolution
    from fevms.vms.galerkin import galerkin
    from fevms.vms.nonlinear import solve_nonlinear
    from fevms.vms.solve import solve

__version__ = "0.2.0"
__all__ = [
    "Closure",
    "ClosureTerm",
    "Evolution",
    "FineScaleGreen",
    "InputError",
    "Projector",
    "Report",
    "Scales",
    "Solution",
    "SolverError",
    "adapt",
    "bases",
    "closed_form",
    "coarse_space",
    "equations",
    "evaluate",
    "galerkin",
    "meshes",
    "output",
    "read_mesh",
    "solve",
    "solve_nonlinear",
    "solve_to_tolerance",
    "split",
    "stabilization_parameter",
]

# Names load on first use, so that `fevms --help` and the closed forms need no DOLFINx.
_HOMES = {
    "Closure": "closure.closure",
    "ClosureTerm": "vms.closure_term",
    "Evolution": "vms.evolution",
    "FineScaleGreen": "green.green",
    "Projector": "projectors.projector",
    "Report": "report",
    "Scales": "scales.scales",
    "Solution": "green.solution",
    "coarse_space": "projectors.spaces",
    "evaluate": "scales.points",
    "galerkin": "vms.galerkin",
    "read_mesh": "meshes",
    "solve": "vms.solve",
    "solve_nonlinear": "vms.nonlinear",
    "solve_to_tolerance": "adapt",
    "split": "scales.mixed",
    "stabilization_parameter": "closure.stabilization",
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
