"""Random formulas of every operation have NumPy's values, however they are evaluated."""

import random

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import special

from fevms.case.expressions.expression import Expression
from fevms.case.expressions.names import Scope
from fevms.scales.formula import Formula
from fevms.scales.samples import Samples

# Each is finite and well conditioned for any argument. UFL simplifies abs, so that comes often.
UNARY = {
    **{f"{name}({{}})": getattr(np, name) for name in ("sin", "cos", "atan", "tanh", "asinh", "sign")},
    "abs({})": np.abs,
    "abs(abs({}))": np.abs,
    "-({})": np.negative,
    "erf({})": special.erf,
    "erfc({})": special.erfc,
    "sqrt(abs({}))": lambda a: np.sqrt(np.abs(a)),
    "tanh(abs({}))": lambda a: np.tanh(np.abs(a)),
    "exp(abs(sin({})))": lambda a: np.exp(np.abs(np.sin(a))),
    "log(2 + cos({}))": lambda a: np.log(2 + np.cos(a)),
    "abs({})^1.5": lambda a: np.abs(a) ** 1.5,
    "(not {})": lambda a: 1.0 * (a == 0),
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({})*({})": np.multiply,
    "({})/(1 + abs({}))": lambda a, b: a / (1 + np.abs(b)),
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "hypot({}, {})": np.hypot,
    "({} < {})": np.less,
    "(abs({}) >= {})": lambda a, b: np.abs(a) >= b,
    "({} != abs({}))": lambda a, b: a != np.abs(b),
    "({} and {})": lambda a, b: (a != 0) & (b != 0),
    "({} or {})": lambda a, b: (a != 0) | (b != 0),
}
TERNARY = {"where({} <= 0.3, {}, {})": lambda a, b, c: np.where(a <= 0.3, b, c)}
REFERENCE = np.array([[0.21, 0.13], [0.17, 0.69]])


def drawn(rng, values, depth):
    """The text of a random formula, and its values."""
    if depth == 0:
        name = rng.choice([*values, f"{rng.uniform(0.1, 2):.3f}"])
        return name, values[name] if name in values else np.full_like(values["x"], float(name))
    arity, operations = rng.choices([(1, UNARY), (2, BINARY), (3, TERNARY)], [4, 5, 1])[0]
    pattern = rng.choice(list(operations))
    texts, operands = zip(*(drawn(rng, values, rng.randrange(depth)) for _ in range(arity)), strict=True)
    return pattern.format(*texts), 1.0 * operations[pattern](*operands)


@pytest.fixture(scope="module")
def drawings():
    """The mesh, the values of the names at its samples, their UFL, and random formulas in them."""
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [2, 2])
    (samples,) = Samples.of_cells(square, REFERENCE)
    u = fem.Function(fem.functionspace(square, ("P", 1)))
    u.interpolate(lambda x: 0.37 * x[0] - x[1] + 0.1)
    x, y = samples.x[0].ravel(), samples.x[1].ravel()
    values = {"x": x, "y": y, "u": 0.37 * x - y + 0.1, "t": np.full_like(x, 0.83)}
    rng, scope = random.Random(5), Scope(variables=("u", "t"))
    formulas = [drawn(rng, values, 4) for _ in range(200)]
    parsed = [(Expression.parse(text, scope), truth) for text, truth in formulas]
    return square, samples, values, {"u": u, "t": fem.Constant(square, 0.83)}, parsed


def assert_close(found, expression, truth):
    np.testing.assert_allclose(np.ravel(found), truth, rtol=1e-9, atol=1e-9, err_msg=expression.text)


def test_without_compiling(drawings):
    square, samples, values, variables, formulas = drawings
    for expression, truth in formulas:
        assert_close(expression.evaluate(np.c_[values["x"], values["y"]], values), expression, truth)
        assert_close(Formula("", expression.to_ufl(square, variables)).at(samples), expression, truth)


def test_compiled(drawings):
    square, _, _, variables, formulas = drawings
    u, cells = ufl.variable(variables["u"]), np.arange(8, dtype=np.int32)
    written = [expression.to_ufl(square, variables | {"u": u}) for expression, _ in formulas[:40]]
    both = ufl.as_matrix([written, [ufl.diff(each, u) for each in written]])
    values, slopes = fem.Expression(both, REFERENCE).eval(square, cells).reshape(-1, 2, 40).transpose(1, 2, 0)
    for found, (expression, truth) in zip(values, formulas, strict=False):
        assert_close(found, expression, truth)
    assert np.isfinite(slopes).all()
