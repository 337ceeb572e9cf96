"""The grammar and its derivatives, against numpy and sympy."""

import numpy as np
import pytest
import sympy

from thbcore.expressions.definitions import parse_defined
from thbcore.expressions.grammar import parse
from thbcore.expressions.graph import FUNCTIONS, derivative
from thbcore.expressions.program import Program
from thbcore.expressions.tokens import matlab_reads_otherwise
from thbcore.expressions.values import expression_text
from thbcore.support.errors import InputError

X, Y = np.random.default_rng(0).uniform(0.05, 0.95, (2, 200))


def values(node):
    return Program([node])([X, Y])[0] + 0 * X


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 - y.^2.*x./3", X**2 - Y**2 * X / 3),
        ("2.^x + 2.*y + .5", 2**X + 2 * Y + 0.5),
        ("np.sin(np.pi*x1) + math.e + LN(X2)", np.sin(np.pi * X) + np.e + np.log(Y)),
        ("arctan(π·x) − 1e−2 × y²", np.arctan(np.pi * X) - 0.01 * Y**2),
        ("-x**2 + 2**-y + 2^3^2", -(X**2) + 2**-Y + 512),
        ("x**(1/3) - x/y/2 - x-y", X ** (1 / 3) - X / Y / 2 - X - Y),
        ("max(x, y, 0.5) + min(x, y) + abs(x - y)", np.fmax(np.fmax(X, Y), 0.5) + np.fmax(X, Y)),
        (
            "Piecewise((x, x < 0.3), (y, 0.3 <= x < 0.6), (1, True))",
            np.select([X < 0.3, X < 0.6], [X, Y], 1),
        ),
        (
            "x if x > y and not y > 0.5 or x < 0.1 else 2",
            np.where((X > Y) & (Y <= 0.5) | (X < 0.1), X, 2),
        ),
        (
            "(x<0.5).*y + np.where((x>=y) & (y>0.2), 1, sign(y-0.5))",
            (X < 0.5) * Y + np.where((X >= Y) & (Y > 0.2), 1, np.sign(Y - 0.5)),
        ),
        ("mod(5*x - 2, 0.7) + np.mod(x, -y)", np.mod(5 * X - 2, 0.7) + np.mod(X, -Y)),
        ("-7*x % 2 * 3 + 1 + 2^3 % 5", -7 * X % 2 * 3 + 1 + 2**3 % 5),
        ("floor(9*x - 4) + 0.1*ceil(9*y - 4)", np.floor(9 * X - 4) + 0.1 * np.ceil(9 * Y - 4)),
        ("ceiling(2) + floor(-2) + mod(6, 3) + cbrt(x - 0.5)", np.cbrt(X - 0.5)),
        ("hypot(x, y) + log10(x) + heaviside(x - y)", np.hypot(X, Y) + np.log10(X) + (X > Y)),
    ],
)
def test_spellings(text, expected):
    np.testing.assert_allclose(values(parse(text, 2)), expected, rtol=1e-13, atol=1e-15)


CALLS = [f"{name}({'1+' * (name == 'acosh')}x*y)" for name in FUNCTIONS if name != "atan2"]


@pytest.mark.parametrize(
    "text",
    [
        *CALLS,
        *(f"{name}(x*y)" for name in ("cot", "sec", "csc", "coth", "sech", "csch")),
        "atan2(y-0.5, x*y-0.3)",
        "x**y / (1+x)**2.5",
        "abs(x-y)**3",
        "max(x**2, y)*min(x, y**3)",
    ],
)
def test_first_and_second_derivatives(text):
    x, y = sympy.symbols("x y", real=True)
    names = {"x": x, "y": y, "max": sympy.Max, "min": sympy.Min}
    names |= {"log1p": lambda a: sympy.log(1 + a), "expm1": lambda a: sympy.exp(a) - 1}
    exact, node = sympy.sympify(text, names).rewrite(sympy.Piecewise), parse(text, 2)
    for path in ((0,), (0, 0), (0, 1), (1, 1)):
        ours, theirs = node, exact
        for k in path:
            ours, theirs = derivative(ours, k), theirs.diff((x, y)[k])
        expected = sympy.lambdify((x, y), theirs, ["scipy", "numpy"])(X, Y)
        np.testing.assert_allclose(values(ours), expected, rtol=1e-9, atol=1e-12)


