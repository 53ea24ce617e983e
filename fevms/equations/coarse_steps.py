"""The steps of a localized closure, under the names that a case's run asks for."""

from typing import Any


class CoarseSteps:
    """Forwards to an Evolution."""

    def __init__(self, forms: Any, end: float, steps: int, layers: int, options: Any) -> None:
        self._run = forms.evolve(end=end, steps=steps, method="local", layers=layers, petsc_options=options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._run, name)

    def __iter__(self) -> Any:
        return iter(self._run)

    def green(self, options: Any) -> Any:
        return self._run.green(petsc_options=options)
