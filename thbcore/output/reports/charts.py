"""The printed charts of a study: convergence, contraction, efficiency and the theorem's constants.

A `Chart` takes a study and its finished runs, and yields figures: none if it has nothing to show,
and several if the panels do not fit into one. Most charts have a panel for each *facet*, a set of
runs that differ in one key only. They are built from a `Drawing`, which yields the curves of one
run. It makes them with its second argument, a `Series` constructor in which the run's name, style
and label are already set.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from thbcore.output.figures import style
from thbcore.output.figures.layout import panel_figure, rows_of
from thbcore.output.figures.panels import Panel, Series
from thbcore.output.reports.panels import (
    MOST_CURVES,
    by_interest,
    chunks,
    describe,
    facets_of,
    styles,
    symbol,
)
from thbcore.studies.grid import Study
from thbcore.studies.tables.results import Result, grouped, has_no_effect
from thbcore.studies.tables.summary import summary_row

Chart = Callable[[Study, Sequence[Result]], Iterator[Figure]]
Drawing = Callable[[Result, Callable[..., Series]], Iterator[Series]]

MOST_ROWS, MOST_FIGURES = 3, 9  # rows of panels in one figure; figures of the constants of facets
FAILED = "a check fails on this run"
FAILED_LOOK: dict[str, Any] = {
    "linestyle": "",
    "marker": "x",
    "markevery": 1,
    "markersize": 6,
    "color": "#CC0000",
}
AXIS_LABELS = {
    "dofs": "unknowns $N$",
    "iteration": "iteration $k$",
    "levels": "levels",
    "work": r"work $\sum N_k$",
    "time": "wall time in s, measured once",
}
_DECREASE = r"contraction $1-\alpha$"
_DASHED: dict[str, Any] = {"linestyle": "--", "marker": "", "linewidth": 0.8}
_DOTTED: dict[str, Any] = {"linestyle": ":", "marker": ""}
_POINTS: dict[str, Any] = {"linestyle": "", "markevery": 1}
_LOOKS = {
    "last mesh": {},
    "worst of all meshes": _DASHED | {"marker": ".", "markersize": 3},
    "theorem": _DOTTED,
    "mean step": {},
    "worst step": _DASHED | {"marker": ".", "markersize": 3},
}


class Constant(NamedTuple):
    """A panel of the charts of constants. Its columns are those of summary.csv."""

    label: str
    column: str  # of the worst value of a run, which has twins
    promised: str | None = None  # the column of the theorem's value
    log: bool = False


_CONSTANTS = [
    Constant(r"upper bound $C_\mathrm{up}$", "C_up"),
    Constant(r"lower bound $C_\mathrm{lb}$", "C_lb"),
    Constant(r"indicator reduction $\lambda$", "lambda", "lambda_theorem"),
    Constant(r"Lipschitz constant $\Lambda_0$ seen", "Lambda0_observed", "Lambda0", log=True),
    Constant(_DECREASE, "one_minus_alpha_worst", "one_minus_alpha_theorem", True),
    Constant("new per marked element", "complexity"),
]


def series_name(labels: dict[str, str]) -> str:
    """A name for a curve's columns in a figure's CSV file, made of its labels for some keys."""
    words = [key.split(".")[-1] * (key != "problem") + label[:30] for key, label in labels.items()]
    return " ".join(words) or "run"


def _series_name(result: Result, keys: Sequence[str]) -> str:
    return series_name({key: result.member.labels[key] for key in keys})


def _with_failure(result: Result, drawn: Iterable[Series]) -> list[Series]:
    """The curves of a run that have data, with crosses on the first if a statement fails."""
    series = [one for one in drawn if np.isfinite(np.asarray(one.y, float)).any()]
    if series and result.outcome == "failed":
        name = f"{series[0].name} failed"
        series.append(
            replace(series[0], name=name, label="", meaning=FAILED, look=FAILED_LOOK, rate=None)
        )
        # The crosses may lie on the curves of other runs too, so the legend names this one.
        series = [replace(one, label=one.label and f"{one.label} (fails)") for one in series]
    return series


def _per_facet(draw: Drawing, log: str, x: str, y: str) -> Chart:
    """A chart with a panel for each facet, in which `draw` gives the curves of each run.

    `log` names the logarithmic axes, and `x` and `y` are the axis labels.
    """

    def chart(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
        panels = []
        for facet in facets_of(study, results):
            series = []
            for curve in facet.curves:
                name, label = (
                    _series_name(curve.result, study.varied),
                    describe(curve.result, facet.differing, True),
                )
                drawn = draw(curve.result, partial(Series, name, style=curve.style, label=label))
                series += _with_failure(curve.result, drawn)
            panels += [Panel(facet.title(True), x, y, log, series, facet.problem)] * bool(series)
        # Only a problem with several panels needs a row of its own.
        if len({panel.row for panel in panels}) in (1, len(panels)):
            panels = [replace(panel, row=None) for panel in panels]
        for rows in chunks(rows_of(panels), MOST_ROWS):
            yield panel_figure([panel for row in rows for panel in row])

    return chart


def _norms(against: str, result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curves of a run's error and estimator, against "dofs", "work" or "time".

    Against the unknowns, the error gets a triangle, or the estimator if the error ends early.
    """
    history, case = result.history, result.member.case
    x = result.by_iteration[against]
    rate = result.member.attainable_rate or min(case.degree) / case.dim
    pair = [
        series((against, "error"), x, history.error, meaning="error"),
        series((against, "estimator"), x, history.estimator, meaning="estimator", look=_DASHED),
    ]
    if against == "dofs":
        first = int(not (history.error[history.dofs > history.dofs.max() / 4] > 0).any())
        pair[first] = replace(pair[first], rate=rate)
    yield from pair


