"""A user's solver with several splines, a user's norm, and the reference solution for both."""

import json
import runpy
import shutil
from contextlib import chdir

import h5py
import meshio
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import ROOT, assert_same_history, checked_run, iterates, solved_studies

import thbcore
from thbcore import dot
from thbcore.output.figures.overview import pictures_of
from thbcore.output.reports.page import write_report
from thbcore.output.reports.study_folder import write_study
from thbcore.studies.names import run_name
from thbcore.studies.tables.rates import fit_rate
from thbcore.studies.tables.summary import write_tables

PLATE = f"{ROOT}/tests/own_solvers/plate.py"
SINE = "sin(pi*x)*sin(pi*y)"
UNIT_LOAD = 0.035144253738788  # ‖∇u‖² for f = 1 on the unit square
SHORT = {"estimator": "h-h/2", "stop": {"max_iterations": 3}}


def galerkin(case, mesh, previous):
    return thbcore.solve(case, mesh)


def pair(case, mesh, previous):
    """U and 2U."""
    U = thbcore.solve(case, mesh)
    if previous:
        first, second = previous
        assert len(previous) == 2
        np.testing.assert_allclose(second.coefficients, 2 * first.coefficients)
    return [U, thbcore.Spline(case, U.space, 2 * U.coefficients)]


def l2(v, at, weight=1):
    return weight * v**2


def slopes(v, at):
    return sum(dot(w.grad, w.grad) for w in (v if isinstance(v, list) else [v]))


def columns(run, *names):
    return np.array([run.columns[name] for name in names])


@pytest.mark.parametrize("basis", ["THB", "HB"])
def test_two_splines_are_counted_measured_and_stored(tmp_path, stored, basis):
    def second(solution):
        return solution[1].value([0.5, 0.5])

    keys = SHORT | {"problem": {"source": 1}, "basis": basis, "reference": False}
    one, two = stored(**keys), checked_run(tmp_path, **keys, solver=pair, measure=[second])
    names = "functions", "dofs", "energy", "estimator"
    ratios = columns(two, *names) / columns(one, *names)
    np.testing.assert_allclose(ratios.T, [[1, 2, 5, 5**0.5]] * 3, rtol=1e-6)
    centre = one.solution().value([0.5, 0.5])[0]
    assert two.solution().value([0.5, 0.5])[0] == pytest.approx([centre, 2 * centre])
    assert two.columns["second"][-1] == pytest.approx(2 * centre)


def test_two_splines_are_resumed_drawn_and_exported(tmp_path, stored, cli):
    keys = SHORT | {"problem": {"source": 1}, "solver": pair, "norm": slopes, "reference": False}
    path = tmp_path / "run.h5"
    thbcore.run(thbcore.make_case(**keys | {"stop": {"max_iterations": 1}}), path)
    with pytest.raises(thbcore.InputError, match="differs in norm"):
        thbcore.run(
            thbcore.make_case(**keys | {"norm": lambda v, at: v[0] ** 2}), path, resume=True
        )
    run = thbcore.run(thbcore.make_case(**keys), path, resume=True)
    assert_same_history(run, stored(**keys), 1e-7)
    assert [shown.entry for _, shown, _ in pictures_of(run, 2)] == [(0,), (1,)]
    assert cli("export", path, "-o", tmp_path / "run.vtu").status == 0
    u, v, _ = meshio.read(tmp_path / "run.vtu").point_data["solution"].T
    assert u.max() == pytest.approx(0.07367, rel=0.01) and v == pytest.approx(2 * u)


@pytest.mark.parametrize("norm", [None, slopes])
def test_a_list_of_formulas_gives_the_true_error(tmp_path, stored, norm):
    def by_forms(case, mesh, previous):
        space = thbcore.Space(mesh)
        matrix = thbcore.assemble(lambda u, v, at: dot(u.grad, v.grad), case, space)
        free = thbcore.unknowns(case, space).reshape(-1, 2).T
        values = thbcore.dirichlet_values(case, space).reshape(-1, 2).T
        for i, x in enumerate(values):
            load = thbcore.assemble(lambda v, at, i=i: at.source[i] * v, case, space) - matrix @ x
            x[free[i]] = spsolve(matrix[free[i]][:, free[i]].tocsc(), load[free[i]])
        return [thbcore.Spline(case, space, x) for x in values]

    keys, formulas = {"marking": "uniform", "stop": {"max_iterations": 2}}, [SINE, "exp(x + y)"]
    own = {"solver": by_forms, "norm": norm, "estimator": "h-h/2"}
    run = checked_run(tmp_path, problem={"solution": formulas}, **keys, **own)
    apart = [
        columns(stored(problem={"solution": u}, **keys), "error", "error_l2") for u in formulas
    ]
    np.testing.assert_allclose(columns(run, "error", "error_l2"), np.hypot(*apart), rtol=1e-3)


