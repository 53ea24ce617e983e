"""Which values a picture's colours span, and the numbers written beside them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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


def scale_of(sheets: Sequence[Sheet], *, signed: bool) -> Scale:
    """One scale for all `sheets`: diverging about zero if `signed`, and then with narrow peaks clipped."""
    least, greatest = min(sheet.least for sheet in sheets), max(sheet.greatest for sheet in sheets)
    if not signed:
        return Scale("viridis", *widened(least, greatest), least, greatest)
    limit = max(_bulk(sheet) for sheet in sheets)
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


def _bulk(sheet: Sheet) -> float:
    """The largest magnitude, or a lower one if only a narrow peak exceeds it."""
    peak = max(-sheet.least, sheet.greatest)
    sizes = np.abs(sheet.triangles[..., 3]).mean(axis=1)
    # Where the field all but vanishes it has no say, or a local kernel would be all peak.
    alive = sizes > 0.01 * peak
    weights = areas(sheet.triangles[alive])
    if not weights.sum() > 0:
        return peak
    bulk = float(np.quantile(sizes[alive], 0.98, weights=weights, method="inverted_cdf"))
    return bulk if bulk < 0.6 * peak else peak


def ticks(low: float, high: float, most: int, *, ends: bool = False) -> dict[float, str]:
    """About `most` round values in the range with their labels; with `ends`, the range's ends as well."""
    from matplotlib.ticker import MaxNLocator

    span = high - low
    found = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    margin = 0.55 * span / most if ends else -1e-6 * span
    values = [value for value in found if low + margin <= value <= high - margin]
    size = max(abs(low), abs(high))
    digits = 3 + max(0, int(np.log10(size / span) + 0.5))
    return {
        value: label(0.0 if abs(value) < 1e-9 * span else value, digits, size)
        for value in ([low, *values, high] if ends else values)
    }


def label(value: float, digits: int, size: float) -> str:
    """The value in the notation that suits numbers of this `size`, so that a scale has only one."""
    value = float(f"{value:.{digits}g}")
    if value == 0 or 3e-3 <= size < 10 ** max(5, digits):
        text = np.format_float_positional(value + 0.0, trim="-")
    else:
        text = np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
    return text.replace("-", "−")
