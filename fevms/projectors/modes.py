"""The functions that may be in a null space: the constants and rigid motions of each connected part."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import combinations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fevms.algebra.arrays import Array, Indices, Mask
from fevms.algebra.assembly import to_function
from fevms.algebra.layout import Dofs, Layout, offset
from fevms.meshes.entities import cell_entities
from fevms.parallel import anywhere
from fevms.projectors.dirichlet import EssentialConditions
from fevms.projectors.fields import Fields, SpaceField
from fevms.projectors.null_space import COMPUTED, Mode, largest
from fevms.projectors.unknowns import Unknowns, field_mask
from fevms.scales.elements import Part, parts
from fevms.scales.nesting import Nesting

# The role of the field whose divergence a field of each of these roles tests.
_PARTNERS = {"pressure": "velocity", "potential": "flux"}
# Cells place an unknown this far apart, as a share of the mesh's extent, only across a periodic seam.
_SEAM = 1e-6


@dataclass(frozen=True)
class FreeMode:
    """A mode that the conditions leave free.

    Attributes:
        fields: The fields in which it is not zero.
        partners: For a pressure or a potential, the unknowns of the velocity or the flux.
        is_rounded: Whether its coefficients carry round-off, as all but those of a constant do.
    """

    mode: Mode
    fields: Sequence[SpaceField]
    partners: Mask | None = None
    is_rounded: bool = False


class FreeModes:
    """Lists the candidates of a fine space under its conditions.

    Args:
        given: The user's own functions. They take the place of all but the constant pressures.
    """

    def __init__(
        self,
        nesting: Nesting,
        fields: Fields,
        boundary: EssentialConditions,
        fine: Unknowns,
        given: Sequence[Array],
    ) -> None:
        self._nesting, self._fields, self._boundary = nesting, fields, boundary
        self._fine, self._given, self._comm = fine, given, nesting.comm

    def __iter__(self) -> Iterator[FreeMode]:
        nesting, fields = self._nesting, self._fields
        for index, vector in enumerate(self._given):
            if largest(self._comm, self._fine.fixed_part(vector)) <= COMPUTED * largest(self._comm, vector):
                own = [
                    each for each in fields if anywhere(self._comm, vector[self._fine.masks[each.name]].any())
                ]
                yield FreeMode(
                    self._mode(f"null_space[{index}]", vector), own or list(fields), is_rounded=True
                )
        for field in fields:
            components = [p for p in parts(nesting.fine.ufl_element()) if p.values[0] in field.components]
            replaced = self._given and not field.role.auxiliary
            if field.role.floats and not replaced and all(part.is_nodal for part in components):
                yield from self._of_field(field, components)

    def _of_field(self, field: SpaceField, components: list[Part]) -> Iterator[FreeMode]:
        nesting, fine = self._nesting, self._fine
        others = self._fields.with_role(_PARTNERS.get(field.role.name, ""))
        partners = np.any([fine.masks[other.name] for other in others], axis=0) if others else None
        if others and components[0].element.discontinuous:  # then inner walls cut it off too
            dofs = nesting.transfer.coarse
            joining = np.any(
                [field_mask(nesting.coarse, dofs, self._fields, other) for other in others], axis=0
            )
            joining = dofs.layout.with_ghosts(joining & ~self._boundary.coarse)
            cells, count = connected_parts(Dofs(dofs.layout, np.where(joining[dofs.table], dofs.table, -1)))
        else:
            cells, count = self._parts_of_mesh
        # Each unknown has the number of its part, from 1, in the column of its component.
        children = cells[nesting.refinement.parent[: nesting.refinement.owned], None] + 1
        labels = np.stack([self._at_unknowns(part, children, 0) for part in components], axis=1)
        coordinates = self._coordinates(field, components)
        for part in range(count):
            place = self._place(cells == part) if count > 1 else ""
            for name, vector in self._left_free(self._motions(field, labels == part + 1, coordinates)):
                mode = replace(self._mode(name, vector), auxiliary=field.role.auxiliary, place=place)
                yield FreeMode(mode, [field], partners, anywhere(self._comm, (vector % 1).any()))

    def _motions(
        self, field: SpaceField, components: Mask, coordinates: dict[int, Array]
    ) -> Iterator[tuple[str, Callable[[], Array]]]:
        """Yield the constants and then the rotations of one part, whose unknowns `components` marks."""

        def constant(index: int) -> Array:
            return 1.0 * components[:, index, None]

        def rotation(*axes: int) -> Array:
            inside = components.any(axis=1)
            sums = self._comm.allreduce(
                np.array([inside.sum(), *(coordinates[i][inside].sum() for i in axes)])
            )
            x, y = (coordinates[i] - total / sums[0] for i, total in zip(axes, sums[1:], strict=True))
            vector = (x * components[:, axes[1]] - y * components[:, axes[0]])[:, None]
            return vector / largest(self._comm, vector)

        for index in range(components.shape[1]):
            where = f" in component {field.components[index]}" if self._nesting.fine.value_size > 1 else ""
            name = "the constant pressure" if field.role.name == "pressure" else f"a constant{where}"
            yield name, partial(constant, index)
        for first, second in combinations(coordinates, 2):
            yield f"a rotation in the {'xyz'[first]}{'xyz'[second]} plane", partial(rotation, first, second)

    def _left_free(self, motions: Iterator[tuple[str, Callable[[], Array]]]) -> Iterator[tuple[str, Array]]:
        """Yield the combinations that meet the conditions, such as the translation along a slanted wall."""
        fine = self._fine
        rows = fine.fixed.copy()
        if fine.frames is not None:
            rows[fine.frames.slots] = True
        held: list[Callable[[], Array]] = []
        traces = np.zeros((rows.sum(), 0))
        for name, motion in motions:
            trace = fine.fixed_part(motion())[rows]
            factors = np.linalg.solve(*(self._comm.allreduce(traces.T @ each) for each in (traces, trace)))
            if largest(self._comm, trace - traces @ factors) > COMPUTED**0.5:
                held.append(motion)
                traces = np.hstack([traces, trace])
            elif largest(self._comm, trace - traces @ factors) <= COMPUTED:
                others = sum(factor * other() for factor, other in zip(factors[:, 0], held, strict=True))
                yield name, fine.free_part(motion() - others)

    def _coordinates(self, field: SpaceField, components: list[Part]) -> dict[int, Array]:
        """Return the coordinates of a vector's unknowns, along each axis that it can be turned in."""
        nesting, domain = self._nesting, self._nesting.fine.mesh
        geometry = domain.ufl_domain().ufl_coordinate_element()
        coarse = next(p for p in parts(nesting.coarse.ufl_element()) if p.values[0] in field.components)
        if field.shape != (domain.geometry.dim,) or coarse.element.embedded_subdegree < geometry.degree:
            return {}
        basis = geometry.basix_element.tabulate(0, components[0].element.points)[0, :, :, 0]
        nodes, found = domain.geometry.dofmaps[0][: nesting.refinement.owned], {}
        for axis in range(domain.geometry.dim):
            by_cell = domain.geometry.x[nodes, axis] @ basis.T
            x = np.max([self._at_unknowns(part, by_cell, -np.inf) for part in components], axis=0)
            gaps = nesting.dofs.layout.with_ghosts(x)[nesting.dofs.table[:, components[0].dofs]] - by_cell
            ends = [self._comm.allreduce(each.max(initial=-np.inf), MPI.MAX) for each in (by_cell, -by_cell)]
            if not anywhere(self._comm, (np.abs(gaps) > _SEAM * sum(ends)).any()):
                found[axis] = np.where(np.isfinite(x), x, 0)
        return found

    def _at_unknowns(self, component: Part, by_cell: np.ndarray, otherwise: float) -> np.ndarray:
        dofs = self._nesting.dofs
        local = np.full(dofs.layout.local + 1, otherwise)
        local[dofs.table[:, component.dofs]] = by_cell
        return dofs.layout.accumulate(local, np.maximum)

    @cached_property
    def _parts_of_mesh(self) -> tuple[Indices, int]:
        domain = self._nesting.coarse.mesh
        vertices = cell_entities(domain, 0)[: self._nesting.refinement.owned_parents]
        return connected_parts(Dofs(Layout.of(self._comm, domain.topology.index_map(0)), vertices))

    def _place(self, cells: Mask) -> str:
        geometry = self._nesting.coarse.mesh.geometry
        centres = geometry.x[geometry.dofmaps[0][np.flatnonzero(cells)], : geometry.dim].mean(axis=1)
        centre = self._comm.allreduce(centres.sum(axis=0)) / self._comm.allreduce(len(centres))
        return f" in the separate part around ({', '.join(f'{x:.4g}' for x in centre)})"

    def _mode(self, name: str, vector: Array) -> Mode:
        nesting, (density, load) = self._nesting, self._mass

        @cache
        def weights() -> Array:
            density.x.array[:] = to_function(nesting.fine, vector).x.array
            return nesting.load(load)

        return Mode(name, vector, weights)

    @cached_property
    def _mass(self) -> tuple[fem.Function, ufl.Form]:
        density = fem.Function(self._nesting.fine)
        return density, ufl.inner(density, ufl.TestFunction(self._nesting.fine)) * ufl.dx


