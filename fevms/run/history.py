"""The measures of a run over time, in memory that does not grow with the steps."""

from pathlib import Path
from typing import Any

import numpy as np

from fevms.case.model import tidy_time
from fevms.run.measures import Measures, Table, declared_fields, listed, section
from fevms.run.run import Observer, Run

# Beyond the output times, a history keeps so many times: as many as hold so many numbers, within bounds.
_MOST_NUMBERS, _FEWEST_TIMES, _MOST_TIMES = 1_000_000, 100, 10_000
WIDTH = ("step_width",)


class RunHistory(Observer):
    """Measures every state. When its room is full, it keeps every second one, and so on.

    The first state, the last and those whose fields are written always stay.

    Attributes:
        times: The times of the states that it holds.
    """

    name = "history"

    def start(self, run: Run) -> None:
        self._measures, self._stride = Measures(run), 1
        self.times: list[float] = []
        self._steps: list[int | None] = []  # None for a state that stays
        self._columns: Table = {}
        numbers = (20 + 16 * len(run.case.output.probes)) * len(run.case.members)
        self._room = int(np.clip(_MOST_NUMBERS // numbers, _FEWEST_TIMES, _MOST_TIMES))

    def observe(self, run: Run) -> None:
        stays = run.step == 0 or run.finished or run.at_output
        if not stays and (run.on_coarse_space or run.step % self._stride):
            return
        row = self._measures()
        if run.evolution is not None:
            row[WIDTH] = np.array(run.evolution.width or np.nan)
        self._append([run.time], {key: values[None] for key, values in row.items()})
        self._steps.append(None if stays else run.step)
        if run.step > self._room * self._stride:
            self._thin_out()

    @property
    def table(self) -> Table:
        """Each measure, with the time as its first axis."""
        return {key: values[: len(self.times)] for key, values in self._columns.items()}

    def summary(self, run: Run) -> dict[str, Any]:
        last = {key: values[-1] for key, values in self.table.items() if key != WIDTH}
        summary = self._nested(last | self._measures.errors())
        summary.setdefault("probes", {})
        for field in declared_fields(run):
            entries = summary["fields"][field.name] if section(field) else summary
            if field.name == field.member:
                entries["kernels"] = self._measures.kernels(field)
        for entries in (summary, *summary.get("fields", {}).values()):
            entries["probes"] = {"points": run.case.output.probes, **entries["probes"]}
        if run.evolution is not None:
            summary["history"] = {"time": self.times, **self._nested(self.table)}
        return summary

    def save(self, run: Run, path: Path) -> Any:
        columns = [[*key, values.shape, listed(values.ravel())] for key, values in self.table.items()]
        return {"times": self.times, "columns": columns, "steps": self._steps, "stride": self._stride}

    def restore(self, run: Run, saved: Any, path: Path) -> None:
        rows = {
            tuple(key): np.array(values, float).reshape(shape) for *key, shape, values in saved["columns"]
        }
        if "steps" not in saved:  # format 1, which gave 0 for the pressure at the start
            saved = saved | {
                "times": [*map(tidy_time, saved["times"])],
                "steps": [None] * len(saved["times"]),
            }
            for key in [key for key in rows if key[0] == "pressure"]:
                rows[key][0] = np.nan
        self._append(saved["times"], rows)
        self._steps, self._stride = saved["steps"], saved.get("stride", 1)

    def _append(self, times: list[float], rows: Table) -> None:
        """Add rows. A measure that an earlier release did not take is unknown at the earlier times."""
        start, stop = len(self.times), len(self.times) + len(times)
        for key, values in rows.items():
            column = self._columns.get(key, values[:0])
            if len(column) < stop:
                more = np.full((2 * stop - len(column), *values.shape[1:]), np.nan)
                self._columns[key] = column = np.concatenate([column, more])
            column[start:stop] = values
        self.times += times

    def _thin_out(self) -> None:
        self._stride *= 2
        kept = [i for i, step in enumerate(self._steps) if step is None or step % self._stride == 0]
        self._columns = {key: values[kept] for key, values in self._columns.items()}
        self.times, self._steps = [self.times[i] for i in kept], [self._steps[i] for i in kept]

    def _nested(self, table: Table) -> dict[str, Any]:
        nested: dict[str, Any] = {}
        for (*groups, name), values in table.items():
            inner = nested
            for group in groups:
                inner = inner.setdefault(group, {})
            inner[name] = listed(np.asarray(values), tuple(groups) in self._measures.vectors)
        return nested
