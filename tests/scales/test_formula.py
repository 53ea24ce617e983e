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


@pytest.mark.parametrize("seed", range(5))
def test_bounds_enclose_the_values_of_random_formulas(seed):
    domain, random = awkward_mesh("triangle", 2), np.random.default_rng(seed)
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    unary = [ufl.sin, ufl.cos, ufl.tan, ufl.exp, ufl.tanh, ufl.cosh, ufl.atan, abs, lambda a: a * a]
    unary += [lambda a, power=power: a**power for power in (2, 3, -1, -2)]
    unary += [lambda a, f=f: f(abs(ufl.sin(a))) for f in (ufl.acos, ufl.sqrt, ufl.ln, lambda b: b**0.3)]
    binary = [ufl.max_value, ufl.atan2, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / b]
    binary += [lambda a, b: ufl.conditional(ufl.Or(a <= b, ufl.Not(a < 0.5)), a, -b)]

    def tree(depth):
        if depth == 0:
            return [x[0], x[1], t][random.integers(3)] * random.uniform(-3, 3) + random.uniform(-1, 1)
        if random.random() < 0.5:
            return unary[random.integers(len(unary))](tree(depth - 1))
        return binary[random.integers(len(binary))](tree(depth - 1), tree(depth - 1))

    cells = np.arange(len(domain.geometry.dofmaps[0]))
    inside = Samples(domain, cells, random.uniform(0.3, 0.33, (1, 20, 2)))
    box = inside.x.min(axis=2, keepdims=True), inside.x.max(axis=2, keepdims=True)
    widths = []
    for _ in range(40):
        formula = Formula("f", tree(3))
        low, high = formula.bounds({x: box, t: (0.2, 0.21)}, Samples(domain, cells, inside.reference[:, :1]))
        widths.append(np.nan_to_num(high, posinf=1e9) - np.nan_to_num(low, neginf=-1e9))
        for t.value in (0.2, 0.203, 0.21):
            values = formula.at(inside)
            slack = 1e-12 * np.abs(values)
            assert not ((values + slack < low) | (values - slack > high)).any(), formula.expression
    assert np.nanmedian(widths) < 0.2
