"""The numbers beside an axis or a colour bar, legible in nanometres and in map coordinates."""

import math
from typing import Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

_CHARACTER_PIXELS = 17


def round_numbers(most: int | Literal["auto"]) -> ticker.Locator:
    return ticker.MaxNLocator(most, steps=[1, 2, 5, 10])


def label_width(low: float, high: float) -> int:
    """About how many pixels the longest label takes."""
    return _CHARACTER_PIXELS * max(
        len(labels(low, high)(value)) for value in round_numbers(8).tick_values(low, high)[1:-1]
    )


def label_few_decades(axis: Axis) -> None:
    """A short logarithmic axis holds too few powers of ten, so it gets plain numbers between them."""
    low, high = axis.get_view_interval()
    if 3 * low < high < 100 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 10 * low else (1, 2, 3, 5, 7)))
    elif low < high <= 3 * low:
        axis.set_major_locator(round_numbers(5))
    else:
        return
    axis.set_major_formatter(labels(low, high))
    axis.set_minor_formatter(ticker.NullFormatter())


def labels(low: float, high: float) -> ticker.Formatter:
    """Labels that stand alone, with no common factor written elsewhere."""
    size, span = max(abs(low), abs(high)), high - low
    digits = 3 + max(0, round(math.log10(size / span)))
    return ticker.FuncFormatter(lambda value, _: short(value * (abs(value) > 1e-9 * span), digits, size))


def short(value: float, digits: int, size: float) -> str:
    """The value in the notation that suits numbers of this `size`, so that a scale has only one."""
    value = float(f"{value:.{digits}g}") + 0.0
    if value == 0 or 3e-3 <= size < 10 ** max(5, digits):
        return np.format_float_positional(value, trim="-").replace("-", "−")
    return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "").replace("-", "−")
