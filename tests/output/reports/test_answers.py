"""The numbers of the page, and the choice of its meshes."""

import numpy as np
import pytest

from thbcore.output.reports import page_data
from thbcore.output.reports.text import like_notes, number


def test_numbers():
    values = 0, 2, 0.84, 12345.6, 0.999889, 1e-10, -2.18e-5
    assert list(map(number, values)) == [
        "0",
        "2",
        "0.840",
        "12346",
        "1.00",
        "10⁻¹⁰",
        "−2.18·10⁻⁵",
    ]
    rounded_up = number(9.99, 2), number(99.99), number(3.4e-7, 1), number(1.2e-7, 1)
    assert rounded_up == ("10", "100", "3·10⁻⁷", "10⁻⁷")


def test_notes_are_alike_if_only_their_numbers_differ():
    alike = ["in iteration 3, u is 1e-05 at (0.5, 1)", "in iterations 10 to 12, u is 2 at (-1, 0)"]
    other = "in iteration 3, f is 1e-05 at (0.5, 1)"
    assert like_notes([alike[0], other, alike[1]]) == [alike, [other]]


@pytest.mark.parametrize("seed", range(20))
def test_thinning_keeps_to_its_budget(seed):
    random = np.random.default_rng(seed)
    costs = 300 + 16 * np.cumprod(
        random.uniform(1, random.uniform(1.02, 2), random.integers(1, 99))
    )
    budget = costs[0] * 10 ** random.uniform(0, 4)
    chosen = page_data.thinned(costs, budget)
    assert chosen[0] == 0 and chosen == sorted(set(chosen)) and costs[chosen].sum() <= budget
    assert (len(chosen) == len(costs)) == (costs.sum() <= budget)
    assert chosen[-1] == len(costs) - 1 or costs[-1] > budget / 2 - costs[0]
