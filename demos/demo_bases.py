"""Gauss–Lobatto bases and their duals.

On a cell with p + 1 Gauss–Lobatto nodes, the nodal polynomial ψᵢ of degree p is 1 at node i and 0 at
the others. The edge polynomial eᵢ of degree p − 1 has integral 1 between nodes i − 1 and i, and 0 between
the other neighbours. A dual function μᵢ reads off coefficient i of a projection:

    L²:   ∫ μᵢ eⱼ dx = δᵢⱼ,      μ = e M⁻¹ with the mass matrix M
    H¹₀:  ∫ μᵢ′ ψⱼ′ dx = δᵢⱼ,    μ = ψ K⁻¹ with the stiffness matrix K

The L² duals stay inside one cell, while the H¹₀ duals span the domain.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reporting import Report, cell_points

import fevms
from fevms import bases, closed_form

P_ONE_CELL = 3
CELLS = 2
P_EDGE = (2, 3)
P_NODAL = (1, 3)

report = Report("bases", __doc__, serial=True)


def basis_function(space, dof):
    function = fem.Function(space)
    function.x.array[dof] = 1
    return function


def labelled(symbol, functions, first=1):
    return {f"${symbol}_{{{i}}}$": function for i, function in enumerate(functions, first)}


# The four families on the reference cell.
cell = mesh.create_interval(MPI.COMM_SELF, 1, [-1.0, 1.0])
nodal, edge, dual_edge, dual_nodal = (
    fem.functionspace(cell, element)
    for element in (
        bases.nodal_element("interval", P_ONE_CELL),
        bases.edge_element("interval", P_ONE_CELL - 1),
        bases.dual_edge_element("interval", P_ONE_CELL),
        bases.dual_nodal_element("interval", P_ONE_CELL - 1),
    )
)
for name, dual, primal in (("dual edge, nodal", dual_edge, nodal), ("dual nodal, edge", dual_nodal, edge)):
    pairing = fem.assemble_matrix(fem.form(ufl.TestFunction(dual) * ufl.TrialFunction(primal) * ufl.dx))
    ordered = pairing.to_dense()[np.ix_(bases.dofs_left_to_right(dual), bases.dofs_left_to_right(primal))]
    report.error(f"{name}: pairing - identity", ordered, np.eye(len(ordered)))

families = {
    "nodal": (nodal, r"\psi", 0),
    "edge": (edge, "e", 1),
    "dual edge": (dual_edge, r"\mu", 0),
    "dual nodal": (dual_nodal, r"\mu", 1),
}
panels = {}
for name, (space, symbol, first) in families.items():
    functions = [basis_function(space, dof) for dof in bases.dofs_left_to_right(space)]
    panels[f"{name} polynomials, p = {P_ONE_CELL}"] = labelled(symbol, functions, first)
report.lines("one_cell", panels, xlabel="ξ")

# The duals that a projector finds on a mesh, against those from the closed-form Gram matrix.
line = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
vertices = np.linspace(0, 1, CELLS + 1)
x = cell_points(vertices).ravel()


def basis_and_duals(name, element, degree):
    space = fem.functionspace(line, element("interval", degree))
    projector = fevms.Projector(fevms.Scales(space, degree=max(P_EDGE + P_NODAL)), name)
    free = [dof for dof in bases.dofs_left_to_right(space) if dof in projector.free_dofs()]
    duals = [projector.dual(dof) for dof in free]
    exact = closed_form.IntervalFineScaleGreen(vertices, degree, projector=name).duals(x)
    computed = np.transpose([fevms.evaluate(dual, x) for dual in duals])
    report.error(f"{name}, degree {degree}: duals - closed form", computed, exact)
    return [basis_function(space, dof) for dof in free], duals


panels = {}
for p in P_EDGE:
    functions, duals = basis_and_duals("l2", bases.edge_element, p - 1)
    panels[f"edge functions, p = {p}"] = labelled("e", functions)
    panels[f"their L² duals, p = {p}"] = labelled(r"\mu", duals)
report.lines("l2_duals", panels, coarse_mesh=line)

panels = {}
for p in P_NODAL:
    functions, duals = basis_and_duals("h10", bases.nodal_element, p)
    panels[f"nodal functions, p = {p}"] = labelled(r"\psi", functions)
    panels[f"their H¹₀ duals, p = {p}"] = labelled(r"\mu", duals)
report.lines("h10_duals", panels, coarse_mesh=line)
