"""Adaptivity for eigenvalues: published values, clusters, and eigenvalues that could be missed."""

import warnings

import meshio
import numpy as np
import pytest
from scipy.linalg import eigh
from support import assert_same_history, checked_run, iterates

import thbcore
from thbcore.adaptivity.loop.solve import system_on
from thbcore.galerkin.solvers.pencil import lanczos_pairs
from thbcore.studies.tables.rates import fit_rate
from thbcore.tasks.eigenvalues.eigenproblem import Eigenproblem

PI2 = np.pi**2
L_VALUES = [9.639723844021946, 15.197251926454308, 2 * PI2, 29.521481114144848]
DRUM_VALUES = [2.53794399980, 3.65550971352, 5.17555935622]  # Driscoll, 1997
STRIP = {"geometry": {"shape": "box", "to": [300, 1]}}
DRUMS = (
    [[0, 0], [0, 2], [4, 6], [4, 4], [6, 4], [4, 2], [2, 2], [2, 0]],
    [[2, 0], [0, 2], [0, 4], [4, 4], [4, 6], [6, 4], [4, 2], [2, 2]],
)


def values_of(iterate):
    return np.array(list(iterate.measures.values()))


def dense_eigenvalues(case, space):
    free = thbcore.unknowns(case, space)
    ways = thbcore.stiffness_matrix, thbcore.mass_matrix
    return eigh(*(way(case, space)[free][:, free].toarray() for way in ways), eigvals_only=True)


@pytest.mark.long
@pytest.mark.parametrize(
    ("geometry", "exact", "tolerance", "accuracy"),
    [
        ("lshape", L_VALUES, 4e-4, 1e-8),
        ("slit", [8.3713297112], 2e-4, 1e-8),
        *(({"shape": "polygon", "vertices": v}, DRUM_VALUES, 1.5e-3, 1e-7) for v in DRUMS),
    ],
)
def test_published_eigenvalues(geometry, exact, tolerance, accuracy):
    problem = {"geometry": geometry, "eigenvalues": list(range(1, len(exact) + 1))}
    keys = {"degree": 4, "elements": 1, "theta": 0.7, "stop": {"tolerance": tolerance}}
    *_, last = thbcore.adapt(thbcore.make_case(problem=problem, **keys))
    np.testing.assert_allclose(values_of(last), exact, rtol=0, atol=accuracy)


@pytest.mark.long
@pytest.mark.parametrize(("degree", "dofs"), [(2, 20_000), (3, 15_000)])
def test_on_the_l_an_eigenvalue_converges_at_the_rate_p(degree, dofs):
    problem = {"geometry": "lshape", "eigenvalues": 1, "exact_eigenvalues": L_VALUES[0]}
    found = iterates(problem=problem, degree=degree, theta=0.7, stop={"max_dofs": dofs})
    sizes, errors = np.transpose([(one.solution.dofs, one.error**2) for one in found])
    assert 0.97 < fit_rate(sizes, errors).value / degree < 1.25


@pytest.mark.filterwarnings("ignore:the computed eigenvalues")
@pytest.mark.parametrize(
    ("problem", "keys"),
    [
        # The first mesh is so poor along y that it has these two in the other order.
        (
            {"geometry": {"shape": "box", "to": [1, 1.03]}, "eigenvalues": 2},
            {"elements": [40, 6], "degree": [3, 1], "theta": 0.9},
        ),
        ({"eigenvalues": [5, 6], "geometry": "ring", "reaction": "x"}, {"elements": 15}),
        ({"eigenvalues": [1, 2, 3], "neumann": {"sides": "all"}}, {"elements": 13, "basis": "HB"}),
        ({"eigenvalues": [1, 4], "reaction": "-200*x", "geometry": "slit"}, {"elements": 7}),
        ({"eigenvalues": 1, "robin": {"sides": "all", "coefficient": -1}}, {"elements": 13}),
        # LOBPCG is slow on stretched elements, and on eigenvalues that are close beside their size.
        (STRIP | {"neumann": {"sides": ["top", "bottom"]}, "eigenvalues": 1}, {"elements": 20}),
        (STRIP | {"neumann": {"sides": "all"}, "eigenvalues": [1, 3]}, {"elements": 20}),
        (STRIP | {"eigenvalues": [1, 2]}, {"elements": 15}),
        # The first refinements add fewer functions than there are eigenvectors.
        ({"eigenvalues": 11, "diffusion": "1 + 3x^2 + y"}, {"elements": 15, "theta": 0.25}),
    ],
)
def test_each_mesh_has_the_eigenvalues_of_its_dense_matrices(problem, keys):
    for iterate in iterates(problem=problem, stop={"max_iterations": 4}, **keys):
        solution = iterate.solution
        numbers = np.subtract(solution.case.problem.eigenvalues, 1)
        dense = dense_eigenvalues(solution.case, solution.space)[numbers]
        np.testing.assert_allclose(values_of(iterate), dense, rtol=1e-9, atol=1e-9)
        vectors = np.transpose([one.coefficients for one in solution.splines.values()])
        products = vectors.T @ thbcore.mass_matrix(solution.case, solution.space) @ vectors
        np.testing.assert_allclose(products, np.eye(len(numbers)), atol=1e-9)


