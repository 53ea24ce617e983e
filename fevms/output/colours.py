"""Which values a picture's colours span."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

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


class Span(NamedTuple):
    """The range of a field, the magnitude of all but its narrow peaks, and its least positive value."""

    least: float
    greatest: float
    bulk: float = 0.0
    positive: float = 0.0

    @classmethod
    def of(cls, sheet: Sheet, signed: bool, log: bool = False) -> Self:
        """Measure what a scale of this kind needs."""
        positive, values = sheet.least, sheet.triangles[..., 3]
        if log and positive <= 0:
            # Beside a zero, values this small are round-off.
            positive = values.min(initial=np.inf, where=values > max(0, 1e-14 * sheet.greatest))
        return cls(sheet.least, sheet.greatest, _bulk(sheet) if signed else 0.0, positive)

    @classmethod
    def around(cls, spans: Iterable[Self]) -> Self:
        least, greatest, bulk, positive = zip(*spans, strict=True)
        return cls(min(least), max(greatest), max(bulk), min(positive))


def scales_of(
    spans: Mapping[str, Span], signed: Collection[str], sharing: Collection[str], log: Collection[str] = ()
) -> dict[str, Scale]:
    """Return a scale for each field. Those in `sharing` have one for each kind: signed, log or plain."""
    scales = {}
    for name, own in spans.items():
        alike = [
            other for other in sharing if (other in signed, other in log) == (name in signed, name in log)
        ]
        span = Span.around(spans[other] for other in alike) if name in sharing else own
        if name in signed:
            scales[name] = Scale("RdBu_r", -(span.bulk or 1.0), span.bulk or 1.0, own.least, own.greatest)
        elif name not in log:
            scales[name] = plain_scale(span.least, span.greatest)
        elif span.greatest > 0:
            ends = widened(min(span.positive, span.greatest), span.greatest)
            scales[name] = Scale("viridis", *ends, span.least, span.greatest, log=True)
        else:
            raise InputError("A field with no positive value has no logarithmic scale. Leave it out of log.")
    return scales


def plain_scale(least: float, greatest: float) -> Scale:
    return Scale("viridis", *widened(least, greatest), least, greatest)


def full_scale(least: float, greatest: float) -> Scale:
    """Return an unclipped scale that is pale at zero, and diverging if the sign changes."""
    size = max(-least, greatest) or 1.0
    if least >= -1e-6 * size:
        return Scale("Reds", 0.0, size, 0.0, greatest)
    if greatest <= 1e-6 * size:
        return Scale("Blues_r", -size, 0.0, least, 0.0)
    return Scale("RdBu_r", -size, size, least, greatest)


def widened(least: float, greatest: float) -> tuple[float, float]:
    """Return the range itself, or one around it if it is a constant with round-off."""
    size = max(abs(least), abs(greatest))
    if greatest - least > 1e-9 * size:
        return least, greatest
    return least - (size or 2.0) / 2, greatest + (size or 2.0) / 2


def _bulk(sheet: Sheet) -> float:
    """Return the largest magnitude, or a lower one if only a narrow peak exceeds it."""
    peak = max(-sheet.least, sheet.greatest)
    sizes = np.abs(sheet.triangles[..., 3]).mean(axis=1)
    # Where the field all but vanishes it has no say, or a local kernel would be all peak.
    alive = sizes > 0.01 * peak
    weights = areas(sheet.triangles[alive])
    if not weights.sum() > 0:
        return peak
    most = float(np.quantile(sizes[alive], 0.98, weights=weights, method="inverted_cdf"))
    return most if most < 0.6 * peak else peak
