"""Stabilization parameters as means of g′ over the coarse cells."""

from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array, add_at, chunks
from fevms.algebra.layout import Dofs, Layout
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.green.dense import COLUMN_BUDGET
from fevms.green.operator import Operator, functionals_of
from fevms.lod.localized import patch_cells
from fevms.lod.patches import Patches, Responses, Task
from fevms.parallel import anywhere
from fevms.projectors.functionals import Functionals
from fevms.projectors.projector import Projector
from fevms.scales.nesting import Nesting
from fevms.scales.subdivision import map_points
from fevms.scales.transfer import multiply_kinds


def stabilization_parameter(
    a: ufl.Form,
    projector: Projector,
    *,
    moment: int = 1,
    layers: int | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> fem.Function:
    """Return τ = ∬ g′(x, y) dx dy / |K| on each coarse cell K, as a piecewise constant Function.

    Args:
        moment: In 1D, k in τₖ = h^(1−2k) ∬ x^(k−1) g′ y^(k−1), with x and y from the cell's left end.
        layers: None takes the exact g′, at one fine back-substitution per cell. A number takes the g′
            of each cell's patch, at a cost linear in the cells; 0 gives the element's own.
        petsc_options: For the fine solver of the exact g′.
        petsc_options_prefix: Its prefix in PETSc's options database.

    Raises:
        InputError: If the projector keeps this moment of every function, which makes τ zero.
    """
    functionals = functionals_of(projector)
    nesting = functionals.nesting
    if nesting.fine.ufl_element().is_mixed:
        raise InputError('τ needs a scalar space. Use the projector "h10" or "quasi" with degree 1.')
    weights = _weights(nesting, moment)
    loads = multiply_kinds(nesting.mass, weights)
    _require_fine_scale_moments(functionals, loads, moment)
    if layers is None:
        integrals = _exact(Operator(a, projector, Settings.of(petsc_options, petsc_options_prefix)), loads)
    else:
        integrals = _on_patches(Patches(patch_cells(a, projector), layers), loads)
    volumes = nesting.per_coarse_cell(nesting.mass.blocks.sum(axis=(1, 2))[nesting.mass.kinds])
    return nesting.cell_field(integrals / volumes, "tau")


def _weights(nesting: Nesting, moment: int) -> CellMatrix:
    """Return a column for each coarse cell, with (x/h)^(moment − 1) in the bases of its children."""
    refinement, element = nesting.refinement, nesting.fine.ufl_element()
    if element.reference_value_shape:
        raise InputError("τ needs a scalar space")
    highest = element.degree + 1 if nesting.fine.mesh.geometry.dim == 1 else 1
    if not (isinstance(moment, Integral) and 1 <= moment <= highest):
        raise InputError(
            f"moment must be 1, or in 1D a whole number up to the fine degree plus 1; got {moment!r}"
        )
    parent, kinds = refinement.parent[: refinement.owned], refinement.child[: refinement.owned]
    x = map_points(refinement.children, element.basix_element.points)[..., :1]
    ends = nesting.coarse.mesh.geometry.x[nesting.coarse.mesh.geometry.dofmaps[0][parent, :2], 0]
    kinds = kinds + len(x) * (ends[:, 1] < ends[:, 0])  # some cells run from right to left
    cells = Dofs(Layout(nesting.comm, refinement.owned_parents), parent[:, None])
    return CellMatrix(nesting.dofs, cells, kinds, np.concatenate([x, 1 - x]) ** (moment - 1))


def _require_fine_scale_moments(functionals: Functionals, loads: CellMatrix, moment: int) -> None:
    nesting = functionals.nesting
    free = ~functionals.boundary.fine[:, None]
    u = np.random.default_rng(nesting.comm.rank).uniform(1, 2, free.shape) * free
    unresolved = nesting.difference(u, functionals.project(u))
    on_holder = CellMatrix(nesting.transfer.fine, loads.columns, loads.kinds, loads.blocks)
    moments, scale = (
        on_holder.apply(unresolved, transpose=True),
        on_holder.apply(0 * unresolved + 1, transpose=True),
    )
    if not anywhere(nesting.comm, (np.abs(moments) > 1e-9 * scale).any()):
        kept = "cell averages" if moment == 1 else f"moment {moment} of every function on the cells"
        raise InputError(
            f"this projector keeps {kept}, so that mean of g′ is zero and is no stabilization parameter. "
            'Use "h10" with degree 1 or, in 1D, with moment equal to the degree.'
        )


def _exact(operator: Operator, loads: CellMatrix) -> Array:
    fine, cells = loads.layouts
    integrals = np.zeros(cells.owned)
    for part in chunks(cells.size, fine.size, COLUMN_BUDGET):
        unit = 1.0 * (cells.global_indices[:-1, None] == np.arange(part.start, part.stop))
        responses = operator.constrained.solve(loads.apply(unit))
        integrals += (loads.apply(responses, transpose=True) * unit).sum(axis=1)
    return integrals


def _on_patches(patches: Patches, loads: CellMatrix) -> Array:
    cells, copies = patches.cells, patches.cells.copies
    load = np.zeros((len(copies.sharing), 1))
    add_at(load, copies.fine, loads.blocks[loads.kinds])
    condensed = load.copy()
    at_ports = cells.condense(condensed)
    solved = np.zeros(at_ports.shape)

    def collect(responses: Responses) -> None:
        centres, kinds = responses.centres, responses.kinds
        own = responses.places[kinds, patches.slots[centres]]
        solved[centres, : own.shape[1]] = responses.values[kinds[:, None], own]

    patches.solve(Task(at_ports, [collect]))
    return np.bincount(copies.cell, (cells.expand(condensed, solved) * load)[:-1, 0], len(at_ports))
