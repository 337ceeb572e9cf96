"""Each side takes its own data, which may use the normal, and all sides may be Neumann sides."""

import numpy as np
import pytest
import scipy.linalg
from support import RING_GEOMETRY, checked_run, first_iterate, iterates

import thbcore
from thbcore.studies.names import run_name

ALL = {"sides": "all"}


def square(x):
    corners = [[x, 0], [x + 1, 0], [x, 1], [x + 1, 1]]
    return {"degree": 1, "knots": [[0, 0, 1, 1]] * 2, "control_points": corners}


def test_two_entries_of_each_kind():
    # u = xy + z², on a cube whose six sides all have other data.
    problem = {
        "source": -2,
        "dirichlet": [{"sides": "left", "value": "z^2"}, {"sides": [2], "value": "y + z^2"}],
        "neumann": [{"sides": "bottom", "flux": "-x"}, {"sides": "Top", "flux": "y nx + x ny"}],
        "robin": [
            {"sides": "back", "coefficient": 2, "flux": "2x y"},
            {"sides": "front", "coefficient": "1 + x", "flux": "2nz + (1 + x)(x y + 1)"},
        ],
    }
    found, points = first_iterate(problem=problem, dim=3, elements=2), np.eye(3) / 3 + 0.2
    assert found.solution.value(points) == pytest.approx(points[:, :2].prod(1) + points[:, 2] ** 2)
    assert found.estimator < 1e-9


@pytest.mark.parametrize(
    "keys",
    [
        {"neumann": {"sides": [1, 2], "flux": "exp(x)(sin(y)nx + cos(y)ny)"}},
        {"neumann": [{"sides": 1}, {"sides": 2, "flux": "exp(x)(x sin(y) + y cos(y))/2"}]},
        {"neumann": {"sides": [1, 2]}, "dirichlet": {"sides": 3, "value": 0}},
    ],
)
def test_data_beside_a_solution_change_nothing(stored, keys):
    problem, stop = {"geometry": RING_GEOMETRY, "solution": "exp(x)sin(y)"}, {"max_iterations": 4}
    plain = stored(problem=problem | {"neumann": {"sides": [1, 2]}}, stop=stop).history()
    columns, given = ["dofs", "error", "estimator"], stored(problem=problem | keys, stop=stop)
    np.testing.assert_allclose(given.history()[columns], plain[columns], rtol=1e-6)


def test_dirichlet_data_turn_with_the_normal(stored):
    histories = [
        stored(
            problem={"geometry": "disk", "source": 0, "dirichlet": value},
            reference=False,
            stop={"max_iterations": 2},
        ).history()[["energy", "estimator", "dirichlet_term"]]
        for value in ("x y + exp(x)", "nx ny + exp(nx)")
    ]
    np.testing.assert_allclose(*histories, rtol=1e-6)


def test_a_condition_on_the_normal_picks_a_side():
    triangle = {"shape": "polygon", "vertices": [[0, 0], [1, 0], [0, 1]]}
    flux = "2(nx == 1/√2)/√2 - (ny == -1) - (nx < -0.5)"
    problem = {"geometry": triangle, "source": 0, "neumann": ALL | {"flux": flux}}
    assert first_iterate(problem=problem).solution.energy == pytest.approx(1)


def test_data_that_jump_between_two_entries_warn():
    with pytest.warns(UserWarning, match="the Dirichlet data jump at .[01], 1"):
        first_iterate(problem={"source": 0, "dirichlet": {"sides": "top", "value": 1}})


