"""From UFL forms to arrays and matrices, and from arrays back to Functions."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms import backend, report
from fevms.algebra.arrays import Array, chunks
from fevms.algebra.compiling import compile_form
from fevms.algebra.elementwise import element_matrices
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, moved
from fevms.algebra.vectorized.kernel import Kernel, kernel_for
from fevms.errors import InputError
from fevms.parallel import anywhere

_CELLWISE_TYPES = (fem.IntegralType.cell, fem.IntegralType.exterior_facet)


def frozen(form: ufl.Form) -> ufl.Form:
    """Return the form with copies of its Constants and Functions, which later changes do not reach."""
    copies = {
        constant: fem.Constant(constant.ufl_domain(), constant.value.copy()) for constant in form.constants()
    }
    copies |= {function: function.copy() for function in form.coefficients()}
    return ufl.replace(form, copies) if copies else form


def is_cellwise(form: ufl.Form) -> bool:
    """Return whether each integral couples the unknowns of one cell only."""
    names = [integral_type.name for integral_type in _CELLWISE_TYPES]
    return all(integral.integral_type() in names for integral in form.integrals())


def assemble_number(form: ufl.Form, comm: MPI.Comm) -> float:
    """Return the value of a functional, on every rank."""
    kernel, rest = _evaluators(form)
    value = 0.0 if rest is None else fem.assemble_scalar(rest)
    return float(comm.allreduce(value if kernel is None else value + kernel.integrals().sum()))


def assemble_vector(form: ufl.Form, layout: Layout) -> Array:
    """Return a linear form's owned entries, as one column."""
    (kernel, rest), local = _evaluators(form), np.zeros(layout.local)
    with report.timed("assemble"):
        if kernel is not None:
            kernel.add_vector(local)
        if rest is not None:
            fem.assemble_vector(local, rest)
        values = layout.accumulate(local)[:, None]
    require_finite(values, layout.comm)
    return values


def _evaluators(form: ufl.Form) -> tuple[Kernel | None, fem.Form | None]:
    """Return the vectorized kernel of a form's cell integrals, and FFCx's form for whatever that leaves."""
    kernel = kernel_for(form)
    rest = form if kernel is None else kernel.rest
    return kernel, None if rest is None else compile_form(rest)


def assemble_matrix(form: ufl.Form, layout: Layout) -> AssembledMatrix:
    """Return a bilinear form's matrix, assembled by DOLFINx."""
    from dolfinx.fem import petsc  # it loads a C parser, which most runs need not wait for

    compiled = compile_form(form)
    with report.timed("assemble"):
        matrix = petsc.assemble_matrix(compiled, kind="aij")
        matrix.assemble()
        matrix = moved(matrix, layout.comm)
    require_finite(np.array(matrix.norm(PETSc.NormType.FROBENIUS)), layout.comm)
    return AssembledMatrix(matrix, (layout, layout))


def assemble_cells(form: ufl.Form, dofs: Dofs) -> CellMatrix:
    """Return a cellwise bilinear form's element matrices, each distinct one computed once."""
    compiled, comm = compile_form(form), dofs.layout.comm
    with report.timed("assemble"):
        kinds, blocks = element_matrices(form, compiled)
    require_finite(blocks, comm)
    return CellMatrix(dofs, dofs, kinds, blocks)


def require_finite(values: Array, comm: MPI.Comm) -> None:
    """Refuse assembled values with a NaN or an infinity on any rank."""
    if anywhere(comm, not np.isfinite(values.sum())):
        raise InputError("a form or field is not finite somewhere in the domain. Check its coefficients.")


def to_function(space: fem.FunctionSpace, owned: Array, name: str = "f") -> fem.Function:
    """Return the Function with these owned values."""
    function = backend.new_function(space, name)
    function.x.array[: len(owned)] = owned.reshape(-1)
    function.x.scatter_forward()
    return function


def to_functions(space: fem.FunctionSpace, owned: Array, name: str) -> list[fem.Function]:
    """Return one Function for each column of owned values."""
    functions = [backend.new_function(space, name) for _ in range(owned.shape[1])]
    arrays = [function.x.array for function in functions]
    for rows in chunks(len(owned), owned.shape[1]):  # whole columns would miss the cache at every entry
        for array, column in zip(arrays, owned[rows].T, strict=True):
            array[rows] = column
    for function in functions:
        function.x.scatter_forward()
    return functions


def to_column(function: fem.Function) -> Array:
    """Return a Function's owned values, as one column."""
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs, None].copy()
