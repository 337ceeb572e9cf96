"""What `verify` says of constants: to which run they belong, where they occur, and their growth."""

import warnings

import numpy as np
import pytest

import thbcore
from thbcore.adaptivity.audit.audit import Audit
from thbcore.adaptivity.audit.findings import bounded
from thbcore.runs.verification.verify import as_text

NEEDLE = {"solution": "x*(1-x)*y*(1-y)*exp(-1e8*((x-0.45)^2 + (y-0.45)^2))"}
PROMISED = ("alpha_theorem", "lambda_theorem", "theta_opt")
OF_RESIDUAL = ("lambda", "lambda_late", "Lambda0", "Lambda0_observed", "gamma")


def doubled(solution):
    return 2 * thbcore.estimate(solution)


def stored(folder, **keys):
    case = thbcore.make_case(**({"problem": "peak", "stop": {"max_iterations": 6}} | keys))
    with warnings.catch_warnings(action="ignore"):
        return thbcore.run(case, folder / "run.h5")


@pytest.fixture(scope="module")
def peak(tmp_path_factory):
    folder, stop = tmp_path_factory.mktemp("peak"), {"max_dofs": 400}
    run = stored(folder, theta=0.7, measure="sharp_constants", stop=stop)
    return run, thbcore.verify(run)


@pytest.mark.parametrize("estimator", ["h-h/2", doubled])
def test_another_estimator_gets_none_of_the_residual_ones_constants(estimator, tmp_path):
    result = thbcore.verify(stored(tmp_path, estimator=estimator))
    constants, statements = result["constants"], result["statements"]
    assert [constants[name] for name in PROMISED + OF_RESIDUAL] == [None] * 8
    assert "residual estimator" in result["empty"]["lambda"] and constants["C_up"] > 0
    for name in ("indicator_reduction", "lipschitz", "estimator_reduction"):
        assert statements[name]["measured"] is statements[name]["bound"] is None
    assert statements["discrete_reliability"]["theta_opt"] is None


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"problem": {"solution": "exp(x)*sin(3*y)"}}, "zero Dirichlet data"),
        ({"marking": "maximum"}, "Dörfler marking"),
        ({"m": None}, "admissible meshes"),
        ({"solver_tolerance": 0.1}, "the Galerkin solution"),
    ],
)
def test_the_theorem_promises_nothing_outside_its_hypotheses(keys, reason, tmp_path):
    result = thbcore.verify(stored(tmp_path, **keys))
    for name in PROMISED:
        assert result["constants"][name] is None and reason in result["empty"][name]
    assert result["statements"]["contraction"]["bound"] is None
    assert result["constants"]["alpha_observed"] > 0 and reason in as_text(result)


def test_every_empty_constant_has_a_reason_and_no_other(peak):
    constants, reasons = peak[1]["constants"], peak[1]["empty"]
    empty = {name for name, value in constants.items() if value is None}
    assert set(reasons) == {
        name for name in empty if not name.endswith(("_dofs", "_late", "_last"))
    }


def test_the_best_gamma_is_empty_at_an_end_of_the_search(peak, tmp_path):
    at_ends = []
    for result in (
        peak[1],
        thbcore.verify(stored(tmp_path, problem="corner")),
    ):
        curve = result["statements"]["contraction"]["by_gamma"]
        best = curve["gamma"][np.argmin(curve["worst"])]
        at_ends.append(best in (curve["gamma"][0], curve["gamma"][-1]))
        assert result["constants"]["best_gamma"] == (None if at_ends[-1] else best)
        assert ("end of the search" in result["empty"].get("best_gamma", "")) == at_ends[-1]
    assert sorted(at_ends) == [False, True]


