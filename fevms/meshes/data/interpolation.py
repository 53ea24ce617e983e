"""Smooth interpolation of an array on an even grid, which is read piece by piece if it is mapped from a file.

`places` has a row for each point and a column for each axis of the array, and runs from 0 to 1 over the grid.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fevms.meshes.contents import Integers, Reals

# This many values, or 128 MiB, are held at once.
_BLOCK = 2**24
# A value's pull on a cubic spline falls by 2 − √3 per node, and so to round-off over this many.
_SPLINE_REACH = 28
# Coordinates that differ by less than this share of the period differ by round-off.
_SAME_PLACE = 1e-13
# The kernel's width in nodes of a grid twice as fine, by dimension. Each node gains about one digit.
_KERNEL_WIDTH = {1: 16, 2: 16, 3: 10}
_KERNEL_STEEPNESS = 2.3


def spline(grid: np.ndarray, places: Reals, degree: int) -> Reals:
    """Return the values of the not-a-knot spline through nodes that run from end to end."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    grid = np.broadcast_to(grid, np.maximum(grid.shape, 2))
    indices = np.clip(places, 0, 1) * np.subtract(grid.shape, 1)
    reach = _SPLINE_REACH if degree > 1 else 1
    first = np.maximum(indices.min(axis=0).astype(int) - reach, 0)
    last = indices.max(axis=0).astype(int) + reach + 1
    coefficients = grid[tuple(map(slice, first, last + 1))].astype(np.float64)
    knots, degrees = [], [min(degree, count - 1) for count in coefficients.shape]
    for axis, count in enumerate(coefficients.shape):
        along = make_interp_spline(
            np.arange(count), coefficients, degrees[axis], axis=axis, check_finite=False
        )
        coefficients = np.moveaxis(along.c, 0, axis)
        knots.append(along.t)
    return NdBSpline(tuple(knots), coefficients, tuple(degrees))(indices - first)


def fourier(grid: np.ndarray, places: Reals) -> Reals:
    """Return the values of the trigonometric interpolant, where value i of n lies at i/n of the period."""
    # The array is read in the order in which it is stored.
    order = np.argsort(-np.abs(grid.strides), kind="stable")
    grid, places = grid.transpose(order), places[:, order]
    lines, indices = zip(*map(_distinct, places.T), strict=True)
    lattice = math.prod(map(len, lines)) <= 2**grid.ndim * len(places)
    if lattice and all(len(line) * count <= _BLOCK for line, count in zip(lines, grid.shape, strict=True)):
        return _on_lattice(grid, lines)[indices]
    return _scattered(grid, places % 1)


def _distinct(coordinates: Reals) -> tuple[Reals, Integers]:
    """Return the coordinates that differ by more than round-off, and the index of each among them."""
    distinct, indices = np.unique(coordinates, return_inverse=True)
    new = np.diff(distinct, prepend=-np.inf) > _SAME_PLACE
    return distinct[new], (np.cumsum(new) - 1)[indices]


