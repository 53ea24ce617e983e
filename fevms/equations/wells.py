"""Point sources as a Function, so that they are terms of a form like any other.

On the fine cells that hold a point s, d is the polynomial with ∫dv = v(s) for every v of the fine degree.
"""

from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.equations.checks import checked
from fevms.equations.terms import Terms
from fevms.parallel import failing_together
from fevms.scales.formula import Formula
from fevms.scales.geometry import push_forward
from fevms.scales.points import locate
from fevms.scales.samples import Samples


class Wells:
    """Sources of some `rates` at some `points`. A point that several cells share is split evenly.

    Attributes:
        density: Their sum, to be integrated with `terms.dx`. It follows the rates in time.
    """

    def __init__(self, terms: Terms, points: Array, rates: Sequence[Formula]) -> None:
        fine, self._comm, self._rates = terms.mesh, terms.comm, rates
        degree = terms.field.element.embedded_superdegree
        element = basix.ufl.element("DG", fine.basix_cell(), degree, basix.LagrangeVariant.gll_warped)
        self.density = backend.new_function(fem.functionspace(fine, element), "wells")
        parents = np.unique(locate(terms.scales.coarse.mesh, points)[1])
        self._which, self._cells, self._reference = locate(
            fine, points, terms.scales.nesting.refinement.children_of(parents)
        )
        sharing = self._comm.allreduce(np.bincount(self._which, minlength=len(points)))
        self._unit = np.zeros((0, element.dim))
        if len(self._cells):
            at_source = (
                element.basix_element.tabulate(0, self._reference)[0] / sharing[self._which, None, None]
            )
            self._unit = np.linalg.solve(self._mass(element.basix_element, terms), at_source)[..., 0]
        terms.follow(self._refresh, *rates)

    def _refresh(self) -> None:
        rates, mesh = np.zeros((len(self._cells), 1)), self.density.function_space.mesh
        with failing_together(self._comm):
            for index in np.unique(self._which):
                own, rate = self._which == index, self._rates[index]
                samples = Samples(mesh, self._cells[own], self._reference[own, None])
                rates[own] = checked(rate, samples)
        self.density.x.array[:] = 0
        np.add.at(
            self.density.x.array, self.density.function_space.dofmap.list[self._cells], rates * self._unit
        )
        self.density.x.scatter_forward()

    def _mass(self, element: basix.finite_element.FiniteElement, terms: Terms) -> Array:
        """Return the cells' mass matrices, by the quadrature of the forms."""
        points, weights = basix.make_quadrature(element.cell_type, terms.dx.metadata()["quadrature_degree"])
        cells = self._cells.repeat(len(points))
        jacobians = push_forward(terms.mesh, cells, np.tile(points, (len(self._cells), 1)))[1]
        measures = np.abs(np.linalg.det(jacobians)).reshape(-1, len(points)) * weights
        basis = element.tabulate(0, points)[0, :, :, 0]
        return (basis.T * measures[:, None]) @ basis
