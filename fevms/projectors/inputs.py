"""What a user may hand to a projector, as UFL on the fine mesh."""

from collections.abc import Callable
from numbers import Real

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_cells, assemble_vector, require_finite, to_function
from fevms.algebra.compiling import compile_expression
from fevms.algebra.inverse import System
from fevms.algebra.layout import Dofs, cell_slots
from fevms.algebra.options import Settings
from fevms.algebra.sizes import largest_magnitude
from fevms.errors import InputError, InputWarning, ResolutionWarning, warn
from fevms.parallel import failing_together
from fevms.scales.carry import carry
from fevms.scales.formula import Expr
from fevms.scales.geometry import push_forward
from fevms.scales.mixed import collapsed
from fevms.scales.nesting import Nesting

type Value = fem.Function | Expr | Callable[[Array], Array] | float

# A callable is sampled at up to this degree, as long as that takes no more than so many points.
_SAMPLING_DEGREES = {1: 12, 2: 8, 3: 5}
_MOST_SAMPLES = 4e6
_POORLY_SAMPLED = 1e-3
_JUMP = 1e-9  # of a component's peak. Neighbouring cells differ by less where it is continuous.


def on_fine_mesh(nesting: Nesting, value: Value, shape: tuple[int, ...] = (), smooth: bool = False) -> Expr:
    """Return UFL for a number, a Function or expression on either mesh, or a callable of x of this shape.

    Args:
        smooth: Whether the value will be differentiated, and so must come back continuous.
    """
    if isinstance(value, Real):
        return fem.Constant(nesting.fine.mesh, float(value))
    if isinstance(value, ufl.core.expr.Expr):
        carried = carry(nesting, value)
        return _continuous(nesting, carried) if smooth else carried
    if not callable(value) or isinstance(value, ufl.Form):
        raise InputError(f"expected a Function, a UFL expression or a callable, got a {type(value).__name__}")
    return _sampled(nesting, value, shape, smooth)


def _continuous(nesting: Nesting, field: Expr) -> Expr:
    """Return a field with each component that jumps replaced by its L² projection onto continuous functions.

    The gradient inside the cells would miss the jumps, which are all that a grid of data has.
    """
    domain, comm, fine = nesting.fine.mesh, nesting.comm, nesting.fine.ufl_element()
    elements = [function.ufl_element() for function in ufl.algorithms.extract_coefficients(field)]
    derivatives = elements and ufl.algorithms.extract_type(field, ufl.classes.Derivative)
    may_jump = derivatives or not all(map(_is_continuous, elements))
    if not may_jump or len(field.ufl_shape) > 1 or (field.ufl_shape and not _is_continuous(fine)):
        return field
    degree = fine.embedded_superdegree
    space, broken = (fem.functionspace(domain, (family, degree)) for family in ("P", "DG"))
    dofs, v = Dofs.of(space), ufl.TestFunction(space)

    def without_jumps(component: Expr) -> Expr:
        by_cell = interpolated(broken, component).x.array[cell_slots(broken)[: len(dofs.table)]]
        gaps = by_cell - interpolated(space, component).x.array[dofs.table]
        jump, peak = (largest_magnitude(comm, each) for each in (gaps, by_cell))
        if jump <= _JUMP * peak:
            return component
        if fine.is_mixed and not field.ufl_shape and jump > _POORLY_SAMPLED * peak:
            raise InputError(
                f"this field jumps between cells, by up to {jump / peak:.1e} of its peak, so it has no flux "
                "to project. Give a continuous field, as from grid_function with an interpolation."
            )
        warn(
            InputWarning,
            f"this field jumps between cells, by up to {jump / peak:.1e} of its peak, and the projector "
            "needs its gradient. Its L² projection onto continuous functions takes its place. Give a "
            'continuous field, as from grid_function with an interpolation, or use the projector "l2-nodal".',
        )
        mass = assemble_cells(ufl.TrialFunction(space) * v * ufl.dx, dofs)
        settings = Settings.of({"ksp_type": "cg", "pc_type": "jacobi"}, None)
        inverse = System(mass, np.zeros(dofs.layout.owned, bool)).invert(settings, "a cell is degenerate")
        return to_function(space, inverse.solve(assemble_vector(component * v * ufl.dx, dofs.layout)))

    if not field.ufl_shape:
        return without_jumps(field)
    return ufl.as_vector([without_jumps(each) for each in field])


def _is_continuous(element: basix.ufl._ElementBase) -> bool:
    return all(each.sobolev_space == ufl.H1 for each in element.sub_elements or [element])


def _sampled(nesting: Nesting, value: Callable[[Array], Array], shape: tuple[int, ...], smooth: bool) -> Expr:
    """Interpolate a callable in a space so much richer than the fine one that it stands for the callable."""
    domain = nesting.fine.mesh
    dimension = domain.topology.dim
    affordable = int((_MOST_SAMPLES / domain.topology.index_map(dimension).size_global) ** (1 / dimension))
    degree = max(
        nesting.fine.ufl_element().embedded_superdegree + 2, min(_SAMPLING_DEGREES[dimension], affordable)
    )
    # Nodes inside the cells do not see on which side of a jump a callable puts its boundary.
    variant = basix.LagrangeVariant.gll_warped if smooth else basix.LagrangeVariant.gl_centroid
    element = basix.ufl.element(
        "P", domain.basix_cell(), degree, variant, shape=shape or None, discontinuous=not smooth
    )
    function = interpolated(fem.functionspace(domain, element), value)

    cells, probe = np.arange(nesting.refinement.owned), np.array([[0.2137, 0.3019, 0.1783][:dimension]])
    points = push_forward(domain, cells, probe.repeat(len(cells), axis=0))[0]
    basis = element.basix_element.tabulate(0, probe)[0, 0, :, 0]
    samples = function.x.array[cell_slots(function.function_space)[cells]]
    samples = samples.reshape(len(cells), len(basis), element.block_size)
    with failing_together(domain.comm):
        exact = np.reshape(
            value(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T), (element.block_size, len(cells))
        )
    sizes = np.array([np.abs(each).max(initial=0) for each in (basis @ samples - exact.T, samples)])
    domain.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    if sizes[0] > _POORLY_SAMPLED * sizes[1]:
        warn(
            ResolutionWarning,
            f"the fine cells do not resolve this callable: its samples miss it by "
            f"{sizes[0] / sizes[1]:.1e} of its peak. Refine them, or put its jumps on their facets.",
        )
    return function


def interpolated(space: fem.FunctionSpace, field: Value) -> fem.Function:
    """Return the interpolant of an expression on the space's mesh, or of a callable. It must be finite."""
    function = fem.Function(space)
    if not isinstance(field, ufl.core.expr.Expr):
        with failing_together(space.mesh.comm):
            function.interpolate(field)
    elif space.ufl_element().is_mixed:
        start = 0
        for index, element in enumerate(space.ufl_element().sub_elements):
            stop = start + element.reference_value_size
            components = [field[i] for i in range(start, stop)]
            part, slots = collapsed(space.sub(index))
            value = ufl.as_vector(components) if element.reference_value_shape else components[0]
            function.x.array[slots] = interpolated(part, value).x.array
            start = stop
    else:
        # The factor ties an expression without a mesh to this one.
        scaled = fem.Constant(space.mesh, 1.0) * field
        function.interpolate(compile_expression(scaled, space.element.interpolation_points, space.mesh.comm))
    function.x.scatter_forward()
    require_finite(function.x.array, space.mesh.comm)
    return function