def test_a_power_of_a_cut_off_is_flat_where_it_vanishes():
    second = derivative(derivative(parse("max(0, x-0.5)^1.7", 2), 0), 0)
    np.testing.assert_allclose(values(second), np.where(X > 0.5, 1.19 * abs(X - 0.5) ** -0.3, 0))


def test_a_remainder_has_the_slope_of_its_piece():
    node = parse("mod(3*x, y)^2", 2)
    rest = np.mod(3 * X, Y)
    np.testing.assert_allclose(values(derivative(node, 0)), 6 * rest)
    np.testing.assert_allclose(values(derivative(node, 1)), -2 * rest * (3 * X // Y))


def test_a_steep_sigmoid_does_not_overflow():
    slope = values(derivative(parse("1/(1+exp(3000*(x-0.5)))", 2), 0))
    decay = np.exp(-3000 * abs(X - 0.5))
    np.testing.assert_allclose(slope, -3000 * decay / (1 + decay) ** 2, rtol=1e-10, atol=1e-100)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "unknown name"),
        ("x.real", "unexpected"),
        ("[x for x in y]", "unexpected"),
        ("lambda: 1", "unknown name"),
        ("x 2", "operator"),
        ("x % 0", "not a finite"),
        ("mod(x, 1 - 1)", "not a finite"),
        ("sin(x > y ? x : y)", r"write where\(c, a, b\)"),
        ("0,5*x", "decimal comma"),
        ("sin(0,5*x)", "decimal comma"),
        ("sinn(x)", "did you mean 'sin"),
        ("x*z", "no coordinate 'z' in 2"),
        ("2j*x", "complex"),
        ("sqrt(-1)*x", "complex"),
        ("x + 1/0", "not a finite"),
        ("9**9**9**9", "too large"),
        ("(x + 1", "missing"),
        ("", "missing"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x" + "+x" * 2000, "symbols"),
        ("x" + " " * 10**6, "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, 2)


def test_the_longest_product_has_second_derivatives():
    node = parse("*".join(f"(1+x/{n})" for n in range(1000, 1370)), 2)
    factors = 1 / (X[:, None] + np.arange(1000, 1370))
    expected = values(node) * (factors.sum(axis=1) ** 2 - (factors**2).sum(axis=1))
    np.testing.assert_allclose(values(derivative(derivative(node, 0), 0)), expected)


def test_the_functions_for_small_values_keep_their_digits():
    texts = "log1p(1e-20 x)", "expm1(1e-20 x)", "erfc(10 + 0x)", "sech(2000x)"
    expected = 1e-20 * X, 1e-20 * X, 2.088487583762545e-45, 2 * np.exp(-2000 * X)
    for text, value in zip(texts, expected, strict=True):
        np.testing.assert_allclose(values(parse(text, 2)), value, rtol=1e-12, atol=1e-300)


def test_a_definition_may_keep_the_name_of_a_newer_function():
    defined = parse_defined("2 sec (x + 1) + cot(y)", 2, (("sec", "3"),))
    np.testing.assert_allclose(values(defined), 6 * (X + 1) + 1 / np.tan(Y))


@pytest.mark.parametrize(
    "name",
    "sinc acot asec acoth asech gamma erfi erfcx erfinv exp2 log100 cosd sina besselj".split(),
)
def test_no_hint_names_another_function(name):
    with pytest.raises(InputError, match="the functions are abs acos") as refusal:
        parse(f"{name}(x)", 2)
    assert "did you mean" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "meant"), [("sqtr", "sqrt"), ("cosec", "csc"), ("arsinh", "asinh")]
)
def test_a_hint_names_the_same_function(name, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        parse(f"{name}(x)", 2)


def test_mathematicas_brackets_get_their_own_hint():
    with pytest.raises(InputError, match=r"arguments stand in \( \)"):
        expression_text("Sin[Pi x]")


@pytest.mark.parametrize(
    ("text", "differs"),
    [
        *((text, True) for text in ("x.^2.^3", "2.^-x.^2", "x.^(1+y).^2", "y.*x^sin(y)^2")),
        *(
            (text, False)
            for text in ("x^2^3", "(x.^2).^3", "x.^(2.^3)", "x.^2 - y.^2", "x.^2 y.^3")
        ),
    ],
)
def test_chains_of_powers_that_matlab_reads_otherwise(text, differs):
    assert matlab_reads_otherwise(text) == differs