def _goal(result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curves of the bound ε ζ of a run's goal, with a triangle, and of its error."""
    history, case = result.history, result.member.case
    if case.problem.goal:
        rate, meaning = 2 * min(case.degree) / case.dim, r"bound $\varepsilon\zeta$"
        yield series(("dofs", "goal_error"), history.dofs, history.goal_error, meaning="error")
        bound = series(("dofs", "goal_bound"), history.dofs, history.goal_bound, look=_DASHED)
        yield replace(bound, meaning=meaning, rate=rate)


def _eigenvalues(result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curves of Σ (Λ - λ) and of ε² for a run's eigenvalues, the squares of the usual two."""
    meanings = r"error $\Sigma (\Lambda - \lambda)$", r"estimator $\varepsilon^2$"
    for curve, meaning in zip(_norms("dofs", result, series), meanings, strict=True):
        if result.member.case.problem.eigenvalues:
            columns, rate = ("dofs", f"squared_{curve.columns[1]}"), curve.rate and 2 * curve.rate
            yield replace(curve, columns=columns, y=np.square(curve.y), meaning=meaning, rate=rate)


def _quasi_error(result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curve of a run's quasi-error by iteration, and the theorem's bound where it applies."""
    frame, alpha = result.by_iteration, result.constants.get("alpha_theorem", np.nan)
    # The theorem's bound is for the theorem's γ, which need not be that of the history.
    values = frame["verified_quasi_error" if np.isfinite(alpha) else "quasi_error"].to_numpy()
    k, known = frame.iteration.to_numpy(), np.flatnonzero(values > 0)
    yield series(("iteration", "quasi_error"), k, values, meaning="quasi-error")
    if len(known):
        k = k[known[0] :]
        bound, meaning = values[known[0]] * alpha ** (k - k[0]), "the theorem's bound"
        yield series(("bound_iteration", "bound"), k, bound, meaning=meaning, look=_DOTTED)


def _column(x: str, y: str, result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curve of one of a run's columns against another, without the iterates at round-off."""
    if y in (frame := result.by_iteration.loc[result.trusted.index]):
        yield series((x, y), frame[x], frame[y])


def _steps(result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curve of 1 - α in each step, with the theorem's, and marks on the unusual steps."""
    frame = result.by_iteration
    k, decrease = frame.iteration, frame.one_minus_alpha
    yield series(("iteration", "one_minus_alpha"), k, decrease, look={"markersize": 2.5})
    marks = {
        "no unknown added": (decrease.where(frame.dofs.diff() == 0).clip(lower=0), "x"),
        r"a rise, drawn as $\alpha-1$": (-decrease, "^"),
    }
    for (meaning, (values, marker)), name in zip(marks.items(), ("same_dofs", "rise"), strict=True):
        look = _POINTS | {"marker": marker, "markersize": 6, "markerfacecolor": "none"}
        yield series(("iteration", name), k, values.where(values > 0), meaning=meaning, look=look)
    promised = np.full(len(k), 1 - result.constants.get("alpha_theorem", np.nan))
    yield series(("iteration", "theorem"), k, promised, meaning="theorem", look=_DOTTED)


def _by_gamma(result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curves of a run's worst and mean 1 - α against γ, and a star at the theorem's γ."""
    entry = result.verdicts.get("statements", {}).get("contraction", {})
    if values := entry.get("by_gamma"):
        for name, look in (("worst", {}), ("mean", _DASHED)):
            columns, decrease = ("gamma", f"one_minus_{name}"), 1 - np.array(values[name], float)
            yield series(columns, values["gamma"], decrease, meaning=f"{name} step", look=look)
        star = {"linestyle": "", "marker": "*", "markersize": 7}
        x, y = result.constants["gamma"], 1 - result.constants["alpha_observed"]
        columns, meaning = ("theorem_gamma", "one_minus_observed"), r"the theorem's $\gamma$"
        yield series(columns, [x], [y + 0 * x], meaning=meaning, look=star)


convergence = _per_facet(partial(_norms, "dofs"), "xy", AXIS_LABELS["dofs"], "energy norm")
convergence_by_time = _per_facet(partial(_norms, "time"), "xy", AXIS_LABELS["time"], "energy norm")
convergence_by_work = _per_facet(partial(_norms, "work"), "xy", AXIS_LABELS["work"], "energy norm")
goal = _per_facet(_goal, "xy", AXIS_LABELS["dofs"], "$|G(u) - G(U)|$")
eigenvalues = _per_facet(_eigenvalues, "xy", AXIS_LABELS["dofs"], "error of the eigenvalues")
convergence_by_iteration = _per_facet(_quasi_error, "y", AXIS_LABELS["iteration"], "quasi-error")
contraction_per_step = _per_facet(_steps, "y", AXIS_LABELS["iteration"], _DECREASE)
contraction_by_gamma = _per_facet(_by_gamma, "xy", r"weight $\gamma$", _DECREASE)
sharp_constant = _per_facet(
    partial(_column, "levels", "C_up_sharp"),
    "",
    AXIS_LABELS["levels"],
    r"$C_\mathrm{up}$ for all data",
)
efficiency = _per_facet(
    partial(_column, "dofs", "efficiency"), "xy", AXIS_LABELS["dofs"], "efficiency index"
)


def measures(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """Figures of each extra quantity that the cases' key `measure` names, against the unknowns."""
    for name in dict.fromkeys(name for result in results for name in result.run.measures):
        positive = all((r.history[name].dropna() > 0).all() for r in results if name in r.history)
        draw, log = partial(_column, "dofs", name), "xy" if positive else "x"
        yield from _per_facet(draw, log, AXIS_LABELS["dofs"], style.literal(name))(study, results)


def constants_by_unknowns(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """A figure for each of the first facets, with each constant as the single iterates show it."""
    for facet in facets_of(study, results)[:MOST_FIGURES]:
        panels = []
        for label, column, _, log in _CONSTANTS:
            series: list[Series] = []
            for curve in facet.curves:
                name, words = (
                    _series_name(curve.result, study.varied),
                    describe(curve.result, facet.differing, True),
                )
                make = partial(Series, name, style=curve.style, label=words)
                series += _with_failure(
                    curve.result, _column("dofs", column.removesuffix("_worst"), curve.result, make)
                )
            panels += [Panel("", AXIS_LABELS["dofs"], label, "x" + "y" * log, series)] * bool(
                series
            )
        if panels:
            yield panel_figure(panels, facet.title(True))


def _constants_chart(key: str, rows: Sequence[tuple[str, dict[str, str | None], bool]]) -> Chart:
    """A chart of constants against a key of the grid.

    There is a curve for each value of the most interesting other key, and a figure for each
    combination of the remaining keys.

    Args:
        rows: for each panel its label, the column of summary.csv for each of its kinds of line,
            and whether its axis is logarithmic.
    """

    def value(result: Result) -> float:
        given = getattr(result.member.case, key)
        return np.nan if given is None else float(np.min(given))

    def lines(
        study: Study, line: list[Result], inner: list[str], columns: dict[str, str | None]
    ) -> Iterator[Series]:
        """The curves of one constant over the runs in `line`."""
        number = styles(study, *inner)[line[0].member.labels[inner[0]]] if inner else 0
        name, label = _series_name(line[0], inner), describe(line[0], inner, True)
        x, summaries = list(map(value, line)), [summary_row(study, result) for result in line]
        for meaning, column in columns.items():
            if column and np.isfinite(y := [row.get(column, np.nan) for row in summaries]).any():
                names = f"{column} {key}", column
                yield Series(name, names, x, y, number, label, meaning, _LOOKS[meaning])

    def chart(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
        if key not in study.varied or has_no_effect(study, results, key):
            return
        others = [other for other in by_interest(study) if other != key]
        inner, outer = others[:1], others[1:]
        for group in grouped(results, outer):
            runs = [sorted(line, key=value) for line in grouped(group, inner)]
            for page in chunks([line for line in runs if len(line) > 1], MOST_CURVES):
                panels = [
                    Panel("", symbol(key, True), label, "y" * log, series)
                    for label, columns, log in rows
                    if (series := [s for line in page for s in lines(study, line, inner, columns)])
                ]
                if panels:
                    yield panel_figure(panels, describe(group[0], outer, True))

    return chart


_STEPS: dict[str, str | None] = {
    "mean step": "one_minus_alpha_mean",
    "worst step": "one_minus_alpha_worst",
    "theorem": "one_minus_alpha_theorem",
}
contraction_by_theta = _constants_chart("theta", [(_DECREASE, _STEPS, True)])


def constants_along(key: str) -> Chart:
    """The chart of the theorem's constants against "degree", "m", "theta" or "dim"."""
    rows = [
        (
            label,
            {
                "last mesh": f"{column}_last",
                "worst of all meshes": column,
                "theorem": promised,
            },
            log,
        )
        for label, column, promised, log in _CONSTANTS
    ]
    return _constants_chart(key, rows)
