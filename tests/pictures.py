"""Judging a figure by the extents of its artists."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba
from matplotlib.patches import Polygon


def assert_nothing_is_covered(figure):
    FigureCanvasAgg(figure).draw()
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    boxes = [artist.get_window_extent() for artist in (*legends, *figure.texts)]
    assert not any(box.overlaps(axes.bbox) for box in boxes for axes in figure.axes)
    for axes in figure.axes:
        names = [axes.title, *[axes.xaxis.label, axes.yaxis.label] * axes.axison]
        boxes += [
            t.get_window_extent() for t in (*names, *axes.texts) if t.get_text() and t.get_visible()
        ]
        curves = [line.get_transform().transform_path(line.get_path()) for line in axes.lines]
        triangles = [patch for patch in axes.patches if type(patch) is Polygon]
        for triangle, label in zip(triangles, axes.texts, strict=True):
            outline = triangle.get_transform().transform_path(triangle.get_path())
            for curve in curves:
                assert not outline.intersects_path(curve, filled=False)
                assert not outline.contains_points(curve.vertices).any()
                assert not curve.intersects_bbox(label.get_window_extent(), filled=False)
            # The triangle has the colour of the curve that it lies beside.
            assert triangle.get_edgecolor() in [to_rgba(line.get_color()) for line in axes.lines]
            run, rise = np.ptp(np.log(triangle.get_xy()), axis=0)
            assert rise / run == pytest.approx(float(Fraction(label.get_text())), rel=5e-3)
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