def test_a_double_eigenvalue_keeps_the_mesh_symmetric_and_warns_if_it_is_parted(tmp_path):
    problem = {"eigenvalues": [3, 2], "exact_eigenvalues": ["5 pi^2"] * 2}
    run = checked_run(tmp_path, problem=problem, stop={"max_dofs": 400})
    history = run.history()
    assert not run.notes
    assert (history.elements % 4 == 0).all()
    np.testing.assert_allclose(history.eigenvalue_2, history.eigenvalue_3, rtol=1e-11)
    np.testing.assert_allclose(history.error**2, 2 * (history.eigenvalue_2 - 5 * PI2), rtol=1e-6)
    assert run.verdicts["eigenvalues_fall"] == run.verdicts["eigenvalues_above"] == "holds"
    assert run.verdicts["contraction"] == run.verdicts["upper_bound"] == "not covered"
    with pytest.warns(UserWarning, match="eigenvalues 2 and 3 lie within 1% of each other"):
        iterates(problem={"eigenvalues": 2}, stop={"max_iterations": 1})


def test_an_eigenfunction_where_the_mesh_stays_coarse_is_not_skipped_in_silence():
    """The larger square has the lower eigenvalue, but on the first mesh the higher one."""
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    squares = [
        {"degree": 1, "knots": [[0, 0, 1, 1]] * 2, "control_points": points.tolist()}
        for points in (corners, 1.03 * corners + 2)
    ]
    keys = {"degree": 1, "elements": 2, "refine": [{"box": [[0, 1], [0, 1]], "patch": 1}]}
    problem = {"geometry": {"patches": squares}, "eigenvalues": 1}
    with pytest.warns(UserWarning) as said:
        iterates(problem=problem, stop={"max_dofs": 100}, **keys)
    assert "has been skipped" in str(said[-1].message)


def test_with_only_neumann_sides_the_first_eigenvalue_is_zero():
    (only,) = iterates(problem={"eigenvalues": 1, "neumann": {"sides": "all"}})
    assert (only.stop_reason, only.measures) == ("round_off", {"eigenvalue_1": 0})
    assert only.solution.value([0.2, 0.7]) == pytest.approx(1)


@pytest.mark.long
def test_without_exact_values_the_error_comes_from_a_reference(tmp_path):
    problem = {"geometry": "lshape", "eigenvalues": [1, 2]}
    history = checked_run(tmp_path, problem=problem, theta=0.7, stop={"max_dofs": 150}).history()
    squares = history.eigenvalue_1 + history.eigenvalue_2 - sum(L_VALUES[:2])
    np.testing.assert_allclose(history.error, np.sqrt(squares), rtol=0.02)


@pytest.mark.parametrize(("value", "status"), [(9.64, "not covered"), (9.7123, "fails")])
@pytest.mark.long
def test_a_rounded_or_wrong_exact_value_is_pointed_out(value, status, tmp_path):
    problem = {"geometry": "lshape", "eigenvalues": 1, "exact_eigenvalues": value}
    case = thbcore.make_case(problem=problem, degree=3, theta=0.8, stop={"max_dofs": 500})
    cause = "rounded or wrong" if status == "fails" else "has too few digits"
    with pytest.warns(UserWarning, match=cause):
        run = thbcore.run(case, tmp_path / "run.h5")
    assert np.isnan(run.columns["error"][-1])
    assert thbcore.verify(run)["statements"]["eigenvalues_above"]["status"] == status


@pytest.mark.parametrize("value", [19.7392, 19.73921, "2 * 3.141593^2", "2 value^2"])
def test_a_rounded_value_gives_only_the_errors_that_it_can(value, tmp_path):
    problem = {"eigenvalues": 1, "exact_eigenvalues": value, "define": {"value": 3.141593}}
    case = thbcore.make_case(problem=problem, theta=1, stop={"max_dofs": 1000})
    with pytest.warns(UserWarning, match="has too few digits"):
        run = thbcore.run(case, tmp_path / "run.h5")
    shown = run.history().dropna(subset="error")
    assert 0 < len(shown) < len(run)
    np.testing.assert_allclose(shown.error, np.sqrt(shown.eigenvalue_1 - 2 * np.pi**2), rtol=0.02)
    assert "fails" not in {entry["status"] for entry in thbcore.verify(run)["statements"].values()}


