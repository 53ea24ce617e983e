"""From UFL forms to arrays and matrices, and from arrays back to Functions."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, la

from fevms import backend, report
from fevms.algebra.arrays import Array, Indices, chunks
from fevms.algebra.compiling import compile_expression as compile_expression
from fevms.algebra.compiling import compile_form as compile_form
from fevms.algebra.identical import congruent_cells, identical_cells
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import AssembledMatrix, CellMatrix, moved
from fevms.errors import InputError
from fevms.parallel import anywhere

_CELLWISE_TYPES = (fem.IntegralType.cell, fem.IntegralType.exterior_facet)
_BATCH_ENTRIES = 2**20


def frozen(form: ufl.Form) -> ufl.Form:
    """The form with copies of its Constants and Functions, which later changes do not reach."""
    copies = {
        constant: fem.Constant(constant.ufl_domain(), constant.value.copy()) for constant in form.constants()
    }
    copies |= {function: function.copy() for function in form.coefficients()}
    return ufl.replace(form, copies) if copies else form


def is_cellwise(form: ufl.Form) -> bool:
    """Whether each integral couples the unknowns of one cell only."""
    names = [integral_type.name for integral_type in _CELLWISE_TYPES]
    return all(integral.integral_type() in names for integral in form.integrals())


def assemble_number(form: ufl.Form, comm: MPI.Comm) -> float:
    """The value of a functional, on every rank."""
    return float(comm.allreduce(fem.assemble_scalar(compile_form(form))))


def assemble_vector(form: ufl.Form, layout: Layout) -> Array:
    """A linear form's owned entries, as one column."""
    compiled, local = compile_form(form), np.zeros(layout.local)
    with report.timed("assemble"):
        values = layout.accumulate(fem.assemble_vector(local, compiled)[:, None])
    require_finite(values, layout.comm)
    return values


def assemble_matrix(form: ufl.Form, layout: Layout) -> AssembledMatrix:
    """A bilinear form's matrix, assembled by DOLFINx."""
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form), kind="aij")
    matrix.assemble()
    matrix = moved(matrix, layout.comm)
    require_finite(np.array(matrix.norm(dolfinx.fem.petsc.PETSc.NormType.FROBENIUS)), layout.comm)
    return AssembledMatrix(matrix, (layout, layout))


def assemble_cells(form: ufl.Form, dofs: Dofs, congruence: object = None) -> CellMatrix:
    """A cellwise bilinear form's element matrices, each distinct one computed once."""
    compiled = compile_form(form)
    integrals = _integrals(compiled)
    space = form.arguments()[0].ufl_function_space()
    domains = [(kind, entities) for kind, _, entities, _ in integrals]
    kinds, cells = identical_cells(form, domains, congruent_cells(space.mesh))
    blocks = _element_matrices(compiled, integrals, space, cells)
    require_finite(blocks, dofs.layout.comm)
    return CellMatrix(dofs, dofs, kinds, blocks)


def require_finite(values: Array, comm: MPI.Comm) -> None:
    """Refuse assembled values with a NaN or an infinity on any rank."""
    if anywhere(comm, not np.isfinite(values.sum())):
        raise InputError("a form or field is not finite somewhere in the domain. Check its coefficients.")


def to_function(space: fem.FunctionSpace, owned: Array, name: str = "f") -> fem.Function:
    """The Function with these owned values."""
    function = backend.new_function(space, name)
    function.x.array[: len(owned)] = owned.reshape(-1)
    function.x.scatter_forward()
    return function


def to_functions(space: fem.FunctionSpace, owned: Array, name: str) -> list[fem.Function]:
    """One Function for each column of owned values."""
    functions = [backend.new_function(space, name) for _ in range(owned.shape[1])]
    arrays = [function.x.array for function in functions]
    for rows in chunks(len(owned), owned.shape[1]):  # whole columns would miss the cache at every entry
        for array, column in zip(arrays, owned[rows].T, strict=True):
            array[rows] = column
    for function in functions:
        function.x.scatter_forward()
    return functions


def to_column(function: fem.Function) -> Array:
    """A Function's owned values, as one column."""
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs, None].copy()


type _Integral = tuple[fem.IntegralType, int, Indices, Indices]


def _integrals(compiled: fem.Form) -> list[_Integral]:
    """The type, kernel address, entities and active coefficients of each compiled integral."""
    ufcx = compiled.ufcx_form
    found: list[_Integral] = []
    for integral_type in _CELLWISE_TYPES:
        start, stop = (ufcx.form_integral_offsets[integral_type.value + end] for end in (0, 1))
        for index in range(stop - start):
            integral = ufcx.form_integrals[start + index]
            kernel = int(compiled.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            active = [i for i in range(ufcx.num_coefficients) if integral.enabled_coefficients[i]]
            entities = compiled._cpp_object.domains(integral_type, index)
            found.append((integral_type, kernel, entities, np.array(active, np.int8)))
    return found


def _element_matrices(
    compiled: fem.Form, integrals: list[_Integral], space: fem.FunctionSpace, cells: Indices
) -> Array:
    """The element matrices of `cells`.

    DOLFINx assembles them a batch at a time, under a numbering in which the cells of a batch share
    all columns and no row. The entries of that matrix are the element matrices, one after another.
    """
    block, nodes = space.dofmap.bs, space.dofmap.list.shape[1]
    size = block * nodes
    result = np.empty((len(cells), size, size))
    parts = list(chunks(len(cells), size * size, _BATCH_ENTRIES))
    if not parts:
        return result
    batch = parts[0].stop
    position = np.full(len(space.dofmap.list), -1)
    position[cells] = np.arange(len(cells))

    maps = [common.IndexMap(MPI.COMM_SELF, count * nodes) for count in (batch, 1)]
    spaces = []
    for index_map, slot in zip(maps, (position % batch, 0 * position), strict=True):
        table = graph.adjacencylist((slot[:, None] * nodes + np.arange(nodes)).astype(np.int32))
        dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, index_map, block, table._cpp_object, block)
        spaces.append(cpp.fem.FunctionSpace_float64(compiled.mesh, space.element._cpp_object, dofmap))
    pattern = cpp.la.SparsityPattern(MPI.COMM_SELF, maps, [block, block])
    pattern.insert(np.arange(batch * nodes, dtype=np.int32), np.arange(nodes, dtype=np.int32))
    pattern.finalize()
    matrix = la.matrix_csr(pattern, dtype=np.float64)

    batch_of = [position[e if e.ndim == 1 else e[:, 0]] // batch for _, _, e, _ in integrals]
    whole = compiled._cpp_object
    for number, part in enumerate(parts):
        chosen: dict[fem.IntegralType, list] = {}
        for (kind, kernel, entities, active), owner in zip(integrals, batch_of, strict=True):
            listed = chosen.setdefault(kind, [])
            listed.append((len(listed), kernel, entities[owner == number].ravel(), active))
        piece = cpp.fem.Form_float64(
            spaces,
            chosen,
            whole.coefficients,
            whole.constants,
            whole.needs_facet_permutations,
            [],
            whole.mesh,
        )
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, fem.Form(piece))
        entries = matrix.data.reshape(batch, nodes, nodes, block, block)[: part.stop - part.start]
        result[part] = entries.swapaxes(2, 3).reshape(-1, size, size)
    return result
