"""Mistakes under `figures` and `tables` are refused when the study file is read."""

import pytest
from support import write_studies

import thbcore
from thbcore.studies.planning import Plan

GRID = {"problem": ["peak", "lshape"], "theta": [0.3, 0.5], "regularity": [0, None]}
WHOLE = {"curves": ["theta", "regularity"], "panels": "problem"}


def plan(folder, **keys):
    write_studies(folder, s={"grid": GRID, "measure": "condition"} | keys)
    return Plan.read(folder / "config" / "config.yaml")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (WHOLE | {"y": "eror"}, "y: unknown column 'eror'; did you mean 'error'"),
        (WHOLE | {"x": "unknowns"}, "x: unknown column 'unknowns'; did you mean 'dofs'"),
        (WHOLE | {"y": "nonzeros"}, "y: unknown column 'nonzeros'"),
        (WHOLE | {"slope": 1}, "unknown key 'slope'; did you mean 'slopes'"),
        ({"curves": "theat"}, "curves: unknown key of the grid 'theat'; did you mean 'theta'"),
        ({"curves": "degree"}, "choose from problem, theta, regularity"),
        ({"curves": "theta", "panels": "problem"}, "two runs would lie on one curve.* regularity"),
        ({"x": "theta", "y": "rate", "panels": "problem"}, "two runs would lie on one curve"),
        (WHOLE | {"panels": ["problem", "theta"]}, "'theta' stands under both"),
        (WHOLE | {"where": {"theta": [0.3, 0.4]}}, "where: theta: no run has '0.4'; there are 0.3"),
        (WHOLE | {"y": "rate(error)", "points": "iterations"}, "has a value for each run"),
        (WHOLE | {"y": "eoc(eror_l2)"}, "y: unknown column 'eror_l2'; did you mean 'error_l2'"),
        (WHOLE | {"y": "error^"}, r"y: 'error\^': "),
        (WHOLE | {"y": ["max(error", "estimator)"]}, "put quotes around a formula with a comma"),
        (WHOLE | {"y": "2 * eoc(error)"}, "around the whole formula"),
        (WHOLE | {"y": "rate(theta)"}, "a rate needs a column of the iterations"),
        (WHOLE | {"y": "2 * problem"}, "'problem' is a text"),
        (WHOLE | {"y": "1/2"}, "names no column"),
        (WHOLE | {"y": "__import__('os').getcwd()"}, "is no function"),
        (WHOLE | {"y": "stop_reason"}, "y: 'stop_reason' is a text"),
        (WHOLE | {"ylim": [1, 0]}, "ylim: the lower end must come first"),
        (WHOLE | {"ylim": [0, 1], "slopes": 1}, "ylim: a logarithmic axis has only positive"),
        (WHOLE | {"width": 345}, "width: expected 2 to 20 inches"),
        (WHOLE | {"x": "iteration", "slopes": 1, "log": "y"}, "slopes: they need two logarithmic"),
    ],
)
def test_a_wrong_figure(keys, words, tmp_path):
    with pytest.raises(thbcore.InputError, match=f"study 's': figures: mine: .*{words}"):
        plan(tmp_path, figures={"mine": keys})


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"t": {"columns": ["rat"]}}, "did you mean 'rate'"),
        ({"t": {"columns": ["eoc(error)", "EOC( Error )"]}}, "a name is given twice"),
        ({"t": {"rows": "iteration"}}, "columns: this key is required"),
        ({"../t": {"columns": "rate"}}, "is to be a file's name"),
        ({"t": {"columns": "rate"}, "T": {"columns": "rate"}}, "must differ from the others"),
        (["rate"], "expected names with values"),
    ],
)
def test_a_wrong_table(tables, words, tmp_path):
    with pytest.raises(thbcore.InputError, match=f"tables: .*{words}"):
        plan(tmp_path, tables=tables)


def test_a_wrong_standard_figure(tmp_path):
    with pytest.raises(thbcore.InputError, match="standard_figures: .*did you mean 'efficiency'"):
        plan(tmp_path, standard_figures="eficiency")


def test_names_and_values_are_read_in_any_spelling(tmp_path):
    where = {"Theta": "1/2", "regularity": None, "problem": ["Peak"]}
    keys = {"y": ["Condition", "quasi-error"], "where": where, "width": "12.7 cm"}
    figure = plan(tmp_path, figures={"f": keys}).study("s").figures["f"]
    assert figure["y"] == ["condition", "quasi_error"] and figure["width"] == pytest.approx(5)
    assert figure["where"] == {"theta": ["0.5"], "regularity": ["p-1"], "problem": ["peak"]}


def test_a_table_gets_the_keys_that_tell_its_runs_apart(tmp_path):
    keys = {"columns": ["theta", "rate"], "where": {"regularity": 0}}
    columns = plan(tmp_path, tables={"t": keys}).study("s").tables["t"]["columns"]
    assert columns == ["grid.problem", "grid.theta", "rate"]


def test_an_edit_changes_the_study_but_no_run(tmp_path):
    plans = [plan(tmp_path, figures={"f": WHOLE | {"title": text}}) for text in "ab"]
    assert plans[0].digest() != plans[1].digest() and plans[0].keys == plans[1].keys
