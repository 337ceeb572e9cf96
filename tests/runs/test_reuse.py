"""Runs that take their iterations from a run with other limits."""

import os

import pytest
from support import assert_same_history

import thbcore
from thbcore.runs.checkpoint import take_over
from thbcore.runs.runner import run_to_file


def solved(case, path, relatives):
    """The run, and the iterations that had to be solved for it."""
    rows = []
    take_over(case, path, relatives)
    run_to_file(case, path, True, True, rows.append)
    run = thbcore.load_run(path)
    assert run.case == case and not path.with_name(path.name + ".checkpoint").exists()
    verdicts = thbcore.verify(path)["statements"]
    assert [name for name, entry in verdicts.items() if entry["status"] == "fails"] == []
    return run, [row["iteration"] for row in rows]


@pytest.mark.parametrize(
    "stop",
    [{"max_iterations": 9}, {"max_iterations": 6}, {"max_dofs": 25}, {"tolerance": 0.3}],
    ids=str,
)
def test_only_the_missing_iterations_are_solved(stored, tmp_path, stop):
    relatives = [stored(f"{n}.h5", problem="sine", stop={"max_iterations": n}).path for n in (2, 6)]
    whole = stored(problem="sine", stop=stop)
    run, steps = solved(whole.case, tmp_path / "new.h5", relatives)
    assert steps == list(range(6, len(whole)))
    assert_same_history(run, whole)


def test_a_run_that_cannot_go_on_is_not_solved_again(stored, tmp_path):
    keys = {"problem": {"solution": "x*(1-x)"}, "dim": 1}
    ended = stored(**keys, stop={"max_dofs": 50})
    run, steps = solved(thbcore.make_case(**keys), tmp_path / "new.h5", [ended.path])
    assert (run.stop_reason, steps) == ("round_off", [])


def test_a_shorter_run_has_the_errors_and_notes_of_a_fresh_one(stored, tmp_path):
    longer, short = (
        stored(f"{n}.h5", problem="constant_load", stop={"max_iterations": n}) for n in (7, 3)
    )
    run, steps = solved(longer.case, tmp_path / "raised.h5", [short.path])
    assert steps == [3, 4, 5, 6]
    assert_same_history(run, longer, rtol=1e-6)
    run, steps = solved(short.case, tmp_path / "lowered.h5", [longer.path])
    assert steps == []
    assert_same_history(run, short)
    assert run.notes == short.notes


def test_unfinished_relatives_count_and_damaged_ones_do_not(stored, tmp_path):
    def interrupt(row):
        if row["iteration"] == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_to_file(thbcore.make_case(problem="sine"), tmp_path / "begun.h5", progress=interrupt)
    cut, whole = (stored(f"{n}.h5", problem="sine", stop={"max_iterations": n}) for n in (7, 6))
    os.truncate(cut.path, 5000)
    relatives = [cut.path, tmp_path / "begun.h5", tmp_path / "gone.h5"]
    run, steps = solved(whole.case, tmp_path / "new.h5", relatives)
    assert steps == [4, 5]
    assert_same_history(run, whole)
