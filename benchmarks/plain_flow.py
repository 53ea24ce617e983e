"""The baseline for flow: the fine Taylor–Hood solution from DOLFINx alone, on one rank.

    python plain_flow.py cavity|stirred

It solves the problem of the case with that name, and prints the kinetic energy. The Jacobian is factorized
again only when the old one has become slow, and each time step starts from an extrapolation.
"""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems import TUNED_LU


class Box:
    """The equations in the unit square. In time, ∂u/∂t is `weight` times u, less `history`."""

    def __init__(self, cells, force):
        domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells, mesh.CellType.quadrilateral)
        velocity = basix.ufl.element("Q", "quadrilateral", 2, shape=(2,))
        pressure = basix.ufl.element("Q", "quadrilateral", 1)
        space = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
        self.state, self.history = fem.Function(space), fem.Function(space)
        self.viscosity, self.weight = fem.Constant(domain, 1.0), fem.Constant(domain, 0.0)
        (u, p), (v, q) = ufl.split(self.state), ufl.TestFunctions(space)
        inertia = self.weight * u - ufl.split(self.history)[0] + ufl.dot(u, ufl.nabla_grad(u))
        stress = self.viscosity * ufl.grad(u) - p * ufl.Identity(2)
        drive = ufl.as_vector(force(*ufl.SpatialCoordinate(domain)))
        terms = ufl.dot(inertia - drive, v) + ufl.inner(stress, ufl.grad(v)) - ufl.div(u) * q
        residual = terms * ufl.dx(degree=6)
        self._residual, self._jacobian = fem.form([residual, ufl.derivative(residual, self.state)])
        self.energy = fem.form(ufl.dot(u, u) / 2 * ufl.dx)

        domain.topology.create_connectivity(1, 2)
        walls = fem.locate_dofs_topological(space.sub(0), 1, mesh.exterior_facet_indices(domain.topology))
        self._held = np.union1d(walls, space.sub(1).dofmap.cell_dofs(0)[:1]).astype(np.int32)
        self._conditions = [fem.dirichletbc(fem.Function(space), self._held)]
        self._matrix, self._lu = petsc.create_matrix(self._jacobian), PETSc.KSP().create(domain.comm)
        for name, value in (TUNED_LU | {"mat_mumps_icntl_14": 100}).items():
            PETSc.Options()[name] = value
        self._lu.setOperators(self._matrix)
        self._lu.setFromOptions()

    def factorize(self):
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._jacobian, bcs=self._conditions)
        self._matrix.assemble()

    def solve(self, tolerance, slow):
        """Newton's method, with a new Jacobian whenever a step leaves more than `slow` of the residual."""
        (change, defect), norms = self._matrix.createVecs(), [np.inf]
        while len(norms) < 50:
            defect.zeroEntries()
            petsc.assemble_vector(defect, self._residual)
            defect.array[self._held] = 0
            norms.append(defect.norm())
            if norms[-1] < tolerance:
                return
            if norms[-1] > slow * norms[-2]:
                self.factorize()
            self._lu.solve(defect, change)
            self.state.x.array[:] -= change.array_r
        sys.exit("Newton's method failed")


def cavity():
    box = Box(128, lambda x, y: [0, 0])
    box.state.sub(0).interpolate(lambda x: [(x[1] > 1 - 1e-9) * (1 - (2 * x[0] - 1) ** 4), 0 * x[0]])
    for reynolds, tolerance in ((100, 1e-4), (400, 1e-4), (1000, 1e-11)):
        box.viscosity.value = 1 / reynolds
        box.factorize()
        box.solve(tolerance, slow=0.25)
    return box


def stirred(steps=100):
    box = Box(64, lambda x, y: [8 * x * (y - 0.5), 2 - 4 * x])
    box.viscosity.value, present = 2e-3, box.state.x.array
    last = before = present.copy()
    for step in range(steps):
        new, old, older = (1.5, 2, -0.5) if step else (1, 1, 0)  # backward differences
        box.weight.value, box.history.x.array[:] = new * steps, (old * last + older * before) * steps
        present[:] = 2 * last - before
        if step < 2:
            box.factorize()
        box.solve(1e-8, slow=0.3)
        last, before = present.copy(), last
    return box


if __name__ == "__main__":
    solved = {"cavity": cavity, "stirred": stirred}[sys.argv[1]]()
    print(f"energy {fem.assemble_scalar(solved.energy):.14g}")
