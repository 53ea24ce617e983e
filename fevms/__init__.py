"""Fine-scale Green's operators for the variational multiscale method, on DOLFINx."""

from fevms.errors import InputError, SolverError

__version__ = "0.1.0"
__all__ = ["InputError", "SolverError"]
