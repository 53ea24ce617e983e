"""Expressions against Python's math module, and their UFL against their NumPy values."""

import contextlib
import math
import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fevms.case import limits
from fevms.case.expressions.expression import Expression
from fevms.case.expressions.names import FUNCTIONS
from fevms.errors import InputError

X, Y, Z = 0.3, -0.7, 2.0
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def value(text, *point):
    return Expression.parse(text).evaluate([point or (X, Y, Z)])[0]


@pytest.fixture(scope="module")
def square():
    return mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [2, 2])


KNOWN = {
    "1 + 2*3 - 4/8": 6.5,
    "8/4/2": 1,
    "1 - 2 - 3 - z": -6,
    "2^3^2": 512,
    "2**3**z": 512,
    "-z^2": -4,
    "z^-1": 0.5,
    "2^-z^2": 1 / 16,
    "2^-1*z": 1,
    "z*-3": -6,
    "--z": 2,
    "1 - 3*z/4": -0.5,
    "512/z/z/z/z/z/z/z/z/z/z*3": 1.5,
    "y^3": Y**3,
    ".5e1 + 2. + 1E-1": 7.1,
    "SIN(Pi*X) + E": math.sin(math.pi * X) + math.e,
    "−2×π·x": -2 * math.pi * X,
    "ln(z) + arctan(y)": math.log(2) + math.atan(Y),
    "min(x, y, z) + max(x, 1)": Y + 1,
    "abs(y)*sign(y)": Y,
    "0 < x < 1": 1,
    "0 < z < 1": 0,
    "(x > 0) + (z ≥ 2) - (y != 0)": 1,
    "-(x > 0)": -1,
    "x > 0 or y > 0 and z < 0": 1,
    "not x > 0 OR not z": 0,
    "where(y < 0, 5, sqrt(y))": 5,
    "if(x > 1, 1, 2)": 2,
}


@pytest.mark.parametrize(("text", "expected"), KNOWN.items())
def test_known_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(math, name)])
def test_functions_match_the_math_module(name):
    arguments = (1.5,) if name == "acosh" else (0.3, 1.7)[: FUNCTIONS[name]]
    expected = pytest.approx(getattr(math, name)(*arguments), rel=1e-14)
    assert value(f"{name}({', '.join('xy'[: len(arguments)])})", *arguments) == expected
    assert Expression.parse(f"{name}({', '.join(map(str, arguments))})").constant == expected


@pytest.mark.parametrize(("x", "bound"), [(0.1 + 0.2, 0.3), (0.4999999999986921, 0.5), (-2.75e-12, 0)])
def test_comparisons_survive_round_off(x, bound):
    results = [value(f"x {sign} {bound}", x) for sign in ("==", "<=", ">=", "!=", "<", ">")]
    assert results == [1, 1, 1, 0, 0, 0]


def test_comparisons_keep_small_values_apart():
    assert value("x^2 <= 1e-18", 2e-9) == 0
    assert value("x == 0.3", 0.3000001) == 0
    assert value("1/x <= 5", 0.0) == 0
    assert Expression.parse("1e-30 > 0").constant == 1


@pytest.mark.filterwarnings("error")
def test_values_that_are_not_finite_are_returned_silently():
    values = Expression.parse("log(x)").evaluate([[0.0], [-1.0], [1.0]])
    np.testing.assert_equal(values, [-np.inf, np.nan, 0.0])


def test_constants_fill_an_array():
    expression = Expression.parse("2*3")
    assert (expression.constant, Expression.parse("0*x").constant) == (6, None)
    assert expression.evaluate(np.zeros((2, 1))).tolist() == [6, 6]
    assert expression.evaluate(np.zeros((0, 3))).shape == (0,)


