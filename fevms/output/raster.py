"""Loose triangles as a grid of values, which Matplotlib colours exactly and at a cost set by the pixels."""

import numpy as np

# Odd offsets keep the samples off the edges of regular meshes, where round-off could give them to nobody.
_SAMPLE = np.array([0.50137, 0.49771])


def rasterize(triangles: np.ndarray, box: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return the values at the centres of `pixels` = (columns, rows) over `box`, or NaN in no triangle.

    `triangles` has shape (triangles, 3, 4), with x, y, z and the value. Row 0 is the lowest.
    """
    corners = triangles[..., [0, 1, 3]]
    corners[..., :2] = (corners[..., :2] - box[0, :2]) * (pixels / (box[1] - box[0])[:2]) - _SAMPLE
    upward = np.argsort(corners[..., 1], axis=1)[..., None]
    bottom, middle, top = np.take_along_axis(corners, upward, axis=1).swapaxes(0, 1)

    # Each row of pixels crosses a triangle's long side and one of the other two.
    which, row = _whole_numbers(bottom[:, 1], top[:, 1], pixels[1])
    bottom, middle, top = bottom[which], middle[which], top[which]
    lower = (row < middle[:, 1])[:, None]
    long = _between(bottom, top, 1, row)
    short = _between(np.where(lower, bottom, middle), np.where(lower, middle, top), 1, row)

    left, right = np.sort([long[:, 0], short[:, 0]], axis=0)
    which, column = _whole_numbers(left, right, pixels[0])
    image = np.full(pixels[::-1], np.nan)
    image[row[which], column] = _between(long[which], short[which], 0, column)[:, 2]
    return image


def _whole_numbers(starts: np.ndarray, ends: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole numbers of [0, limit) in each interval [start, end), after their intervals."""
    first, last = np.clip(np.ceil([starts, ends]), 0, limit).astype(int)
    counts = last - first
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (last - np.cumsum(counts))[which]


def _between(start: np.ndarray, end: np.ndarray, axis: int, level: np.ndarray) -> np.ndarray:
    """Return the point of each segment at which coordinate `axis` has that level."""
    return start + ((level - start[:, axis]) / (end - start)[:, axis])[:, None] * (end - start)