def test_one_formula_is_the_solution_of_the_first_spline(tmp_path, stored):
    keys = SHORT | {"problem": {"solution": "exp(x + y)"}, "marking": "uniform"}
    keys["stop"] = {"max_iterations": 1}
    run = checked_run(tmp_path, **keys, solver=pair, norm=lambda v, at: slopes(v[0], at))
    names = "error", "energy", "dirichlet_term"
    np.testing.assert_allclose(columns(run, *names), columns(stored(**keys), *names), rtol=1e-3)
    for norm in (None, slopes):
        run = checked_run(tmp_path, **keys, solver=pair, norm=norm)
        assert np.isnan(run.columns["error"]).all() and "first spline alone" in run.notes[0]


def test_a_solution_keeps_its_mean_where_no_side_fixes_it():
    def seven(case, mesh, previous):
        return thbcore.quasi_interpolate(case, thbcore.Space(mesh), lambda x: 7)

    problem = {"source": 7, "neumann": {"sides": [1, 2, 3, 4], "flux": 0}}
    (last,) = iterates(problem=problem, solver=seven, stop={"max_iterations": 1})
    assert last.solution.value([0.3, 0.4]) == pytest.approx(7)


@pytest.mark.parametrize("weight", [1, 1e-40])
def test_a_norm_with_the_built_in_solver(tmp_path, weight):
    norm = {"function": l2, "weight": weight}
    run = checked_run(tmp_path, problem={"solution": "exp(x + y)"}, **SHORT, norm=norm)
    error, in_l2, energy, efficiency = columns(run, "error", "error_l2", "energy", "efficiency")
    assert run.stop_reason == "max_iterations"
    np.testing.assert_allclose(error, weight**0.5 * in_l2, rtol=1e-3)
    np.testing.assert_allclose(energy, weight * ((np.e**2 - 1) / 2) ** 2, rtol=1e-4)
    np.testing.assert_allclose(efficiency, 1, rtol=0.05)
    assert run.verdicts["galerkin"] == run.verdicts["marking"] == "holds"
    assert run.verdicts["upper_bound"] == run.verdicts["pythagoras"] == "not covered"


def test_verify_says_what_it_takes_as_stored_and_still_finds_damage(tmp_path, stored, cli):
    run = stored(problem="sine", norm=l2, stop={"max_iterations": 2})
    verdicts = thbcore.verify(run)
    assert verdicts["statements"]["stored_figures"]["taken_as_stored"] == ["error", "energy"]
    assert verdicts["statements"]["lower_bound"]["status"] == "holds"
    assert verdicts["constants"]["pythagoras_defect"] is None
    with h5py.File(shutil.copy(run.path, tmp_path / "damaged.h5"), "r+") as file:
        file["history/error"][1] *= 2
    assert cli("verify", tmp_path / "damaged.h5").status == 1


def test_the_name_of_a_run_depends_on_its_norm(tmp_path):
    names = {run_name(thbcore.make_case(problem="sine"))}
    for factor in (1, 2):
        (tmp_path / "mine.py").write_text(f"def l2(v, at):\n    return {factor} * v**2\n")
        names.add(run_name(thbcore.make_case(problem="sine", norm=f"{tmp_path}/mine.py:l2")))
    assert len(names) == 3
    assert thbcore.make_case(problem="sine", norm="energy") == thbcore.make_case(problem="sine")


def growing(case, mesh, previous):
    return [thbcore.solve(case, mesh)] * (3 if previous else 2)


