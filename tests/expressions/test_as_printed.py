"""Products without a sign, roots, and polar coordinates mean what they do in print."""

import random

import pytest
from support import first_iterate

import thbcore
from thbcore.expressions.definitions import parse_defined
from thbcore.expressions.grammar import parse

DEFINED = (("a", "2.5"), ("f", "sin(x)"), ("ω", "3"))


@pytest.mark.parametrize(
    ("printed", "explicit"),
    [
        ("2x", "2*x"),
        ("x(1-x)y(1-y)", "x*(1-x)*y*(1-y)"),
        ("2π² sin(πx) sin(πy)", "2*pi^2*sin(pi*x)*sin(pi*y)"),
        ("-3x^2 y + x²y", "-3*x^2*y + x^2*y"),
        ("2√3/2 + √(1+x)y + √2 x", "2*sqrt(3)/2 + sqrt(1+x)*y + sqrt(2)*x"),
        ("r^(π/ω) sin(πφ/ω)", "hypot(x,y)^(pi/3)*sin(pi*mod(atan2(y,x), 2*pi)/3)"),
        ("2e^x + 2e-3x + a(1-x)", "2*e^x + 0.002*x + 2.5*(1-x)"),
        ("2x if 2y < 1 else (x)(y)", "where(2*y < 1, 2*x, x*y)"),
        ("theta - θ + ϕ", "phi - phi + phi"),
    ],
)
def test_what_can_mean_only_one_thing(printed, explicit):
    assert parse_defined(printed, 2, DEFINED) is parse(explicit, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "two things") for text in ("1/2x", "1/2 (1-x)", "x/2π", "1/√2 x", "x % 2y")),
        *((text, "where the exponent") for text in ("e^2x", "x^2(1-x)", "√2x", "2^-x(1+y)")),
        ("√x^2", "where the root ends"),
        *((text, "no function") for text in ("f(y)", "f(1-x)", "a(x)", "x(1)", "theta(x-1)")),
        *((text, "operator") for text in ("2x2", "2e-x", "(x)2", "1 000", "1 1/2")),
        ("sin²(x)", "power after the arguments"),
        ("1 + |x|", "write abs"),
        ("sin x", "parentheses"),
        ("2xy", "write 'x\\*y'"),
        ("R^2 - x", "define it"),
    ],
)
def test_what_can_mean_two_is_refused(text, cause):
    with pytest.raises(thbcore.InputError, match=cause):
        parse_defined(text, 2, DEFINED)


def test_leaving_out_a_sign_never_changes_the_meaning():
    chance, accepted = random.Random(0), 0
    factors = ["2", "0.5", "1e-2", "x", "y", "π", "(1-x)", "sin(y)", "√2", "√(x)", "x^2", "y²", "e"]
    for _ in range(3000):
        parts = [chance.choice(factors)]
        for _ in range(3):
            parts += [chance.choice("***/+-"), chance.choice(factors)]
        try:
            short = parse("".join(" " if part == "*" else part for part in parts), 2)
        except thbcore.InputError:
            continue
        assert short is parse(" ".join(parts), 2), parts
        accepted += "*" in parts
    assert accepted > 1000


def test_a_definition_takes_precedence():
    assert parse_defined("r + phi + nx", 2, (("nx", "1"), ("phi", "2"), ("r", "4"))).value == 7
    with pytest.warns(UserWarning, match="problem.source: r is your constant R"):
        thbcore.make_case(problem={"source": "4 - r^2", "define": {"R": 2}})
    with pytest.warns(UserWarning, match="φ is your constant Φ"):
        thbcore.make_case(problem={"source": "sin(2φ)", "define": {"Φ": 2}})


def test_a_list_is_a_diagonal_diffusion():
    found = first_iterate(problem={"solution": "x + 2y", "diffusion": [1, 10]})
    assert found.solution.energy == pytest.approx(41)
