"""An Evolution that keeps an eye on its equation's coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import ufl

from fevms.errors import InputError
from fevms.green.solution import Solution
from fevms.time.evolution import Evolution

if TYPE_CHECKING:
    from fevms.equations.forms import Forms

_REVIEWS = 20


class WatchedEvolution(Evolution):
    """Names the value that is to blame for a failure, and warns if the state outgrows the fine space."""

    def __init__(self, forms: Forms, steps: int, **settings: Any) -> None:
        self._forms, self._watching = forms, not settings.get("galerkin")
        u = forms.u if self._watching else forms.u.copy()  # so that both can step side by side

        def update(t: float) -> None:
            try:
                forms.update(t)
            except InputError:
                # No step solves at the start, where data such as erfc(x/√t) need not exist.
                if t != settings.get("start", 0):
                    raise

        known = {"mass": forms.mass, "time": forms.time, "update": update}
        super().__init__(ufl.replace(forms.F, {forms.u: u}), u, forms.P, steps=steps, **known, **settings)
        self._between_reviews = -(-steps // _REVIEWS)

    def __iter__(self) -> Iterator[Solution]:
        forms = self._forms
        changing = self._watching and (forms.moving or not forms.linear)
        with forms.explained():
            for solution in super().__iter__():
                if changing and (self.step % self._between_reviews == 0 or not len(self)):
                    forms.review()
                yield solution
