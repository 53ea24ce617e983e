"""The fine spaces that a search tries, each sized up before it is built."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx import fem

from fevms.adapt.sizes import Size
from fevms.adapt.walls import Walls
from fevms.algebra.arrays import Indices, Mask
from fevms.scales import elements
from fevms.scales.bisection import Simplices
from fevms.scales.degrees import degree_in, fine_element, least_degree
from fevms.scales.grading import Grading, graded_subdivisions
from fevms.scales.local import SIMPLICES, LocalRefinement, bisected, can_bisect
from fevms.scales.refinement import Refinement
from fevms.scales.scales import Scales, scales_on
from fevms.scales.slabs import graded_toward
from fevms.scales.subdivision import is_box

# The first space has about this many unknowns at least, so that two spaces do not agree merely because
# both miss a narrow source.
_FIRST_UNKNOWNS = {1: 500, 2: 1500, 3: 1500}
_FEW_HALVINGS = 2  # these are left to the estimate, on meshes that are no boxes

# What keeps a space from being tried, in words, if anything does.
type Obstacle = Callable[[Space], str | None]


@dataclass(frozen=True)
class Space:
    """A fine space on `simplices`, or else with `refine` and `grading`; `cells` counts those of all ranks."""

    coarse: fem.FunctionSpace
    degree: int
    cells: int
    refine: int = 0
    grading: Grading | None = None
    simplices: Simplices | None = None

    @classmethod
    def uniform(cls, coarse: fem.FunctionSpace, degree: int, refine: int = 0) -> Space:
        domain, top = coarse.mesh, coarse.mesh.topology.dim
        cells = domain.comm.allreduce(domain.topology.index_map(top).size_local)
        return cls(coarse, degree, cells << top * refine, refine)

    @classmethod
    def first(cls, coarse: fem.FunctionSpace, tolerance: float, walls: Walls | None, most: float) -> Space:
        """Choose the space to start from, which leaves room below `most` unknowns."""
        domain, top = coarse.mesh, coarse.mesh.topology.dim
        owned, degree = domain.topology.index_map(top).size_local, search_degree(coarse, tolerance)
        space = cls.uniform(coarse, degree)
        if walls is not None and (halvings := walls.most):
            if (grading := walls.grading()) is not None:
                pattern_of, patterns = graded_subdivisions(domain, grading)
                cells = np.array([len(children) for children in patterns], int)[pattern_of[:owned]].sum()
                space = cls(coarse, degree, domain.comm.allreduce(int(cells)), grading=grading)
            elif can_bisect(domain) and halvings > _FEW_HALVINGS:
                space = space.on(graded_toward(domain, walls.cells, walls.facets, walls.halvings))
        while space.unknowns < min(_FIRST_UNKNOWNS[top], most / 8**top):
            space = space.halved()
        return space

    @property
    def dimension(self) -> int:
        return self.coarse.mesh.topology.dim

    @property
    def cell(self) -> basix.CellType:
        return self.coarse.mesh.basix_cell() if self.simplices is None else SIMPLICES[self.dimension]

    @property
    def element(self) -> elements.Element:
        return fine_element(self.coarse, self.degree, self.cell)

    @property
    def unknowns(self) -> float:
        """Count the unknowns roughly, from how many entities a large mesh has for each cell."""
        top = self.dimension
        shares = [math.comb(top, d) for d in range(top + 1)]
        per_cell = shares if is_box(self.cell) else {2: [1 / 2, 3 / 2, 1], 3: [1 / 6, 7 / 6, 2, 1]}[top]
        return self.cells * float(np.dot(per_cell, [each[0] for each in self.element.num_entity_dofs]))

    @property
    def size(self) -> Size:
        return Size(self.dimension, self.degree, self.cells, self.unknowns, self.element.dim)

    def halved(self) -> Space:
        """Return the space with every cell halved."""
        if self.simplices is None:
            return replace(self, refine=self.refine + 1, cells=self.cells << self.dimension)
        return self.on(
            self.simplices.bisected(np.full(len(self.simplices.parent), self.dimension), keep_shape=True)
        )

    def doubled(self) -> Space:
        """Return the space with one uniform refinement fewer."""
        return replace(self, refine=self.refine - 1, cells=self.cells >> self.dimension)

    def bisected(self, refinement: Refinement, halvings: Indices, keeping: Mask | None = None) -> Space:
        """Return the space with each owned cell of its fine mesh halved that often."""
        return self.on(bisected(refinement, self.dimension * halvings, keeping))

    def on(self, simplices: Simplices) -> Space:
        domain = self.coarse.mesh
        owned = np.searchsorted(simplices.parent, domain.topology.index_map(self.dimension).size_local)
        degree = max(self.degree, least_degree(self.coarse, SIMPLICES[self.dimension]))
        return Space(self.coarse, degree, domain.comm.allreduce(int(owned)), simplices=simplices)

    def raised(self) -> Space:
        """Return the space of one more degree."""
        return replace(self, degree=self.degree + 1)

    def scales(self, refinement: Refinement | None = None) -> Scales:
        """Build the space, on its fine mesh if that exists already."""
        if refinement is None and self.simplices is None:
            return Scales(self.coarse, refine=self.refine, degree=self.degree, grading=self.grading)
        if refinement is None:
            assert self.simplices is not None
            refinement = LocalRefinement(self.simplices)
        return scales_on(self.coarse, refinement, self.degree)


def search_degree(coarse: fem.FunctionSpace, tolerance: float) -> int:
    """Choose the `degree` of the spaces that are tried. Few degrees mean few forms to compile."""
    nodal = [part.element.degree for part in elements.parts(coarse.ufl_element()) if part.is_nodal]
    own = degree_in(coarse, coarse)
    return max(
        usual_degree(coarse.mesh.topology.dim, tolerance) - max(max(nodal, default=0) - own, 0), own + 1
    )


def usual_degree(dimension: int, tolerance: float) -> int:
    """Return the degree that pays best for the solution itself."""
    return {1: 8, 2: 4 if tolerance >= 1e-7 else 6, 3: 3}[dimension]
