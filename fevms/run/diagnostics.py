"""Collects the warnings of a run, and puts the key of the case file on its errors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fevms.errors import FevmsWarning, InputError


class WarningLog:
    """Warnings in the order of their first appearance. Of those on one topic, the most severe is kept."""

    def __init__(self) -> None:
        self._kept: dict[str, FevmsWarning] = {}

    def __iter__(self) -> Iterator[FevmsWarning]:
        return iter(list(self._kept.values()))

    def add(self, warning: Warning | str) -> None:
        typed = warning if isinstance(warning, FevmsWarning) else FevmsWarning(str(warning))
        key = typed.topic or str(typed)
        if key not in self._kept or typed.severity > self._kept[key].severity:
            self._kept[key] = typed

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the block's UserWarnings, and show none."""

        def keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            if issubclass(category, UserWarning):
                self.add(message)

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = keep
            yield


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Give a key to each InputError that the block raises, unless it has one."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        raise
