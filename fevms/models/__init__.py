"""Subgrid models: write one, run it on the coarse space, and compare it with the exact closure term."""

from fevms import stack

stack.load()

from fevms.models.base import Model  # noqa: E402
from fevms.models.classical import Exact, Galerkin, Orthogonal, ResidualBased, Smagorinsky, Supg, Wale  # noqa: E402
from fevms.models.comparison import Comparison, Score, compare  # noqa: E402
from fevms.models.learned import Learned, TrainingData  # noqa: E402
from fevms.models.problem import CoarseProblem, OwnForms  # noqa: E402
from fevms.models.resolved import Resolved  # noqa: E402
from fevms.models.running import CoarseRun  # noqa: E402

__all__ = [
    "CoarseProblem",
    "CoarseRun",
    "Comparison",
    "Exact",
    "Galerkin",
    "Learned",
    "Model",
    "Orthogonal",
    "OwnForms",
    "ResidualBased",
    "Resolved",
    "Score",
    "Smagorinsky",
    "Supg",
    "TrainingData",
    "Wale",
    "compare",
]
