"""Which values a picture's colours span."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fevms.errors import InputError
from fevms.output.gathering import Sheet
from fevms.output.simplices import areas


@dataclass(frozen=True)
class Scale:
    """The colours run from `low` to `high`, the values from `least` to `greatest`."""

    colour_map: str
    low: float
    high: float
    least: float
    greatest: float
    log: bool = False


def scale_of(sheets: Sequence[Sheet], *, signed: bool = False, log: bool = False) -> Scale:
    """One scale for all `sheets`: diverging about zero if `signed`, and then with narrow peaks clipped."""
    least, greatest = min(sheet.least for sheet in sheets), max(sheet.greatest for sheet in sheets)
    if signed:
        return signed_scale(max(map(bulk, sheets)), least, greatest)
    if not log:
        return plain_scale(least, greatest)
    if greatest <= 0:
        raise InputError("A field with no positive value has no logarithmic scale. Leave it out of log.")
    values = np.concatenate([sheet.triangles[..., 3].ravel() for sheet in sheets])
    # Beside a zero, values this small are round-off.
    low = least if least > 0 else values.min(initial=greatest, where=values > 1e-14 * greatest)
    return Scale("viridis", *widened(low, greatest), least, greatest, log=True)


def plain_scale(least: float, greatest: float) -> Scale:
    return Scale("viridis", *widened(least, greatest), least, greatest)


def signed_scale(limit: float, least: float, greatest: float) -> Scale:
    return Scale("RdBu_r", -(limit or 1.0), limit or 1.0, least, greatest)


def full_scale(least: float, greatest: float) -> Scale:
    """An unclipped scale that is pale at zero, and diverging if the sign changes."""
    size = max(-least, greatest) or 1.0
    if least >= -1e-6 * size:
        return Scale("Reds", 0.0, size, 0.0, greatest)
    if greatest <= 1e-6 * size:
        return Scale("Blues_r", -size, 0.0, least, 0.0)
    return Scale("RdBu_r", -size, size, least, greatest)


def widened(least: float, greatest: float) -> tuple[float, float]:
    """The range itself, or one around it if it is a constant with round-off."""
    size = max(abs(least), abs(greatest))
    if greatest - least > 1e-9 * size:
        return least, greatest
    return least - (size or 2.0) / 2, greatest + (size or 2.0) / 2


def bulk(sheet: Sheet) -> float:
    """The largest magnitude, or a lower one if only a narrow peak exceeds it."""
    peak = max(-sheet.least, sheet.greatest)
    sizes = np.abs(sheet.triangles[..., 3]).mean(axis=1)
    # Where the field all but vanishes it has no say, or a local kernel would be all peak.
    alive = sizes > 0.01 * peak
    weights = areas(sheet.triangles[alive])
    if not weights.sum() > 0:
        return peak
    most = float(np.quantile(sizes[alive], 0.98, weights=weights, method="inverted_cdf"))
    return most if most < 0.6 * peak else peak