def _slabs(grid: np.ndarray) -> Iterator[tuple[slice, Reals]]:
    thickness = max(1, _BLOCK // 4 // grid[0].size)
    for start in range(0, len(grid), thickness):
        rows = slice(start, start + thickness)
        yield rows, np.ascontiguousarray(grid[rows], dtype=np.float64)


def _on_lattice(grid: np.ndarray, lines: tuple[Reals, ...]) -> Reals:
    """Evaluate on the product of `lines`, as the nodes of a box are, with one matrix for each axis."""
    matrices = []
    for line, count in zip(lines, grid.shape, strict=True):
        distance = (line[:, None] - np.arange(count) / count + 0.5) % 1 - 0.5
        dirichlet_kernel = np.sinc(count * distance) / np.sinc(distance)
        matrices.append(dirichlet_kernel if count % 2 else dirichlet_kernel * np.cos(np.pi * distance))
    total = np.zeros([len(line) for line in lines])
    for rows, slab in _slabs(grid):
        for matrix in matrices[1:]:
            slab = np.tensordot(slab, matrix, (1, 1))
        total += np.tensordot(matrices[0][:, rows], slab, 1)
    return total


def _scattered(grid: np.ndarray, places: Reals) -> Reals:
    """Evaluate by a nonuniform FFT: deconvolve onto a grid twice as fine, and convolve at each point."""
    width = _KERNEL_WIDTH[grid.ndim]
    positions = 2 * places * grid.shape
    starts = np.ceil(positions - width / 2).astype(np.int64)
    thickness = max(width, _BLOCK // math.prod(2 * count for count in grid.shape[1:]))
    layers = (starts[:, 0] - starts[:, 0].min()) // thickness
    values = np.empty(len(places))
    for layer in np.unique(layers):
        points = np.flatnonzero(layers == layer)
        points = points[np.lexsort(starts[points].T[::-1])]
        first, last = starts[points].min(axis=0), starts[points].max(axis=0) + width
        fine = _deconvolved(grid, [np.arange(*ends) for ends in zip(first, last, strict=True)], width)
        windows = sliding_window_view(fine, (width,) * grid.ndim)
        # These batches fit in the processor's cache.
        for batch in np.array_split(points, 1 + len(points) * width**grid.ndim // 2**18):
            weights = kernel((starts[batch] - positions[batch])[..., None] + np.arange(width), width)
            near = windows[tuple((starts[batch] - first).T)]
            for axis in range(grid.ndim):
                near = weights[:, axis, None] @ near.reshape(len(batch), width, -1)
            values[batch] = near.ravel()
    return values


def kernel(distance: Reals, width: int) -> Reals:
    """Return the "exponential of a semicircle", whose Fourier transform falls off almost fastest."""
    return np.exp(_KERNEL_STEEPNESS * width * (np.sqrt(np.maximum(1 - (2 * distance / width) ** 2, 0)) - 1))


def kernel_transform(waves: Reals, width: int) -> Reals:
    """Return the kernel's Fourier transform, for wavenumbers in radians per node."""
    distance, weights = (width / 2 * part for part in np.polynomial.legendre.leggauss(4 * width))
    return np.cos(np.outer(waves, distance)) @ (weights * kernel(distance, width))


def _deconvolved(grid: np.ndarray, nodes: list[Integers], width: int) -> Reals:
    """Return the kernel's coefficients at the given nodes of each axis of the finer grid."""
    if grid.size * 2**grid.ndim <= _BLOCK or grid.ndim == 1:
        fine = _doubled(grid.astype(np.float64), 0, width).take(nodes[0], axis=0, mode="wrap")
    else:
        # The response to one value gives the rows of the matrix that this layer needs.
        response = _doubled(np.eye(1, len(grid))[0], 0, width)
        matrix = response.take(nodes[0][:, None] - 2 * np.arange(len(grid)), mode="wrap")
        fine = np.zeros((len(matrix), *grid.shape[1:]))
        for rows, slab in _slabs(grid):
            fine += np.tensordot(matrix[:, rows], slab, 1)
    for axis in range(1, grid.ndim):
        fine = _doubled(fine, axis, width).take(nodes[axis], axis=axis, mode="wrap")
    return fine


def _doubled(values: Reals, axis: int, width: int) -> Reals:
    """Divide each mode along an axis by the kernel's transform, and return twice as many values."""
    from scipy import fft

    count = values.shape[axis]
    factors = 2 / kernel_transform(np.pi * np.arange(count // 2 + 1) / count, width)
    if count % 2 == 0:
        factors[-1] /= 2  # The highest mode is a cosine, shared between two wavenumbers.
    modes = fft.rfft(values, axis=axis)
    modes *= factors.reshape(-1, *[1] * (values.ndim - 1 - axis))
    return fft.irfft(modes, 2 * count, axis=axis)
