"""The energy spectrum of a finite element function in a periodic box.

Its Fourier coefficients are integrals over the cells, so nothing aliases. A nonuniform FFT sums them: each
cell is spread onto a window of an even grid, that grid is transformed, and the kernel is divided out. A rank
holds only the part of the grid around its own cells, and one slab of the modes at a time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fevms.algebra.arrays import Array, Indices, chunks, classify, members
from fevms.errors import InputError
from fevms.meshes import periods
from fevms.meshes.data.interpolation import kernel, kernel_transform
from fevms.scales.elements import parts
from fevms.scales.samples import BasixElement, Samples
from fevms.turbulence.inputs import lagrange_field

# By dimension: the default wavenumbers, in multiples of the highest that the nodes tell apart, and the
# kernel's width in nodes of the grid. Each node gains about one digit, and in 3D both cost their cube.
_REACH, _KERNEL_WIDTH = {1: 4, 2: 2, 3: 1}, {1: 14, 2: 12, 3: 9}
_FARTHEST = 16  # times the default; a cell's integrals cost about that factor to the power 2d
_ENTRIES_AT_ONCE = 2**21
_SAME_PLACE = 1e-9  # of the grid's spacing, or of the unit of the wavenumbers


@dataclass(frozen=True)
class Spectrum:
    """The energy per volume of the box, by wavenumber. `energy.sum() + beyond` is the mean of ½|u|².

    Attributes:
        energy: Entry k is the energy in the wavenumbers that round to k, in units of `unit`.
        beyond: The energy in all higher wavenumbers, where the kinks of a finite element function put some.
        unit: 2π over the longest period.
    """

    energy: Array
    beyond: float
    unit: float


def spectrum(u: fem.Function, highest: int | None = None) -> Spectrum:
    """Return the energy spectrum of a field on a mesh that is periodic along every axis. Collective.

    Args:
        u: A scalar or vector Lagrange Function, on any cells. It counts as zero in holes of the mesh.
        highest: The last wavenumber. By default it is the highest that the nodes tell apart in 3D, twice that
            in 2D and four times that in 1D. It can be raised to 16 times the default.

    Examples:
        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> from dolfinx import fem
        >>> from fevms.meshes import box_domain
        >>> from fevms.turbulence import spectrum
        >>> ring = box_domain("interval", [np.linspace(0, 1, 17)], MPI.COMM_SELF, periodic=True)
        >>> u = fem.Function(fem.functionspace(ring.mesh, ("P", 5)))
        >>> u.interpolate(lambda x: 1 + np.sin(4 * np.pi * x[0]))
        >>> spectrum(u).energy[:4].round(6).tolist()
        [0.5, 0.0, 0.25, 0.0]
    """
    u = lagrange_field(u)
    if not (highest is None or (isinstance(highest, Integral) and highest >= 0)):
        raise InputError(f"give a whole number from 0 up, not {highest!r}", key="highest")
    grid = _Grid(u.function_space.mesh, parts(u.ufl_element())[0].element, highest)
    values, whole_energy = grid.spread(u)
    energy = np.zeros(grid.highest + 2)
    for wavenumbers, energies in grid.modes(values):
        shells = np.minimum(wavenumbers + 0.5 + _SAME_PLACE, grid.highest + 1).astype(int)
        energy += np.bincount(shells.ravel(), energies.ravel(), len(energy))
    return Spectrum(energy[:-1], max(0.0, float(whole_energy - energy[:-1].sum())), 2 * np.pi / grid.longest)


def box_periods(mesh: Mesh) -> Array:
    """Return the periods of a mesh, and refuse one that is not periodic along every axis."""
    translations = periods(mesh)
    if len(translations) < mesh.geometry.dim:
        raise InputError(
            f"a spectrum needs a mesh that is periodic along every axis, and this {mesh.geometry.dim}D one "
            f"has {len(translations)} periods."
        )
    return translations


class _Grid:
    """An even grid along the periods, twice as fine as the wavenumbers need, and each cell's window of it."""

    def __init__(self, mesh: Mesh, element: BasixElement, highest: int | None) -> None:
        self._mesh, self._element, translations = mesh, element, box_periods(mesh)
        self._inverse, lengths = np.linalg.inv(translations), np.linalg.norm(translations, axis=1)
        dim, comm, self.longest = len(lengths), mesh.comm, float(lengths.max())
        owned = mesh.topology.index_map(dim).size_local
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dim] @ self._inverse
        widths = np.ptp(nodes, axis=1)
        # For a box with graded axes too, these are its numbers of cells along each.
        sizes = widths.prod(axis=1)
        cells = np.maximum(np.rint(comm.allreduce(sizes @ (1 / widths)) / comm.allreduce(sizes.sum())), 1)
        degree, self._width = element.embedded_superdegree, _KERNEL_WIDTH[dim]
        finest = (cells * max(degree, 1) * self.longest / lengths).max()
        default = math.ceil(_REACH[dim] * finest / 2 - _SAME_PLACE)
        self.highest = default if highest is None else int(highest)
        if self.highest > _FARTHEST * default:
            raise InputError(
                f"give at most {_FARTHEST * default}, since the nodes tell apart only the wavenumbers up to "
                f"{finest / 2:.0f}. The spectrum's `beyond` has the energy of all the rest.",
                key="highest",
            )
        self._limits = ((self.highest + 0.5) * lengths / self.longest).astype(int)
        # With whole nodes to a cell, the cells of an even mesh all look alike to the grid.
        self._counts = (cells * np.ceil(np.maximum(4 * self._limits, 1) / cells)).astype(int)
        self._starts = np.ceil(nodes.min(axis=1) * self._counts - self._width / 2 + _SAME_PLACE).astype(int)
        self._shapes = np.round((nodes * self._counts - self._starts[:, None]) / _SAME_PLACE)
        widest = np.max(comm.allgather(widths.max(axis=0, initial=0)), axis=0)
        self._window = np.ceil(widest * self._counts + self._width - _SAME_PLACE).astype(int) + 1
        # Polynomials of this degree hold a wave that turns by twice `phase` across a cell, to nine digits.
        phase = np.pi * (widest * self._limits).max()
        if mesh.ufl_cell().is_simplex:
            phase *= np.sqrt(dim)
        of_wave = math.ceil(phase + 7 * phase ** (1 / 3)) + 2
        of_volume = dim * (mesh.geometry.cmaps[0].degree - 1)
        self._rule = basix.make_quadrature(mesh.basix_cell(), degree + max(degree, of_wave) + of_volume)
        self._lines = [np.unique(self._window_nodes(axis, slice(None))) for axis in range(dim)]

    def spread(self, u: fem.Function) -> tuple[Array, float]:
        """Return u on this rank's lines of the grid, with the components last, and its energy per volume."""
        count, dofs = u.function_space.dofmap.bs, u.function_space.dofmap.list[: len(self._starts)]
        coefficients, shape = u.x.array.reshape(-1, count)[dofs], [len(line) for line in self._lines]
        values, energy = np.zeros((count, math.prod(shape))), 0.0
        for cells, windows, energies in self._cell_windows(coefficients):
            slots = np.zeros((len(cells), 1), int)
            for axis, line in enumerate(self._lines):
                along = np.searchsorted(line, self._window_nodes(axis, cells))
                slots = (slots[:, :, None] * len(line) + along[:, None]).reshape(len(cells), -1)
            for component in range(count):
                np.add.at(values[component], slots.ravel(), windows[:, component].ravel())
            energy += energies
        return values.T.reshape(*shape, count), self._mesh.comm.allreduce(energy)

    def modes(self, values: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the wavenumbers and the energies of all modes, one slab at a time."""
        numbers = [np.arange(-limit if axis else 0, limit + 1) for axis, limit in enumerate(self._limits)]
        values = self._transformed(values, 0, numbers[0])
        for slab in chunks(len(numbers[0]), math.prod(self._counts[1:]), _ENTRIES_AT_ONCE // 8):
            found = values[slab]
            for axis in range(1, len(numbers)):
                found = self._transformed(found, axis, numbers[axis])
            found = np.ascontiguousarray(found)
            self._mesh.comm.Allreduce(MPI.IN_PLACE, found)
            modes = np.stack(np.meshgrid(numbers[0][slab], *numbers[1:], indexing="ij"), axis=-1)
            # A mode with a positive first number also stands for its conjugate.
            energies = (np.abs(found) ** 2).sum(axis=-1) * np.where(modes[..., 0] > 0, 1, 0.5)
            yield self.longest * np.linalg.norm(modes @ self._inverse.T, axis=-1), energies

    def _cell_windows(self, coefficients: Array) -> Iterator[tuple[Indices, Array, float]]:
        """Yield some cells, their windows of shape (cells, components, nodes), and their energy."""
        _, functions, count = coefficients.shape
        kinds, entries = classify(self._shapes)[0], count * math.prod(self._window)
        # Cells of one shape share the windows of their basis functions, if that is less work.
        shared = np.bincount(kinds)[kinds] * count > functions
        for group in members(np.unique(kinds[shared], return_inverse=True)[1]):
            alike = np.flatnonzero(shared)[group]
            (windows,), (mass,) = self._integrated(alike[:1], np.eye(functions)[None])
            for part in chunks(len(alike), entries, _ENTRIES_AT_ONCE):
                own = coefficients[alike[part]].swapaxes(1, 2).reshape(-1, functions)
                energy = np.vdot(own @ mass, own) / 2
                yield alike[part], (own @ windows).reshape(-1, count, windows.shape[1]), float(energy)
        others, per_cell = np.flatnonzero(~shared), len(self._rule[1]) * entries // self._window[0]
        for part in chunks(len(others), per_cell, _ENTRIES_AT_ONCE):
            windows, products = self._integrated(others[part], coefficients[others[part]])
            yield others[part], windows, float(np.einsum("cii->", products)) / 2

    def _integrated(self, cells: Indices, coefficients: Array) -> tuple[Array, Array]:
        """Return the integrals of some functions in each cell: times each node's kernel, and each other."""
        count, (points, weights) = coefficients.shape[2], self._rule
        windows = np.zeros((len(cells), count * self._window[0], math.prod(self._window[1:])))
        products = np.zeros((len(cells), count, count))
        for part in chunks(len(weights), len(cells) * sum(windows.shape[1:]), _ENTRIES_AT_ONCE):
            samples = Samples(self._mesh, cells, points[None, part])
            values = self._element.tabulate(0, points[part])[0, ..., 0] @ coefficients
            shares = weights[part] * np.abs(np.linalg.det(samples.jacobians) * np.linalg.det(self._inverse))
            weighted = values * shares[..., None]
            products += weighted.swapaxes(1, 2) @ values
            places = np.moveaxis(samples.x, 0, 2) @ self._inverse * self._counts - self._starts[cells, None]
            first, *others = (
                kernel(places[..., axis, None] - np.arange(size), self._width)
                for axis, size in enumerate(self._window)
            )
            across: Array = np.ones((*samples.shape, 1))
            for along in others:
                across = _outer(across, along)
            windows += _outer(weighted, first).swapaxes(1, 2) @ across
        return windows.reshape(len(cells), count, -1), products

    def _window_nodes(self, axis: int, cells: Indices | slice) -> Indices:
        return (self._starts[cells, axis, None] + np.arange(self._window[axis])) % self._counts[axis]

    def _transformed(self, values: np.ndarray, axis: int, numbers: Indices) -> np.ndarray:
        """Return these modes along an axis, from the values on this rank's lines, without the kernel's."""
        values, count = np.moveaxis(values, axis, -1), self._counts[axis]
        padded = np.zeros((*values.shape[:-1], count), values.dtype)
        padded[..., self._lines[axis]] = values
        modes = (np.fft.fft if axis else np.fft.rfft)(padded)[..., numbers]
        return np.moveaxis(modes / kernel_transform(2 * np.pi * numbers / count, self._width), -1, axis)


def _outer(first: Array, second: Array) -> Array:
    return (first[..., None] * second[..., None, :]).reshape(*first.shape[:-1], -1)
