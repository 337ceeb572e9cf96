"""Each statement holds on a sound run, and fails on one that is made wrong on purpose."""

import json
import shutil
import sys

import h5py
import numpy as np
import pytest
from support import L_GEOMETRY

import thbcore
from thbcore.adaptivity.loop import methods
from thbcore.runs.verification.statements import STATEMENTS

DEEP = {"problem": "corner", "theta": 0.6, "stop": {"max_levels": 9}}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return thbcore.run(thbcore.make_case(**DEEP), tmp_path_factory.mktemp("sound") / "run.h5")


@pytest.fixture
def tampered(sound, tmp_path):
    """The verdicts on a copy in which datasets were passed through functions."""

    def verdicts(**changes):
        shutil.copy(sound.path, tmp_path / "wrong.h5")
        with h5py.File(tmp_path / "wrong.h5", "r+") as file:
            for name, change in changes.items():
                path = (
                    f"history/{name}"
                    if name in file["history"] and name != "marked"
                    else f"iterations/0005/{name}"
                )
                values = change(file[path][()])
                del file[path]
                file[path] = values
        return thbcore.verify(tmp_path / "wrong.h5")["statements"]

    return verdicts


def with_status(statements, status):
    return {name for name, entry in statements.items() if entry["status"] == status}


def test_a_sound_run(cli, sound):
    outcome = cli("verify", sound.path, "--json")
    result = json.loads(outcome.out, parse_constant=pytest.fail)
    assert outcome.status == 0 and with_status(result["statements"], "holds") == set(STATEMENTS)
    assert len(STATEMENTS) == 18
    c, history, lam_theta = result["constants"], sound.history(), 0.75 * 0.6**2
    delta = (1 - lam_theta / 2) / (1 - lam_theta) - 1
    assert c["gamma"] == pytest.approx(1 / ((1 + 1 / delta) * 24)) == sound.gamma
    assert c["lambda"] == pytest.approx(0.75, abs=1e-4)
    assert c["C_up"] == pytest.approx(1 / history.efficiency.min())
    assert c["C_up"] < c["C_up_H1"] < c["C_up"] * np.sqrt(1 + 1 / (2 * np.pi**2))  # Poincaré
    alpha = max(1 - c["gamma"] * lam_theta / (4 * c["C_up"] ** 2), 1 - lam_theta / 4) ** 0.5
    assert c["alpha_theorem"] == pytest.approx(alpha)
    assert c["alpha_observed"] == pytest.approx(history.contraction.max())
    assert c["best_alpha"] <= c["alpha_observed"] and c["pythagoras_defect"] < 1e-4
    added = (history.elements - history.elements[0])[1:].to_numpy()
    assert c["complexity"] == (added / history.marked.cumsum()[:-1]).max()
    assert cli("verify", sound.path).out.count("holds") == 18


@pytest.mark.parametrize(
    ("dim", "sharp"),
    [(1, (12, 60, 170.1249)), (2, (24, 113.1941, 309.6103)), (3, (36, 163.2625, 438.0263))],
)
def test_the_sharp_lipschitz_constant(stored, dim, sharp):
    for degree, expected in zip((2, 3, 4), sharp, strict=True):
        run = stored(
            problem="constant_load",
            dim=dim,
            degree=degree,
            reference=False,
            stop={"max_iterations": 1},
        )
        assert thbcore.verify(run.path)["constants"]["Lambda0"] == pytest.approx(expected, abs=1e-4)


def test_the_lower_bound_in_closed_form(stored):
    """One linear element and u = x(1 - x): U = 0, ε = 2, ‖u‖²_H¹ = 1/3 + 1/30, no oscillation."""
    run = stored(
        problem={"solution": "x*(1-x)"}, dim=1, degree=1, elements=1, stop={"max_iterations": 1}
    )
    assert thbcore.verify(run.path)["constants"]["C_lb"] == pytest.approx(2 / np.sqrt(11 / 30))


def test_the_lower_bound_holds_after_a_first_mesh_without_unknowns(stored):
    """C_lb rises while the layer is resolved, but stays of the size of an inverse estimate."""
    keys = {"basis": "HB", "m": 3, "admissibility": "H", "marking": "maximum"}
    run = stored(problem="layer", degree=1, elements=1, stop={"max_dofs": 250}, **keys)
    assert thbcore.verify(run.path)["statements"]["lower_bound"]["status"] == "holds"


