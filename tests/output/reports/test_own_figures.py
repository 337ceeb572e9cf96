"""Figures and tables of one's own show the runs' numbers, from a study file and from Python."""

import io
from contextlib import chdir, suppress

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pictures import assert_nothing_is_covered
from support import AWKWARD, solved_studies

import thbcore
from thbcore.expressions.values import fold
from thbcore.output.figures.saving import data_of
from thbcore.output.reports.page import write_report
from thbcore.output.reports.standard import CHARTS, _charts_along
from thbcore.output.reports.study_folder import _CAPTIONS, write_study
from thbcore.studies import offer as columns
from thbcore.studies.own_outputs import STANDARD_FIGURES
from thbcore.studies.tables.results import results_of


@pytest.fixture(scope="module")
def frames(reported):
    return thbcore.load_study(reported[0], "degrees")


@pytest.fixture(scope="module")
def histories(reported):
    with chdir(reported[0]):
        results = results_of(reported[1].study("degrees"))
    return {tuple(r.member.labels[k] for k in ("problem", "degree")): r.history for r in results}


def test_the_names_that_a_study_file_may_use_are_those_of_the_tables(reported):
    summary, iterations = thbcore.load_study(reported[0])
    assert {name for name in summary if not name.startswith("grid.")} == set(columns.PER_RUN)
    assert set(columns.PER_ITERATION) - set(iterations) == {"algebraic_ratio"}


def test_a_figure_of_a_study_file_has_the_histories_and_is_that_of_python(reported, histories):
    folder, plan = reported
    stem = folder / "results" / "studies" / "degrees" / "mine"
    data = pd.read_csv(f"{stem}.data.csv")
    for (problem, degree), history in histories.items():
        for name in ("dofs", "error", "estimator"):
            np.testing.assert_allclose(
                data[f"{problem}_degree{degree}_{name}"].dropna(), history[name], 1e-12
            )
    with chdir(folder):
        figure = thbcore.study_figure("degrees", **plan.study("degrees").figures["mine"])
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(data_of(figure))), data)
    assert_nothing_is_covered(figure)
    assert [sorted(text.get_text() for text in axes.texts) for axes in figure.axes] == [
        ["1", "3/2"]
    ] * 2
    assert stem.with_suffix(".pdf").exists() and stem.with_suffix(".png").exists()


def test_labels_limits_width_and_time(frames, histories):
    keys = {
        "x": "time",
        "xlim": [0.01, None],
        "ylabel": r"$\|e\|$ in $\nonsense$",
        "width": "127mm",
    }
    figure = thbcore.study_figure(
        frames, curves="degree", where={"problem": "edge"}, title=AWKWARD, **keys
    )
    (axes,) = figure.axes
    figure.savefig(io.BytesIO(), format="pdf")
    assert figure.get_figwidth() == pytest.approx(5) and axes.get_xlim()[0] == 0.01
    assert "nonsense" in axes.get_ylabel() and r"\$" in axes.get_ylabel()
    np.testing.assert_allclose(axes.lines[0].get_xdata(), histories["edge", "2"].seconds.cumsum())


def test_a_point_for_each_run(frames):
    (axes,) = thbcore.study_figure(frames, x="degree", y="C_up", curves="problem").axes
    assert [list(line.get_xdata()) for line in axes.lines] == [[2, 3]] * 2
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    np.testing.assert_allclose(drawn, frames.summary.sort_values(["problem", "degree"]).C_up)
    (axes,) = thbcore.study_figure(frames, x="problem", y="rate", curves="degree").axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["edge", "lshape"]


