"""The standard figures and tables of a study, in the keys of a study file's `figures` and `tables`.

Each task adds its own. A figure that needs more than the history gets further columns first, as a
user may add them to what `load_study` returns.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from thbcore.adaptivity.report import Chart, Report
from thbcore.output.reports.facets import facets_of, symbol
from thbcore.output.reports.selection import selection
from thbcore.output.reports.study_figures import figures_of
from thbcore.output.reports.study_tables import Table, table_of, twins_of
from thbcore.studies.grid import Study
from thbcore.studies.offer import KEY_PREFIX, MEASURED
from thbcore.studies.own_outputs import FigureKeys, TableKeys, arranged
from thbcore.studies.tables.csv_files import Frames
from thbcore.studies.tables.results import Result, differing_in, has_no_effect
from thbcore.support.arrays import grouped_by

MOST_FIGURES = 9  # of the constants against the unknowns
TABLES = {
    "convergence": "iterations levels dofs work error estimator rate optimal_rate attainable_rate",
    "contraction": "one_minus_alpha_theorem one_minus_alpha_worst one_minus_alpha_with_new_dofs "
    "one_minus_alpha_mean gamma best_gamma",
    "efficiency": "efficiency_min efficiency_max C_up",
    "constants": "C_up C_lb lambda lambda_theorem Lambda0_observed Lambda0 "
    "pythagoras_defect complexity C_drel theta_opt",
    "sharp_constants": "C_up C_up_sharp Lambda0 Lambda0_sharp gamma_sharp one_minus_alpha_sharp",
}
# The CSV file of a table has these columns besides those that the table shows.
_ONLY_IN_CSV = {
    "convergence": "rate_of rate_range_short rate_changing stalled",
    "contraction": "contraction_mean contraction_max alpha_theorem alpha_observed best_alpha",
}
# Without these columns, a table fits the width of a printed page.
_NOT_PRINTED = (
    "iterations levels work one_minus_alpha_with_new_dofs best_gamma pythagoras_defect complexity "
    "C_drel theta_opt dual_estimator q_goal C_goal"
).split()
_DECREASE = r"contraction $1-\alpha$"
# Each constant has its axis label, its column, that of the theorem's value, and whether its axis is
# logarithmic.
_CONSTANTS = [
    (r"upper bound $C_\mathrm{up}$", "C_up", None, False),
    (r"lower bound $C_\mathrm{lb}$", "C_lb", None, False),
    (r"indicator reduction $\lambda$", "lambda", "lambda_theorem", False),
    (r"Lipschitz constant $\Lambda_0$ seen", "Lambda0_observed", "Lambda0", True),
    (_DECREASE, "one_minus_alpha_worst", "one_minus_alpha_theorem", True),
    ("new per marked element", "complexity", None, False),
]


def _trusted(result: Result) -> pd.DataFrame:
    """The iterations of a run, without those at round-off."""
    return result.by_iteration.loc[result.trusted.index]


def _with_bound(result: Result) -> pd.DataFrame:
    """The iterations of a run, with the theorem's bound of the quasi-error where that applies."""
    frame, alpha = result.by_iteration, result.constants.get("alpha_theorem", np.nan)
    # The theorem's bound is for the theorem's γ, which need not be that of the history.
    values = frame["verified_quasi_error" if np.isfinite(alpha) else "quasi_error"]
    steps = frame.iteration - frame.iteration[values > 0].min()
    bound = values.iloc[(values > 0).argmax()] * alpha ** steps.where(steps >= 0)
    return frame.assign(quasi_error=values, bound=bound if np.isfinite(alpha) else np.nan)


def _with_unusual_steps(result: Result) -> pd.DataFrame:
    """The iterations of a run, with 1 - α by the theorem and in the steps that get a mark."""
    frame = result.by_iteration
    decrease = frame.one_minus_alpha
    return frame.assign(
        same_dofs=decrease.where((frame.dofs.diff() == 0) & (decrease > 0)),
        rise=-decrease.where(decrease < 0),
        theorem=1 - result.constants.get("alpha_theorem", np.nan),
    )


def _by_gamma(result: Result) -> pd.DataFrame:
    """A run's worst and mean 1 - α with a row for each weight γ, and a last for the theorem's."""
    verdict = result.verdicts.get("statements", {}).get("contraction", {})
    if not (alphas := verdict.get("by_gamma")):
        return pd.DataFrame()
    frame = 1 - pd.DataFrame(alphas, columns=["worst", "mean", "observed"], dtype=float)
    frame["gamma"] = alphas["gamma"]
    if np.isfinite(gamma := result.constants["gamma"]):
        frame.loc[len(frame)] = [np.nan, np.nan, 1 - result.constants["alpha_observed"], gamma]
    return frame.rename(columns=lambda name: name if name == "gamma" else f"one_minus_{name}")


