"""Builds the vectorized kernel of a form, keeps it in the compile cache, and calls it."""

from __future__ import annotations

import ctypes
import functools
import os
import shlex
import subprocess
import sysconfig
from pathlib import Path

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms import backend, report
from fevms.algebra import cache, kernels
from fevms.algebra.arrays import Array, Indices
from fevms.algebra.identical import Pattern, affine_pattern
from fevms.algebra.layout import cell_slots
from fevms.algebra.vectorized.bases import Unsupported
from fevms.algebra.vectorized.source import kernel_source
from fevms.parallel import anywhere, in_turn

# Cells times the unknowns of one cell. Below this, FFCx takes little longer than the call itself.
LEAST_ENTRIES = 20_000


class _Source(ctypes.Structure):
    _fields_ = (("values", ctypes.c_void_p), ("slots", ctypes.c_void_p), ("width", ctypes.c_int64))


class Kernel:
    """The integrals of a form over all cells. It follows later changes to the Functions and Constants.

    Attributes:
        rest: The form's other integrals, such as those over facets; None if there are none.
    """

    def __init__(self, form: ufl.Form, rest: ufl.Form | None, library: Path) -> None:
        self.rest, self._mesh = rest, backend.mesh_of(form.ufl_domains()[0])
        self._function = ctypes.CDLL(str(library)).kernel
        self._functions, self._constants = form.coefficients(), form.constants()
        self._slots = [_geometry_slots(self._mesh), *(_slots(f.function_space) for f in self._functions)]
        self._test = _slots(form.arguments()[0].ufl_function_space()) if form.arguments() else None
        topology = self._mesh.topology
        self._cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)

    def integrals(self) -> Array:
        """Return the value of a functional on each owned cell."""
        values = np.zeros(len(self._cells))
        self._call(self._cells, _source(values, self._cells[:, None]))
        return values

    def add_vector(self, local: Array) -> None:
        """Add a linear form to an array of the owned and the ghost entries."""
        assert self._test is not None
        self._call(self._cells, _source(local, self._test))

    def add_matrices(self, cells: Indices, blocks: Array) -> None:
        """Add the matrices of some cells, in the reference cell's basis, to their blocks."""
        assert self._test is not None and blocks.shape == (len(cells), *[self._test.shape[1]] * 2)
        self._call(np.ascontiguousarray(cells, np.int32), _source(blocks, self._test))

    def _call(self, cells: Indices, target: _Source) -> None:
        arrays = [self._mesh.geometry.x, *(function.x.array for function in self._functions)]
        sources = (_Source * len(arrays))(*map(_source, arrays, self._slots))
        constants = np.concatenate([[], *(np.ravel(constant.value) for constant in self._constants)])
        count = ctypes.c_int64(len(cells))
        if self._function(count, cells.ctypes, sources, constants.ctypes, ctypes.byref(target)):
            raise MemoryError("no memory is left to evaluate a form")


def kernel_for(form: ufl.Form) -> Kernel | None:
    """Return the kernel of a form on the mesh as it is now; None if FFCx is to take all of it. Collective."""
    if not backend.kept(form, "suits lanes", lambda: _suits(form)):
        return None
    affine = affine_pattern(backend.kept(form, "mesh", lambda: backend.mesh_of(form.ufl_domains()[0])))
    return backend.kept(form, f"kernel {affine}", lambda: _built(form, affine))


def _is_over_all_cells(integral: ufl.Integral) -> bool:
    return integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"