@pytest.mark.parametrize("name", ["convergence", "convergence_by_work", "efficiency"])
def test_the_keys_of_a_standard_figure_give_a_user_the_same_one(reported, frames, name):
    figure = thbcore.study_figure(frames, auto=True, **CHARTS[name].keys)
    written = pd.read_csv(reported[0] / "results" / "studies" / "degrees" / f"{name}.data.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(data_of(figure))), written)
    assert [axes.get_title()[:4] for axes in figure.axes] == ["edge", "lsha"]


@pytest.mark.parametrize("slopes", ["p/2", [1, "3/2"]])
def test_a_slope_belongs_to_its_curve(frames, slopes):
    figure = thbcore.study_figure(frames, curves="problem", panels="degree", slopes=slopes)
    assert [[text.get_text() for text in axes.texts] for axes in figure.axes] == [["1"], ["3/2"]]
    with pytest.raises(thbcore.InputError, match="slopes.*'q'"):
        thbcore.study_figure(frames, auto=True, slopes="p/q")


def test_parts_and_lines(frames):
    parts = [{"y": ["error", "estimator"]}, {"y": "efficiency", "ylabel": "mine", "log": "x"}]
    keys = {"parts": parts, "curves": "degree", "lines": {"estimator": "dotted"}}
    first, second = thbcore.study_figure(frames, where={"problem": "edge"}, **keys).axes
    assert [line.get_linestyle() for line in first.lines] == ["-", ":"] * 2
    assert (second.get_ylabel(), second.get_yscale(), len(second.lines)) == ("mine", "linear", 2)
    with pytest.raises(thbcore.InputError, match="these keys make 2 figures"):
        thbcore.study_figure(frames, panels="problem", **keys)


def test_a_users_table_can_be_set_like_a_standard_one(frames):
    keys = {"columns": ["C_up", "dim", "gamma_sharp"], "twins": True, "compact": True}
    table = thbcore.study_table(frames, csv=["run", "C_up_last", "empty"], **keys)
    assert [heading.words for heading in table.sheet.headings] == ["problem", "p", "C_up"]
    last = [float(row.cells[-1].twins[-1]) for row in table.sheet.rows]
    assert last == pytest.approx(list(table.frame.C_up_last), rel=0.01)
    assert table.frame["empty"].str.startswith("gamma_sharp: it needs").all()


def test_a_column_that_a_user_has_added(frames):
    mine = frames._replace(iterations=frames.iterations.assign(scaled=lambda f: f.error * f.dofs))
    figure = thbcore.study_figure(mine, y="scaled", curves="degree", panels="problem")
    assert figure.axes[0].lines[0].get_ydata()[0] == mine.iterations.scaled[0]
    table = thbcore.study_table(mine, rows="iterations", columns=["problem", "degree", "scaled"])
    assert list(table.frame.scaled) == list(mine.iterations.scaled)


@pytest.mark.parametrize("seed", range(10))
def test_any_figure_that_is_accepted_can_be_drawn(frames, seed):
    random, figure = np.random.default_rng(seed), None

    def pick(*options):
        return options[random.integers(len(options))]

    while figure is None:
        names = pick(columns.PER_ITERATION, columns.PER_RUN)
        keys = {
            "x": pick("dofs", "iteration", "degree", "problem", pick(*names)),
            "y": [pick(*names) for _ in range(pick(1, 1, 2, 4))],
            "curves": pick([], "degree", ["problem", "degree"]),
            "panels": pick([], "problem", ["degree", "problem"]),
            "slopes": pick([], [], [1, 0.25]),
            "ylim": pick([None, None], [0, None], [None, 1e-9], [1e9, None]),
            "log": pick(None, None, "x", "xy", "none"),
            "width": pick(None, 2, "column", "345pt"),
        }
        with suppress(thbcore.InputError):
            figure = thbcore.study_figure(frames, **keys)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert all(np.isfinite([*axes.get_xlim(), *axes.get_ylim()]).all() for axes in figure.axes)


def test_a_table_of_iterations_has_the_history(reported, frames, histories):
    table = pd.read_csv(reported[0] / "results" / "studies" / "degrees" / "steps.csv")
    history = histories["edge", "3"]
    pd.testing.assert_frame_equal(table, history[["dofs", "error", "eoc"]])
    keys = {"rows": "iterations", "where": {"problem": "edge", "degree": 3}, "every": 3}
    thinned = thbcore.study_table(frames, columns=["dofs", "error", "eoc"], **keys).frame
    assert (
        list(thinned.dofs[:-1]) == list(history.dofs[:-1:3])
        and thinned.dofs.max() == history.dofs.max()
    )
    np.testing.assert_allclose(
        thinned.eoc, -np.log(thinned.error).diff() / np.log(thinned.dofs).diff()
    )


def test_a_table_of_runs_marks_what_is_empty_or_failed(reported):
    frames = thbcore.load_study(reported[0], "rules")
    table = thbcore.study_table(frames, columns=["quadrature", "error", "alpha_sharp"])
    assert list(table.frame) == ["quadrature", "error", "alpha_sharp"]
    assert "it fails the check pythagoras" in table.latex() and "it needs sharp" in table.latex()
    assert [row.failed for row in table.sheet.rows] == [True, False]


def test_draw_history_gives_each_run_its_own_curve(reported, frames, histories):
    twice = pd.concat([frames.iterations, frames.iterations.assign(study="other")])
    for given in (
        frames.iterations,
        twice,
        pd.concat(histories.values()),
        list(histories.values()),
    ):
        axes = Figure().add_subplot()
        assert thbcore.draw_history(axes, given) is axes.lines[-1]
        assert sorted(len(line.get_xdata()) for line in axes.lines) == sorted(
            map(len, histories.values())
        )


def test_a_slope_triangle_on_a_users_own_axes():
    with thbcore.print_style():
        axes, x = Figure().add_subplot(), np.geomspace(10, 1e4)
        axes.loglog(x, x**-1, x, x**-2.1)
        triangle = thbcore.draw_slope(axes, 2)
        assert_nothing_is_covered(axes.figure)
    assert triangle.get_edgecolor()[:3] == pytest.approx((1, 0.5, 0.055), abs=0.01)  # the second's
    with pytest.raises(thbcore.InputError, match="two logarithmic axes"):
        thbcore.draw_slope(Figure().add_subplot(), 1)


@pytest.mark.parametrize("names", [["Convergence", "mesh-sequence", "eigenvalues"], []])
def test_only_the_chosen_standard_figures_are_drawn(names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = {"problem": {"eigenvalues": 1}, "dim": 1, "stop": {"max_iterations": 2}}
    plan = solved_studies(tmp_path, {"s": keys | {"standard_figures": names}})
    write_study(plan.study("s"), folder := tmp_path / "results" / "studies" / "s")
    write_report(plan)
    assert {path.stem for path in folder.glob("*.pdf")} == set(map(fold, names))
    assert "could not be made" not in (tmp_path / "results" / "report.html").read_text()


def test_every_standard_figure_can_be_chosen():
    along = [name for key in ("degree", "m", "theta", "dim") for name, _ in _charts_along(key)]
    assert {*CHARTS, *along, "measures", *_CAPTIONS} == set(STANDARD_FIGURES)