CHARTS = {
    "convergence": Chart(
        "Error and estimator against the unknowns. A triangle has the attainable rate, or the "
        "optimal one where that is not known and the norm is not your own.",
        {"y": ["error", "estimator"], "slopes": "attainable"},
    ),
    "convergence_by_iteration": Chart(
        "The quasi-error against the iteration. Where the theorem covers a run, it must stay "
        "below the bound, which falls by α a step.",
        {"y": ["quasi_error", "bound"], "x": "iteration", "log": "y", "ylabel": "quasi-error"}
        | {"labels": {"bound": "the theorem's bound"}, "lines": {"bound": "dotted"}},
        _with_bound,
        {"bound": "bound_iteration"},
    ),
    "convergence_by_work": Chart(
        "Error and estimator against the work, which is the sum of the unknowns so far.",
        {"y": ["error", "estimator"], "x": "work"},
    ),
    "convergence_by_time": Chart(
        "Error and estimator against the wall time so far. That was measured once, and can be "
        "off by a factor of 2 on a busy machine.",
        {"y": ["error", "estimator"], "x": "time"},
    ),
    "contraction": Chart(
        "The share 1 − α of the quasi-error that each step removes, and the least share that "
        "the theorem promises. Crosses mark the steps that add no unknown.",
        {"y": ["one_minus_alpha", "same_dofs", "rise", "theorem"], "x": "iteration", "log": "y"}
        | {
            "ylabel": _DECREASE,
            "lines": {"same_dofs": "x", "rise": "triangle", "theorem": "dotted"},
        }
        | {"labels": {"same_dofs": "no unknown added", "rise": r"a rise, drawn as $\alpha-1$"}},
        _with_unusual_steps,
    ),
    "contraction_by_gamma": Chart(
        "The share 1 − α against the weight γ of the estimator. The star is at the theorem's γ. "
        "A curve ends where some step no longer lowers the quasi-error.",
        {
            "y": ["one_minus_worst", "one_minus_mean", "one_minus_observed"],
            "x": "gamma",
            "log": "xy",
            "xlabel": r"weight $\gamma$",
            "ylabel": _DECREASE,
            "lines": {"one_minus_observed": "star"},
            "labels": {"one_minus_worst": "worst step", "one_minus_mean": "mean step"}
            | {"one_minus_observed": r"the theorem's $\gamma$"},
        },
        _by_gamma,
        {"one_minus_observed": "theorem_gamma"},
    ),
    "efficiency": Chart(
        "Estimator over error. A curve that levels off shows an estimator that is both reliable "
        "and efficient; its height is the factor by which it overestimates.",
        {"y": "efficiency", "log": "xy"},
        _trusted,
    ),
    "constants_by_unknowns": Chart(
        "The constants as each iterate or step shows them, against the unknowns.",
        {
            "parts": [
                {"y": name.removesuffix("_worst"), "ylabel": label, "log": "xy" if log else "x"}
                for label, name, _, log in _CONSTANTS
            ]
        },
        _trusted,
    ),
    "sharp_constants": Chart(
        "The least C_up of each mesh that holds for all data. On admissible meshes it stays "
        "bounded as the levels grow.",
        {"y": "C_up_sharp", "x": "levels", "log": "none"}
        | {"ylabel": r"$C_\mathrm{up}$ for all data"},
        _trusted,
    ),
}


def _along(key: str, caption: str, parts: Sequence[tuple[str, dict[Any, str], bool]]) -> Chart:
    """A chart of some constants of whole runs against a key of the grid.

    Args:
        parts: for each panel its axis label, its columns with their words for the legend, and
            whether its axis is logarithmic. A column None is left out.
    """
    labels = {name: words for _, names, _ in parts for name, words in names.items() if name}
    panels = [
        {"y": list(filter(None, names)), "ylabel": label, "log": "y" if log else "none"}
        for label, names, log in parts
    ]
    keys = {"x": KEY_PREFIX + key, "points": "runs", "parts": panels, "labels": labels}
    return Chart(caption, keys, x_names={name: f"{name} {key}" for name in labels})


def _charts_along(key: str) -> Iterator[tuple[str, Chart]]:
    """The charts against "degree", "m", "theta" or "dim", with their names."""
    if key == "theta":
        steps = {"mean": "mean step", "worst": "worst step", "theorem": "theorem"}
        part = _DECREASE, {f"one_minus_alpha_{name}": words for name, words in steps.items()}, True
        caption = "The share 1 − α against θ. The theorem's is a lower bound of the worst step's."
        yield "contraction_by_theta", _along(key, caption, [part])
    caption = (
        f"The constants against {symbol(key)}. Solid lines are the values on the last mesh, dashed "
        "ones the worst of all meshes, and dotted ones the theorem's. λ and 1 − α must not lie "
        "below these, nor Λ₀ above."
    )
    parts = [
        (label, {f"{name}_last": "last mesh", name: "worst of all meshes", bound: "theorem"}, log)
        for label, name, bound, log in _CONSTANTS
    ]
    yield f"constants_by_{key}", _along(key, caption, parts)


def by_task(results: Sequence[Result]) -> list[tuple[Report, list[Result]]]:
    """The `Report` of each task that some runs have, with the runs that have it."""
    runs = grouped_by(results, lambda result: result.member.case.problem.task.name)
    return [(some[0].member.case.problem.task.report, some) for some in runs.values()]


