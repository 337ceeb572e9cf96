"""Reading and checking the keys `figures`, `tables` and `standard_figures` of a study.

They are checked against the study's `Offer`. The result has every name in its standard spelling, so
that drawing it cannot fail on one.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.task import Task
from thbcore.expressions.grammar import parse_with
from thbcore.expressions.graph import number
from thbcore.expressions.values import Count, Flag, Keys, Many, choose, listed, one_of, real, whole
from thbcore.studies.offer import KEY_PREFIX, TEXTS, Offer, by_interest
from thbcore.support.arrays import grouped_by
from thbcore.support.errors import InputError, at, excerpt

LONGEST_TEXT = 200  # characters in a label or a heading
WIDTHS = {"column": 3.4, "text": 7.0}  # of one column of a journal and of two, in inches
STANDARD_FIGURES = (
    "convergence convergence_by_iteration convergence_by_work convergence_by_time contraction "
    "contraction_by_gamma contraction_by_theta efficiency constants_by_unknowns "
    "constants_by_degree constants_by_m constants_by_theta constants_by_dim sharp_constants "
    "measures mesh_sequence mesh_zoom slices mesh"
).split()
_INCHES = {"in": 1, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}


def _text(value: Any) -> str:
    """Read a label or a heading as one line of printable text."""
    if isinstance(value, dict | list):
        raise InputError("expected a text; put quotes around one with a colon or a bracket")
    text = " ".join(("" if value is None else str(value)).split())
    if len(text) > LONGEST_TEXT or not text.isprintable():
        raise InputError(f"expected up to {LONGEST_TEXT} printable characters")
    return text


def _width(value: Any) -> float:
    """Read a width in inches, from a word, a number of inches, or a number with its unit."""
    if match := re.fullmatch(r"(.*\d)\s*(in|cm|mm|pt)", str(value).strip()):
        inches = real(match[1]) * _INCHES[match[2]]
    else:
        is_word = isinstance(value, str) and value.strip().isalpha()
        inches = WIDTHS[choose(value, WIDTHS, "width")] if is_word else real(value)
    if not 2 <= inches <= 20:
        raise InputError(f"expected 2 to 20 inches, as in 5, 12cm or 345pt, not {excerpt(value)}")
    return inches


def _limits(value: Any) -> tuple[float | None, float | None]:
    """Read the two ends of an axis. An end that is null follows from the data."""
    if len(ends := listed(value)) != 2:
        raise InputError("expected the two ends, as in [1e-6, 1] or [100, null]")
    low, high = (None if end is None else real(end) for end in ends)
    if low is not None and high is not None and low >= high:
        raise InputError("the lower end must come first")
    return low, high


def _mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value or {}, dict):
        raise InputError(f"expected names with values, not {excerpt(value)}")
    return {str(key): entry for key, entry in (value or {}).items()}


def slope_of(formula: str, p: float, d: float, attainable: float, optimal: float) -> float:
    """The size of a slope that is given by a formula, for the degree p in d dimensions."""
    names = {"p": p, "d": d, "attainable": attainable, "optimal": optimal}
    return abs(parse_with(formula, 0, {k: number(v) for k, v in names.items()}).value)


def _slope(value: Any) -> float | str:
    """Read the size of a slope, or a formula for it. Its sign follows from the curve."""
    if isinstance(value, str) and re.search(r"(?<![a-z])(p|d|attainable|optimal)\b", value.lower()):
        slope_of(value, 2.1, 2.3, 0.9, 1.1)  # to find any fault in the formula now
        return value
    if not 0.01 <= abs(real(value)) <= 100:
        raise InputError(f"expected a slope of 0.01 to 100, not {real(value):g}")
    return abs(real(value))


Text = Annotated[str, BeforeValidator(_text)]
Names = Annotated[list[Text], BeforeValidator(lambda value: [] if value is None else listed(value))]
Texts = Annotated[dict[str, Text], BeforeValidator(_mapping)]
Where = Annotated[dict[str, Any], BeforeValidator(_mapping)]
Limits = Annotated[tuple[float | None, float | None], BeforeValidator(_limits)]
Rows = Annotated[Literal["iterations", "runs"], one_of("iterations", "runs")]
Line = Annotated[str, one_of("solid", "dashed", "dotted", "dash-dotted", "x", "triangle", "star")]


class PartKeys(Keys):
    """The keys that say what the vertical axis of a figure shows, or that of one of its `parts`."""

    y: Names = ["error"]
    ylabel: Text | None = None
    log: Annotated[str, one_of("x", "y", "xy", "none")] | None = None


class FigureKeys(PartKeys):
    """The keys of one entry of `figures`. docs/own-figures.md describes them."""

    x: Text = "dofs"
    curves: Names = []
    panels: Names = []
    auto: Flag = False
    parts: Annotated[list[PartKeys], Many] = []
    where: Where = {}
    points: Rows | None = None
    slopes: Annotated[list[Annotated[float | str, BeforeValidator(_slope)]], Many] = []
    lines: Annotated[dict[str, Line], BeforeValidator(_mapping)] = {}
    title: Text = ""
    xlabel: Text | None = None
    labels: Texts = {}
    xlim: Limits = (None, None)
    ylim: Limits = (None, None)
    width: Annotated[float, BeforeValidator(_width)] | None = None


class TableKeys(Keys):
    """The keys of one entry of `tables`. docs/own-figures.md describes them."""

    columns: Names
    rows: Rows = "runs"
    where: Where = {}
    every: Count = 1
    labels: Texts = {}
    digits: Annotated[int, BeforeValidator(whole(1, 15))] | None = None
    twins: Flag = False
    compact: Flag = False
    csv: Names = []


def _undivided_keys(runs: Sequence[dict[str, str]], by: Sequence[str]) -> list[str]:
    """The keys in which runs still differ that agree in the keys `by`."""
    groups = grouped_by(runs, lambda run: tuple(run[key] for key in by))
    return [key for key in runs[0] if any(len({r[key] for r in g}) > 1 for g in groups.values())]


def _names(key: str, names: Sequence[str], spell: Callable[[str], str]) -> list[str]:
    """The names under one key in their standard spelling."""
    with at(key):
        spelled = list(map(spell, names))
        if len(set(spelled)) < len(spelled):
            raise InputError("a name is given twice")
    return spelled


def _by_column(key: str, given: dict[str, str], offer: Offer) -> dict[str, str]:
    """The mapping under `labels` or `lines`, with the columns that it names spelled out."""
    columns = _names(key, list(given), offer.column)
    return dict(zip(columns, given.values(), strict=True))


def arranged(keys: FigureKeys, runs: Sequence[dict[str, str]], subject: str | None) -> FigureKeys:
    """The keys of a figure with `auto`, whose `curves` and `panels` then tell all runs apart.

    Of the keys that are left to choose, the most interesting makes curves, and the others panels.
    """
    named = [*keys.curves, *keys.panels, keys.x.removeprefix(KEY_PREFIX)]
    free = [key for key in _undivided_keys(runs, []) if key not in named]
    curves = keys.curves or by_interest(free, subject)[:1]
    panels = keys.panels + [key for key in free if key not in curves]
    return keys.model_copy(update={"curves": curves, "panels": panels})


def _checked_part(part: PartKeys, keys: FigureKeys, offer: Offer) -> PartKeys:
    """A figure or one of its parts, with the columns of y spelled out and its axes checked."""
    if not 1 <= len(part.y) <= 4:
        raise InputError("y: expected one to four columns")
    y = _names("y", part.y, offer.column)
    if texts := [name for name in y if name.removeprefix(KEY_PREFIX) in TEXTS]:
        raise InputError(f"y: '{texts[0].removeprefix(KEY_PREFIX)}' is a text, and no number")
    log = part.log or keys.log or ("xy" if keys.slopes else "")
    for axis in "xy":
        if axis in log and any(end is not None and end <= 0 for end in getattr(keys, f"{axis}lim")):
            raise InputError(f"{axis}lim: a logarithmic axis has only positive values")
    if keys.slopes and log != "xy":
        raise InputError("slopes: they need two logarithmic axes")
    return part.model_copy(update={"y": y})


def _points(columns: Sequence[str], given: str | None, offer: Offer) -> str:
    """Whether the points of a figure with some columns are "iterations" or "runs"."""
    of_runs = [name for name in columns if not offer.has_iterations(name)]
    if of_runs and given == "iterations":
        raise InputError(f"'{of_runs[0]}' has a value for each run, but the points are iterations")
    return given or ("runs" if of_runs else "iterations")


def checked_figure(mapping: Any, offer: Offer) -> FigureKeys:
    """The keys of a figure, checked, with their names spelled out and `points` settled."""
    keys = FigureKeys.read(mapping)
    (x,) = _names("x", [keys.x], offer.column)
    y = _checked_part(keys, keys, offer).y
    with at("parts"):
        parts = [_checked_part(part, keys, offer) for part in keys.parts]
    points = _points([x, *([n for part in parts for n in part.y] or y)], keys.points, offer)
    curves, panels = (_names(name, getattr(keys, name), offer.key) for name in ("curves", "panels"))
    where, runs = offer.selected(keys.where)
    if twice := set(curves) & set(panels):
        raise InputError(f"'{twice.pop()}' stands under both `curves` and `panels`")
    along = [x.removeprefix(KEY_PREFIX)] if x.startswith(KEY_PREFIX) else []
    free = _undivided_keys(runs, [*curves, *panels, *along])
    # A curve through whole runs may go along one key, even if that is not its x.
    if not keys.auto and len(free) > (1 if points == "runs" and not along else 0):
        raise InputError(
            f"two runs would lie on one curve, since they differ in {' and '.join(free)}; "
            f"name {'it' if len(free) == 1 else 'these'} under `curves`, `panels` or `where`"
        )
    update = {"x": x, "y": y, "parts": parts, "points": points, "where": where}
    update |= {name: _by_column(name, getattr(keys, name), offer) for name in ("labels", "lines")}
    keys = keys.model_copy(update=update | {"curves": curves, "panels": panels})
    return arranged(keys, runs, offer.subject) if keys.auto else keys


def checked_table(mapping: Any, offer: Offer) -> TableKeys:
    """The keys of a table, checked. Keys that tell its runs apart are added as first columns."""
    keys = TableKeys.read(mapping)
    if not keys.columns:
        raise InputError("columns: the list is empty")
    if keys.twins and keys.rows == "iterations":
        raise InputError("twins: they need `rows: runs`")
    if keys.every > 1 and keys.rows == "runs":
        raise InputError("every: it needs `rows: iterations`")
    columns = _names("columns", keys.columns, offer.column)
    where, runs = offer.selected(keys.where)
    shown = [k for k in runs[0] if {KEY_PREFIX + k, f"{k}_name", "run", "grid"} & {*columns}]
    missing = [KEY_PREFIX + key for key in _undivided_keys(runs, shown)]
    csv = _names("csv", keys.csv, offer.column)
    update = {"columns": missing + columns, "csv": csv, "where": where}
    update["labels"] = _by_column("labels", keys.labels, offer)
    return keys.model_copy(update=update)


def chosen_figures(given: Any, tasks: Iterable[Task]) -> list[str] | None:
    """The names under `standard_figures`, which may be those of the study's tasks too."""
    if given is None:
        return None
    known = [*STANDARD_FIGURES, *(name for task in tasks for name in task.report.figures)]
    return [choose(name, known, "figure") for name in listed(given)]


def read_outputs(
    given: Any, check: Callable[[Any, Offer], Keys], offer: Offer
) -> dict[str, dict[str, Any]]:
    """The entries of `figures` or of `tables` by their names, checked and as plain data."""
    outputs: dict[str, dict[str, Any]] = {}
    for name, mapping in _mapping(given).items():
        if not re.fullmatch(r"\w[\w-]{0,59}", name) or name.lower() in map(str.lower, outputs):
            raise InputError(
                f"{excerpt(name)} is to be a file's name, so it must differ from the others, and "
                "have only letters, digits, _ and -"
            )
        with at(name):
            outputs[name] = check({} if mapping is None else mapping, offer).model_dump(mode="json")
    return outputs
