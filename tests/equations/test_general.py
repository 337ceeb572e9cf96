"""The key `equation`, against the built-in equations, closed forms and published values."""

import formulas
import numpy as np
import pytest
from support import ROOT, checked_run, first_iterate, iterates

import thbcore
from thbcore.studies.names import run_name

LAPLACE = ["u_x", "u_y"]
FEW = {"theta": 0.7, "stop": {"max_iterations": 4}}


def bratu(c, **keys):
    return {"equation": {"flux": LAPLACE, "reaction": f"-{c} exp(u)", **keys}, "source": 0}


def with_factor(factor, **keys):
    return {"define": {"a": factor}, "equation": {"flux": ["a u_x", "a u_y"]}, **keys}


def columns(problem, *names, **keys):
    found = iterates(problem=problem, **FEW | keys)
    return np.array([[one.row[name] for name in ("dofs", *names)] for one in found])


@pytest.mark.parametrize("name", ["lshape_jumps", "neumann", "ring_dirichlet", "patches/L_turned"])
def test_the_gradient_as_a_flux_gives_the_scalar_history(name):
    keys = thbcore.load_case(ROOT / f"tests/reference/{name}.yaml").as_mapping() | FEW
    scalar = keys.pop("problem")
    typed = {k: v for k, v in scalar.items() if k != "diffusion"} | {"equation": {"flux": LAPLACE}}
    names = "energy", "error", "estimator", "dirichlet_term"
    ours, theirs = columns(typed, *names, "newton_steps", **keys), columns(scalar, *names, **keys)
    np.testing.assert_allclose(ours[:, :-1], theirs, rtol=1e-7)
    assert (ours[:, -1] == 1).all()


def test_hookes_law_as_a_flux_gives_the_estimator_of_elasticity():
    problem = {
        "geometry": {"shape": "sector", "angle": 4},
        "source": ["x", -1],
        "dirichlet": {"sides": "end", "value": [0, "free"]},
        "neumann": {"sides": "arc", "flux": ["nx", "2 ny"]},
    }
    elastic = {"elasticity": {"lambda": "2 + x", "mu": 1, "plane": "strain"}}
    flux = [["2 u_x + p", "u_y + v_x"], ["u_y + v_x", "2 v_y + p"]]
    typed = {"define": {"p": "(2 + x) * (u_x + v_y)"}}
    typed["equation"] = {"unknowns": ["u", "v"], "flux": flux}
    ours, theirs = (columns(problem | one, "estimator", elements=2) for one in (typed, elastic))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "c"), [("residual", 2), pytest.param("h-h/2", 0, marks=pytest.mark.long)]
)
def test_a_goal_has_the_dual_problem_of_the_built_in_equation(estimator, c):
    """The two have the same norm for h-h/2 only without a reaction and a Robin coefficient."""
    problem = {
        "source": "1 + y",
        "dirichlet": "sin(3x + y)",
        "robin": {"sides": "top", "coefficient": c, "flux": "x"},
        "goal": {"weight": "exp(x)", "boundary": "x"},
    }
    scalar = {"convection": ["3 + y", 1], "reaction": f"{c} x"}
    typed = {"equation": {"flux": LAPLACE, "reaction": f"(3 + y) u_x + u_y + {c} x u"}}
    names = "goal", "estimator", "dual_estimator", "goal_bound"
    keys = {"estimator": estimator, "regularity": 0}
    ours, theirs = (columns(problem | one, *names, **keys) for one in (typed, scalar))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_dual_solution_gives_the_change_of_a_goal_with_the_source():
    """To first order, G(U) changes by ∫ δf Z."""
    equation = {"flux": ["(1 + u^2) u_x - u^2", "u_y + sin(u_x)/2"], "reaction": "u u_y + u^3"}
    below, middle, above = (
        first_iterate(problem={"equation": equation, "source": f"20 + {t} x", "goal": "y^2"})
        for t in (-0.01, 0, 0.01)
    )
    z = middle.solution.splines["dual"].at_gauss_points(4)
    slope = (above.measures["goal"] - below.measures["goal"]) / 0.02
    assert (z.weight * z.x[..., 0] * z.value).sum() == pytest.approx(slope, rel=1e-6)


def test_a_linear_system_has_its_eigenvalues():
    """The sum and the difference of the two unknowns decouple, with the reactions 3 and -3."""
    equation = {"unknowns": ["u", "w"], "flux": [["u_x"], ["w_x"]], "reaction": ["3w", "u*3"]}
    keys = {"dim": 1, "degree": 6, "elements": 8}
    found = first_iterate(problem={"equation": equation, "eigenvalues": [1, 2]}, **keys)
    np.testing.assert_allclose([*found.measures.values()], np.pi**2 + np.array([-3, 3]), rtol=1e-9)


