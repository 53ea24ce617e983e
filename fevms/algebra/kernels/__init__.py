"""The inner loops in C. They are compiled on first use, like a form, and kept in the same cache."""

import ctypes
import functools
import importlib.util
import platform
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from petsc4py import PETSc

from fevms import report
from fevms.algebra import cache
from fevms.errors import PerformanceWarning, warn

OUT_OF_MEMORY, OUT_OF_ROOM, SINGULAR = 1, 2, 3

_NAME = "_fevms_kernels"
_FILES = (
    "kernels.h",
    "dense.c",
    "lu.c",
    "rows.c",
    "cells.c",
    "dissect.c",
    "fronts.c",
    "solve.c",
    "condense.c",
    "arena.c",
    "factorize.c",
)
_TYPES = {"float64": "double", "int64": "int64_t", "int32": "int32_t", "uint8": "uint8_t", "bool": "uint8_t"}
_POINTERS = {np.dtype(name): f"{kind}[]" for name, kind in _TYPES.items()}


@functools.cache
def vector_flags(widest: bool = False) -> tuple[str, ...]:
    """Return the compiler's flags for this processor's vector instructions; AVX-512 only if `widest`."""
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return ()
    try:
        with open("/proc/cpuinfo") as lines:
            features = next((line.split() for line in lines if line.startswith("flags")), [])
    except OSError:
        return ()
    if not {"avx2", "fma"} <= set(features):
        return ()
    return ("-mavx2", "-mfma", "-mavx512f") if widest and "avx512f" in features else ("-mavx2", "-mfma")


@functools.cache
def compiled() -> ModuleType | None:
    """Return the module with the C kernels, or None, after a warning, if it cannot be compiled."""
    try:
        with report.timed("compile"):
            module = _load()
        # PETSc's own BLAS is loaded already, and SciPy's would take a fifth of a second.
        petsc = ctypes.CDLL(PETSc.__file__)
        routines = (getattr(petsc, f"{name}_") for name in ("dgemm", "dgetrf"))
        module.lib.use_blas(*(ctypes.cast(routine, ctypes.c_void_p).value for routine in routines))
    except Exception as error:
        warn(PerformanceWarning, f"fevms runs slower, since its C kernels could not be built: {error!r}")
        return None
    return module


def call(name: str, *arguments: Any) -> int:
    """Call a kernel and return its status. Arrays must be contiguous, and of the type that it declares."""
    module = compiled()
    assert module is not None
    status = getattr(module.lib, name)(*(_converted(module.ffi, argument) for argument in arguments))
    if status == OUT_OF_MEMORY:
        raise MemoryError(f"no memory is left to {name.replace('_', ' ')}")
    return status or 0


def struct(name: str, **members: Any) -> Any:
    """Return a new C struct. It points into the arrays among its members, so keep those alive."""
    module = compiled()
    assert module is not None
    return module.ffi.new(f"{name} *", {key: _converted(module.ffi, value) for key, value in members.items()})


def records(name: str, count: int) -> np.ndarray:
    """Return an empty array of a C struct of 64-bit integers, with its members as fields."""
    module = compiled()
    assert module is not None
    fields = [(field, np.int64) for field, _ in module.ffi.typeof(name).fields]
    return np.empty(count, np.dtype(fields, metadata={"struct": f"{name}[]"}))


def _converted(ffi: Any, value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return ffi.NULL if value is None else value
    kind = value.dtype.metadata["struct"] if value.dtype.metadata else _POINTERS[value.dtype]
    if not value.flags.c_contiguous:
        raise ValueError("a kernel was given an array that is not contiguous")
    return ffi.from_buffer(kind, value)


def _load() -> ModuleType:
    texts = [Path(__file__).with_name(name).read_text() for name in _FILES]
    flags = ["-O2", "-g0", "-ftree-vectorize", "-Wno-psabi", "-fopenmp-simd", "-fno-wrapv", *vector_flags()]

    def build(folder: Path) -> None:
        import cffi

        builder = cffi.FFI()
        builder.cdef(texts[0])
        builder.set_source(_NAME, "\n".join(texts), extra_compile_args=flags, libraries=["m"])
        builder.compile(tmpdir=str(folder))

    (library,) = cache.entry((texts, flags), build).glob("*.so")
    spec = importlib.util.spec_from_file_location(_NAME, library)
    assert spec is not None
    return importlib.util.module_from_spec(spec)
