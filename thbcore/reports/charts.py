"""The printed charts of a study: convergence, contraction, efficiency and the theorem's constants.

A `Chart` takes a study and its finished runs, and yields figures: none if it has nothing to show,
and several if the panels do not fit into one. Most charts have a panel for each *facet*, a set of
runs that differ in one key only. They are built from a `Drawing`, which yields the curves of one
run. It makes them with its second argument, a `Series` constructor in which the run's name, style
and label are already set.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from thbcore.figures import style
from thbcore.figures.panels import Panel, Series, panel_figure
from thbcore.reports.panels import (
    MOST_CURVES,
    by_interest,
    chunks,
    describe,
    facets_of,
    grouped,
    styles,
    symbol,
)
from thbcore.study.grid import Study
from thbcore.tables.gather import Result

Chart = Callable[[Study, Sequence[Result]], Iterator[Figure]]
Drawing = Callable[[Result, Callable[..., Series]], Iterator[Series]]

MOST_PANELS = 9  # in one figure
_AXES = {"dofs": "unknowns $N$", "iteration": "iteration $k$", "time": "cumulative time in s"}
_DASHED: dict[str, Any] = {"linestyle": "--", "marker": "", "linewidth": 0.8}
_DOTTED: dict[str, Any] = {"linestyle": ":", "marker": ""}
# Each row has a constant's axis label, the names of its observed and its predicted value among the
# verified constants, and whether its axis is logarithmic.
_CONSTANTS = [
    (r"upper bound $C_\mathrm{up}$", "C_up", None, False),
    (r"lower bound $C_\mathrm{lb}$", "C_lb", None, False),
    (r"indicator reduction $\lambda$", "lambda", "lambda_theorem", False),
    (r"Lipschitz constant $\Lambda_0$", "Lambda0_observed", "Lambda0", True),
    (r"worst contraction $\alpha$", "alpha_observed", "alpha_theorem", False),
    ("new per marked element", "complexity", None, False),
]


def _series_name(result: Result, keys: Sequence[str]) -> str:
    """A name for a run's columns in a figure's CSV file, made of its values of these keys."""
    labels = result.member.labels
    words = [key.split(".")[-1] * (key != "problem") + labels[key][:30] for key in keys]
    return " ".join(words) or "run"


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
                series += [one for one in drawn if np.isfinite(np.asarray(one.y, float)).any()]
            panels += [Panel(facet.title(True), x, y, log, series)] * bool(series)
        yield from map(panel_figure, chunks(panels, MOST_PANELS))

    return chart


def _norms(against: str, result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curves of a run's error and estimator, against "dofs" or "time".

    Against the unknowns, the error gets a slope triangle, or the estimator if there is no error.
    """
    history, case = result.history, result.member.case
    x = history.seconds.cumsum() if against == "time" else history[against]
    rate = result.member.attainable_rate or min(case.degree) / case.dim
    pair = [
        series((against, "error"), x, history.error, meaning="error"),
        series((against, "estimator"), x, history.estimator, meaning="estimator", look=_DASHED),
    ]
    if against == "dofs":
        first = int(not (history.error > 0).any())
        pair[first] = replace(pair[first], rate=rate)
    yield from pair