@pytest.mark.parametrize(
    ("start", "root"), [({}, 2.3575510539), ({"start": "10x(1-x)"}, 8.5071995707)]
)
def test_both_branches_of_bratus_equation_on_a_line(start, root):
    """For c = 2, u(½) = 2 log cosh(t / 4), where t = 2 cosh(t / 4)."""
    assert root == pytest.approx(2 * np.cosh(root / 4), abs=1e-9)
    problem = {"equation": {"flux": "u_x", "reaction": "-2 exp(u)", **start}, "source": 0}
    found = first_iterate(problem=problem, dim=1, degree=5, elements=32).solution
    assert found.value(0.5) == pytest.approx(2 * np.log(np.cosh(root / 4)), abs=1e-7)


@pytest.mark.parametrize("p", [1.5, 3, pytest.param(10, marks=pytest.mark.long)])
def test_the_p_laplacian_on_a_disk(p):
    """Its flux is infinite or vanishes at 0, where Newton's method would start."""
    problem = with_factor(f"(u_x^2 + u_y^2)^({p}/2 - 1)", geometry={"shape": "disk"}, source=2)
    found = iterates(problem=problem, elements=2, theta=0.8, stop={"max_dofs": 300})
    exact = (p - 1) / p * (1 - 0.5 ** (p / (p - 1)))
    assert found[-1].solution.value([0.5, 0], physical=True) == pytest.approx(exact, abs=5e-4)
    assert max(one.measures["newton_steps"] for one in found) < 15


def test_beyond_the_fold_a_run_fails_and_keeps_its_iterations(cli, case_file):
    """The coarsest meshes still have a solution."""
    path = case_file(problem=bratu(6.8082), theta=0.8)
    for again in ([], ["--resume"]):
        outcome = cli("run", path, "-o", "run.h5", *again)
        assert outcome.status == 1 and "does not converge in iteration 3" in outcome.err
    run = thbcore.load_run("run.h5")
    assert (len(run), run.stop_reason) == (3, "newton") and np.isnan(run.columns["error"]).all()
    assert cli("verify", "run.h5").status == 0
    outcome = cli("run", case_file(problem=bratu(7)), "-o", "none.h5")
    assert outcome.status == 1 and "may have no solution" in outcome.err


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (
            {"equation": {"flux": ["(1 - 3u) u_x", "u_y"]}, "solution": "x y"},
            r"elliptic.*near \(0.[3-9]",
        ),
        (bratu(1) | {"source": None, "solution": "9 sin(pi x) sin(pi y)"}, "another solution"),
        (with_factor("1 + (x < 0.3)", source=1), r"jumps near \(0.3,"),
    ],
)
def test_warnings(problem, words):
    with pytest.warns(UserWarning, match=words):
        iterates(problem=problem, elements=8, stop={"max_iterations": 1})


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ({"diffusion": "1 + u^2"}, "problem.diffusion.*`equation`"),
        ({"source": "exp(u)"}, "problem.source.*`equation`"),
        ({"define": {"a": "u_x"}}, "problem.define.a.*`equation`"),
        (with_factor("u") | {"source": "a"}, "problem.source.*depends on the unknown"),
        (with_factor(1, neumann={"sides": 1, "flux": "u^4"}), "neumann.flux.*depends on the unk"),
        (with_factor(1, diffusion=2), "belongs to another equation"),
        (with_factor("u_xx"), "only first derivatives"),
        (with_factor("nx"), "the normal exists only"),
        (with_factor(1) | {"define": {"a": 1, "u_x": 2}}, "define.u_x: that is an unknown"),
        (with_factor("1 + u^2", neumann={"sides": "all"}), "not unique"),
        (with_factor("1 + u^2", source=None, eigenvalues=1), "must be linear"),
        (
            {"equation": {"flux": ["u_x", "u_y + u_x"]}, "source": None, "eigenvalues": 1},
            "symmetric",
        ),
        ({"equation": "-div(grad u) = 1"}, "write -div"),
        ({"equation": {"flux": "u_x"}}, "an entry for each of the 2 coordinates"),
        ({"equation": {"flux": ["u", "x"]}}, "not of second order"),
        ({"equation": {"flux": LAPLACE, "unknowns": "x"}}, "is a coordinate"),
        ({"equation": {"flux": [LAPLACE] * 2, "unknowns": ["u", "U"]}}, "differ in more than case"),
        ({"equation": {"flux": LAPLACE, "start": "u"}}, "equation.start.*depends on the unknown"),
    ],
)
def test_refusals(problem, words):
    with pytest.raises(thbcore.InputError, match=words):
        thbcore.make_case(problem={"source": 1} | problem)


