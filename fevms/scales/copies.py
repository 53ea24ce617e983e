"""Exact fine copies of coarse Functions, and copies that follow their originals."""

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import to_column, to_function
from fevms.parallel import anywhere
from fevms.scales import elements
from fevms.scales.mixed import whole
from fevms.scales.refinement import Refinement
from fevms.scales.transfer import Transfer


class Copier:
    """Writes the Functions of one coarse space in a `target` space on the fine mesh that contains it."""

    def __init__(
        self,
        refinement: Refinement,
        source: fem.FunctionSpace,
        known: tuple[fem.FunctionSpace, Transfer] | None = None,
    ) -> None:
        self._detour = None
        if known is None:
            element = source.ufl_element()
            if elements.is_vector_valued_polynomial(element):
                source = self._detour = fem.functionspace(source.mesh, elements.container(element))
            target = fem.functionspace(refinement.mesh, elements.container(element, refinement.cell))
            known = target, Transfer(refinement, source, target)
        self.target, self._transfer = known

    def values(self, function: fem.Function) -> Array:
        """Return the owned coefficients of the copy."""
        if self._detour is not None:
            original, function = function, fem.Function(self._detour)
            function.interpolate(original)
        return self._transfer.prolong(to_column(function))


class Follower(fem.Function):
    """The fine copy of a coarse Function inside a carried form or expression."""

    def __init__(self, original: fem.Function, copier: Copier) -> None:
        super().__init__(copier.target, name=original.name)
        self.original, self._copier = original, copier
        self._seen: Array | None = None
        self.refresh()

    def refresh(self) -> None:
        """Copy the original again if it has changed."""
        original = whole(self.original)
        present = to_column(original)
        if anywhere(
            self.function_space.mesh.comm, self._seen is None or not np.array_equal(present, self._seen)
        ):
            values = self._copier.values(original)
            self.x.array[: len(values)], self._seen = values[:, 0], present
            self.x.scatter_forward()


class Copy(fem.Function):
    """The fine copy of a coarse Function as it was. It can `stand_in` for that `original`."""

    def __init__(self, original: fem.Function, copier: Copier) -> None:
        values = to_function(copier.target, copier.values(whole(original)), original.name)
        super().__init__(copier.target, values.x, name=original.name)
        self.original = original


def stand_in(form: ufl.Form, copy: fem.Function) -> ufl.Form:
    """Return a carried form with a `Copy` in place of the coarse Function that it was made from."""
    original = copy.original if isinstance(copy, Copy) else None
    followers = [each for each in form.coefficients() if isinstance(each, Follower)]
    return ufl.replace(form, {each: copy for each in followers if each.original is original})


def refresh(item: ufl.Form | ufl.core.expr.Expr) -> None:
    """Bring the carried Functions in a form or expression up to date."""
    is_form = isinstance(item, ufl.Form)
    for function in item.coefficients() if is_form else ufl.algorithms.extract_coefficients(item):
        if isinstance(function, Follower):
            function.refresh()
