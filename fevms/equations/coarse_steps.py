"""Steps a linear equation on the coarse space, with a closure."""

from collections.abc import Iterator

import ufl
from dolfinx import fem

import fevms
from fevms import backend
from fevms.algebra.assembly import to_column
from fevms.algebra.options import Options
from fevms.equations.forms import Forms
from fevms.green.solution import split_solution
from fevms.lod.step import CoarseStep
from fevms.time.schemes import STAGE


class CoarseSteps:
    """Iterating over it takes the steps. Whatever needs the fine scales costs a pass over the patches."""

    def __init__(self, forms: Forms, end: float, steps: int, layers: int, options: Options) -> None:
        self._forms, self.step, self.steps, self._width = forms, 0, steps, end / steps
        closure = fevms.Closure(forms.a, forms.P, layers=layers, petsc_options=options)
        known = {"mass": forms.mass, "time": forms.time, "update": forms.update}
        self._run = closure.evolve(forms.u.copy(), forms.L, end=end, steps=steps, **known)
        initial, self._rate = to_column(forms.u), backend.new_function(forms.scales.fine, "rate")
        self._residual = forms.F + ufl.action(forms.mass, self._rate)
        self.solution = split_solution(
            forms.scales.nesting, initial, forms.P.functionals.project(initial), time=0.0
        )

    def __iter__(self) -> Iterator[None]:
        with self._forms.explained():
            for self.solution in self._run:  # noqa: B020
                self.step += 1
                yield
        self._forms.u.x.array[:] = self.solution.total.x.array

    @property
    def residual(self) -> ufl.Form | None:
        """The form of the last step: F with the time derivative."""
        if not isinstance(self.solution, CoarseStep):
            return None
        self._forms.u.x.array[:] = self.solution.total.x.array
        self._rate.x.array[:] = self.solution.rate.x.array
        return self._residual

    def green(self, options: Options) -> fevms.FineScaleGreen:
        """G′ of the last step."""
        forms = self._forms
        rate = fem.Constant(forms.terms.mesh, (1.5 if self.steps > 1 else 1 / STAGE) / self._width)
        return fevms.FineScaleGreen(forms.a + rate * forms.mass, forms.P, petsc_options=options)