def test_a_spline_that_misses_the_equation_fails_verification(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("thbcore.equations.general.newton.REDUCTION", 10.0)  # one step on each mesh
        run = stored(problem=with_factor("1 + 9u^2", solution="sin(9 x y)"), elements=2, **FEW)
    assert thbcore.verify(run)["statements"]["galerkin"]["status"] == "fails"


@pytest.mark.long
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_solution_in_the_space_ends_the_run_in_any_units(unit, tmp_path):
    problem = with_factor(f"{unit} * (1 + u^2)", solution="x^2 y")
    assert checked_run(tmp_path, problem=problem).stop_reason == "round_off"
    assert len(checked_run(tmp_path, problem=problem | {"solution": "sin(x y)"}, **FEW)) == 4


@pytest.mark.long
def test_the_reference_solution_gives_the_true_error(tmp_path):
    """Scherk's minimal surface has the source 0, so it can be posed without its `solution`."""
    u, box = "log(cos(y) / cos(x))", {"shape": "box", "from": [-1.4, -1.4], "to": [1.4, 1.4]}
    problem = with_factor("1 / sqrt(1 + u_x^2 + u_y^2)", geometry=box)
    known, unknown = (
        checked_run(tmp_path, problem=problem | data, theta=0.7, stop={"max_dofs": 600}).columns
        for data in ({"solution": u}, {"source": 0, "dirichlet": u})
    )
    promised = known["dofs"] <= known["dofs"][-1] / 4
    np.testing.assert_allclose(unknown["error"][promised], known["error"][promised], rtol=0.02)


@pytest.mark.long
def test_the_reference_does_not_trust_the_estimator_where_the_flux_is_flat(tmp_path):
    # This catenoid is so steep at its waist that the estimator is a thirtieth of the error.
    ring = {"shape": "annulus", "inner": 1, "outer": 2, "angle": "pi/2"}
    keys = with_factor("(1 + u_x^2 + u_y^2)^-0.5", geometry=ring, source=0)
    keys["neumann"] = {"sides": ["start", "end"], "flux": 0}
    u = "0.997 (acosh(2 / 0.997) - acosh(r / 0.997))"
    cases = [thbcore.make_case(problem=keys | {key: u}, **FEW) for key in ("solution", "dirichlet")]
    true, found = (thbcore.run(case, tmp_path / "run.h5").columns["error"] for case in cases)
    np.testing.assert_allclose(found, true, rtol=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        {"equation": {"flux": ["c u_x", "u_y"]}},
        {"equation": {"flux": ["through u_x", "u_y"]}},
        {"equation": {"flux": LAPLACE, "reaction": "c exp(u)"}},
        {"equation": {"flux": LAPLACE, "start": "c"}},
        {"equation": {"flux": LAPLACE, "reaction": "c u"}, "eigenvalues": 1, "source": None},
        {"equation": {"unknowns": ["u", "v"], "flux": [LAPLACE, ["c v_x", "v_y"]]}, "source": 0},
    ],
)
def test_a_definition_in_the_formulas_tells_runs_apart(keys):
    def name(**define):
        problem = {"define": {"through": "c + u^2"} | define, "source": 1} | keys
        return run_name(thbcore.make_case(problem=problem))

    assert name(c=1, unused=1) == name(c="2/2", unused=2) != name(c=2, unused=1)


def test_a_tolerance_saves_steps_and_is_kept(tmp_path):
    keys = {"problem": with_factor("1 + exp(-u_x^2 - u_y^2)", geometry="lshape", source=5)} | FEW
    exact, inexact = (checked_run(tmp_path, solver_tolerance=t, **keys) for t in (0, 0.01))
    assert inexact.columns["newton_steps"].sum() < 0.8 * exact.columns["newton_steps"].sum()


@pytest.mark.parametrize(
    "seed", [0, 4, *(pytest.param(s, marks=pytest.mark.long) for s in (1, 2, 3, 7, 8, 9))]
)
def test_seeded_equations(seed, tmp_path):
    assert formulas.faults_of(seed, tmp_path) == []