REFUSED = {
    " ": "empty",
    "2x": r"character 2 .* write \*",
    "2 (x)": "character 3 .* operator is missing",
    "x(1 - x)": "not a function",
    "np.sin(x)": "character 3 .* no attributes",
    "__import__('os')": "has no meaning",
    "x[0]": "x, y and z",
    "x²": r"x\^2",
    "x = 0": "==",
    "x > 0 && y > 0": "and, or, not",
    "1 if x else 2": "where",
    "0,5": "decimals with a point",
    "(x + 1": "still open",
    "x + 1)": "closes nothing",
    "x +": "value is expected",
    "1 + not x": "value is expected",
    "sin x": "parentheses",
    "sqr(x)": "Did you mean 'sqrt'",
    "1 + t": "character 5 .* unknown name 't'.* x, y, z, pi, e",
    "atan2(x)": "2 arguments, not 1",
    "max(x)": "2 or more",
    "x + 1/0": "1/0 is not a finite",
    "x/(1 - 1)": "division by 0",
    "9^9^9": "not a finite",
    "sqrt(-1)": "not a finite",
    "(-8)^(1/3)": "not a finite",
    "1e999": "not a finite",
    "NaN": "not a finite",
    "-inf": "not a finite",
    "(" * 5000 + "x" + ")" * 5000: "nested",
    "sin(" * 5000 + "x" + ")" * 5000: "nested",
    "-" * 5000 + "x": "nested",
    "x^" * 5000 + "x": "nested",
    "x+" * limits.EXPRESSION_CHARACTERS + "x": "characters",
}


@pytest.mark.parametrize(("text", "message"), REFUSED.items(), ids=[text[:20] for text in REFUSED])
def test_refusals(text, message):
    with pytest.raises(InputError, match=message) as refusal:
        Expression.parse(text)
    assert len(str(refusal.value)) < 400


def test_a_coordinate_that_the_points_lack_is_refused():
    with pytest.raises(InputError, match="uses z, but the mesh is 2D"):
        value("x + z", 0.0, 0.0)


def _bracket(term, level):
    return term[0] if term[2] >= level else f"({term[0]})"


def _combine(left, sign, right):
    """Terms are (text, value, precedence), and are written with as few parentheses as possible."""
    a, b = np.float64(left[1]), np.float64(right[1])
    with np.errstate(all="ignore"):
        result = {"+": a + b, "-": a - b, "*": a * b, "/": a / b, "^": a**b}[sign]
    level = {"+": 0, "-": 0, "*": 1, "/": 1, "^": 3}[sign]
    levels = (4, 2) if sign == "^" else (level, level + 1)
    tame = 1e-3 < abs(result) < 1e3 and (sign != "^" or (a > 0 and abs(b) < 10))
    return (_bracket(left, levels[0]) + sign + _bracket(right, levels[1]), result, level) if tame else left


TERMS = st.recursive(
    st.sampled_from(
        [("x", X, 4), ("y", Y, 4), ("z", Z, 4), ("pi", math.pi, 4), ("3", 3, 4), ("1.25", 1.25, 4)]
    ),
    lambda terms: (
        st.builds(_combine, terms, st.sampled_from("+-*/^"), terms)
        | terms.map(lambda term: ("-" + _bracket(term, 2), -term[1], 2))
        | terms.map(lambda term: (f"atan( {term[0]} )", math.atan(term[1]), 4))
    ),
    max_leaves=12,
)
PIECES = [*"xyz()(),+-*/^<>. 012e", "**", "==", " and ", " not ", "sin(", "where(", "max(", "pi", "1e308"]


@SEEDED
@given(TERMS)
def test_random_formulas_have_the_value_they_were_built_with(term):
    assert value(term[0]) == pytest.approx(term[1], rel=1e-7)


@SEEDED
@given(TERMS)
def test_spelling_does_not_matter(term):
    respelt = term[0].upper().replace("^", " ** ").replace("-", "\t−")
    assert Expression.parse(f" ({respelt})\n") == Expression.parse(term[0])


@SEEDED
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_is_read_back_exactly(number):
    assert Expression.parse(repr(number)).constant == number


