"""What the demos share: the command line, the printed numbers, and where the pictures go."""

import argparse
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

from fevms import output


class Report:
    """Prints and saves on rank 0. With `serial`, as in the 1D demos, the other ranks leave at once.

    `options` maps further flags to their settings for argparse; their values are in `arguments`.
    """

    def __init__(self, topic, description, *, serial=False, options=None):
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        parser.add_argument(
            "--out", type=Path, default=Path("results", topic), metavar="DIR", help="default: %(default)s"
        )
        for flag, settings in (options or {}).items():
            parser.add_argument(flag, **settings)
        self.arguments = parser.parse_args()
        self.folder = self.arguments.out
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot make the folder {self.folder}: {error.strerror}")
        self.root = MPI.COMM_WORLD.rank == 0
        if serial and not self.root:
            sys.exit()
        self.say(f"{description.splitlines()[0]} Pictures go to {self.folder}")

    def say(self, text):
        if self.root:
            print(text, flush=True)

    def value(self, name, number):
        """One line, `name = number`."""
        self.say(f"  {name:<64} = {number:.4e}")

    def error(self, name, computed, exact):
        """The largest difference between two arrays."""
        self.value(name, np.abs(computed - exact).max())

    @contextmanager
    def figure(self, name, rows=1, columns=1):
        """A flat array of Matplotlib axes, saved at the end of the block."""
        figure = Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
        # Legends are fitted before the layout runs, so start near its result.
        figure.subplotpars.update(left=0.03, right=1, bottom=0.08, top=0.96, wspace=0.1)
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        if self.root:
            figure.savefig(self.folder / f"{name}.png", dpi=130)

    def lines(self, name, panels, *, columns=2, **options):
        """A panel of `plot_lines` for each title. A pair (x, y) may have a row of points for each cell."""
        with self.figure(name, -(-len(panels) // columns), columns) as axes:
            for ax, (title, curves) in zip(axes, panels.items(), strict=True):
                curves = {label: _broken(curve) for label, curve in curves.items()}
                output.plot_lines(curves, title=title, ax=ax, **options)

    def fields(self, name, fields, **options):
        self._render(name, output.plot_fields, fields, as_figure=True, **options)

    def surfaces(self, name, x, kernels, **options):
        self._render(name, output.plot_surface, x, x, kernels, **options)

    def _render(self, name, plot, *arguments, **options):
        try:
            plot(*arguments, path=self.folder / f"{name}.png", **options)
        except output.RenderError as error:
            self.say(f"{name}.png is left out. {error}")


def cell_points(vertices, count=60):
    """A row of points for each interval, just inside it, so that each sees its own side of a jump."""
    return np.linspace(vertices[:-1] + 1e-12, vertices[1:] - 1e-12, count, axis=1)


def grid_points(count):
    """The centres of count × count squares that tile the unit square, of shape (count², 2)."""
    line = (np.arange(count) + 0.5) / count
    return np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)


def integral(integrand, domain):
    """Over the whole mesh, on every rank."""
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(domain))))


def distance(scales, u, reference):
    """‖u − reference‖/‖reference‖ in L², for Functions in the fine or a continuous coarse space."""
    u, reference = scales.to_fine([u, reference])
    difference = fem.Function(scales.fine)
    difference.x.array[:] = u.x.array - reference.x.array
    error, size = (integral(ufl.inner(w, w), scales.fine.mesh) for w in (difference, reference))
    return np.sqrt(error / size)


def _broken(curve):
    """A NaN after each row keeps the line from joining the cells."""
    if not isinstance(curve, tuple) or np.ndim(curve[0]) == 1:
        return curve
    return tuple(np.pad(part, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for part in curve)
