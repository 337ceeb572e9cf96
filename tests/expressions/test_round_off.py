"""The bound on round-off, against arithmetic with fifty digits."""

import mpmath
import numpy as np
import pytest
import sympy

import thbcore
from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.program import Program


@pytest.mark.parametrize(
    "formula",
    [
        "(1 + x)**2 - 1 - 2*x - x**2",
        "sin(1000000*x)*exp(30*y)",
        "sqrt(x**2 + y**2 + 1000) - sqrt(1000)",
        "(x**2 + y**2)**0.25*cos(atan2(y, x)/2)/(x - y)",
        "log(1 + x/1000000) + tanh(50*(x - y)) - acos(x*y)",
    ],
)
@pytest.mark.parametrize("blur", [0.0, 1e-10])
def test_the_bound_holds_and_is_not_far_too_large(formula, blur):
    random = np.random.default_rng(0)
    x = random.uniform(0.01, 0.99, (2, 200))
    node = thbcore.make_case(problem={"source": formula}).problem.parse(formula)
    ((value, bound),) = with_round_off(Program([node]), list(x), [blur, blur])
    exact = sympy.lambdify("x, y", sympy.nsimplify(formula, rational=True), "mpmath")
    with mpmath.workdps(50):
        points = zip(x.T, blur * random.uniform(-1, 1, x.T.shape), value, strict=True)
        errors = [float(abs(exact(*mpmath.matrix(p) + mpmath.matrix(s)) - v)) for p, s, v in points]
    assert (errors <= bound).all()
    assert np.max(errors / bound) > 1e-2 or (blur and "- 2*x" in formula)  # there x cancels too
