"""The errors and the warnings of fevms. Each is raised on every rank."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_SUBJECT: ContextVar[str | None] = ContextVar("fevms subject", default=None)


class FevmsError(Exception):
    """The base of all errors. Its text starts with whatever is known of the place.

    Attributes:
        message: What is wrong, and the remedy.
        key: The name of the argument, or the entry of a case file, that is at fault.
        time: The time at which a run failed.
        file: The case file.
    """

    def __init__(
        self,
        message: str = "",
        *,
        key: str | None = None,
        time: float | None = None,
        file: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(message)
        self.message, self.key, self.time, self.file = message, key, time, file

    def __str__(self) -> str:
        moment = None if self.time is None else f"at t = {self.time:.9g}"
        return ": ".join(str(part) for part in (self.file, self.key, moment, self.message) if part)


class InputError(FevmsError, ValueError):
    """The request cannot be met as it stands; the message gives the remedy."""


class SolverError(FevmsError, RuntimeError):
    """A system was singular, an iteration did not converge, or a tolerance was not met."""


class SingularError(SolverError):
    """A system has no unique solution."""


class IncompatibleError(SingularError):
    """An operator has a null space, and the load does not balance, so there is no solution.

    Attributes:
        state: If Newton's method found the imbalance, the owned fine coefficients that it reached with the
            excess spread evenly.
    """

    state: Any = None


class ConvergenceError(SolverError):
    """An iteration or a time step did not converge. The problem may have a solution all the same."""


class NoSolutionError(SolverError):
    """A nonlinear problem is known to have no solution on its branch, as past a fold."""


class FevmsWarning(UserWarning):
    """The base of all warnings.

    Attributes:
        topic: What the warning is about, if a run can repeat it with other numbers.
        severity: A number by which warnings on one topic are ranked. A summary keeps the most severe.
    """

    def __init__(self, message: str = "", *, topic: str | None = None, severity: float = 0.0) -> None:
        super().__init__(message)
        self.topic, self.severity = topic, severity


class AccuracyWarning(FevmsWarning):
    """A result is less accurate than was asked, or than it seems."""


class ResolutionWarning(AccuracyWarning):
    """The fine space or the time step seems too coarse for the problem."""


class InputWarning(FevmsWarning):
    """An input is valid, but may not mean what was intended."""


class StateWarning(FevmsWarning):
    """A run starts or goes on from another state than may be expected."""


class PerformanceWarning(FevmsWarning):
    """A slower route was taken, with the same result."""


@contextmanager
def speaking_of(subject: str) -> Iterator[None]:
    """Begin the warnings of a block with what they are about, such as the name of a subgrid model."""
    token = _SUBJECT.set(subject)
    try:
        yield
    finally:
        _SUBJECT.reset(token)


def warn(kind: type[FevmsWarning], message: str, *, topic: str | None = None, severity: float = 0.0) -> None:
    """Issue a warning that points at the user's line, however deep inside fevms it arises."""
    if (subject := _SUBJECT.get()) is not None:
        message, topic = f"{subject}: {message}", topic and f"{topic} of {subject}"
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(kind(message, topic=topic, severity=severity), stacklevel=2, skip_file_prefixes=(package,))
