"""The multipliers of a patch. Cut off at its rim, their functionals may be zero or dependent."""

from contextlib import suppress

import numpy as np

from fevms.algebra.arrays import Array

# Both apply to BA⁻¹Bᵀ, in which round-off in B is squared.
_ZERO_FUNCTIONAL = 1e-14
_DEPENDENT_FUNCTIONAL = 1e-11
_TINY = np.finfo(float).tiny ** 0.5


def pseudo_inverses(schur: Array, strengths: Array) -> tuple[Array, float]:
    """Invert matrices −BA⁻¹Bᵀ, of shape (patches, m, m), on their independent functionals.

    Returns:
        The inverses, and about the largest of their condition numbers.
    """
    diagonal = np.abs(schur.diagonal(axis1=1, axis2=2))
    # This is the diagonal itself if A is definite. The functionals of a pressure can have none.
    sizes = (schur * schur.swapaxes(1, 2)) / np.maximum(np.maximum(diagonal, strengths), _TINY)[:, None]
    sizes = np.maximum(diagonal, np.abs(sizes).max(axis=2, initial=0))
    kept = sizes > _ZERO_FUNCTIONAL * strengths
    scale = kept / np.sqrt(np.where(kept, sizes, 1))
    scale = scale[:, None] * scale[:, :, None]
    scaled = schur * scale + np.eye(schur.shape[1]) * ~kept[:, None]
    inverses = np.full(schur.shape, np.inf)
    with suppress(np.linalg.LinAlgError):
        inverses = np.linalg.inv(scaled)
    doubtful = ~(np.abs(inverses).max(axis=(1, 2), initial=0) < 1e-3 / _DEPENDENT_FUNCTIONAL)
    if doubtful.any():
        inverses[doubtful] = np.linalg.pinv(scaled[doubtful], _DEPENDENT_FUNCTIONAL)
    return inverses * scale, float(np.abs(inverses).max(initial=0))
