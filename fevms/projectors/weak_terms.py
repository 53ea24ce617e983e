"""Finds the modes on which an operator is singular or nearly so, term by term.

A term with a derivative acts on a constant or a rigid motion with its full size, or else it cancels and
leaves round-off. A term without one, such as a reaction, a time derivative or a Robin condition, may be far
below that round-off and still set the level of the solution. So it is assembled from the form by itself.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from fevms import backend
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import assemble_vector, to_function
from fevms.algebra.matrices import Matrix
from fevms.parallel import anywhere
from fevms.projectors.fields import Fields, SpaceField
from fevms.projectors.modes import FreeMode
from fevms.projectors.null_space import COMPUTED, QUADRATURE, ROUND_OFF, WEAK, WeakModes, largest
from fevms.projectors.unknowns import Unknowns

_SAMPLES = 3  # random sums, which together tell the size of each row's terms
_PENDING_DERIVATIVES = classes.CoefficientDerivative, classes.VariableDerivative
_LINEAR_OPERATORS = (
    *(classes.Sum, classes.Product, classes.Conj, classes.Variable),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
)


def weak_modes(
    form: ufl.Form | None,
    matrix: Matrix,
    unknowns: Unknowns,
    fields: Fields,
    candidates: Sequence[FreeMode],
    below: float = WEAK,
) -> WeakModes | None:
    """Return the candidates on which a matrix is singular or nearly so, or None if there are none.

    Args:
        form: The form of the matrix, with the same values. None stands for one whose terms all have
            derivatives.
        below: The share of its terms below which a mode's energy counts as weak.
    """
    if not candidates:
        return None
    comm = unknowns.layout.comm
    sides = {
        index: (_Image(matrix, unknowns, each, False), _Image(matrix, unknowns, each, True))
        for index, each in enumerate(candidates)
        if each.partners is not None
    }
    sealed = np.array([any(side.is_sealed for side in sides.get(i, ())) for i in range(len(candidates))])
    chosen = np.flatnonzero(sealed | _have_little_energy(matrix, candidates, below))
    if not len(chosen):
        return None
    found = [candidates[index] for index in chosen.tolist()]
    pairs = [
        sides.get(index) or (_Image(matrix, unknowns, each, False), _Image(matrix, unknowns, each, True))
        for index, each in zip(chosen.tolist(), found, strict=True)
    ]
    for right, left in pairs:
        for side, other in ((right, left), (left, right)):
            side.separate(form, fields, other)
    vectors = np.hstack([each.mode.vector for each in found])
    rights, lefts = zip(*pairs, strict=True)
    # Each entry of ZᵀAZ can be summed from either side. The one with the smaller terms loses fewer digits.
    (by_columns, column_terms), (by_rows, row_terms) = (_products(each, vectors) for each in (rights, lefts))
    products = np.where(column_terms <= row_terms.T, by_columns, by_rows.T)

    enclosed = np.zeros(len(found), bool)
    for pressure in (each.mode for each in compress(candidates, sealed) if each.mode.auxiliary):
        enclosed |= [each.mode.place == pressure.place and not each.mode.auxiliary for each in found]
    reacts = comm.allreduce(np.array([int(left.weak.any()) for left in lefts])) > 0
    return WeakModes(
        unknowns.layout,
        [each.mode for each in found],
        np.hstack([side.values for side in rights]),
        np.hstack([side.values for side in lefts]),
        products,
        np.minimum(column_terms, row_terms.T),
        exact=np.array([left.is_exact for left in lefts]),
        conserved=enclosed & ~reacts & ~products.any(axis=1),
        advected=None if form is None else lambda: _adjoint_images(form, vectors, unknowns),
    )


class _Image:
    """The product of a matrix, or of its transpose, with a candidate mode, at the free unknowns.

    Attributes:
        values: The product. After `separate`, it lacks the round-off of the terms that cancel.
        terms: The size of each row's terms.
        weak, weak_terms: The same two for the terms without derivatives, after `separate`.
        is_exact: Whether those are all that is left.
    """

    def __init__(self, matrix: Matrix, unknowns: Unknowns, candidate: FreeMode, transpose: bool) -> None:
        self.unknowns, self._candidate, self._transpose = unknowns, candidate, transpose
        comm, vector = unknowns.layout.comm, candidate.mode.vector
        signs = np.random.default_rng(comm.rank).standard_normal((len(vector), _SAMPLES))
        images = matrix.apply(np.hstack([vector, vector * signs]), transpose)
        self.values = self._raw = unknowns.free_part(images[:, :1])
        self.terms = (np.abs(images[:, 1:]) + np.abs(unknowns.free_part(images[:, 1:]))).sum(1, keepdims=True)
        self._own = np.any([unknowns.masks[field.name] for field in candidate.fields], axis=0)[:, None]
        # The terms of some rows in other fields vanish by symmetry, and leave nothing but round-off.
        self._noise = np.zeros_like(self.terms)
        for rows in unknowns.masks.values():
            self._noise[rows] = ROUND_OFF * largest(comm, self.terms[rows]) * ~self._own[rows]

    @property
    def is_sealed(self) -> bool:
        """Whether this constant pressure or potential enters no equation of a free velocity or flux."""
        has_terms = anywhere(self.unknowns.layout.comm, self.terms[self._candidate.partners].any())
        return has_terms and self._spares_partners(QUADRATURE)

    def separate(self, form: ufl.Form | None, fields: Fields, other_side: "_Image") -> None:
        """Take the terms without derivatives from the form, and drop the others wherever they cancel."""
        candidate, comm = self._candidate, self.unknowns.layout.comm
        self.weak = self.weak_terms = np.zeros_like(self.values)
        action = None if form is None else _weak_action(form, fields, candidate.fields, self._transpose)
        if action is not None:
            self.weak = self.unknowns.free_part(action(candidate.mode.vector, self.unknowns))
            self.weak_terms = np.abs(self.weak)
            if any(field.shape for field in candidate.fields):  # as in u·n, the components can cancel
                spread = np.random.default_rng(comm.rank).standard_normal(self.weak.shape) * self._own
                spread *= largest(comm, candidate.mode.vector)
                self.weak_terms = self.weak_terms + np.abs(action(spread, self.unknowns))
        bound = (COMPUTED if candidate.is_rounded else ROUND_OFF) * self.terms + self._noise
        only_weak, cancelled = np.abs(self.values - self.weak) <= bound, np.abs(self.values) <= bound
        if candidate.partners is not None and self.is_sealed and other_side.is_sealed:
            # If the other side shows that the quadrature is exact, whatever is left here is a term.
            if not other_side._spares_partners(ROUND_OFF):
                cancelled |= candidate.partners[:, None]
            only_weak &= ~candidate.partners[:, None]
        self.values = np.where(only_weak, self.weak, self.values * ~cancelled)
        self.is_exact = not anywhere(comm, (~only_weak & ~cancelled).any())
        self.strong_terms = self.terms * (self.values != self.weak)

    def _spares_partners(self, share: float) -> bool:
        remains = np.abs(self._raw) > share * self.terms + self._noise
        return not anywhere(self.unknowns.layout.comm, remains[self._candidate.partners].any())


def _have_little_energy(matrix: Matrix, candidates: Sequence[FreeMode], below: float) -> Mask:
    """Return which candidates take part in a combination whose energy is far below that of its terms."""
    comm, count = matrix.layouts[0].comm, len(candidates)
    vectors = [each.mode.vector[:, 0] for each in candidates]
    signs = np.random.default_rng(comm.rank).standard_normal(len(vectors[0]))
    sums = np.zeros((count + 1, count))
    for index, vector in enumerate(vectors):
        image, terms = matrix.apply(np.column_stack([vector, vector * signs])).T
        sums[:, index] = [*(np.dot(test, image) for test in vectors), np.dot(np.abs(vector), np.abs(terms))]
    *energies, sizes = comm.allreduce(sums)
    stiff, weak = sizes > 0, np.zeros(count, bool)
    # The diagonal of this inverse does not depend on the units of the fields or of their equations.
    scaled = np.array(energies)[np.ix_(stiff, stiff)] / sizes[stiff, None]
    weak[stiff] = np.abs(np.linalg.inv(scaled + ROUND_OFF * 1j * np.eye(len(scaled))).diagonal()) * below > 1
    return weak


def _products(images: Sequence[_Image], vectors: Array) -> tuple[Array, Array]:
    """Return the products of the modes with their images, and the magnitudes of the terms in them."""
    comm = images[0].unknowns.layout.comm
    weak, whole, weak_terms, strong_terms = (
        comm.allreduce(np.dot(tests.T, np.hstack(columns)))
        for tests, columns in (
            (vectors, [each.weak for each in images]),
            (vectors, [each.values for each in images]),
            (np.abs(vectors), [each.weak_terms for each in images]),
            (np.abs(vectors), [each.strong_terms for each in images]),
        )
    )
    # Advection and nonlinear diffusion leave something in each row, but mostly nothing in their sum.
    counts = np.abs(whole - weak) > ROUND_OFF * strong_terms
    return np.where(counts, whole, weak), weak_terms + strong_terms * counts


type _Action = Callable[[Array, Unknowns], Array]


def _weak_action(
    form: ufl.Form, fields: Fields, chosen: Sequence[SpaceField], transpose: bool
) -> _Action | None:
    """Return the action on some fields of a form's terms without derivatives, or None if it has none."""

    def make() -> _Action | None:
        function = fem.Function(form.arguments()[0].ufl_function_space())
        linear = without_derivatives(form, _stand_ins(form, fields.only(function, chosen), transpose))
        return None if linear.empty() else _action(linear, function)

    return backend.kept(form, f"weak terms {[field.components for field in chosen]} {transpose}", make)