def connected_parts(dofs: Dofs) -> tuple[Indices, int]:
    """Return each owned cell's part and the number of parts, if shared unknowns join cells."""
    layout, table = dofs.layout, dofs.table
    roots = np.arange(len(table))
    cells, places = np.nonzero(table >= 0)
    one_cell = np.zeros(layout.local, np.int64)
    one_cell[table[cells, places]] = cells
    pairs = np.stack([cells, one_cell[table[cells, places]]])
    # Each round hangs every tree onto the lowest that it touches, and flattens the trees.
    while (pairs := pairs[:, pairs[0] != pairs[1]]).size:
        np.minimum.at(roots, pairs.max(axis=0), pairs.min(axis=0))
        while ((higher := roots[roots]) != roots).any():
            roots = higher
        pairs = roots[pairs]
    labels, changed = offset(layout.comm, len(table)) + roots + 1, layout.comm.size > 1
    while changed:
        seen, merged = np.zeros(layout.local + 1, np.int64), labels.copy()
        seen[table], seen[-1] = labels[:, None], 0
        seen = layout.with_ghosts(layout.accumulate(seen, np.maximum))
        np.maximum.at(merged, roots, seen[table].max(axis=1, initial=0))
        labels, changed = merged[roots], anywhere(layout.comm, (merged[roots] != labels).any())
    names = np.unique(np.concatenate(layout.comm.allgather(np.unique(labels))))
    return np.searchsorted(names, labels), len(names)
