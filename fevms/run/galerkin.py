"""The plain Galerkin solution on the coarse space, which a run reports beside ū."""

from pathlib import Path
from typing import Any

import fevms
from fevms.errors import InputError, SolverError
from fevms.run.diagnostics import WarningLog
from fevms.run.run import Observer, Run


class GalerkinObserver(Observer):
    """Keeps `run.galerkin` up to date, for as long as the coarse equation has a solution."""

    name = "galerkin"

    def start(self, run: Run) -> None:
        self._evolution: fevms.Evolution | None = None
        run.galerkin = None
        if run.evolution is not None and not run.on_coarse_space:
            self._evolution = run.forms.for_galerkin().evolve(**run.schedule, galerkin=True)

    def observe(self, run: Run) -> None:
        try:
            if run.evolution is None:
                with run.stages("galerkin"):
                    run.galerkin = run.forms.galerkin()
            elif self._evolution is not None:
                with WarningLog().collecting():  # what the coarse steps warn of is not the case's fault
                    run.galerkin = self._evolution.advance_to(run.evolution.time).resolved
        except (SolverError, InputError):
            self._evolution = run.galerkin = None
            run.forms.update(run.time)

    def save(self, run: Run, path: Path) -> Any:
        if self._evolution is None:
            return None
        self._evolution.save(path)
        return path.name

    def restore(self, run: Run, saved: Any, path: Path) -> None:
        if saved is None:
            self._evolution = None
        elif self._evolution is not None:
            self._evolution.restore(path)
            run.galerkin = self._evolution.solution.resolved