def _suits(form: ufl.Form) -> bool:
    """Return whether a form is large enough to gain, and has all its data on one mesh in plain arrays."""
    if not any(map(_is_over_all_cells, form.integrals())) or len(ufl.domain.extract_domains(form)) != 1:
        return False
    domain, functions, arguments = (
        backend.mesh_of(form.ufl_domains()[0]),
        form.coefficients(),
        form.arguments(),
    )
    spaces = [each.ufl_function_space() for each in (*functions, *arguments)]
    if not (
        all(isinstance(each, fem.Function) and each.dtype == np.float64 for each in functions)
        and all(isinstance(each, fem.Constant) and each.dtype == np.float64 for each in form.constants())
        and all(isinstance(space, fem.FunctionSpace) for space in spaces)
        and domain.geometry.x.dtype == np.float64
        and domain.geometry.dim == domain.topology.dim
        and domain.basix_cell() not in (basix.CellType.prism, basix.CellType.pyramid)
        and (len(arguments) < 2 or spaces[len(functions) :] == spaces[-1:] * 2)
    ):
        return False
    gathered = spaces[: len(functions)] if len(arguments) == 2 else spaces  # a caller orients matrices
    widest = max((space.element.space_dimension for space in spaces), default=1)
    large = domain.topology.index_map(domain.topology.dim).size_global * widest >= LEAST_ENTRIES
    return large and not any(space.element.needs_dof_transformations for space in gathered)


def _built(whole: ufl.Form, affine: Pattern | None) -> Kernel | None:
    integrals = [each for each in whole.integrals() if not isinstance(each.integrand(), ufl.classes.Zero)]
    form = ufl.Form([each for each in integrals if _is_over_all_cells(each)])
    rest = ufl.Form([each for each in integrals if not _is_over_all_cells(each)])
    if form.empty() or any(
        part.arguments() != whole.arguments() for part in (form, rest) if not part.empty()
    ):
        return None
    comm = backend.mesh_of(form.ufl_domains()[0]).comm
    with report.timed("compile"):
        library = in_turn(comm, lambda: _library(form, affine))
    if anywhere(comm, library is None):
        return None
    assert library is not None
    report.count("vectorized forms")
    return Kernel(form, None if rest.empty() else rest, library)


def _library(form: ufl.Form, affine: Pattern | None) -> Path | None:
    """Return the compiled kernel, or None if there can be none. FFCx explains what is wrong with a form."""
    flags = ["-O2", "-g0", "-shared", "-fPIC", "-fno-math-errno", "-fno-strict-aliasing"]
    flags += kernels.vector_flags(widest=True)

    def build(folder: Path) -> None:
        (folder / "kernel.c").write_text(kernel_source(form, affine))
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        command = [*compiler, *flags, "kernel.c", "-o", "kernel.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    try:
        library = cache.entry((form.signature(), affine, flags, _generator()), build) / "kernel.so"
        ctypes.CDLL(str(library))
    except Unsupported as reason:
        report.logger.info("FFCx evaluates a form with %s", reason)
    except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
        report.fallback(f"a vectorized kernel was given up for FFCx's: {error!r:.200}")
    else:
        return library
    return None


@functools.cache
def _generator() -> list[str]:
    """Return all that a kernel's text depends on besides its form."""
    files = ("bases.py", "graph.py", "source.py", "lanes.h")
    return [
        ufl.__version__,
        basix.__version__,
        *(Path(__file__).with_name(n).read_text("utf-8") for n in files),
    ]


def _source(values: Array, slots: Indices) -> _Source:
    assert values.flags.c_contiguous and values.dtype == np.float64
    return _Source(values.ctypes.data, slots.ctypes.data, slots.shape[1])


def _slots(space: fem.FunctionSpace) -> Indices:
    return backend.kept(space, "slots", lambda: np.ascontiguousarray(cell_slots(space), np.int32))


def _geometry_slots(domain: mesh.Mesh) -> Indices:
    """Return the positions of each cell's coordinates in the geometry's array, which has three columns."""

    def make() -> Indices:
        nodes, axes = domain.geometry.dofmaps[0], np.arange(domain.geometry.dim, dtype=np.int32)
        return (3 * nodes[:, :, None] + axes).reshape(len(nodes), nodes.shape[1] * len(axes))

    return backend.kept(domain.ufl_domain(), "slots", make)
