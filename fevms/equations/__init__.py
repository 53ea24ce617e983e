"""Equations described by their coefficients and conditions, which write their forms on any scales."""

from fevms import stack

stack.load()

from fevms.equations.base import Equation  # noqa: E402
from fevms.equations.conditions import Condition, Dirichlet, Neumann, Robin  # noqa: E402
from fevms.equations.coupled import Coupled  # noqa: E402
from fevms.equations.declarations import Choice, Coefficient, Field, Switch  # noqa: E402
from fevms.equations.flow import Flow, Open, Slip  # noqa: E402
from fevms.equations.forms import Forms  # noqa: E402
from fevms.equations.homogenization import EffectiveCoefficient, effective_diffusion, permeability  # noqa: E402
from fevms.equations.transport import Transport  # noqa: E402

__all__ = [
    "Choice",
    "Coefficient",
    "Condition",
    "Coupled",
    "Dirichlet",
    "EffectiveCoefficient",
    "Equation",
    "Field",
    "Flow",
    "Forms",
    "Neumann",
    "Open",
    "Robin",
    "Slip",
    "Switch",
    "Transport",
    "effective_diffusion",
    "permeability",
]