def measures_of(results: Sequence[Result]) -> list[str]:
    """The columns that the key `measure` adds to some of the runs."""
    return list(dict.fromkeys(name for result in results for name in result.run.measures))


def _charts(study: Study, results: list[Result]) -> Iterator[tuple[str, Chart, list[Result]]]:
    """Each standard chart that a study may have, with its name and the runs that it shows."""
    for report, some in by_task(results):
        yield from ((name, chart, some) for name, chart in report.figures.items())
    yield from ((name, chart, results) for name, chart in CHARTS.items())
    for name in measures_of(results):
        positive = all((r.history[name].dropna() > 0).all() for r in results if name in r.history)
        keys = {"y": name, "log": "xy" if positive else "x"}
        caption = "The columns that `measure` names, against the unknowns."
        yield "measures", Chart(caption, keys, _trusted), results
    for key in ("degree", "m", "theta", "dim"):
        if key in study.varied and not has_no_effect(study, results, key):
            some = [result for group in differing_in(study, results, key) for result in group]
            yield from ((name, chart, some) for name, chart in _charts_along(key) if some)


def _figures(
    chart: Chart, keys: FigureKeys, results: list[Result], runs: pd.DataFrame, note: str
) -> Iterator[Figure]:
    """The figures of a standard chart, given its runs and their rows of the summary."""
    if keys.points == "runs":  # a degree per direction counts as its least, and no m as none
        given = {r.member.run: getattr(r.member.case, keys.x.split(".")[1]) for r in results}
        runs = runs.assign(**{keys.x: [np.min(given[run] or np.nan) for run in runs.run]})
    rows = {result.member.run: chart.rows(result) for result in results}
    iterations = pd.concat(rows, names=["run"]).reset_index("run")
    yield from figures_of(Frames(runs, iterations), keys, chart.x_names, note)


def standard_figures(
    study: Study, results: list[Result], summary: pd.DataFrame
) -> Iterator[tuple[str, str, Iterator[Figure]]]:
    """The name, the caption and the figures of each standard chart. They are drawn on demand."""
    grid = [member.labels for member in study.members]
    for name, chart, some in _charts(study, results):
        keys = FigureKeys.read({"auto": True, "points": "iterations"} | chart.keys)
        keys = arranged(keys, grid, study.subject)
        some, note = selection(study, some, [*keys.curves, *keys.panels])
        runs = summary[summary.run.isin([result.member.run for result in some])]
        figures, caption = (
            _figures(chart, keys, some, runs, note),
            f"{chart.caption} {note}".strip(),
        )
        if name == "constants_by_unknowns":
            count = len(facets_of(runs.to_dict("records"), keys.curves, keys.panels))
            if count > MOST_FIGURES:
                figures = islice(figures, MOST_FIGURES)
                caption += f" Only the first {MOST_FIGURES} of {count} figures are drawn."
        yield name, caption, figures


def standard_table(
    study: Study, summary: pd.DataFrame, name: str, columns: list[str], for_print: bool = False
) -> Table:
    """A standard table. It has a row for each run, which begins with its problem and its keys.

    Args:
        for_print: whether to leave the twins and the lesser columns to the CSV file.
    """
    problem = "grid.problem" if "problem" in study.members[0].labels else "problem"
    first = dict.fromkeys([problem, *(KEY_PREFIX + key for key in study.varied)])
    twins = [twin for column in columns for twin in twins_of(column) if twin in summary]
    further = _ONLY_IN_CSV.get(name, "").split()
    csv = ["run", "problem", "grid", *columns, *further, *twins, "empty"]
    is_known = summary.attainable_rate.notna().all()
    lesser = [*_NOT_PRINTED, *["optimal_rate"] * int(is_known)] if for_print else []
    shown = [column for column in columns if column not in lesser]
    keys = TableKeys(columns=[*first, *shown], twins=not for_print, compact=True, csv=csv)
    table = table_of(Frames(summary, pd.DataFrame()), keys)
    if for_print and set(shown) & set(MEASURED):
        table.sheet.notes.append("Each measured constant is the worst value over a run.")
    return table


def has_sharp_constants(results: Sequence[Result]) -> bool:
    """Whether some run has measured the constants that hold for all data."""
    return any("C_up_sharp" in result.verdicts.get("by_iteration", ()) for result in results)


def task_tables(results: Sequence[Result]) -> dict[str, list[str]]:
    """The columns of the table of each task that adds some, by the task's name."""
    tables = {}
    for report, some in by_task(results):
        added = dict.fromkeys(name for r in some for name in r.member.case.problem.columns)
        if added:
            tables[report.task.name] = report.table(list(added))
    return tables


def standard_tables(
    study: Study, results: list[Result], summary: pd.DataFrame, for_print: bool = False
) -> dict[str, Table]:
    """The standard tables of a study, by their names."""
    applies = {
        "sharp_constants": has_sharp_constants(results),
        "contraction": any(report.task.has_source for report, _ in by_task(results)),
    }
    wanted = {name: text.split() for name, text in TABLES.items() if applies.get(name, True)}
    wanted |= task_tables(results)
    return {name: standard_table(study, summary, name, wanted[name], for_print) for name in wanted}