def mismatched(case, mesh, previous):
    return [thbcore.solve(case, mesh), thbcore.solve(*thbcore.elevated(case, mesh))]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"solver": growing}, "returned 3 splines, and on a coarser mesh 2"),
        ({"solver": mismatched}, "or of another degree"),
        ({"solver": lambda case, mesh, previous: []}, "returned a list of 0, not a thbcore.Spline"),
        ({"solver": pair, "estimator": "residual"}, "for several take `estimator: h-h/2`"),
        ({"solver": pair, "estimator": thbcore.estimate}, r"pass one, as in solution\[0\]"),
        ({"solver": growing, "problem": {"source": [1, 1]}}, "4 splines, but .* 2 components"),
        ({"problem": {"source": [1, 2]}}, "problem.source: .* u has one component"),
        ({"norm": lambda v, at: -(v**2)}, "norm: .* is negative on element 0"),
        ({"norm": lambda v, at: abs(v)}, "norm: .* not quadratic"),
        ({"norm": lambda v, at: (v - at.solution) ** 2}, "norm: .* not quadratic"),
        ({"norm": lambda v, at: 0 * v}, "norm: .* is 0 for every v"),
        ({"norm": lambda v, at: v**2 * np.log(-at.x[0])}, r"norm: .*line \d+.* NaN or infinite"),
        ({"norm": lambda v, at: v.grad**2}, r"norm: .*line \d+.* returns components"),
        ({"norm": lambda v: v**2}, "norm: .*too many positional arguments"),
        ({"norm": l2, "solver_tolerance": 0.1}, "it needs the residual estimator"),
        ({"norm": l2, "problem": {"source": 1, "goal": 1}}, "norm: .*`goal` need the energy"),
        (
            {"norm": l2, "problem": {"eigenvalues": 1}, "estimator": "residual"},
            "norm: .*`eigenvalues`",
        ),
    ],
)
def test_what_makes_no_sense_is_refused(keys, words):
    with pytest.raises((thbcore.InputError, thbcore.BreakdownError), match=words):
        iterates(**SHORT | {"problem": "sine"} | keys)


def test_the_reference_does_not_rest_on_the_estimator(tmp_path):
    def blind(solution):
        return np.ones(len(solution.mesh))

    keys = {"problem": {"source": 1}, "solver": pair, "estimator": blind}
    run = checked_run(tmp_path, **keys, stop={"max_dofs": 200})
    error, energy = columns(run, "error", "energy")
    np.testing.assert_allclose(error, np.sqrt(5 * UNIT_LOAD - energy), rtol=0.02)
    assert run.error_source == "reference" and len(run.reference().components) == 2


def test_a_solver_that_fails_on_finer_meshes_keeps_its_run(tmp_path):
    def small(case, mesh, previous):
        assert len(mesh) <= 64
        return thbcore.solve(case, mesh)

    keys = {"problem": {"source": 1}, "solver": small, "marking": "uniform"}
    run = checked_run(tmp_path, **keys, stop={"max_iterations": 2})
    assert np.isnan(run.columns["error"]).all() and "has failed on a finer mesh" in run.notes[0]


def test_a_solver_with_a_tolerance_gets_the_errors_that_lie_above_it(tmp_path):
    def rough(case, mesh, previous):
        U = thbcore.solve(case, mesh)
        factor = 1 + 1e-5 * np.random.default_rng(len(mesh)).normal()
        return thbcore.Spline(case, U.space, factor * U.coefficients)

    keys = {"dim": 1, "degree": 3, "marking": "uniform", "stop": {"max_iterations": 3}}
    run = checked_run(tmp_path, problem={"source": "81 sin(9x)"}, solver=rough, **keys)
    known = thbcore.make_case(problem={"solution": "sin(9x) - x sin(9)"}, **keys)
    splines = (thbcore.Spline(known, U.space, U.coefficients) for U in map(run.solution, range(3)))
    assert run.columns["error"] == pytest.approx([*map(thbcore.true_error, splines)], rel=0.02)


def test_a_run_from_before_these_references_opens_and_verifies(tmp_path):
    run = thbcore.load_run(ROOT / "tests" / "formats" / "own_solver.h5")
    assert run.record(0).causes == ("error:own_solver",)
    assert "fails" not in json.dumps(thbcore.verify(run))