@SEEDED
@given(
    st.text([chr(i) for i in range(0x400)], max_size=20)
    | st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
)
@example("sin()")
def test_any_text_is_either_refused_or_usable(text):
    expression = None
    with contextlib.suppress(InputError):
        expression = Expression.parse(text)
    if expression is not None:
        assert expression.evaluate(np.ones((2, 3))).shape == (2,)
        assert expression.constant is None or math.isfinite(expression.constant)
        assert pickle.loads(pickle.dumps(expression)) == expression


def test_ufl_agrees_with_numpy(square):
    texts = [f"{name}(0.5 + x*y/4)" for name, count in FUNCTIONS.items() if count == 1 and name != "acosh"]
    texts += [f"{name}(2 + x, y)" for name, count in FUNCTIONS.items() if count in (2, None)]
    texts += [f"x + 1e-13 {sign} 0" for sign in ("<", "<=", ">", ">=", "==", "!=")]
    texts += ["acosh(3 + x)", "asinh(9*x)", "sign(x)", "x^3 - 2*y^2 + (x - 2)^-1", "2^x", "-x", "7/2"]
    texts += ["y == 0.1*3/0.3", "-1 < x < y or not y", "where(x > 0 and y, log(x), 2)", "where(0, x, y)"]
    expressions = [Expression.parse(text) for text in texts]
    reference = np.array([[0.0, 0.0], [1.0, 0.0], [0.2, 0.3]])
    formulas = ufl.as_vector([*ufl.SpatialCoordinate(square), *(e.to_ufl(square) for e in expressions)])
    table = fem.Expression(formulas, reference).eval(square, np.arange(8, dtype=np.int32))
    table = table.reshape(-1, 2 + len(texts))
    for expression, column in zip(expressions, table[:, 2:].T, strict=True):
        expected = expression.evaluate(table[:, :2])
        np.testing.assert_allclose(column, expected, rtol=1e-12, atol=1e-14, err_msg=expression.text)


def signature(text, domain):
    return (Expression.parse(text).to_ufl(domain) * ufl.dx(domain)).signature()


@pytest.mark.parametrize(
    "texts",
    [
        ["0", "1", "-2.5", "sin(pi/3)^2"],
        ["2*x^2 + 1", "0*x^0 + 0", "1*x^1 - 1", "-pi*3*x^-0.5 + sqrt(2)"],
        ["1 + 2*x*y", "1 - 2*x*y"],
        ["where(x < 0.5, 1, 2)", "where(x < 0, 3, 3)"],
        ["where(1 > 0, x, y)", "where(1 > 2, x, y)"],
        [" + ".join(f"{k * scale}*sin({k + scale}*x)" for k in range(12)) for scale in range(12)],
    ],
)
def test_numbers_do_not_enter_the_form(texts, square):
    assert len({signature(text, square) for text in texts}) == 1
    assert signature(texts[0], square) != signature(f"cos(y) + {texts[0]}", square)


def test_a_formula_without_coordinates_is_one_constant(square):
    constant = Expression.parse("where(2 > 1, 2^3, 0)").to_ufl(square)
    assert isinstance(constant, fem.Constant)
    assert constant.value == 8


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("+".join(f"{k}*x" for k in range(1, 1201)), X * 1200 * 1201 / 2),
        ("1+x*(" * 49 + "1+x" + ")" * 49, 1 / (1 - X)),
        ("".join(f"where(x < {k / 100}, {k}, " for k in range(1, 99)) + "0" + ")" * 98, 31),
    ],
    ids=["sum", "horner", "steps"],
)
def test_long_and_deep_formulas_do_not_exhaust_the_stack(text, expected, square):
    expression = pickle.loads(pickle.dumps(Expression.parse(text)))
    assert expression.evaluate([[X]])[0] == pytest.approx(expected)
    form = expression.to_ufl(square).dx(0) * ufl.dx(square)
    assert ufl.algorithms.compute_form_data(form).rank == 0
