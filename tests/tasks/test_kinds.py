"""`verify` finds what is wrong in a stored run with a goal, or with eigenvalues."""

from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import pytest

import thbcore
from thbcore.runs.storage.writer import write_run
from thbcore.tasks.eigenvalues.checks import eigenvalues_fall
from thbcore.tasks.goal.checks import goal_convergence

PROBLEMS = {
    "goal": {"solution": "sin(pi x) y (1-y)", "goal": "x < 0.3"},
    "dirichlet": {"source": 0, "dirichlet": "sin(9x)", "goal": 1},
    "eigenvalues": {"geometry": "lshape", "eigenvalues": [1, 2]},
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, keys = (
        tmp_path_factory.mktemp("kinds"),
        {"reference": False, "stop": {"max_iterations": 3}},
    )
    cases = {name: thbcore.make_case(problem=one, **keys) for name, one in PROBLEMS.items()}
    return {name: thbcore.run(case, folder / f"{name}.h5") for name, case in cases.items()}


def faults_after(run, change, folder):
    """The columns that `verify` blames, once iteration 1 is changed in all its copies."""
    records = [run.record(k) for k in range(len(run))]
    records[1] = change(records[1])
    write_run(folder / "changed.h5", run.case, records, run.gamma)
    statements = thbcore.verify(folder / "changed.h5")["statements"].values()
    return {fault["column"] for entry in statements for fault in entry.get("faults", ())}


@pytest.mark.parametrize(
    ("kind", "name", "factor"),
    [
        ("goal", "goal", 1 + 1e-6),
        ("goal", "goal_error", 1.02),
        ("goal", "dual_estimator", 1.01),
        ("goal", "goal_bound", 1.02),
        ("goal", "fields/dual", 1.001),
        ("goal", "fields/dual_indicators", 1.02),
        ("eigenvalues", "eigenvalue_2", 1 + 1e-5),
        ("eigenvalues", "eigenvalue_2", np.nan),
        *(
            ("goal", name, np.nan)
            for name in ("goal", "goal_error", "dual_estimator", "goal_bound")
        ),
        *((kind, name, np.nan) for kind in PROBLEMS for name in ("energy", "estimator")),
        ("goal", "error", np.nan),
        ("dirichlet", "fields/dirichlet_shares", 1.02),
        ("eigenvalues", "fields/eigenfunction_2", 1.001),
    ],
)
def test_a_changed_value_is_found(runs, kind, name, factor, tmp_path):
    def change(record):
        part = "row" if name in record.row else "arrays"
        values = getattr(record, part)
        return replace(record, **{part: values | {name: factor * values[name]}})

    assert name in faults_after(runs[kind], change, tmp_path)


def test_a_skipped_eigenvalue_is_found(runs, tmp_path):
    """The third eigenpair is stored as the second, with indicators that fit it."""
    run = runs["eigenvalues"]
    case = thbcore.make_case(problem={"geometry": "lshape", "eigenvalues": [1, 3]})
    other = thbcore.solve(case, run.solution(1).mesh)

    def change(record):
        indicators, third = thbcore.estimate(other), other.splines["eigenfunction_3"].coefficients
        arrays = record.arrays | {"fields/eigenfunction_2": third, "indicators": indicators}
        row = {"eigenvalue_2": other.values["eigenvalue_3"], "energy": other.energy}
        row |= dict.fromkeys(("estimator", "bound"), np.linalg.norm(indicators))
        return replace(record, row=record.row | row, arrays=arrays)

    assert "eigenvalue_2" in faults_after(run, change, tmp_path)


def test_marks_by_the_estimator_alone_are_not_those_of_a_goal(runs, tmp_path):
    def change(record):
        marked = thbcore.mark(record.arrays["indicators"])
        return replace(record, arrays=record.arrays | {"marked": marked})

    assert "marked" in faults_after(runs["goal"], change, tmp_path)


@pytest.mark.parametrize(("last_factor", "holds"), [(0.8, True), (1.0, False)])
def test_a_product_that_stagnates_does_not_converge_linearly(last_factor, holds):
    products = np.cumprod([0.8] * 40 + [last_factor] * 30)
    trace = {"goal_bound": products, "levels": np.arange(70.0) // 2}
    audit = SimpleNamespace(trace=trace, usable=1.0, lam=0.75, theta=0.5)
    assert goal_convergence(audit).holds == holds


@pytest.mark.parametrize(("quadrature", "unmet"), [("auto", False), (3, True)])
def test_an_eigenvalue_may_rise_only_under_a_fixed_rule(quadrature, unmet):
    case = thbcore.make_case(problem={"eigenvalues": 1}, quadrature=quadrature)
    trace = {"eigenvalue_1": np.array([21, 20, 20.001]), "eigenvalue_noise": np.full(3, 1e-6)}
    finding = eigenvalues_fall(SimpleNamespace(case=case, trace=trace))
    assert (finding.holds, finding.worst, bool(finding.unmet)) == (False, 2, unmet)


@pytest.mark.long
def test_a_changed_goal_of_the_reference_is_found(tmp_path):
    case = thbcore.make_case(problem={"source": 1, "goal": "x"}, stop={"max_iterations": 3})
    run = thbcore.run(case, tmp_path / "run.h5")
    records, reference = [run.record(k) for k in range(len(run))], run.reference_record()
    reference.row["goal"] *= 1.001
    write_run(tmp_path / "changed.h5", case, records, run.gamma, reference=reference)
    entry = thbcore.verify(tmp_path / "changed.h5")["statements"]["stored_figures"]
    assert [fault["column"] for fault in entry["faults"]] == ["reference/goal"]


def test_the_numbers_of_an_iterate_are_fields_of_its_dataclass():
    iterate = next(thbcore.adapt(thbcore.make_case(problem="sine", measure="nonzeros")))
    changed = replace(iterate, error=0.25)
    assert (changed.error, changed.row["error"], changed.bound) == (0.25, 0.25, iterate.bound)
    names = "iteration solution indicators marked estimator error error_l2 energy dirichlet_term"
    names += " bound seconds stop_reason causes measures fields"
    assert list(asdict(iterate)) == names.split()
    assert list(asdict(iterate)["measures"]) == ["nonzeros"]


def test_the_keys_of_equations_and_tasks_are_attributes_of_every_problem():
    keys = ("diffusion", "convection", "reaction", "goal", "eigenvalues", "exact_eigenvalues")
    flow = thbcore.make_case(problem={"source": 1, "convection": ["1", "x"], "goal": "y"}).problem
    modes = thbcore.make_case(problem={"eigenvalues": [2, 1], "reaction": "x"}).problem
    unit = (("1", "0"), ("0", "1"))
    assert [getattr(flow, key) for key in keys] == [unit, ("1", "x"), None, flow.goal, None, None]
    assert [getattr(modes, key) for key in keys] == [unit, None, "x", None, (1, 2), None]
    assert (flow.goal.weight, flow.goal.boundary, flow.goal.value) == ("y", "0", None)


def test_a_case_with_another_problem_keeps_its_solver_and_takes_the_new_task():
    def zero(case, mesh, previous):
        space = thbcore.Space(mesh)
        return thbcore.Spline(case, space, [0] * len(space))

    own, plain = thbcore.make_case(problem="peak", solver=zero), thbcore.make_case(problem="sine")
    assert next(thbcore.adapt(replace(own, problem=plain.problem))).energy == 0
    assert next(thbcore.adapt(replace(plain, problem=own.problem))).energy > 0
    modes = thbcore.make_case(problem={"eigenvalues": 1}).problem
    assert list(next(thbcore.adapt(replace(plain, problem=modes))).measures) == ["eigenvalue_1"]
