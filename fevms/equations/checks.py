"""Refuses values by name and place, where a solver could only say that something is wrong somewhere."""

from collections.abc import Iterable, Iterator

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Mask
from fevms.equations.declarations import Sign
from fevms.errors import InputError
from fevms.scales.formula import Formula
from fevms.scales.samples import Samples

_MANY_CELLS = 50_000  # from here on, one point in each cell samples a coefficient well enough


def inside_cells(domain: mesh.Mesh, formulas: Iterable[Formula]) -> Iterator[Samples]:
    """Yield batches of points inside the owned cells, as many as these formulas call for."""
    cells = domain.topology.index_map(domain.topology.dim).size_global
    one_each = cells > _MANY_CELLS or all(formula.uniform for formula in formulas)
    return Samples.of_cells(domain, basix.make_quadrature(domain.basix_cell(), 1 if one_each else 2)[0])


def near_vertices(samples: Samples) -> Samples:
    """Return points just inside each vertex, where a change of sign that other samples miss would show."""
    vertices = basix.geometry(samples.domain.basix_cell())[None]
    return Samples(samples.domain, samples.cells, vertices).toward_middle(1e-6)


def least_eigenvalues(values: Array) -> Array:
    """Return the least eigenvalue of the symmetric part of each sampled matrix. Scalars are their own."""
    if values.ndim == 2:
        return values
    matrices = np.nan_to_num(np.moveaxis(values, (0, 1), (2, 3)), posinf=1e300)
    return np.linalg.eigvalsh(matrices + matrices.swapaxes(2, 3))[..., 0] / 2


def checked(formula: Formula, samples: Samples, sign: Sign | None = None) -> Array:
    """Return a formula's values, or refuse them if they are not finite or lack a sign. Not collective."""
    values = formula.at(samples)
    if not np.isfinite(values).all():
        finite = np.isfinite(values).reshape(-1, *samples.shape).all(axis=0)
        _require(formula, finite, samples, "is not finite", "Change it, or guard it with where(...).")
    if sign == "positive":
        _require_positive(formula, least_eigenvalues(values) > 0, samples)
    elif sign == "non-negative":
        _require(formula, least_eigenvalues(values) >= 0, samples, "is negative", "Make it positive.")
    return values


def check_in_cells(formula: Formula, domain: mesh.Mesh, sign: Sign | None = None) -> None:
    """Refuse a formula that is not finite or lacks its sign in some owned cell. Not collective."""
    for samples in inside_cells(domain, [formula]):
        checked(formula, samples, sign)
        if formula.uniform:
            return
        if sign == "positive":
            corners = near_vertices(samples)
            _require_positive(formula, ~(least_eigenvalues(formula.at(corners)) < 0), corners)


def _require_positive(formula: Formula, holds: Mask, samples: Samples) -> None:
    fault = "is not positive definite" if formula.expression.ufl_shape else "is not positive"
    _require(formula, holds, samples, fault, "Make it so everywhere.")


def _require(formula: Formula, holds: Mask, samples: Samples, fault: str, remedy: str) -> None:
    if not holds.all():
        point = samples.x.reshape(len(samples.x), -1)[:, holds.argmin()]
        place = ", ".join(f"{coordinate:.7g}" for coordinate in point)
        raise InputError(f"this {fault} at ({place}). {remedy}", key=formula.name)