@pytest.mark.long
def test_eigenvalues_are_resumed_drawn_and_exported(tmp_path, cli):
    problem = {"geometry": "lshape", "eigenvalues": [2, 4]}
    for count in (2, 4):
        case = thbcore.make_case(
            problem=problem, elements=10, reference=False, stop={"max_iterations": count}
        )
        resumed = thbcore.run(case, tmp_path / "resumed.h5", resume=True)
    whole = thbcore.run(case, tmp_path / "whole.h5")
    for run in (resumed, whole):
        run.columns["solver_steps"][:] = 0  # the eigenfunctions that are not listed are found anew
    assert_same_history(resumed, whole, rtol=1e-6)
    assert cli("plot", resumed.path, "-o", tmp_path / "run.png").status == 0
    assert cli("export", resumed.path, "-o", tmp_path / "run.vtu").status == 0
    assert {"eigenfunction_2", "eigenfunction_4"} < set(
        meshio.read(tmp_path / "run.vtu").point_data
    )
    solution = thbcore.solve(case, resumed.solution().mesh)
    np.testing.assert_allclose(thbcore.estimate(solution), resumed.indicators(), rtol=1e-5)
    stored, solved = (one["eigenfunction_4"] for one in (resumed.splines(), solution.splines))
    np.testing.assert_allclose(stored.coefficients, solved.coefficients, atol=1e-7)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ({"source": 1}, "problem.source: `eigenvalues` are those of"),
        ({"solution": "x"}, "`exact_eigenvalues`"),
        ({"convection": [1, 0]}, "with convection they may be complex"),
        ({"dirichlet": 1}, "the boundary data must be 0"),
        ({"neumann": {"sides": 1, "flux": "y"}}, "the boundary data must be 0"),
        ({"eigenvalues": 17}, "has 16 unknowns"),
        ({"eigenvalues": 0}, "counted from 1"),
        ({"eigenvalues": 9.64}, "their values go under `exact_eigenvalues`"),
        ({"eigenvalues": "1-3"}, "list each number"),
        ({"eigenvalues": [2, 2]}, "distinct numbers"),
        ({"eigenvalues": 3, "exact_eigenvalues": [1, 2, 3]}, "the k-th alone"),
        ({"eigenvalues": [1, 2], "exact_eigenvalues": [3, 2]}, "cannot fall"),
    ],
)
def test_bad_eigenproblems_are_refused(problem, words):
    with pytest.raises(thbcore.InputError) as refusal:
        thbcore.make_case(problem={"eigenvalues": 1} | problem)
    assert words in str(refusal.value)


@pytest.mark.parametrize("keys", [{}, {"neumann": {"sides": "all"}}, {"reaction": -500}])
def test_lanczos_finds_each_copy_of_a_multiple_eigenvalue(keys):
    case = thbcore.make_case(problem={"eigenvalues": 1} | keys, dim=3, elements=5)
    space = thbcore.Space(thbcore.first_mesh(case))
    dense = dense_eigenvalues(case, space)[:17]  # the last six are equal
    pencil = Eigenproblem(case, system_on(case, space)).pencil
    for guesses in (dense, dense + 1000):
        found = lanczos_pairs(pencil, len(dense), guesses)
        np.testing.assert_allclose(found.values[: len(dense)], dense, rtol=1e-10, atol=1e-9)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(12))
def test_random_boxes_have_the_eigenvalues_of_their_dense_matrices(seed):
    random = np.random.default_rng(seed)
    dim = 2 + seed % 4 // 3
    problem = {
        "geometry": {"shape": "box", "to": (10 ** random.uniform(-0.5, 1.7, dim)).tolist()},
        "diffusion": np.diag(10 ** random.uniform(-1, 1, dim)).tolist(),
        "reaction": float(random.choice([0, -37, 1e4])),
        "neumann": {"sides": (random.permutation(2 * dim)[: 1 + seed % (2 * dim)] + 1).tolist()},
        "eigenvalues": int(random.integers(1, 13)),
    }
    keys = {"elements": 15 if dim == 2 else 6, "stop": {"max_iterations": 3}}
    for iterate in iterates(problem=problem, **keys):
        dense = dense_eigenvalues(iterate.solution.case, iterate.solution.space)
        expected = dense[problem["eigenvalues"] - 1]
        assert values_of(iterate) == pytest.approx([expected], rel=1e-8, abs=1e-13 * dense[-1])


@pytest.mark.parametrize("exact", [["2 pi^2", "8 pi^2"], None, ["19.74", "8 pi^2"]])
def test_each_eigenvalue_has_its_own_error(exact, tmp_path):
    problem = {"eigenvalues": [1, 4], "exact_eigenvalues": exact}
    case = thbcore.make_case(problem=problem, stop={"max_dofs": 300})
    with warnings.catch_warnings(action="ignore"):
        history = thbcore.run(case, tmp_path / "run.h5").history()
    found = history[["eigenvalue_error_1", "eigenvalue_error_4"]].to_numpy()
    true = history[["eigenvalue_1", "eigenvalue_4"]].to_numpy() - np.array([2, 8]) * np.pi**2
    np.testing.assert_allclose(found, np.where(np.isnan(found), np.nan, true), rtol=0.04)
    assert np.isfinite(found[0, 1])
    assert np.isfinite(found).all() == (exact == ["2 pi^2", "8 pi^2"])
