"""UFL expressions at given points of given cells.

DOLFINx would compile an expression anew for each set of points. Here it is lowered to the reference
derivatives of its Functions and of the geometry. Those are tabulated, and fed to one compiled formula as
the data of a mesh that has one cell for each point.
"""

import itertools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.classes import ReferenceGrad, ReferenceValue

from fevms import backend
from fevms.algebra.arrays import Array, Indices
from fevms.algebra.compiling import compile_expression
from fevms.algebra.layout import cell_slots
from fevms.errors import InputError
from fevms.parallel import failing_together
from fevms.scales.copies import refresh
from fevms.scales.elements import parts
from fevms.scales.samples import Samples, orient

type Expr = ufl.core.expr.Expr


def mesh_of(expression: Expr) -> mesh.Mesh:
    """Return the one mesh on which an expression varies."""
    terminals = list(ufl.corealg.traversal.traverse_unique_terminals(expression))
    varying = [terminal for terminal in terminals if not isinstance(terminal, ufl.Constant)]
    domains = {domain for terminal in varying for domain in ufl.domain.extract_domains(terminal)}
    domains = domains or {
        terminal.ufl_domain() for terminal in terminals if isinstance(terminal, ufl.Constant)
    }
    if len(domains) != 1 or expression.ufl_free_indices:
        raise InputError(
            "an expression to evaluate must live on one mesh, and have no free index. "
            "scales.to_fine carries its coarse parts to the fine mesh."
        )
    return backend.mesh_of(domains.pop())


def expression_at(expression: Expr, domain: mesh.Mesh, cells: Indices, reference: Array) -> Array:
    """Return the values at one reference point in each of this rank's `cells`, shape (cells, components)."""
    refresh(expression)
    expression = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    for _ in range(2):
        expression = apply_derivatives(apply_geometry_lowering(expression))
    inputs = _inputs(expression)
    for function in ufl.algorithms.extract_coefficients(expression):
        orient(function.function_space)
    if len(cells) == 0:  # this rank still takes part in compiling
        tables = [np.ones((1, *node.ufl_shape)) for node in inputs]
    with failing_together(domain.comm):
        if len(cells):
            samples = Samples.one_each(domain, cells, reference)
            tables = [_tabulate(node, samples) for node in inputs]

    count = max(len(cells), 1)
    points = mesh.create_unit_interval(MPI.COMM_SELF, count)
    space = fem.functionspace(points, ("DG", 0, (1 + sum(table[0].size for table in tables),)))
    data = backend.new_function(space)
    columns = [np.ones((count, 1)), *(table.reshape(count, -1) for table in tables)]
    data.x.array[cell_slots(space)] = np.hstack(columns)
    entries, stand_ins = (data[i] for i in itertools.count(1)), {}
    for node in inputs:
        components = np.empty(node.ufl_shape, object)
        for index in np.ndindex(node.ufl_shape):
            components[index] = next(entries)
        stand_ins[node] = ufl.as_tensor(components.tolist())
    formula = data[0] * ufl.replace(expression, stand_ins)
    compiled = compile_expression(formula, np.full((1, 1), 0.5), domain.comm)
    return compiled.eval(points, np.arange(count, dtype=np.int32)).reshape(count, -1)[: len(cells)]


def _inputs(expression: Expr) -> list[Expr]:
    """Return the outermost nodes that are Constants, or reference derivatives of Functions and of x."""
    found, seen, waiting = [], set(), [expression]
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        source = _source(node)[0]
        if isinstance(source, fem.Function | fem.Constant | ufl.SpatialCoordinate):
            found.append(node)
        elif isinstance(source, ufl.classes.GeometricQuantity | ufl.Argument | ufl.classes.Restricted):
            raise InputError(
                "an expression with a cell's size or normal, a test function or a side of a facet has no "
                "value at a point. Use Functions, Constants, the position and their derivatives."
            )
        else:
            waiting += node.ufl_operands
    return found


def _source(node: Expr) -> tuple[Expr, int]:
    """Return what a node is a reference derivative of, and of which order."""
    order = 0
    while isinstance(node, ReferenceGrad | ReferenceValue):
        node, order = node.ufl_operands[0], order + isinstance(node, ReferenceGrad)
    return node, order


def _tabulate(node: Expr, samples: Samples) -> Array:
    source, order = _source(node)
    if isinstance(source, fem.Constant):
        return np.broadcast_to(source.value, (len(samples.cells), *node.ufl_shape))
    if isinstance(source, ufl.SpatialCoordinate):
        return samples.derivatives_of_x(order)[:, :, 0].swapaxes(0, 1)
    count = samples.domain.topology.dim**order
    values = np.zeros((len(samples.cells), int(np.prod(node.ufl_shape)) // count, count))
    for part in parts(source.ufl_element()):
        values[:, part.values] = samples.derivatives(source, part, order)[:, 0]
    return values
