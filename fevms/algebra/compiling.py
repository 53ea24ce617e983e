"""Compiles forms and expressions: once for each, and with the same outcome on every rank."""

import hashlib
import logging
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.naming
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, jit
from ufl.algorithms.analysis import has_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Conditional, IntValue
from ufl.corealg.multifunction import MultiFunction

from fevms import backend, report
from fevms.algebra import cache, kernels
from fevms.errors import InputError
from fevms.parallel import in_turn

_DEFAULT_FLAGS = ["-O2", "-g0"]
_MIXED_ARITIES = (
    "every term of a form must be linear in each of its test and trial functions. Split a residual "
    "F = a - L with ufl.lhs(F) and ufl.rhs(F), and write a nonlinear one with a Function in place of "
    "the trial function"
)


def compile_form(form: ufl.Form) -> fem.Form:
    """Return the compiled form, which follows later changes to its Constants, Functions and mesh.

    It is kept with the UFL form, so asking again for the same object costs nothing.
    """
    if any(isinstance(integral.subdomain_data(), list) for integral in form.integrals()):
        return _compiled(form)  # lists of entities may have been changed in place
    return backend.kept(form, "compiled", lambda: _compiled(form))


def compile_expression(
    expression: ufl.core.expr.Expr, points: npt.ArrayLike, comm: MPI.Comm
) -> fem.Expression:
    """Compile an expression for points of the reference cell, which are the same on all ranks."""
    points = np.ascontiguousarray(np.atleast_2d(points), dtype=np.float64)
    # FFCx tells points apart by their printed form, which is rounded and abridged.
    digest = hashlib.sha256(repr(points.shape).encode() + points.tobytes()).hexdigest()
    arguments = [*jit.get_options()["cffi_extra_compile_args"], f"-DFEVMS_POINTS_{digest}"]
    expression = _with_real_branches(ufl.as_ufl(expression))
    with report.timed("compile"):
        options = _built((expression, points), comm, {"cffi_extra_compile_args": arguments})
        return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64)


def _compiled(form: ufl.Form) -> fem.Form:
    if form.empty():
        raise InputError("the form has no terms, or they cancel. Check its coefficients.")
    for data in (listed for by_type in form.subdomain_data().values() for listed in by_type.values()):
        if any(each is not None and each is not data[0] for each in data):
            raise InputError(
                "the integrals of one type in a form must all have the same subdomain_data. Make one "
                "ufl.Measure with the tags, and use it for all of them."
            )
    with report.timed("compile"):
        form = _with_real_branches(form)
        options = _built(form, backend.mesh_of(form.ufl_domains()[0]).comm, _optimized())
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


class _RealBranches(MultiFunction):
    """Makes the whole numbers among the branches of conditionals real."""

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Any, condition: Any, *branches: Any) -> Any:
        real = (ufl.as_ufl(float(each)) if isinstance(each, IntValue) else each for each in branches)
        return ufl.conditional(condition, *real)


def _with_real_branches(source: Any) -> Any:
    """Keep C from dividing whole numbers, which would make conditional(c, 1, 100)/100 zero or one."""
    return map_integrand_dags(_RealBranches(), source) if has_type(source, Conditional) else source


def _optimized() -> dict[str, Any]:
    """Return the JIT options for vector instructions, up to three times as fast, unless a user set flags."""
    if jit.get_options()["cffi_extra_compile_args"] != _DEFAULT_FLAGS:
        return {}
    # Without fused operations, every digit stays as DOLFINx computes it.
    return {"cffi_extra_compile_args": ["-O3", "-g0", "-ffp-contract=off", *kernels.vector_flags()]}


def _built(source: Any, comm: MPI.Comm, options: dict[str, Any]) -> dict[str, Any]:
    """Return the JIT options under which DOLFINx finds `source` compiled."""
    report.count("compilations")
    return {**options, "cache_dir": in_turn(comm, lambda: _entry(source, options))}


def _entry(source: Any, options: dict[str, Any]) -> Path:
    compiler: dict[str, Any] = {"scalar_type": np.float64}

    def build(folder: Path) -> None:
        jit.ffcx_jit(MPI.COMM_SELF, source, compiler, {**options, "cache_dir": folder})

    handlers = logging.root.handlers  # FFCx swaps them, and puts them back only if it succeeds
    try:
        chosen = jit.get_options(options)
        tag = repr((sorted(ffcx.get_options(compiler).items()), chosen["cffi_extra_compile_args"]))
        key = ffcx.naming.compute_signature([source], tag), chosen["cffi_debug"]
        return cache.entry(key, build)
    except ufl.algorithms.check_arities.ArityMismatch as error:
        raise InputError(f"{_MIXED_ARITIES} ({error})") from None
    except OSError as error:
        raise InputError(
            f"the compiled form cannot be stored: {error}. Set XDG_CACHE_HOME to a folder with room to write."
        ) from error
    except (Exception, ufl.algorithms.comparison_checker.ComplexComparisonError) as error:
        in_c = type(error).__module__.startswith("cffi")
        remedy = "Check that a C compiler is installed." if in_c else "Check its terms and measures."
        raise InputError(f"a form or expression could not be compiled: {error!r:.300}. {remedy}") from error
    finally:
        logging.root.handlers = handlers
