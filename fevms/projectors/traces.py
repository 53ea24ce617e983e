"""The coarse interpolant of Dirichlet data: point values where the element has them, else moments."""

from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import mesh

from fevms.algebra.arrays import Array, Mask, classify
from fevms.algebra.inverse import System
from fevms.algebra.layout import Dofs
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.options import Settings
from fevms.meshes.entities import cell_entities
from fevms.parallel import anywhere
from fevms.projectors.unknowns import marked
from fevms.scales import subdivision
from fevms.scales.elements import Part, parts
from fevms.scales.nesting import Nesting

type Map = Callable[[Array], Array]

_NO_TRACE = "a Dirichlet condition on an element without point values must cover whole facets of the boundary"


def interpolation(nesting: Nesting, fine: Mask, coarse: Mask) -> Map:
    """The map from fine values to the coarse interpolant's at its fixed unknowns, and zero elsewhere."""
    dofs = nesting.transfer.coarse
    fixed = dofs.layout.with_ghosts(coarse)[dofs.table]
    maps: list[Map] = []
    for source, target in zip(
        parts(nesting.coarse.ufl_element()), parts(nesting.fine.ufl_element()), strict=False
    ):
        if not anywhere(nesting.comm, fixed[:, source.dofs].any()):
            continue
        if source.is_nodal:
            maps.append(_values_at_nodes(nesting, fixed, source, target).apply)
        else:
            maps.append(_facet_moments(nesting, fine, coarse & marked(dofs, source.dofs), target))
    return lambda x: sum((each(x) for each in maps), np.zeros((dofs.layout.owned, x.shape[1])))


def _values_at_nodes(nesting: Nesting, fixed: Mask, source: Part, target: Part) -> CellMatrix:
    """The matrix that evaluates one component of a fine function at its fixed coarse nodes."""
    refinement, coarse = nesting.refinement, nesting.transfer.coarse
    table = coarse.table[:, source.dofs]
    cells, nodes = np.nonzero(fixed[:, source.dofs] & (table < coarse.layout.owned))
    slots, first = np.unique(table[cells, nodes], return_index=True)
    cells, nodes = cells[first], nodes[first]
    kinds, distinct = classify(refinement.pattern_of[cells], nodes)
    holders, reference = np.zeros(len(distinct), int), np.zeros((len(distinct), refinement.dimension))
    for kind, (cell, node) in enumerate(zip(cells[distinct], nodes[distinct], strict=True)):
        children = refinement.children[refinement.child[slice(*refinement.first_child[cell : cell + 2])]]
        holders[kind], reference[kind] = _find_in(refinement.cell, children, source.element.points[node])
    blocks = target.element.tabulate(0, reference)[0].swapaxes(1, 2)
    columns = nesting.dofs.table[refinement.first_child[cells] + holders[kinds]][:, target.dofs]
    return CellMatrix(Dofs(coarse.layout, slots[:, None]), Dofs(nesting.dofs.layout, columns), kinds, blocks)


def _find_in(cell: basix.CellType, children: Array, point: Array) -> tuple[int, Array]:
    """The child that holds a reference point, and the point's coordinates in it."""
    inside = np.linalg.solve(subdivision.jacobians(children), (point - children[:, 0])[..., None])[..., 0]
    clamped = subdivision.clamp(cell, inside)
    holder = int(np.abs(clamped - inside).max(axis=1).argmin())
    return holder, clamped[holder]


def _facet_moments(nesting: Nesting, fine: Mask, coarse: Mask, part: Part) -> Map:
    """The L² projection of one part's trace on the fixed facets. It conserves what passes through them."""
    domain, dofs = nesting.fine.mesh, nesting.dofs
    below = domain.topology.dim - 1
    closures = part.dofs[np.array(part.element.entity_closure_dofs[below], int)]
    held = dofs.layout.with_ghosts(fine)[dofs.table[:, closures]].all(axis=2)
    facets = np.unique(cell_entities(domain, below)[: len(held)][held]).astype(np.int32)
    ds = ufl.Measure("ds", domain, subdomain_id=1, subdomain_data=mesh.meshtags(domain, below, facets, 1))
    normal = ufl.FacetNormal(domain)

    def trace(w: ufl.Argument) -> ufl.core.expr.Expr:
        value = ufl.as_vector([w[int(i)] for i in part.values]) if w.ufl_shape else w
        if part.element.map_type == basix.MapType.contravariantPiola:
            return ufl.dot(value, normal)
        return (
            value - ufl.dot(value, normal) * normal
            if part.element.map_type == basix.MapType.covariantPiola
            else value
        )

    u, v = trace(ufl.TrialFunction(nesting.fine)), trace(ufl.TestFunction(nesting.fine))
    moments = nesting.transfer.tested_cellwise(nesting.cell_matrix(ufl.inner(u, v) * ds))
    inverse = System(nesting.transfer.on_coarse_cells(moments), ~coarse).invert(Settings(), _NO_TRACE)
    return lambda x: inverse.solve(moments.apply(x))
