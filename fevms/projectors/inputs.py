"""What a user may hand to a projector, as UFL on the fine mesh."""

from collections.abc import Callable
from numbers import Real

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import require_finite
from fevms.algebra.compiling import compile_expression
from fevms.algebra.layout import cell_slots
from fevms.errors import InputError, ResolutionWarning, warn
from fevms.parallel import failing_together
from fevms.scales.carry import carry
from fevms.scales.geometry import push_forward
from fevms.scales.mixed import collapsed
from fevms.scales.nesting import Nesting

type Expr = ufl.core.expr.Expr
type Value = fem.Function | Expr | Callable[[Array], Array] | float

# A callable is sampled at up to this degree, as long as that takes no more than so many points.
_SAMPLING_DEGREES = {1: 12, 2: 8, 3: 5}
_MOST_SAMPLES = 4e6
_POORLY_SAMPLED = 1e-3


def on_fine_mesh(nesting: Nesting, value: Value, shape: tuple[int, ...] = (), smooth: bool = False) -> Expr:
    """A number, a Function or an expression on either mesh, or a callable of x with values of this shape.

    Args:
        smooth: Whether a callable will be differentiated, and so must come back continuous.
    """
    if isinstance(value, Real):
        return fem.Constant(nesting.fine.mesh, float(value))
    if isinstance(value, ufl.core.expr.Expr):
        return carry(nesting, value)
    if not callable(value) or isinstance(value, ufl.Form):
        raise InputError(f"expected a Function, a UFL expression or a callable, got a {type(value).__name__}")
    return _sampled(nesting, value, shape, smooth)


def _sampled(nesting: Nesting, value: Callable[[Array], Array], shape: tuple[int, ...], smooth: bool) -> Expr:
    """A callable in a space so much richer than the fine one that it stands for the callable itself."""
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
    """The interpolant of an expression on the space's mesh, or of a callable. It must be finite."""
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
