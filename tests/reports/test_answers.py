"""The sentences of the page, and the choice of its meshes."""

from contextlib import chdir
from dataclasses import replace

import numpy as np
import pytest

from thbcore.reports import animations
from thbcore.reports.answers import answer, ratio_at_common_point
from thbcore.reports.numbers import number
from thbcore.tables.gather import results_of


@pytest.fixture
def thetas(reported):
    folder, plan = reported
    with chdir(folder):
        study = plan.study(list(plan.names)[1])
        return study, results_of(study)


def test_sentences_follow_the_data(thetas):
    study, results = thetas
    found = answer(study, results)
    text = " ".join(found.sentences)
    assert (found.x, found.y) == ("theta", "contraction_mean")
    assert found.sentences[0].count("for θ") == 3 and "It falls" in text
    assert "attainable one in 1 of 1 run." in text and "2 runs with no known attainable" in text

    first, second, uniform = results
    swapped = [replace(first, history=second.history), replace(second, history=first.history)]
    hopeful = replace(uniform, member=replace(uniform.member, attainable_rate=2))
    text = " ".join(answer(study, [*swapped, hopeful]).sentences)
    assert "It falls" not in text and "It rises" not in text
    assert "in 0 of 1 run. It is lower for θ\u00a0=\u00a01 (1." in text and "against 2.00" in text


def test_curves_are_compared_only_where_both_have_been():
    x, later = 2.0 ** np.arange(8), 3.0 ** np.arange(1, 9)
    assert ratio_at_common_point((x, x), (later, 5 * later**2)) == pytest.approx(5 * 128)
    assert np.isnan(ratio_at_common_point((x, x), (1000 * x, x)))
    assert np.isnan(ratio_at_common_point((x, x), (np.nan * x, x)))


def test_numbers():
    values = 0, 2, 0.84, 12345.6, 0.999889, 1e-10, -2.18e-5
    assert list(map(number, values)) == [
        "0",
        "2",
        "0.840",
        "12346",
        "0.99989",
        "10⁻¹⁰",
        "−2.18·10⁻⁵",
    ]


@pytest.mark.parametrize("seed", range(20))
def test_thinning_keeps_to_its_budget(seed):
    random = np.random.default_rng(seed)
    costs = 300 + 16 * np.cumprod(
        random.uniform(1, random.uniform(1.02, 2), random.integers(1, 99))
    )
    budget = costs[0] * 10 ** random.uniform(0, 4)
    chosen = animations.thinned(costs, budget)
    assert chosen[0] == 0 and chosen == sorted(set(chosen)) and costs[chosen].sum() <= budget
    assert (len(chosen) == len(costs)) == (costs.sum() <= budget)
    assert chosen[-1] == len(costs) - 1 or costs[-1] > budget / 2 - costs[0]
