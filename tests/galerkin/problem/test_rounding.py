"""The rounding of values that are stated as exact."""

import pytest

import thbcore
from thbcore.adaptivity.cases.rounding import rounding_of


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5.7832", 5e-5),
        ("0.141", 5e-4),
        ("-1.407e-05", 5e-9),
        ("2.4048^2", 2 * 2.4048 * 5e-5),
        ("j^2", 2 * 2.405 * 5e-4),
        ("1.234pi + 0.3", 3.14159 * 5e-4),
        *(
            (exact, 0)
            for exact in ("0.3", "0.03125", "1234", "1e-3", "12345/10000", "pi^2", "a1234")
        ),
    ],
)
def test_rounding(text, expected):
    problem = {"source": 1, "define": {"j": 2.405, "a1234": 2}}
    data = thbcore.make_case(problem=problem).problem
    assert rounding_of(data, text) == pytest.approx(expected, rel=1e-3)
