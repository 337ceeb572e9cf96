"""The figures for print, judged by the extents of their artists."""

import io
from contextlib import chdir
from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from thbcore.figures import style
from thbcore.figures.data import data_of
from thbcore.figures.panels import Panel, Series, panel_figure
from thbcore.reports import charts
from thbcore.reports.study_folder import SECTIONS
from thbcore.tables.results import results_of


@pytest.fixture(autouse=True)
def for_print():
    with style.print_style():
        yield


def assert_nothing_is_covered(figure):
    FigureCanvasAgg(figure).draw()
    assert figure.get_figwidth() in (style.COLUMN, style.TEXT_WIDTH)
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    boxes = [artist.get_window_extent() for artist in (*legends, *figure.texts)]
    assert not any(box.overlaps(axes.bbox) for box in boxes for axes in figure.axes)
    for axes in figure.axes:
        names = [axes.title, *[axes.xaxis.label, axes.yaxis.label] * axes.axison]
        boxes += [
            t.get_window_extent() for t in (*names, *axes.texts) if t.get_text() and t.get_visible()
        ]
        curves = [line.get_transform().transform_path(line.get_path()) for line in axes.lines]
        for triangle, label in zip(axes.patches, axes.texts, strict=True):
            outline = triangle.get_transform().transform_path(triangle.get_path())
            for curve in curves:
                assert not outline.intersects_path(curve, filled=False)
                assert not outline.contains_points(curve.vertices).any()
                assert not curve.intersects_bbox(label.get_window_extent(), filled=False)
            run, rise = np.ptp(np.log(triangle.get_xy()), axis=0)
            assert rise / run == pytest.approx(float(Fraction(label.get_text())), rel=5e-3)
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


@pytest.mark.parametrize("number", range(4))
def test_every_figure_of_a_study(reported, number):
    folder, plan = reported
    study = plan.study(list(plan.names)[number])
    with chdir(folder):
        results = results_of(study)
        figures = [f for part in SECTIONS.values() for _, c, _ in part for f in c(study, results)]
    assert len(figures) >= 8
    for figure in figures:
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
            series.append(Series(label, ("x", "y"), x, y, n, label, rate=rate))
        panels.append(Panel(words(8), "unknowns", "error", "xy", series))
    figure = panel_figure(panels)
    assert_nothing_is_covered(figure)
    assert all(len(axes.patches) >= min(len(set(rates)), 2) for axes in figure.axes)


def test_the_data_beside_a_figure_are_the_histories(reported):
    folder, plan = reported
    with chdir(folder):
        results = results_of(study := plan.study("degrees"))
    (figure,) = charts.convergence(study, results)
    data, history = pd.read_csv(io.StringIO(data_of(figure))), results[-1].history
    for name in ("dofs", "error", "estimator"):
        np.testing.assert_allclose(data[f"lshape_degree3_{name}"].dropna(), history[name], 1e-12)
