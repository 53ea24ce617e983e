"""Equations described by their coefficients and conditions, which write their forms on any scales."""

from fevms import stack

stack.load()

from fevms.equations.conditions import Dirichlet, Neumann, Robin  # noqa: E402
from fevms.equations.flow import Flow  # noqa: E402
from fevms.equations.flow_walls import Slip  # noqa: E402
from fevms.equations.forms import Forms  # noqa: E402
from fevms.equations.transport import Transport  # noqa: E402

__all__ = ["Dirichlet", "Flow", "Forms", "Neumann", "Robin", "Slip", "Transport"]
