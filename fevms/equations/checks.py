"""Refuses values by name and place, where a solver could only say that something is wrong somewhere."""

from collections.abc import Iterator, Mapping

import basix
import numpy as np
from dolfinx import mesh

from fevms.algebra.arrays import Array, Mask
from fevms.equations.coefficients import NamedError
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples

_MANY_CELLS = 50_000


def require(name: str, holds: Mask, samples: Samples, fault: str, remedy: str) -> None:
    """Complain of the first sample at which something does not hold. Not collective."""
    if not holds.all():
        point = samples.x.reshape(len(samples.x), -1)[:, holds.argmin()]
        place = ", ".join(f"{coordinate:.7g}" for coordinate in point)
        raise NamedError(f"{name}: {fault} at ({place}). {remedy}")


def require_finite(name: str, values: Array, samples: Samples) -> None:
    """Complain of the first sample with a NaN or an infinity. Not collective."""
    if not np.isfinite(values).all():
        finite = np.isfinite(values).reshape(-1, *samples.shape).all(axis=0)
        require(name, finite, samples, "this is not finite", "Change it, or guard it with where(...).")


def sampled(
    domain: mesh.Mesh, formulas: Mapping[str, Formula], excused: tuple[Expr, ...], unchecked: str = ""
) -> Iterator[tuple[Samples, dict[str, Array]]]:
    """Batches of points inside the cells, with the formulas' values. Not collective.

    The values must be finite, but for one that is `unchecked` and those that use an `excused` terminal.
    """
    cells = domain.topology.index_map(domain.topology.dim).size_global
    one_each = cells > _MANY_CELLS or all(formula.uniform for formula in formulas.values())
    for samples in Samples.of_cells(
        domain, basix.make_quadrature(domain.basix_cell(), 1 if one_each else 2)[0]
    ):
        values = {name: formula.at(samples) for name, formula in formulas.items()}
        for name, formula in formulas.items():
            if name != unchecked and not formula.uses(*excused):
                require_finite(formula.name, values[name], samples)
        yield samples, values
