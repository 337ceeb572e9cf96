"""The charts of a study. Each function yields one figure per page."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from thbcore.figures import style
from thbcore.reports.panels import SYMBOLS, Curve, Facet, chunks, describe, facets_of, grouped
from thbcore.study.grid import Study
from thbcore.study.tables import Result
from thbcore.support.arrays import Floats

Chart = Callable[[Study, Sequence[Result]], Iterator[Figure]]

ROWS = 4  # of panels on a page
_CURVES = ("estimator", "basis", "marking", "degree", "theta", "m")
_AXES = {"dofs": "unknowns $N$", "iteration": "iteration $k$", "time": "cumulative time in s"}
# For each constant: its label, the observed value, the predicted one, and if its scale is log.
_CONSTANTS = [
    (r"upper bound $C_\mathrm{up}$", "C_up", None, False),
    (r"lower bound $C_\mathrm{lb}$", "C_lb", None, False),
    (r"indicator reduction $\lambda$", "lambda", "lambda_theorem", False),
    (r"Lipschitz constant $\Lambda_0$", "Lambda0_observed", "Lambda0", True),
    (r"worst contraction $\alpha$", "alpha_observed", "alpha_theorem", False),
    ("complexity: new per marked element", "complexity", None, False),
]


def _legend(axes: Axes, curves: Sequence[Curve], place: Any = "best") -> None:
    named = [curve for curve in curves if curve.label]
    if named:
        handles = [Line2D([], [], **style.curve_style(curve.style)) for curve in named]
        axes.legend(handles, [curve.label for curve in named], loc=place)


def _title_lines(page: Sequence[Facet]) -> int:
    return max(facet.title.count("\n") for facet in page) + 1


def _norm_panel(axes: Axes, facet: Facet, against: str, norm: str) -> None:
    ends: dict[Fraction, tuple[float, Floats, Floats]] = {}
    for curve in facet.curves:
        history, case = curve.result.history, curve.result.member.case
        x = (history.seconds.cumsum() if against == "time" else history[against]).to_numpy(float)
        y = (
            history[norm]
            .where((history[norm] > 0) & ((x > 0) | (against == "iteration")))
            .to_numpy()
        )
        look = style.curve_style(curve.style, len(y))
        axes.plot(x, y, **look)
        known = np.flatnonzero(y > 0)
        if len(known) and against == "dofs":
            rate = Fraction(min(case.degree), case.dim)
            height = y[known[-1]] * x[known[-1]] ** float(rate)
            if rate not in ends or height < ends[rate][0]:
                ends[rate] = height, x, y
        alpha = curve.result.constants.get("alpha_theorem", np.nan)
        covered = "contraction" not in curve.result.with_status("not covered")
        if len(known) and (against, norm) == ("iteration", "quasi_error") and covered:
            axes.plot(x, y[known[0]] * alpha ** (x - x[known[0]]), ":", color=look["color"])
    for rate, (_, x, y) in ends.items():
        style.optimal_triangle(axes, x, y, rate)
    style.logarithmic(axes, "y" if against == "iteration" else "xy")
    axes.set(xlabel=_AXES[against], ylabel=style.NORMS[norm])
    if against == "iteration":
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def norms_against(against: str) -> Chart:
    """Error, estimator and quasi-error against "dofs", "iteration" or "time"."""

    def chart(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
        for page in chunks(facets_of(study, results, _CURVES), ROWS):
            figure, axes = style.panels(3 * len(page), 3, title_lines=_title_lines(page))
            for row, facet in enumerate(page):
                for panel, norm in zip(axes[3 * row :], style.NORMS, strict=False):
                    _norm_panel(panel, facet, against, norm)
                    panel.set_title(facet.title)
                corner = "upper right" if against == "iteration" else "lower left"
                _legend(
                    axes[3 * row + 1], facet.curves, corner if len(facet.curves) < 5 else "best"
                )
            yield figure

    return chart


def _per_facet(
    draw: Callable[[Axes, Curve], None], first: Sequence[str], log: str, x: str, y: str
) -> Chart:
    def chart(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
        for page in chunks(facets_of(study, results, first), 3 * ROWS):
            figure, axes = style.panels(
                len(page), 2 if len(page) == 4 else 3, title_lines=_title_lines(page)
            )
            for panel, facet in zip(axes, page, strict=True):
                for curve in facet.curves:
                    draw(panel, curve)
                style.logarithmic(panel, log)
                panel.set(title=facet.title, xlabel=x, ylabel=y)
                _legend(panel, facet.curves)
            yield figure

    return chart


def _steps(axes: Axes, curve: Curve) -> None:
    history = curve.result.trusted
    axes.plot(
        history.iteration, history.contraction, **style.curve_style(curve.style, len(history))
    )
    axes.axhline(1, color="0.3", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _by_gamma(axes: Axes, curve: Curve) -> None:
    entry = curve.result.verdicts.get("statements", {}).get("contraction", {})
    if values := entry.get("by_gamma"):
        look, constants = (
            style.curve_style(curve.style, len(values["gamma"])),
            curve.result.constants,
        )
        axes.plot(values["gamma"], values["worst"], **look)
        axes.plot(values["gamma"], values["mean"], "--", color=look["color"], linewidth=0.7)
        axes.plot(
            constants["gamma"], constants["alpha_observed"], "*", color=look["color"], markersize=7
        )


def _efficiency(axes: Axes, curve: Curve) -> None:
    history = curve.result.trusted.query("dofs > 0")
    axes.plot(history.dofs, history.efficiency, **style.curve_style(curve.style, len(history)))


contraction_per_step = _per_facet(
    _steps, ("theta", "marking", "degree"), "", _AXES["iteration"], "contraction"
)
contraction_by_gamma = _per_facet(
    _by_gamma, ("theta", "marking", "degree"), "x", r"weight $\gamma$", "contraction"
)
efficiency = _per_facet(
    _efficiency, ("estimator", "degree", "m"), "x", _AXES["dofs"], "efficiency index"
)


def _along(key: str, rows: Sequence[tuple[str, str, str | None, bool]]) -> Chart:
    """Constants against one key of the grid, with a line for each setting of the other keys."""

    def value(result: Result) -> float:
        given = getattr(result.member.case, key)
        return np.nan if given is None else float(np.min(given))

    def chart(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
        others = [other for other in study.varied if other != key]
        lines = [sorted(group, key=value) for group in grouped(results, others)]
        for page in chunks(lines, style.MOST_CURVES) if key in study.varied else []:
            figure, axes = style.panels(len(rows), 3, legend_rows=-(-len(page) // 2) * bool(others))
            for panel, (label, observed, predicted, log) in zip(axes, rows, strict=True):
                for number, line in enumerate(page):
                    x, look = [value(result) for result in line], style.curve_style(number)
                    panel.plot(x, [r.constants.get(observed, np.nan) for r in line], **look)
                    if predicted:
                        y = [r.constants.get(predicted, np.nan) for r in line]
                        panel.plot(x, y, ":", color=look["color"], marker="_", markersize=7)
                style.logarithmic(panel, "y" * log)
                panel.set(xlabel=SYMBOLS[key], title=label)
                panel.xaxis.set_major_locator(MaxNLocator(5, integer=key != "theta"))
                if observed == "lambda":
                    panel.set_ylim(0, 1)
            if others:
                handles = [Line2D([], [], **style.curve_style(n)) for n in range(len(page))]
                figure.legend(
                    handles,
                    [describe(line[0], others) for line in page],
                    loc="lower center",
                    ncols=2,
                )
            yield figure

    return chart


contraction_by_theta = _along(
    "theta", [_CONSTANTS[4], (r"mean contraction", "alpha_mean", None, False)]
)


def constants_along(key: str) -> Chart:
    """The constants of the theorem against "degree", "m", "theta" or "dim"."""
    return _along(key, _CONSTANTS)


def measures(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """Each column of `measure` against the unknowns."""
    for name in dict.fromkeys(name for result in results for name in result.run.measures):
        having = [result for result in results if name in result.run.measures]
        scales = (
            "xy" if all((result.history[name].dropna() > 0).all() for result in having) else "x"
        )

        def draw(axes: Axes, curve: Curve, name: str = name) -> None:
            history = curve.result.history.query("dofs > 0")
            axes.plot(history.dofs, history[name], **style.curve_style(curve.style, len(history)))

        yield from _per_facet(draw, _CURVES, scales, _AXES["dofs"], style.literal(name))(
            study, having
        )
