"""NumPy's values of UFL expressions, against those of compiled code."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import awkward_mesh

from fevms.algebra.compiling import compile_expression
from fevms.scales.formula import Formula
from fevms.scales.samples import Samples


@pytest.mark.parallel
def test_a_formula_has_the_values_of_its_compiled_expression():
    domain = awkward_mesh("quadrilateral", 3)
    vector, scalar = (
        basix.ufl.element("P", "quadrilateral", 3 - k, shape=s) for k, s in enumerate([(2,), ()])
    )
    pair, w = (
        fem.Function(fem.functionspace(domain, e))
        for e in (basix.ufl.mixed_element([vector, scalar]), vector)
    )
    for function in (pair, w):
        function.x.array[:] = np.random.default_rng(0).uniform(size=len(function.x.array))
    x, c = ufl.SpatialCoordinate(domain), fem.Constant(domain, [[2.0, 1.0], [0.5, 3.0]])
    u, p = ufl.split(pair)
    switch = ufl.conditional(ufl.Or(x[0] < 0.4, ufl.Not(p > 0.3)), ufl.erf(x[1]), ufl.min_value(w[1], x[0]))
    expression = ufl.inv(c + ufl.outer(x, u)) * w * switch + ufl.grad(ufl.sin(x[0] * x[1]) ** 2) / ufl.tr(c)
    points, cells = np.array([[0.2, 0.7], [0.9, 0.1]]), np.arange(len(domain.geometry.dofmaps[0]))
    expected = compile_expression(expression, points, domain.comm).eval(domain, cells.astype(np.int32))
    for reference in (points[None], np.tile(points, (len(cells), 1, 1))):
        found = Formula("f", expression).at(Samples(domain, cells, reference))
        np.testing.assert_allclose(np.moveaxis(found, 0, -1), expected, atol=1e-12)
    assert not Formula("slope", ufl.grad(w)).known
