"""The two ways in which fevms fails. Both are raised on every rank."""


class InputError(ValueError):
    """The request cannot be met as it stands; the message gives the remedy."""


class SolverError(RuntimeError):
    """A system was singular, an iteration did not converge, or a tolerance was not met."""


class SingularError(SolverError):
    """A system has no unique solution."""


class IncompatibleError(SingularError):
    """An operator has a null space, and the load has no solution."""


class NoSolution(SolverError):
    """A nonlinear problem fails alike on two fine spaces, so a finer one will not help."""
