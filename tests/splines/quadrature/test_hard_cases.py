"""Inputs that a Gauss rule gets wrong in silence, each beside a value known from elsewhere."""

import composed
import numpy as np
import pytest
import stretched
from numpy.polynomial.legendre import leggauss
from support import ROOT, checked_run

import thbcore

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def hard(tmp_path):
    """Run a case of tests/hard."""

    def run(name, **changes):
        case = thbcore.load_case(ROOT / "tests" / "hard" / f"{name}.yaml")
        return checked_run(tmp_path, **case.as_mapping() | changes)

    return run


@pytest.mark.parametrize(
    ("name", "energy"),
    [
        ("interface", 0.01976323789453426),
        ("boundary_layer", 25001.14486),
        ("front", 666667.1012),
        ("needle", 8.0764),
    ],
)
def test_error_and_energy_add_up(hard, name, energy):
    history = hard(name).history()
    assert history.error.notna().all()
    assert (abs(history.error**2 + history.energy - energy) <= 2e-3 * history.error**2).all()


def test_a_kink_inside_an_element(hard):
    run, (nodes, weights) = hard("kink"), leggauss(6)
    assert run.stop_reason == "max_iterations"
    for k in range(0, len(run), 3):
        solution, square = run.solution(k), 0
        for (low,), (high,) in zip(*solution.mesh.bounds(), strict=True):
            slopes = solution.gradient([[0.75 * low + 0.25 * high], [0.25 * low + 0.75 * high]])
            bend, kink = np.diff(slopes[:, 0]) * 2 / (high - low), np.clip(0.37, low, high)
            for a, b in ((low, kink), (kink, high)):
                residual = bend - 2 * ((a + b + (b - a) * nodes) / 2 > 0.37)
                square += (high - low) ** 2 * (b - a) / 2 * weights @ residual**2
        assert run.columns["estimator"][k] == pytest.approx(np.sqrt(square), rel=2e-3)


def test_a_kink_beside_a_knot(hard):
    assert hard("kink_near_a_knot").columns["estimator"][0] == pytest.approx(5.0e-3, rel=0.01)


def test_a_source_that_jumps_meets_the_theorem(hard):
    run = hard("source_jump")
    assert set(run.verdicts.values()) == {"holds"} and not any("jump" in n for n in run.notes)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("branch_cut", "the solution jumps near (-"),
        ("value_jump", "the solution jumps near (0.3)"),
        ("small_cap", "flux jumps near (0.4"),
        ("jumping_dirichlet", "data jump at (0, 1)"),
        ("oblique_line", "f is not in L²"),
    ],
)
def test_a_flaw_is_named_with_its_place(hard, name, words):
    run = hard(name, stop={"max_iterations": 3})
    assert words in run.notes[0] and run.verdicts["contraction"] == "not covered"
    assert np.isnan(run.columns["estimator"]).all() or name != "oblique_line"


def test_dirichlet_data_are_resolved_before_the_tolerance_is_met(hard):
    run = hard("wavy_dirichlet")
    term, truth = run.columns["dirichlet_term"], 32 * np.pi  # ⦀u⦀², of a half plane
    assert term[0] > 10 and term[-1] < term[0] / 50
    assert run.columns["energy"][-1] == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize(
    ("name", "energy"), [("collapsed_side", 0.5), ("collapsed_face", np.pi / 4)]
)
@pytest.mark.long
def test_a_collapsed_side_takes_the_data(hard, name, energy):
    np.testing.assert_allclose(hard(name).columns["energy"], energy, rtol=0.01)


@pytest.mark.long
def test_doubled_control_points_converge(hard):
    assert hard("doubled_points").columns["error"][-1] < 0.02


@pytest.mark.long
def test_sides_that_coincide_are_named(hard):
    assert "sides 3 and 4 coincide and are not glued" in hard("seam").notes[0]
    assert not any("boundary values" in note for note in hard("fan_with_a_slit").notes)


def test_terms_that_cancel_do_not_diverge(hard):
    run = hard("harmonic")
    assert run.columns["estimator"][0] == pytest.approx(0.22528, rel=1e-4)
    assert not any("L²" in note for note in run.notes)


def test_reference_errors_on_a_thin_strip(hard):
    shown = hard("strip").history().dropna(subset="error")
    assert len(shown) >= 2
    np.testing.assert_allclose(shown.error, np.sqrt(8.33280812594e-14 - shown.energy), rtol=0.02)


@pytest.mark.parametrize(("seed", "count"), [(0, 5), (1, 6), (3, 2), (5, 11), (7, 5), (8, 8)])
def test_reference_errors_on_stretched_domains(stored, seed, count):
    keys, energy = stretched.generated(seed)
    run = stored(**keys | {"stop": {"max_dofs": 100, "max_iterations": 12}})
    history = run.history()
    shown = history.dropna(subset="error")
    assert len(shown) >= count
    np.testing.assert_allclose(shown.error, np.sqrt(energy - shown.energy), rtol=0.02)
    assert len(shown) == len(history) or any("the error is left empty" in n for n in run.notes)


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 12, 17, 41, 104, 368])
@pytest.mark.long
def test_composed_solutions(tmp_path, seed):
    defects, amiss = composed.examine(seed, tmp_path)
    assert not amiss and all(defect <= 1e-3 for defect in defects.values()), defects


def test_a_jump_by_a_huge_factor_is_no_pole(stored):
    ring = "(hypot(x - 0.32, y - 0.36) - 0.055) / 2.4e-3"
    source = f"1 + 1e9 * (1 - ({ring})^2 > 0) + hypot(x - 0.32, y - 0.36)"
    run = stored(problem={"source": source}, reference=False, stop={"max_iterations": 1})
    assert not run.notes and np.isfinite(run.columns["estimator"][0])
