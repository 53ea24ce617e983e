"""The measures of a run over time, in memory that does not grow with the steps."""

from typing import Any

import numpy as np

from fevms.run.measures import Table, listed

_MOST_TIMES, _MOST_NUMBERS, _FEWEST_TIMES = 10_000, 1_000_000, 100


def spread(steps: int, intervals: int) -> frozenset[int]:
    """The first step, the last, and every so many between them, so as to make at most so many intervals."""
    return frozenset([*range(0, steps, -(-steps // intervals)), steps])


def recorded_steps(steps: int, numbers_each: int) -> frozenset[int]:
    """Every step, unless that would make the history too long."""
    return spread(steps, int(np.clip(_MOST_NUMBERS // numbers_each, _FEWEST_TIMES, _MOST_TIMES)))


class History:
    """Room for some times.

    Attributes:
        times: Those so far.
    """

    def __init__(self, room: int) -> None:
        self._room = room
        self._columns: Table = {}
        self.times: list[float] = []

    def add(self, time: float, row: Table) -> None:
        self._put(
            len(self.times), {group: {k: v[None] for k, v in each.items()} for group, each in row.items()}
        )
        self.times.append(time)

    @property
    def table(self) -> Table:
        """Each measure, with the time as its first axis."""
        rows = slice(len(self.times))
        return {group: {k: v[rows] for k, v in each.items()} for group, each in self._columns.items()}

    def saved(self) -> dict[str, Any]:
        """As JSON data, from which `restore` gets every digit back."""
        columns = [
            [group, name, values.shape, listed(values.ravel())]
            for group, each in self.table.items()
            for name, values in each.items()
        ]
        return {"times": self.times, "columns": columns}

    def restore(self, saved: dict[str, Any]) -> None:
        for group, name, shape, values in saved["columns"]:
            self._put(0, {group: {name: np.array(values, float).reshape(shape)}})
        self.times = list(saved["times"])

    def _put(self, start: int, rows: Table) -> None:
        for group, each in rows.items():
            columns = self._columns.setdefault(group, {})
            for name, values in each.items():
                if name not in columns:
                    columns[name] = np.empty((self._room, *values.shape[1:]))
                columns[name][start : start + len(values)] = values
