"""Steady flow around a cylinder at Reynolds number 20: Schäfer and Turek's case 2D-1.

The mesh has 541 cubic triangles. ū is quadratic on them, and the fine space is of degree 6 on the same cells.
The force is the residual of the momentum equation, tested with a function that is 1 on the cylinder. Plain
Galerkin's force, found in the same way, shows what the fine scales add.
"""

from flows import coefficients, cylinder_flow, draw_scales, pressure_drop
from reporting import Report

PEAK = 0.3
REFERENCE = {"drag": 5.57953523, "lift": 0.01061895, "pressure drop": 0.11752017}

report = Report("cylinder", __doc__)
forms = cylinder_flow(lambda t: PEAK, degree=6)
solution = forms.solve()
# On a fine space that is the coarse one, the total is Galerkin's solution.
coarse = cylinder_flow(lambda t: PEAK, degree=2, warn=False)
for name, each, total in (("ū + u′", forms, solution.total), ("Galerkin", coarse, coarse.solve().total)):
    found = *coefficients(each, 2 * PEAK / 3), pressure_drop(total)
    for (quantity, reference), value in zip(REFERENCE.items(), found, strict=True):
        report.value(f"{name}: relative error of the {quantity}", abs(value / reference - 1))

draw_scales(report, solution, forms.galerkin())
