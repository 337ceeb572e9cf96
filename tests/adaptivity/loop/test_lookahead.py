"""Several rounds of MARK and REFINE for each solve."""

import shutil

import numpy as np
import pytest
from support import assert_same_history, iterates

import thbcore
from thbcore.runs.checkpoint import take_over
from thbcore.runs.runner import run_to_file
from thbcore.splines.admissible import is_strictly_admissible

L = {"geometry": "lshape", "source": 1}
NOT_COVERED = {"refinement", "contraction", "geometric_convergence", "complexity", "next_mesh"}
NOT_COVERED |= {"indicator_reduction", "estimator_reduction"}


def history(**keys):
    return np.array([(one.solution.dofs, one.error) for one in iterates(**keys)]).T


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "lshape", "degree": 3},
        {"problem": "edge"},
        *(
            pytest.param(keys, marks=pytest.mark.long)
            for keys in (
                {"problem": "peak"},
                {"problem": "layer", "degree": 3},
                {"problem": "slit"},
                {"problem": "lshape", "split": 3},
                {"problem": "peak", "dim": 3},
            )
        ),
    ],
    ids=str,
)
def test_fewer_solves_reach_the_same_error_with_few_more_unknowns(keys):
    dofs, errors = history(**keys, theta=0.7, stop={"max_dofs": 3000})
    ours, found = history(**keys, theta=0.7, lookahead=3, stop={"max_dofs": 1800})
    needed = np.exp(np.interp(-np.log(found), -np.log(errors), np.log(dofs), right=np.nan))
    assert np.nanmax((ours / needed)[ours > 500]) < 1.15
    assert len(ours) < 0.7 * np.searchsorted(dofs, ours[-1]) + 1


def test_one_round_is_the_papers_loop():
    assert thbcore.make_case(problem="sine", lookahead=1) == thbcore.make_case(problem="sine")
    assert "lookahead" not in thbcore.make_case(problem="sine", lookahead=1).as_mapping()


@pytest.mark.parametrize("value", [0, -1, 2.5, "many", [2, 3], 10**6])
def test_a_wrong_number_of_rounds_is_refused(value):
    with pytest.raises(thbcore.InputError, match="lookahead"):
        thbcore.make_case(problem="sine", lookahead=value)


@pytest.mark.parametrize(
    "stop", [{"max_dofs": 700}, {"max_dofs": 1100}, {"tolerance": 0.03}, {"tolerance": 0.02}]
)
def test_the_last_mesh_does_not_overshoot(stop):
    keys = {"problem": L, "theta": 0.3, "stop": stop}
    plain, ahead = (iterates(**keys, lookahead=n) for n in (1, 20))
    assert ahead[-1].stop_reason in stop and len(ahead) < len(plain) / 3
    assert ahead[-1].solution.dofs < 1.15 * plain[-1].solution.dofs


def test_the_rounds_end_at_the_limit_of_the_levels_and_at_that_of_double_precision():
    keys = {"problem": "kellogg", "theta": 0.3, "lookahead": 30, "elements": 2}
    assert iterates(**keys, stop={"max_levels": 17})[-1].solution.mesh.levels == 17
    problem = {"solution": "(1-x)^0.6"}
    with pytest.warns(UserWarning):
        last = iterates(problem=problem, dim=1, lookahead=30, stop={"max_dofs": 10**4})[-1]
    assert last.stop_reason == "precision"


@pytest.mark.parametrize("kind", ["T", "H"])
def test_the_meshes_are_admissible_and_verify_names_what_it_does_not_cover(tmp_path, kind):
    keys = {"problem": "lshape", "m": 3, "admissibility": kind, "stop": {"max_dofs": 400}}
    run = thbcore.run(thbcore.make_case(**keys, lookahead=3), tmp_path / "run.h5")
    assert all(is_strictly_admissible(run.solution(k).mesh, 3, kind) for k in range(len(run)))
    assert np.diff(run.history().levels).max() > 1
    result = thbcore.verify(run)
    for name, entry in result["statements"].items():
        assert entry["status"] == ("not covered" if name in NOT_COVERED else "holds"), name
        assert ("lookahead" in str(entry["unmet_hypotheses"])) == (name in NOT_COVERED)
    assert result["constants"]["alpha_theorem"] is None is result["constants"]["complexity"]


def test_a_users_marking_and_refinement_get_the_meshes_of_the_rounds():
    sizes = []

    def marking(indicators, solution):
        assert len(indicators) == len(solution.mesh) == len(solution.splines["dual"].mesh)
        sizes.append((len(indicators), *solution.value([0.3, 0.4])))
        return thbcore.mark(indicators, 0.5)

    keys = {"problem": L | {"goal": "x^2"}, "lookahead": 3, "stop": {"max_iterations": 4}}
    own = iterates(**keys, marking=marking, refinement=lambda m, marked: thbcore.refine(m, marked))
    assert [one.solution.dofs for one in own] == [one.solution.dofs for one in iterates(**keys)]
    assert len({round(value, 12) for _, value in sizes}) <= 4 < len(sizes)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ({"max_iterations": 3}, {"max_iterations": 5}),
        ({"max_dofs": 260}, {"max_dofs": 500}),
        ({"tolerance": 0.12}, {"tolerance": 0.06}),
    ],
)
def test_a_run_is_the_same_whether_fresh_extended_or_cut_from_a_longer_one(tmp_path, short, long):
    def case(stop):
        return thbcore.make_case(problem=L, lookahead=4, theta=0.4, reference=False, stop=stop)

    fresh = [thbcore.run(case(stop), tmp_path / f"{n}.h5") for n, stop in enumerate([short, long])]
    shutil.copy(fresh[0].path, tmp_path / "extended.h5")
    solved = []
    extended = run_to_file(case(long), tmp_path / "extended.h5", True, progress=solved.append)
    assert_same_history(extended, fresh[1], rtol=1e-6)
    assert solved[0]["iteration"] >= len(fresh[0]) - 2
    take_over(case(short), tmp_path / "cut.h5", [fresh[1].path])
    assert_same_history(thbcore.run(case(short), tmp_path / "cut.h5", resume=True), fresh[0], 1e-6)


def test_an_interrupted_run_goes_on_as_if_undisturbed(tmp_path):
    def interrupt(row):
        if row["iteration"] == 2:
            raise KeyboardInterrupt

    keys = {"problem": L | {"goal": "x^2"}, "reference": False, "stop": {"max_dofs": 400}}
    case = thbcore.make_case(**keys, lookahead=3)
    with pytest.raises(KeyboardInterrupt):
        run_to_file(case, tmp_path / "a.h5", progress=interrupt)
    resumed = thbcore.run(case, tmp_path / "a.h5", resume=True)
    assert_same_history(resumed, thbcore.run(case, tmp_path / "b.h5"), rtol=1e-6)
