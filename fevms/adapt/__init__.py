"""Error control: a fine space that meets a tolerance, and a coarse mesh that is refined where u′ is large."""

from fevms import stack

stack.load()

from fevms.adapt.api import AdaptedSolution, ToleranceError, adapt_mesh, solve_to_tolerance  # noqa: E402

__all__ = ["AdaptedSolution", "ToleranceError", "adapt_mesh", "solve_to_tolerance"]
