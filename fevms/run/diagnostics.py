"""Collects Python's warnings, which are the warnings of a case."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_FIRST_NUMBER = re.compile(r" (\d+\.?\d*(?:e[+-]?\d+)?)")


class Doubts:
    """Sentences in the order of their first appearance.

    Args:
        worst_only: Of those that are alike up to their first number, keep the one where it is largest. A
            run in time repeats a warning with ever new numbers.
    """

    def __init__(self, worst_only: bool = False) -> None:
        self._worst_only = worst_only
        self._kept: dict[str, tuple[float, str]] = {}

    def __iter__(self) -> Iterator[str]:
        return (sentence for _, sentence in self._kept.values())

    def add(self, *sentences: str) -> None:
        for sentence in sentences:
            found = _FIRST_NUMBER.search(sentence) if self._worst_only else None
            kind, size = (sentence[: found.start()], float(found[1])) if found else (sentence, 0.0)
            if kind not in self._kept or size > self._kept[kind][0]:
                self._kept[kind] = size, sentence

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the block's UserWarnings, and show none."""

        def keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            if issubclass(category, UserWarning):
                self.add(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = keep
            yield
