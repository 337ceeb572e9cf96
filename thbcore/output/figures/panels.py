"""Curves on axes: their limits, ticks and slope triangles.

A `Series` is one curve, and a `Panel` is a pair of axes with its curves. Panels that show the
same quantity share its limits and ticks.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from thbcore.output.figures import style
from thbcore.output.figures.data import as_data
from thbcore.output.figures.triangles import Slope, add_triangles, final_slope

NEAR = 0.15  # curves whose slopes differ by less than this share can show the same rate
_STEPS = [1, 2, 5, 10]  # ticks on a linear axis are one of these times a power of ten apart


@dataclass(frozen=True)
class Series:
    """One curve, with its style and what the legend says about it.

    The legend explains the colour and marker by `label`, such as "p = 2", and the dashes by
    `meaning`, such as "estimator".
    """

    name: str  # begins the names of the curve's columns in the exported data
    columns: tuple[str, str]  # the ends of those names, for x and y
    x: ArrayLike
    y: ArrayLike
    style: int  # the number of its colour and marker
    label: str = ""
    meaning: str = ""
    look: dict[str, Any] = field(default_factory=dict)  # line properties that override the style
    rates: tuple[float, ...] = ()  # a triangle for each of these slopes is drawn beside the curve


@dataclass(frozen=True)
class Panel:
    """One pair of axes with its curves. `log` names the logarithmic axes: "", "x", "y" or "xy".

    Attributes:
        row: panels with the same value begin a new row together.
        xlim, ylim: the ends of the axes, with None for an end that follows from the data.
        categories: if x is no number, its values at x = 0, 1, and so on, each with its name.
    """

    title: str
    xlabel: str
    ylabel: str
    log: str
    series: list[Series]
    row: Hashable = None
    xlim: tuple[float | None, float | None] = (None, None)
    ylim: tuple[float | None, float | None] = (None, None)
    categories: dict[str, str] = field(default_factory=dict)


Drawn = tuple[Axes, Panel]


def plot(axes: Axes, panel: Panel) -> None:
    """Plot a panel's curves. The lines of the axes are then in the order of its series."""
    for series in panel.series:
        x, y = (
            np.where(values > 0, values, np.nan) if name in panel.log else values
            for name, values in zip("xy", np.array([series.x, series.y], dtype=float), strict=True)
        )
        (line,) = axes.plot(x, y, **style.curve_style(series.style, len(x)) | series.look)
        as_data(line, series.name, *series.columns, categories=list(panel.categories))
    axes.grid(True)


def _set_limits(group: Sequence[Drawn], name: str) -> None:
    """Give the axis "x" or "y" of some panels one range for all their data."""
    lines = [line for axes, _ in group for line in axes.lines]
    points = np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in lines)])
    values = points[np.isfinite(points).all(axis=1), "xy".index(name)]
    panel = group[0][1]
    log = name in panel.log and len(values) > 0
    values = np.log(values) if log else values if len(values) else np.arange(2.0)
    # The axis spans at least 2% of its values, or round-off would fill the panel.
    span = max(np.ptp(values), 0.02 * (1 if log else abs(values).max() or 50))
    margin = 0.55 * span + 0.3 * (name == "x" and len(panel.categories) > 0)
    ends = (values.min() + values.max()) / 2 + np.array([-margin, margin])
    automatic, given = np.exp(ends) if log else ends, getattr(panel, f"{name}lim")
    low, high = (
        mine if mine is not None else other for mine, other in zip(given, automatic, strict=True)
    )
    if low >= high:  # one given end lies beyond all the data
        step = 10 if log else abs(low) + abs(high) + 1
        low, high = (
            (low, low * step if log else low + step)
            if given[0] is not None
            else (high / step if log else high - step, high)
        )
    for axes, _ in group:
        axes.set(**{f"{name}scale": "log" if log else "linear", f"{name}lim": (low, high)})


def _set_ticks(axes: Axes, panel: Panel, inches: float) -> None:
    """Choose the ticks of both axes, for a panel of some width."""
    most = 6 if inches > 1.9 else 5 if inches > 1.5 else 4
    if panel.categories:
        width = inches / len(panel.categories)
        axes.set_xticks(
            range(len(panel.categories)),
            [style.fitted(c, width, 8) for c in panel.categories.values()],
        )
    elif axes.get_xscale() == "log":
        style.log_ticks(axes.xaxis, most)
    else:
        whole = all(
            (np.nan_to_num(np.asarray(series.x, float)) % 1 == 0).all() for series in panel.series
        )
        axes.xaxis.set_major_locator(MaxNLocator(most, steps=_STEPS, integer=whole, min_n_ticks=1))
    if axes.get_yscale() == "log":
        style.log_ticks(axes.yaxis, 7)
    else:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))


def _gap(slope: float, rate: float) -> float:
    return abs(np.log(slope / rate))


def _slopes(drawn: Sequence[Drawn], rates: Sequence[float]) -> dict[Axes, list[Slope]]:
    """The triangles of each panel: those that its series ask for, and those of further `rates`.

    A further rate is shown in the panels that have a curve for it, or else in all.
    """
    slopes: dict[Axes, list[Slope]] = {axes: [] for axes, _ in drawn}
    on_log_axes = [(a, panel) for a, panel in drawn if a.get_xscale() == a.get_yscale() == "log"]
    for axes, panel in on_log_axes:
        pairs = list(zip(panel.series, axes.lines, strict=True))
        for rate in sorted({rate for s in panel.series for rate in s.rates if rate}, reverse=True):
            slopes[axes].append(
                Slope(rate, [line for series, line in pairs if rate in series.rates])
            )
    of_panels = {
        axes: {line: abs(slope) for line in axes.lines if abs(slope := final_slope(line)) > 0}
        for axes, _ in on_log_axes
    }
    for rate in rates:
        # A curve belongs to the rate that is nearest to its own slope.
        own = {
            axes: [
                line
                for line, slope in found.items()
                if min(rates, key=partial(_gap, slope)) == rate
            ]
            for axes, found in of_panels.items()
        }
        for axes, found in of_panels.items():
            gaps = {
                line: _gap(found[line], rate)
                for line in (own[axes] if any(own.values()) else found)
            }
            near = (line for line in gaps if gaps[line] < min(gaps.values()) + NEAR)
            slopes[axes].append(Slope(rate, sorted(near, key=gaps.__getitem__)))
    return slopes


def _grouped(drawn: Sequence[Drawn], trait: Callable[[Panel], Hashable]) -> Iterable[list[Drawn]]:
    groups: dict[Hashable, list[Drawn]] = {}
    for axes, panel in drawn:
        groups.setdefault(trait(panel), []).append((axes, panel))
    return groups.values()


def finish(drawn: Sequence[Drawn], rates: Sequence[float], inches: float) -> None:
    """Set the limits, the triangles and the ticks of panels whose curves are plotted."""
    for group in _grouped(drawn, lambda panel: (panel.xlabel, "x" in panel.log)):
        _set_limits(group, "x")
    sharing_y = list(_grouped(drawn, lambda panel: (panel.ylabel, "y" in panel.log)))
    for group in sharing_y:
        _set_limits(group, "y")
    slopes = _slopes(drawn, rates)
    for group in sharing_y:
        add_triangles([(axes, slopes[axes]) for axes, _ in group], group[0][1].ylim[0] is None)
    for axes, panel in drawn:
        _set_ticks(axes, panel, inches)