def test_a_largest_value_has_its_mesh_and_its_late_twin(peak):
    history, constants = peak[0].history(), peak[1]["constants"]
    ratios = history.error / history.estimator
    late = ratios[history.levels > 2 * history.levels.max() / 3]
    assert constants["C_up"] == pytest.approx(ratios.max())
    assert constants["C_up_dofs"] == history.dofs[ratios.idxmax()] < 100
    assert constants["C_up_late"] == pytest.approx(late.max())
    assert constants["C_up_late_dofs"] == history.dofs[late.idxmax()]
    assert constants["C_up_last"] == pytest.approx(ratios.iloc[-1])
    assert peak[1]["by_iteration"]["C_up"] == pytest.approx(list(ratios))


def test_contraction_is_compared_as_one_minus_alpha(peak):
    history, constants = peak[0].history(), peak[1]["constants"]
    quasi = np.sqrt(history.error**2 + constants["gamma"] * history.estimator**2)
    decrease, same = 1 - quasi / quasi.shift(), history.dofs.diff() == 0
    promised = 1 - constants["alpha_theorem"]
    assert constants["beats_theorem_worst"] == pytest.approx(decrease.min() / promised)
    assert 1 - constants["alpha_with_new_dofs"] == pytest.approx(decrease[~same].min())
    steps = peak[1]["statements"]["contraction"]["steps_without_new_dofs"]
    assert steps == list(history.iteration[same]) != []


def test_a_failure_shows_the_figure_that_failed(peak, monkeypatch):
    monkeypatch.setattr(Audit, "alpha", 0.3)
    entry = (result := thbcore.verify(peak[0]))["statements"]["geometric_convergence"]
    history, gamma = peak[0].history(), result["constants"]["gamma"]
    least = ((history.error + gamma * history.estimator) / 0.3**history.iteration).max()
    assert entry["status"] == "fails" and entry["measured"] > entry["bound"] == entry["M_theorem"]
    assert entry["measured"] == pytest.approx(least, 1e-3)
    assert entry["failure"].startswith("M for the theorem's α is")
    assert entry["failure"] in as_text(result)


def test_the_constants_for_all_data_bound_the_error_and_give_gamma_and_alpha(peak):
    history, constants = peak[0].history(), peak[1]["constants"]
    entry = peak[1]["statements"]["sharp_upper_bound"]
    ratio = (history.error / history.estimator / history.C_up_sharp).max()
    assert entry["status"] == "holds" and entry["measured"] == pytest.approx(ratio)
    share = 0.75 * 0.7**2
    delta = (1 - share / 2) / (1 - share) - 1
    gamma = 1 / ((1 + 1 / delta) * history.Lambda0_sharp.max())
    alpha = np.sqrt(1 - gamma * share / (4 * history.C_up_sharp.max() ** 2))
    assert [constants["gamma_sharp"], constants["alpha_sharp"]] == pytest.approx([gamma, alpha])


def test_a_sharp_constant_that_is_too_small_fails(peak, monkeypatch):
    monkeypatch.setattr(
        "thbcore.adaptivity.loop.measures.upper_bound_constants", lambda *_, **__: (0.2, 0.2)
    )
    statements = thbcore.verify(peak[0])["statements"]
    assert statements["sharp_upper_bound"]["status"] == "fails"
    assert {fault["column"] for fault in statements["stored_figures"]["faults"]} == {"C_up_sharp"}


@pytest.mark.parametrize("m", [2, 4, None])
@pytest.mark.long
def test_the_constant_for_all_data_grows_only_without_a_closure(m, tmp_path):
    run = stored(tmp_path, problem=NEEDLE, m=m, measure="sharp_constants", stop={"max_levels": 7})
    entry = thbcore.verify(run)["statements"]["sharp_constant_bounded"]
    assert (entry["status"], entry["grows"]) == (("holds", False) if m else ("not covered", True))


@pytest.mark.parametrize("count", [6, 9, 20, 50])
def test_the_rule_for_bounded_catches_growth_like_the_number_of_levels(count):
    levels = np.repeat(np.arange(1.0, count + 1), 2)
    assert not bounded(levels, levels, 1).holds and not bounded(levels**0.5, levels, 1).holds
    assert bounded(3 - 2**-levels, levels, 1).holds and bounded(3 + np.sin(levels), levels, 1).holds
    assert bounded(levels, levels, natural_size=count).holds