def _adjoint_images(form: ufl.Form, vectors: Array, unknowns: Unknowns) -> Array:
    def make() -> _Action:
        function = fem.Function(form.arguments()[0].ufl_function_space())
        return _action(ufl.replace(form, _stand_ins(form, function, transpose=True)), function)

    action = backend.kept(form, "adjoint action", make)
    return np.hstack([action(vector[:, None], unknowns) for vector in vectors.T])


def _stand_ins(form: ufl.Form, function: Any, transpose: bool) -> dict[Any, Any]:
    test, trial = form.arguments()
    return {test: function, trial: test} if transpose else {trial: function}


def _action(linear: ufl.Form, function: fem.Function) -> _Action:
    def apply(vector: Array, unknowns: Unknowns) -> Array:
        function.x.array[:] = to_function(function.function_space, vector).x.array
        return assemble_vector(linear, unknowns.layout)

    return apply


def without_derivatives(form: ufl.Form, stand_ins: dict[Any, Any] | None = None) -> ufl.Form:
    """Return the terms of a form that have no gradient as a factor, with stand-ins for its arguments."""

    @cache
    def kept(node: Any) -> Any:
        zero = classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
        operands = list(node.ufl_operands)
        if isinstance(node, classes.Grad):
            return zero
        if isinstance(node, classes.Conditional):
            operands[1:] = map(kept, operands[1:])
            if all(isinstance(branch, classes.Zero) for branch in operands[1:]):
                return zero
        elif isinstance(node, classes.Division):
            operands[0] = kept(operands[0])
        elif isinstance(node, _LINEAR_OPERATORS):
            labels = (classes.MultiIndex, classes.Label)
            operands = [each if isinstance(each, labels) else kept(each) for each in operands]
        else:
            return (stand_ins or {}).get(node, node)
        return operands[0] if isinstance(node, classes.Variable) else backend.rebuilt(node, operands)

    if any(ufl.algorithms.extract_type(form, kind) for kind in _PENDING_DERIVATIVES):
        form = ufl.algorithms.expand_derivatives(form)
    # A term in the jumps between cells is a derivative too.
    integrals = [i for i in apply_algebra_lowering(form).integrals() if i.integral_type() != "interior_facet"]
    integrals = [integral.reconstruct(kept(integral.integrand())) for integral in integrals]
    return ufl.Form([each for each in integrals if not isinstance(each.integrand(), classes.Zero)])
