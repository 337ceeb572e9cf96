"""A formula on the page means what the typed expression means."""

from xml.etree import ElementTree

import pytest
from markupsafe import escape

from thbcore.output.reports.problems import mathml
from thbcore.output.reports.text import heading, prose


def read(node):
    """MathML as text, with braces where its layout groups."""
    parts = list(map(read, node))
    forms = {"mfrac": "{{{}}}/{{{}}}", "msup": "{}^{{{}}}", "msub": "{}_{}", "msqrt": "√{{{}}}"}
    return forms[node.tag].format(*parts) if node.tag in forms else node.text or "".join(parts)


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("-x^2*(1-y)/(2*pi)", "{−x^{2}·(1−y)}/{2·π}"),
        ("(-x)**2 - (y - 1) + -3", "(−x)^{2}−(y−1)+(−3)"),
        ("(x/y)^(2/3) * x^y^2", "({x}/{y})^{{2}/{3}}·x^{y^{2}}"),
        ("1e-3^2 + 2.5E4*np.sqrt(abs(x1))", "(10^{−3})^{2}+2.5·10^{4}·√{|x_1|}"),
        ("(0 < x <= 1)*lambda⁻²", "(0<x≤1)·λ^{−2}"),
        ("x*(y % 2) if not x > 1 & y == 0 else 007", "x·(ymod2)if(not(x>1))andy=0else007"),
        ("H*h2 + SIN(Pi*Omega) + np.pi", "H·h_2+sin(π·Ω)+π"),
        ("Piecewise((1, x<0), (2, True))", "piecewise((1,x<0),(2,true))"),
    ],
)
def test_formulas(typed, shown):
    assert read(ElementTree.fromstring(mathml(typed))) == shown


def test_a_long_expression_stays_as_typed():
    assert mathml("x<1+" * 50 + "1").startswith("<code>x&lt;1+")


@pytest.mark.parametrize("formula", ["u^2'", "u_h^2'", "u'_h^2", "u_h'_2", "e^{u^{ab}_h'}"])
def test_a_label_that_latex_would_refuse_stays_text(formula):
    assert heading(f"${formula}$") == escape(f"${formula}$")


@pytest.mark.parametrize("formula", ["u'^2", "u_h''", r"\|u' - u_h'\|_{L^2}^2", "e^{x^2} y^2"])
def test_a_label_with_primes_and_scripts_is_set(formula):
    assert heading(f"${formula}$").startswith("<math")


def test_prose_has_no_backticks_and_no_markup_of_a_users():
    assert prose("`m: <2>` & C_up") == "<code>m: &lt;2&gt;</code> &amp; C<sub>up</sub>"