def test_the_degree_of_the_oscillation(stored):
    """The same with u = x - x³, whose r = 6x has the oscillation √3 for n = 0, and none for 5."""
    run = stored(
        problem={"solution": "x-x^3"}, dim=1, degree=1, elements=1, stop={"max_iterations": 1}
    )
    for n, oscillation in ((0, np.sqrt(3)), (5, 0)):
        expected = np.sqrt(12) / (np.sqrt(4 / 5 + 8 / 105) + oscillation)
        assert thbcore.verify(run.path, n)["constants"]["C_lb"] == pytest.approx(expected)


def test_a_missing_function_breaks_the_partition_of_unity(tampered):
    changes = dict.fromkeys(("function_level", "function_index", "coefficients"), lambda a: a[1:])
    entry = tampered(**changes)["partition_of_unity"]
    assert (entry["status"], entry["worst_iteration"]) == ("fails", 5)


@pytest.mark.long
def test_a_mesh_without_its_closure_is_not_admissible(stored, monkeypatch):
    monkeypatch.setattr(methods, "refine", lambda mesh, marked, *_: mesh.subdivide(marked[-1:]))
    assert thbcore.verify(stored(**DEEP).path)["statements"]["admissibility"]["status"] == "fails"


def test_an_element_split_twice(stored, monkeypatch):
    def twice(mesh, marked, *_):
        once = thbcore.refine(mesh, marked)
        return thbcore.refine(once, [len(once) - 1])

    monkeypatch.setattr(methods, "refine", twice)
    entry = thbcore.verify(stored(**DEEP).path)["statements"]["refinement"]
    assert entry["status"] == "fails" and entry["split_twice"] > 0


def test_marks_that_were_not_followed(tampered, sound):
    statements = tampered(marked=lambda _: np.arange(sound.columns["elements"][5]))
    assert with_status(statements, "fails") >= {"refinement", "indicator_reduction"}


def test_too_few_marks(tampered):
    assert with_status(tampered(marked=lambda marked: marked[:0]), "fails") >= {"doerfler"}


@pytest.mark.parametrize(
    ("column", "change", "broken"),
    [
        ("estimator", lambda e, k: e / 2.0**k, {"upper_bound"}),
        ("true_estimator", lambda e, k: e * np.where(k == 5, 30, 1), {"estimator_reduction"}),
        ("error", lambda e, k: e[0] * 1.1**k, {"contraction", "geometric_convergence"}),
        ("indicator_change", lambda e, k: 30 * e, {"lipschitz"}),
    ],
)
def test_a_method_that_breaks_the_theory(sound, monkeypatch, column, change, broken):
    """No file can show this any more than the code does, so the measurements are changed."""
    module = sys.modules[thbcore.verify.__module__]
    trace, faults = module.trace_of(sound, 2)
    trace[column] = change(trace[column], np.arange(len(sound)))
    monkeypatch.setattr(module, "trace_of", lambda *_: (trace, faults))
    assert with_status(thbcore.verify(sound.path)["statements"], "fails") >= broken


def test_indicators_that_outgrow_the_error_are_no_lower_bound(sound, monkeypatch):
    """Such are those with the weight h_Q in place of h_Q²."""
    from thbcore.galerkin.discretisation import Discretisation

    def wrong(self, integrals, right=Discretisation.volume_norm):
        return right(self, {"residual": integrals["residual"] / self.samples.sizes})

    monkeypatch.setattr(Discretisation, "volume_norm", wrong)
    assert thbcore.verify(sound.path)["statements"]["lower_bound"]["status"] == "fails"


def test_too_few_gauss_points_fail_pythagoras(cli, stored):
    run = stored(problem="peak", quadrature=3, stop={"max_iterations": 5})
    outcome = cli("verify", run.path, "--json")
    assert (
        outcome.status == 1
        and json.loads(outcome.out)["statements"]["pythagoras"]["status"] == "fails"
    )