def _quasi_error(result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curve of a run's quasi-error by iteration, and the theorem's bound where it applies."""
    k, values = result.history.iteration.to_numpy(), result.history.quasi_error.to_numpy()
    yield series(("iteration", "quasi_error"), k, values, meaning="quasi-error")
    known = np.flatnonzero(values > 0)
    if len(known) and "contraction" not in result.with_status("not covered"):
        alpha, k = result.constants.get("alpha_theorem", np.nan), k[known[0] :]
        bound, meaning = values[known[0]] * alpha ** (k - k[0]), "the theorem's bound"
        yield series(("bound_iteration", "bound"), k, bound, meaning=meaning, look=_DOTTED)


def _column(x: str, y: str, result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curve of a history's column `y` against `x`, without the iterates at round-off."""
    if y in result.trusted:
        yield series((x, y), result.trusted[x], result.trusted[y])


def _by_gamma(result: Result, series: Callable[..., Series]) -> Iterator[Series]:
    """The curves of a run's worst and mean contraction against γ, and a star at the theorem's γ."""
    entry = result.verdicts.get("statements", {}).get("contraction", {})
    if values := entry.get("by_gamma"):
        yield series(("gamma", "worst"), values["gamma"], values["worst"], meaning="worst step")
        yield series(
            ("gamma", "mean"), values["gamma"], values["mean"], meaning="mean", look=_DASHED
        )
        star = {"linestyle": "", "marker": "*", "markersize": 7}
        point = [result.constants["gamma"]], [result.constants["alpha_observed"]]
        yield series(
            ("theorem_gamma", "observed"), *point, meaning=r"the theorem's $\gamma$", look=star
        )


convergence = _per_facet(partial(_norms, "dofs"), "xy", _AXES["dofs"], "energy norm")
convergence_by_time = _per_facet(partial(_norms, "time"), "xy", _AXES["time"], "energy norm")
convergence_by_iteration = _per_facet(_quasi_error, "y", _AXES["iteration"], "quasi-error")
contraction_per_step = _per_facet(
    partial(_column, "iteration", "contraction"), "", _AXES["iteration"], "contraction"
)
contraction_by_gamma = _per_facet(_by_gamma, "x", r"weight $\gamma$", "contraction")
efficiency = _per_facet(
    partial(_column, "dofs", "efficiency"), "x", _AXES["dofs"], "efficiency index"
)


def measures(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """Figures of each extra quantity that the cases' key `measure` names, against the unknowns."""
    for name in dict.fromkeys(name for result in results for name in result.run.measures):
        positive = all((r.history[name].dropna() > 0).all() for r in results if name in r.history)
        draw, log = partial(_column, "dofs", name), "xy" if positive else "x"
        yield from _per_facet(draw, log, _AXES["dofs"], style.literal(name))(study, results)


def _constants_chart(key: str, rows: Sequence[tuple[str, str, str | None, bool]]) -> Chart:
    """A chart of constants against the key `key`, with a panel for each of `rows`.

    The rows have the form of `_CONSTANTS`. There is a curve for each value of the most interesting
    other key, and a figure for each combination of the remaining keys.
    """

    def value(result: Result) -> float:
        given = getattr(result.member.case, key)
        return np.nan if given is None else float(np.min(given))

    def lines(
        study: Study, line: list[Result], inner: list[str], columns: tuple[str, str | None]
    ) -> Iterator[Series]:
        """The observed and the predicted curve of a constant, over the runs in `line`."""
        number = styles(study, *inner)[line[0].member.labels[inner[0]]] if inner else 0
        name, label = _series_name(line[0], inner), describe(line[0], inner, True)
        looks: tuple[dict[str, Any], ...] = ({}, _DOTTED | {"marker": "_", "markersize": 7})
        for column, meaning, look in zip(columns, ("observed", "theorem"), looks, strict=True):
            if column:
                x, y = list(map(value, line)), [r.constants.get(column, np.nan) for r in line]
                yield Series(name, (f"{column} {key}", column), x, y, number, label, meaning, look)

    def chart(study: Study, results: Sequence[Result]) -> Iterator[Figure]:
        others = [other for other in by_interest(study) if other != key]
        inner, outer = others[:1], others[1:]
        for group in grouped(results, outer) if key in study.varied else []:
            runs = [sorted(line, key=value) for line in grouped(group, inner)]
            for page in chunks([line for line in runs if len(line) > 1], MOST_CURVES):
                yield panel_figure(
                    [
                        Panel(
                            describe(group[0], outer, True),
                            symbol(key, True),
                            label,
                            "y" * log,
                            [
                                s
                                for line in page
                                for s in lines(study, line, inner, (observed, predicted))
                            ],
                        )
                        for label, observed, predicted, log in rows
                    ]
                )

    return chart


contraction_by_theta = _constants_chart(
    "theta", [_CONSTANTS[4], ("mean contraction", "alpha_mean", None, False)]
)


def constants_along(key: str) -> Chart:
    """The chart of the theorem's constants against "degree", "m", "theta" or "dim"."""
    return _constants_chart(key, _CONSTANTS)