def test_runs_keep_their_names():
    def name(**keys):
        case = thbcore.make_case(problem={"source": 1} | keys)
        assert thbcore.make_case(**case.as_mapping()) == case
        return run_name(case)

    robin = {"sides": 1, "coefficient": 2}
    released = name(neumann={"sides": [2, 4], "flux": "x"}, robin=robin)
    assert released == "custom_d2_p2_m2_theta0.5_f824de3163"
    assert released == name(
        geometry={"shape": "box"},
        neumann=[{"sides": "top", "flux": "x"}, {"sides": ["right"], "flux": "x"}],
        robin=[robin],
        dirichlet=[{"sides": "others", "value": "0"}],
    )
    assert released != name(neumann=[{"sides": 2, "flux": "x"}, {"sides": 4}], robin=robin)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"neumann": [{"sides": "arc"}, {"sides": "rim"}]}, r"neumann.1..sides: .*'start', 'arc'"),
        ({"neumann": {"sides": 2}}, "unknown side '2'"),
        ({"neumann": ALL, "dirichlet": {"sides": "end"}}, "the side 'end' is a Dirichlet side too"),
        ({"neumann": [{"sides": "end"}, {"sides": "end", "flux": 1}]}, "takes one condition"),
        ({"neumann": [{"sides": "others"}] * 2}, "already have"),
        ({"dirichlet": [{"value": 1}]}, r"dirichlet: expected {sides: .…., value"),
        ({"dirichlet": [{"sides": "arc", "value": "1 +"}]}, r"dirichlet.0..value: a value is"),
        ({"neumann": "arc"}, "problem.neumann: expected {sides"),
        ({"source": "nx"}, "problem.source: the normal exists only"),
        ({"periodic": ["start", "end"]}, "periodic sides are not offered"),
        ({"neumann": ALL | {"flux": 1}}, "must balance.* ∫ f = 0.5 .* ∫ g = 3$"),
        ({"solution": "x", "source": 0, "dirichlet": {"sides": "arc", "value": 1}}, "contradicts"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(thbcore.InputError, match=words):
        thbcore.make_case(problem={"geometry": {"shape": "sector", "angle": 1}, "source": 1} | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"dim": 1, "degree": 3},
        {"basis": "HB", "solver_tolerance": 0.01},
        {"dim": 3, "elements": 2},
        {"geometry": "ring"},
    ],
    ids=str,
)
def test_only_neumann_sides_give_the_mean_of_the_solution(tmp_path, keys):
    keys = dict(keys)
    problem = {"solution": "7 + exp(2x)", "neumann": ALL, "geometry": keys.pop("geometry", "box")}
    run = checked_run(tmp_path, problem=problem, stop={"max_iterations": 5}, **keys)
    last, history = run.solution(len(run) - 1), run.history()
    gap = thbcore.integrate(lambda at: at.U - at.solution, last.case, last.mesh, U=last)
    assert abs(gap.sum()) < 1e-8
    assert run.verdicts["upper_bound"] == ("not covered" if "solver_tolerance" in keys else "holds")
    assert (history.dofs == history.functions).all() and history.solver_steps.max() < 25


@pytest.mark.filterwarnings("error")
def test_a_small_defect_is_taken_from_the_source_of_its_piece():
    problem = {"geometry": {"patches": [square(0), square(2)]}, "neumann": ALL | {"flux": -1}}
    case = {"problem": problem | {"source": "where(patch == 1, 4, 4.004)"}}
    with pytest.warns(UserWarning, match="piece of patch 2.* constant 0.004 is taken|2 pieces"):
        (found,) = iterates(**case)
    # On each square, u = 1/6 - (x - ½)² - (y - ½)², which lies in the space.
    assert found.solution.value([[0.5, 0.5]] * 2, patch=[1, 2]) == pytest.approx(1 / 6)


@pytest.mark.parametrize(("elements", "basis"), [(3, "THB"), (17, "HB")])
def test_the_measures_leave_out_the_constants(stored, elements, basis):
    run = stored(
        problem={"solution": "cos(pi x) exp(y)", "neumann": ALL},
        elements=elements,
        basis=basis,
        measure=["condition", "sharp_constants"],
        stop={"max_iterations": 2},
    )
    last, row = run.solution(1), run.history().iloc[1]
    matrix = thbcore.stiffness_matrix(last.case, last.space).toarray()
    eigenvalues = scipy.linalg.eigvalsh(matrix, np.diag(matrix.diagonal()))
    assert row.condition == pytest.approx(eigenvalues[-1] / eigenvalues[1], rel=0.01)
    assert row.error / row.estimator < row.C_up_sharp < 1

    def normal_slopes(u, v, at):
        return at.h * thbcore.dot(u.grad, at.normal) * thbcore.dot(v.grad, at.normal)

    top = thbcore.assemble(
        lambda u, v, at: at.h**2 * u.laplacian * v.laplacian, last.case, last.space
    )
    top += thbcore.assemble(normal_slopes, last.case, last.space, on="neumann")
    dense = scipy.linalg.eigvalsh(top.toarray()[1:, 1:], matrix[1:, 1:])[-1]
    assert row.Lambda0_sharp == pytest.approx(dense, rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("source", "keys"),
    [
        ("x^(-1/4) - 4/3", {}),
        ("1/√x - 2", {}),
        ("ln(x) + 1", {}),
        ("(r < 1/2) - 1/4", {"geometry": "disk"}),
        ("r^(-3/2)", {"geometry": "disk", "neumann": ALL | {"flux": -2}}),
        ("0", {"neumann": [{"sides": 1, "flux": "y^(-1/4)"}, {"sides": "others", "flux": "-4/9"}]}),
        ("exp(-1e4((x-0.3)^2 + (y-0.4)^2)) - pi/1e4", {}),
    ],
)
def test_singular_data_that_balance_are_not_taken_for_others(source, keys):
    thbcore.make_case(problem={"source": source, "neumann": ALL} | keys)
    with pytest.raises(thbcore.InputError, match="must balance"):
        thbcore.make_case(problem={"source": f"{source} + 0.05", "neumann": ALL} | keys)