def test_the_mixed_plate_has_the_deflection_of_naviers_series():
    methods = {"solver": "supported", "norm": "mixed"}
    keys = {key: f"{ROOT}/examples/mixed_plate.py:{name}" for key, name in methods.items()}
    u, _ = iterates(problem={"source": 1}, degree=4, **SHORT, **keys)[-1].solution
    j, k = np.meshgrid(*[np.arange(1, 200, 2)] * 2)
    series = 16 / np.pi**6 * np.sum((-1) ** ((j + k) // 2 - 1) / (j * k * (j**2 + k**2) ** 2))
    assert u.value([0.5, 0.5]) == pytest.approx(series, rel=1e-3)


def hessians(v, at):
    return (v.hessian**2).sum(axis=(0, 1))


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "norm", "keys"),
    [
        ("peak", None, {}),
        ("slit", None, {"marking": "uniform"}),
        ("kellogg", None, {}),
        ("lshape", l2, {}),
        ("slit", l2, {}),
        ("sine", l2, {"degree": 1}),
        ("sine", None, {"dim": 3}),
        ({"solution": "x(1-x) y(1-y) / sqrt(r)"}, hessians, {"degree": 3}),
    ],
)
def test_errors_from_the_reference_are_within_two_percent(tmp_path, problem, norm, keys):
    """The solver knows the problem, and the case that is run has only its domain."""
    known = thbcore.make_case(problem=problem, **keys)

    def hidden(case, mesh, previous):
        U = thbcore.solve(known, mesh)
        return thbcore.Spline(case, U.space, U.coefficients)

    stated = known.problem.as_mapping()
    blind = {key: stated[key] for key in ("geometry", "diffusion", "define") if key in stated}
    keys = keys | {"solver": hidden, "norm": norm, "estimator": "h-h/2", "theta": 0.7}
    if problem == "kellogg":  # whose boundary data are not 0
        blind["neumann"] = {"sides": "others", "flux": 0}
    run = checked_run(tmp_path, problem=blind | {"source": 1}, **keys, stop={"max_dofs": 600})

    def square(at):
        if norm is hessians:
            return ((at.solution.hessian - at.U.hessian) ** 2).sum(axis=(0, 1))
        return (at.solution - at.U) ** 2

    dofs, errors = columns(run, "dofs", "error")
    assert np.isfinite(errors[dofs <= dofs[-1] / 4]).all()
    for k in np.flatnonzero(np.isfinite(errors)):
        U = thbcore.solve(known, run.solution(k).mesh)
        true = thbcore.true_error(U)
        if norm:
            true = np.sqrt(thbcore.integrate(square, known, U.mesh, U=U).sum())
        assert errors[k] == pytest.approx(true, rel=0.02)


@pytest.mark.long
def test_a_plate_has_its_rate_in_its_own_norm(tmp_path):
    keys = {"solver": f"{PLATE}:clamped", "norm": f"{PLATE}:bending_norm", "estimator": "h-h/2"}
    keys |= {"degree": 3, "theta": 0.7, "stop": {"max_dofs": 2000}}
    run = checked_run(tmp_path, problem={"source": 1}, **keys)
    dofs, efficiency = columns(run, "dofs", "efficiency")
    for name in ("error", "estimator"):
        assert fit_rate(dofs, run.columns[name]).value == pytest.approx(1, abs=0.15)
    assert np.nanmin(efficiency) > 0.8 and np.nanmax(efficiency) <= 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:f is not in L²", "ignore:.*among the unknowns are right")
def test_in_its_own_norm_a_singular_plate_ranks_the_estimators_rightly(tmp_path):
    clamped = runpy.run_path(PLATE)["clamped"]

    def in_slopes(U):
        return thbcore.distance(U, clamped(U.case, thbcore.subdivided(U.mesh), None)).energy

    keys = {"problem": {"source": "r^(-2.5)"}, "solver": clamped, "norm": f"{PLATE}:bending_norm"}
    keys |= {"degree": 3, "theta": 0.7, "stop": {"max_dofs": 1500}}
    cases = (thbcore.make_case(**keys, estimator=one) for one in ("h-h/2", in_slopes))
    runs = (thbcore.run(case, tmp_path / "run.h5") for case in cases)
    good, poor = (fit_rate(*columns(run, "dofs", "error")).value for run in runs)
    assert good > 0.95 and poor < 0.75


@pytest.mark.long
def test_the_report_names_the_norm_and_claims_no_rate(tmp_path):
    (tmp_path / "mine.py").write_text("def l2(v, at):\n    return v**2\n")
    grid = {"norm": ["energy", {"function": "../mine.py:l2", "label": "<b>L² $"}]}
    study = {"grid": grid, "problem": "sine", "estimator": "h-h/2", "stop": {"max_dofs": 300}}
    plan = solved_studies(tmp_path, {"norms": study})
    with chdir(tmp_path):
        write_tables(plan)
        write_study(plan.study("norms"), tmp_path / "results" / "studies" / "norms")
        write_report(plan)
    summary = thbcore.load_study(tmp_path).summary
    assert list(summary.norm_name) == ["energy", "<b>L² $"]
    np.testing.assert_equal(
        summary[["optimal_rate", "attainable_rate"]].to_numpy(), [[1, 1], [np.nan] * 2]
    )
    page = (tmp_path / "results" / "report.html").read_text()
    assert "&lt;b&gt;L² $ norm" in page and "<b>L²" not in page
    assert "the cost of the same error" not in page