def test_wrong_coefficients_fail_pythagoras(tampered):
    assert "pythagoras" in with_status(tampered(coefficients=lambda c: 1.01 * c), "fails")


def test_refining_everything_for_few_marks_is_too_complex(stored, monkeypatch):
    monkeypatch.setattr(methods, "refine", lambda mesh, *_: mesh.subdivide(np.arange(len(mesh))))
    run = stored(problem="corner", theta=0.1, stop={"max_levels": 5})
    assert with_status(thbcore.verify(run.path)["statements"], "fails") == {
        "complexity",
        "next_mesh",
    }


@pytest.mark.parametrize(
    ("keys", "statement", "hypothesis"),
    [
        ({"problem": {"source": 1, "diffusion": "1+(x>0.5)"}}, "upper_bound", "jumps only"),
        ({"problem": {"solution": "exp(x*y)"}}, "pythagoras", "zero Dirichlet"),
        ({"problem": "peak", "marking": "maximum"}, "contraction", "Dörfler"),
        ({"problem": "peak", "m": None}, "admissibility", "admissible"),
        ({"problem": "peak", "basis": "HB"}, "partition_of_unity", "truncated"),
    ],
)
def test_a_run_outside_a_hypothesis_is_still_measured(stored, keys, statement, hypothesis):
    statements = thbcore.verify(stored(**keys, stop={"max_dofs": 200}).path)["statements"]
    entry = statements[statement]
    assert entry["status"] == "not covered" and hypothesis in entry["unmet_hypotheses"][0]
    assert entry["measured"] > 0 and not with_status(statements, "fails")


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "ring"},
        {"problem": {"source": 1, "diffusion": "1e-6+x^2"}},
        {"problem": "constant_load", "degree": 3, "m": 3},
        {"problem": "layer", "split": 3, "admissibility": "H"},
        {"problem": "edge", "degree": [4, 2], "elements": [2, 7], "theta": 0.3},
        {"problem": "corner", "dim": 3, "marking": "uniform"},
        {"problem": "peak", "dim": 1, "degree": 6, "regularity": 1},
    ],
)
def test_everything_holds_inside_the_hypotheses(stored, keys):
    statements = thbcore.verify(stored(**keys, stop={"max_dofs": 300}).path)["statements"]
    assert with_status(statements, "holds") == set(STATEMENTS)


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "lshape"},
        {"problem": "lshape", "degree": 4, "m": 3},
        {"problem": "peak", "degree": 1},
        {"problem": "layer", "degree": 3, "regularity": 0},
        {"problem": {"source": 1, "neumann": {"sides": [1, 4], "flux": "sin(90*y)+(x>0.3)"}}},
        {"problem": {"source": 1, "diffusion": "1+99*(x>0.5)"}, "regularity": 0},
    ],
)
def test_face_terms_are_judged_by_the_extension(stored, keys):
    run = stored(**keys, stop={"max_dofs": 500})
    statements = thbcore.verify(run.path)["statements"]
    assert with_status(statements, "holds") == set(STATEMENTS)
    assert statements["contraction"]["rests_on"] == "extension"
    assert statements["pythagoras"]["rests_on"] == "paper"
    assert not any("diffusion" in note for note in run.notes)


def test_face_terms_halve_lambda_and_keep_the_lipschitz_bound(stored):
    for problem, degree in (("peak", 1), ({"geometry": L_GEOMETRY, "source": 1}, 2)):
        c = thbcore.verify(stored(problem=problem, degree=degree, stop={"max_dofs": 100}).path)[
            "constants"
        ]
        assert c["lambda"] >= c["lambda_theorem"] == pytest.approx(0.5, abs=0.02)
        assert c["Lambda0_observed"] < c["Lambda0"]


@pytest.mark.long
def test_the_lower_bound_skips_elements_that_the_reference_only_splits(stored):
    """Such a split adds no function, so that the local error would seem to vanish."""
    run = stored(
        problem={"geometry": "ring", "source": 1}, degree=3, theta=0.7, stop={"max_dofs": 15000}
    )
    entry = thbcore.verify(run.path)["statements"]["lower_bound"]
    assert entry["status"] == "holds" and entry["measured"] < 14
