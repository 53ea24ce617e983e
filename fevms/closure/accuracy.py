"""How far a closure's ū and total are from the fine solution's, and what to do about it."""

import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

from fevms.algebra.arrays import Array
from fevms.closure.cells import CondensedCells
from fevms.closure.equation import CoarseEquation

# The estimates hold to a factor of about 2, and an error of 1 % should not pass unnoticed in ū.
POOR_RESOLVED, POOR_TOTAL = 5e-3, 1e-2
_HIGH_CONTRAST = 50
_NEGLIGIBLE_FIELD = 1e-3


class Norms:
    """Relative errors of fine functions. The fields of a mixed space have their own units, so each counts."""

    def __init__(self, cells: CondensedCells) -> None:
        self.mass, self._comm = cells.nesting.mass, cells.nesting.comm
        masks = list(cells.functionals.fine.masks.values())
        self._field, self._count = np.argmax(masks, axis=0), len(masks)
        stiffness = cells.fine_stiffness[:, None]
        self._units = np.sqrt(self._sums(stiffness) / self._sums(np.ones_like(stiffness)))

    def relative(self, error: Array, reference: Array) -> float:
        """The largest relative L² error of a field; at most 1."""
        errors, sizes = (np.sqrt(np.abs(self._sums(x * self.mass.apply(x)))) for x in (error, reference))
        return float((errors / np.maximum(self._floored(sizes), errors)).max()) if errors.any() else 0.0

    def weights(self, reference: Array) -> Array:
        """Factors that give each field of a function the Euclidean norm 1."""
        sizes = self._floored(np.sqrt(self._sums(reference**2)))
        return 1 / np.where(sizes > 0, sizes, 1)[self._field, None]

    @property
    def in_energy(self) -> Array:
        """Factors that make the fields' units alike, and are 1 for a single field."""
        return (self._units / self._units.max())[self._field, None]

    def _floored(self, sizes: Array) -> Array:
        """A field that holds next to none of the energy is measured against the others."""
        return np.maximum(sizes, _NEGLIGIBLE_FIELD * (sizes * self._units).max() / self._units)

    def _sums(self, values: Array) -> Array:
        return self._comm.allreduce(np.bincount(self._field, values[:, 0], self._count))


def truncation(equation: CoarseEquation, norms: Norms, residual: Array, resolved: Array) -> float:
    """The relative L² size of the change that the residual of the total would make to ū."""
    prolong = equation.cells.nesting.transfer.prolong
    return norms.relative(prolong(equation.inverse.solve(equation.tested(residual))), prolong(resolved))


def warn_if_poor(cells: CondensedCells, layers: int, of_resolved: float, of_total: float | None) -> None:
    """Warn of large estimated errors. Without that of the total, ū's is that of a trial source."""
    findings = []
    if of_resolved > POOR_RESOLVED:
        source = ", for a uniform source" if of_total is None else ""
        findings.append(f"ū is about {of_resolved:.1e} from Pu{source}")
    if of_total is not None and of_total > POOR_TOTAL:
        findings.append(f"the total ū + u′ is about {of_total:.1e} from the fine solution")
    if findings:
        warn(
            f"the closure's truncation error is large: {', and '.join(findings)}, relative. "
            f"Give the solver a tolerance to iterate to, or raise layers from {layers}"
            f"{_better_projector(cells)}."
        )


def warn(message: str) -> None:
    """A warning that points at the caller's line."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parents[1]),))


def _better_projector(cells: CondensedCells) -> str:
    name, space = cells.projector_name, cells.nesting.fine
    if name == "weighted" or space.ufl_element().is_mixed:
        return ""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    laplacian = cells.nesting.cell_matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    traces = [np.abs(m.blocks.trace(axis1=1, axis2=2))[m.kinds] for m in (cells.matrix, laplacian)]
    diffusion, comm = traces[0] / traces[1], cells.nesting.comm
    least = comm.allreduce(diffusion.min(initial=np.inf), MPI.MIN)
    if comm.allreduce(diffusion.max(initial=0), MPI.MAX) > _HIGH_CONTRAST * least:
        return ', or use the projector "weighted", which localizes at a high contrast'
    return "" if name == "quasi" else ', or use the projector "quasi"'
