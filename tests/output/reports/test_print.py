"""The figures for print, judged by the extents of their artists."""

import io
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from pictures import assert_nothing_is_covered

from thbcore.output.figures import style
from thbcore.output.figures.charts import Panel, Series, panel_figure
from thbcore.output.figures.saving import data_of
from thbcore.output.reports.standard import standard_figures
from thbcore.output.reports.study_folder import frames_of, mesh_figures
from thbcore.studies.tables.results import results_of


@pytest.fixture(autouse=True)
def for_print():
    with style.print_style():
        yield


@pytest.mark.parametrize("number", range(4))
def test_every_figure_of_a_study(reported, number):
    folder, plan = reported
    study = plan.study(list(plan.names)[number])
    with chdir(folder):
        results = results_of(study)
        charts = standard_figures(study, results, frames_of(study, results).summary)
        figures = [f for _, _, some in (*charts, *mesh_figures(results)) for f in some]
    assert len(figures) >= 8
    for figure in figures:
        assert figure.get_figwidth() in (style.COLUMN, style.TEXT_WIDTH)
        assert_nothing_is_covered(figure)
        assert pd.read_csv(io.StringIO(data_of(figure))).notna().any().all()


@pytest.mark.parametrize("seed", range(8))
def test_random_curves_and_labels(seed):
    random = np.random.default_rng(seed)

    def words(most):
        return " ".join("n" * random.integers(1, 20) for _ in range(random.integers(1, most)))

    labels = [words(4) + str(n) for n in range(random.integers(1, 7))]
    rates = random.choice([0.1, 1 / 3, 1, 1.5, 1.8, 4], len(labels))
    panels = []
    for _ in range(random.choice([1, 2, 3, 5])):
        series = []
        for n, (label, rate) in enumerate(zip(labels, rates, strict=True)):
            x = 10 * np.cumprod(random.uniform(1, 2, random.integers(4, 30)))
            y = x**-rate * 10 ** (random.normal() + random.normal(size=len(x)) / 15)
            series.append(Series(label, ("x", "y"), x, y, n, label, rates=(rate,)))
        panels.append(Panel(words(8), "unknowns", "error", "xy", series))
    figure = panel_figure(panels)
    assert_nothing_is_covered(figure)
    assert all(axes.patches for axes in figure.axes)
    assert len({(axes.get_xlim(), axes.get_ylim()) for axes in figure.axes}) == 1


def test_the_data_beside_a_figure_are_the_histories(reported):
    folder, plan = reported
    with chdir(folder):
        results = results_of(study := plan.study("degrees"))
    name, _, (figure,) = next(standard_figures(study, results, frames_of(study, results).summary))
    assert name == "convergence"
    data, history = pd.read_csv(io.StringIO(data_of(figure))), results[-1].history
    for name in ("dofs", "error", "estimator"):
        np.testing.assert_allclose(data[f"lshape_degree3_{name}"].dropna(), history[name], 1e-12)


@pytest.mark.parametrize("across", [2, 3, 4])
def test_one_problem_keeps_to_one_row(across):
    curve = [Series("c", ("x", "y"), [1, 10], [1, 0.1], 0)]
    panels = [Panel(name, "x", "y", "xy", curve, name) for name in "ab" for _ in range(across)]
    rows = {(axes.get_title(), axes.get_position().y0) for axes in panel_figure(panels).axes}
    assert len(rows) == len({height for _, height in rows}) == 2


def test_a_triangle_lies_beside_its_own_curve_and_above_the_grid():
    x = np.geomspace(10, 1e4, 20)
    series = [
        Series("c", ("x", "y"), x, f * x**-r, n)
        for n, (f, r) in enumerate([(1, 1), (9, 2), (1e-6, -1 / 2)])
    ]
    figure = panel_figure([Panel("", "x", "y", "xy", series)], rates=[1, 2, 0.5])
    assert_nothing_is_covered(figure)
    (axes,) = figure.axes
    for triangle, own in zip(axes.patches, axes.lines, strict=True):
        ends = axes.transData.transform(triangle.get_xy()[[0, 2]])
        curves = [axes.transData.transform(line.get_xydata()) for line in axes.lines]
        gaps = [np.linalg.norm(curve - ends.mean(axis=0), axis=1).min() for curve in curves]
        assert axes.lines[np.argmin(gaps)] is own and triangle.zorder > axes.xaxis.zorder
        along = np.diff(curves[np.argmin(gaps)][[0, -1]], axis=0)[0]
        assert np.divide(*np.diff(ends, axis=0)[0]) == pytest.approx(np.divide(*along), 1e-2)
