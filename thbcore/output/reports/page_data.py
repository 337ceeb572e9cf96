"""The data that the report embeds as JSON, for the scripts that draw its charts and meshes.

They are the history and the mesh animation of each run, and for each study the summaries of its
runs and their arrangement in panels.

assets/meshes.js unpacks an animation. A *cell* is an element of any level, either active or
refined. A *sheet* is a visible rectangular section of one cell of level 0, with the geometry map
sampled on a lattice. A *frame* is the mesh of one iteration: one byte for each cell on the sheets,
level by level. The page rebuilds the rectangles from these in double precision, so a mesh costs
under a byte per element after compression, and can be zoomed down to its finest level.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import mesh_of
from thbcore.adaptivity.spline import Spline
from thbcore.output.figures.scene import camera_of
from thbcore.output.figures.style import COLOURS, norm_in_words
from thbcore.output.figures.surface import Surface, View, surface_of, view_of
from thbcore.output.reports import facets
from thbcore.output.reports.facets import RunRow, chunks, described, labels_of
from thbcore.output.reports.findings import Findings
from thbcore.output.reports.standard import TABLES, task_tables
from thbcore.runs.storage.reader import marked_meshes
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.splines.space import Space
from thbcore.studies.names import number_of
from thbcore.studies.offer import by_interest, column
from thbcore.studies.tables.results import Result
from thbcore.support.arrays import Floats, Ints, multi_indices

PAGE_BUDGET = 8_000_000  # elements in all the frames of a page; each takes up to 0.8 bytes
SHEET_COST, FRAME_COST = 30, 300  # the overhead of a sheet and of a frame, counted in elements
SURFACE_SHEETS = 1500  # a surface has about so many further sheets, since its cells are divided
MOST_FRAMES = 120  # per run
# A cell's byte is SPLIT if it is refined, HIDDEN if it lies off its sheet, and otherwise
# FIRST_SHADE plus the shade of its indicator. MARKED is added for a marked element.
SPLIT, HIDDEN, FIRST_SHADE, MARKED = 0, 1, 2, 128
# The shades of colour cover this many powers of ten, down from a frame's largest indicator.
SHADES, DECADES = 32, 4
# These are plotly's names for the markers of the printed figures, in the same order.
_MARKERS = (
    "circle square triangle-up diamond triangle-down x cross triangle-left triangle-right pentagon"
).split()
# The charts offer these constants for each iterate, and these columns of the summary for each run.
_CONSTANTS = "C_up C_lb C_drel lambda Lambda0 Lambda0_observed complexity one_minus_alpha".split()
_SUMMARIES = [*" ".join(TABLES.values()).split(), "total_steps", "C_up_last"]
# These columns need more words on an axis than in the heading of a table.
_NAMES = {
    "time": "wall time so far in s, measured once",
    "work": "work: unknowns so far",
    "total_steps": "solver steps so far",
    "eoc": "rate since the last smaller mesh",
    "one_minus_alpha": "1 − α of the step",
    "C_up": "error / estimator",
    "C_up_sharp": "sharp C_up, for all data",
}
PANELS_AT_ONCE = 6
FOLD = 0.05  # two sheets whose brightness differs by more meet in an edge of the solid


def _packed(array: NDArray[Any]) -> str:
    """The bytes of an array, compressed by zlib and encoded in base64."""
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array).tobytes(), 7)).decode()


def _sheets(case: Case, mesh: Mesh, view: View | None) -> Surface:
    """The sheets of a case with some mesh of level 0. A flat domain needs no view."""
    space = Space(mesh)
    level0_spline, count = Spline(case, space, np.zeros(len(space))), len(mesh)
    if case.problem.domain.space_dim > 1:
        return surface_of(level0_spline, view, tiles=1500)
    x = level0_spline.on(Pieces.whole(lattice((5,)), count))[0].points()[0].T
    points = np.stack([x, 0 * x], axis=-1)[:, None].repeat(5, axis=1)
    ones = np.ones((count, 1))
    return Surface(np.arange(count), points, 0 * points[..., 0], ones[:, 0], 0 * ones, ones)


def _lattices(points: Floats) -> dict[str, Any]:
    """The sheets' lattice points [sheets, n, n, 2], packed as integers from 0 to 2^20.

    If bilinear interpolation between the corners gives all the other points, only the corners are
    kept. An integer stands for so many times "unit", and in x it counts from "left".
    """
    low = points.min(axis=(0, 1, 2))
    unit = np.ptp(points, axis=(0, 1, 2)).max() / 2**20
    corners, t = points[:, [0, -1]][:, :, [0, -1]], np.linspace(0, 1, points.shape[1])
    hats = np.array([1 - t, t])
    if abs(np.einsum("sabx,aj,bi->sjix", corners, hats, hats) - points).max() < unit:
        points = corners
    packed = _packed(np.rint((points - low) / unit).astype("<i4"))
    return {"samples": points.shape[1], "points": packed, "left": low[0], "unit": unit}


def _boundary_sides(mesh: Mesh, sheets: Surface) -> NDArray[np.uint8]:
    """[sheets] a bit for each of the four sides that is on the boundary, or an edge of a solid."""
    if sheets.edges:
        return np.packbits(sheets.edges.is_on_rim, axis=1, bitorder="little")[:, 0]
    if mesh.dim == 3:
        # A face goes on across a side if another sheet has that side too, and faces the same way.
        p = sheets.points / np.ptp(sheets.points)
        middles = np.stack([p[:, :, 0], p[:, :, -1], p[:, 0], p[:, -1]], axis=1).mean(axis=2)
        places = np.column_stack([middles.reshape(-1, 2) / 1e-6, sheets.light.repeat(4) / FOLD])
        is_edge = KDTree(places).query_ball_point(places, 1, return_length=True) == 1
        return np.packbits(is_edge.reshape(-1, 4), axis=1, bitorder="little")[:, 0]
    bits = np.zeros(len(mesh), dtype=np.uint8)
    for k in range(2) if mesh.dim == 2 else ():
        cells, ends = mesh.touching(np.flatnonzero(~mesh.gluing.inner), k)
        np.bitwise_or.at(bits, cells, (2 ** (2 * k + ends)).astype(np.uint8))
    return bits[sheets.elements]


def _frame(sheets: Surface, mesh: Mesh, indicators: Floats, marked: Ints) -> dict[str, Any]:
    """One mesh for the page: its largest indicator ("top"), and the packed bytes of its "cells"."""
    split = mesh.split
    positive = np.isfinite(indicators) & (indicators > 0)
    top = indicators[positive].max(initial=1e-300)
    height = 1 + np.log10(np.where(positive, indicators / top, 1e-300) + 1e-300) / DECADES
    codes = np.full(len(mesh.refined), SPLIT, dtype=np.uint8)
    codes[mesh.cells] = FIRST_SHADE + np.clip(height * SHADES, 0, SHADES - 1)
    codes[mesh.cells[marked]] += MARKED

    child_offsets = multi_indices((split,) * mesh.dim)
    cell, low, high, levels = sheets.elements, sheets.low, sheets.low + sheets.size, []
    collapsed = sheets.size == 0
    while len(cell):
        visible = (collapsed | ((high > 0) & (low < 1))).all(axis=1)
        levels.append(np.where(visible, codes[cell], HIDDEN).astype(np.uint8))
        descend = visible & mesh.refined[cell]
        cell, low, high, collapsed = cell[descend], low[descend], high[descend], collapsed[descend]
        # In a direction in which a sheet has no extent, only the children that it passes through
        # are kept.
        across = np.minimum(np.floor(low * split), split - 1)
        is_kept = ~collapsed[:, None] | (child_offsets == across[:, None])
        parent, child = np.nonzero(is_kept.all(axis=2))
        cell, collapsed = mesh.child[cell[parent]] + child, collapsed[parent]
        low, high = (end[parent] * split - child_offsets[child] for end in (low, high))
    return {"top": float(top), "cells": _packed(np.concatenate(levels))}


def _further_sheets(case: Case) -> int:
    """About how many more sheets a case has than cells of level 0."""
    return SURFACE_SHEETS if case.dim == 2 < case.problem.domain.space_dim else 0


def _sheets_cost(result: Result) -> float:
    """What the sheets of a run take of the page's budget, in elements."""
    case = result.member.case
    return SHEET_COST * (len(mesh_of(case)) + _further_sheets(case))


def _costs(result: Result) -> Floats:
    """What each iteration's frame takes of the page's budget, in elements, [iterations].

    For d ≥ 3 only a third of the elements count, since most are out of sight.
    """
    case, elements = result.member.case, result.run.columns["elements"]
    return elements / (1 if case.dim < 3 else 3) + FRAME_COST + _further_sheets(case)


def allowance(results: Sequence[Result]) -> float:
    """The most that one run's animation may take of the page's budget, in elements.

    The runs share the budget equally, and what small runs do not need goes to the large ones.
    """
    needs = np.sort([_costs(r).sum() + _sheets_cost(r) for r in results])
    shares = (PAGE_BUDGET - (np.cumsum(needs) - needs)) / np.arange(len(needs), 0, -1)
    return float(shares[needs > shares][0]) if (needs > shares).any() else PAGE_BUDGET


def thinned(costs: Floats, budget: float) -> list[int]:
    """The iterations to show within a budget, given the cost of each one's frame.

    They are the first, the last that fits, and as many between them at even gaps as fit too.
    """
    fitting = np.flatnonzero((np.cumsum(costs) <= budget) | (costs + costs[0] <= 0.7 * budget))
    for count in range(min(len(fitting), MOST_FRAMES), 0, -1):
        chosen = np.linspace(0, fitting[-1], count).round().astype(int)
        if costs[chosen].sum() <= budget:
            return list(dict.fromkeys(chosen.tolist()))
    return []


def animation(result: Result, budget: float) -> dict[str, Any] | None:
    """The sheets and frames of a run, as plain data for the page.

    `budget` is counted in elements. The result is None if even the first mesh exceeds it.
    """
    run, case = result.run, result.member.case
    level0 = mesh_of(case)
    if not (shown := thinned(_costs(result), budget - _sheets_cost(result))):
        return None
    space_dim = case.problem.domain.space_dim
    is_flat = case.dim == space_dim < 3
    # The page gives a curve its width itself, which does not grow with the zoom.
    view = None if is_flat else replace(view_of(run.solution(shown[-1])), band=0)
    sheets, frames = _sheets(case, level0, view), []
    for k, (refined, indicators, marked) in zip(shown, marked_meshes(run, shown), strict=True):
        frames.append({"k": k, **_frame(sheets, mesh_of(case, refined), indicators, marked)})
    # The page gets four numbers per sheet: its start and extent in the two directions it spans.
    directions = np.argsort(sheets.size == 0, axis=1, kind="stable")[:, [0, min(case.dim, 2) - 1]]
    table = [np.take_along_axis(values, directions, axis=1) for values in (sheets.low, sheets.size)]
    direction = view.direction if view and sheets.edges else None
    return {
        "arrows": [] if direction is None else camera_of(direction)[:2].T.round(3).tolist(),
        "dim": case.dim,
        "coordinates": space_dim,
        "split": case.split,
        "sheets": _packed(np.column_stack(table).astype("<f8")),
        "sides": _packed(_boundary_sides(level0, sheets)),
        "frames": frames,
        **_lattices(sheets.points),
    }


def _json_number(value: Any) -> float | None:
    """A value rounded to eight digits; None if it is not finite, since JSON has no NaN."""
    return float(f"{value:.8g}") if value is not None and math.isfinite(value) else None


def _history(result: Result) -> dict[str, list[float | None]]:
    """The columns that a run's charts can show, as lists. Contraction is shown as 1 - α."""
    names = [name for name in result.run.public_columns if name != "contraction"]
    names += ["time", "total_steps", *_CONSTANTS]
    frame = result.by_iteration
    return {name: list(map(_json_number, frame[name])) for name in names if name in frame}


def _summaries(results: Sequence[Result]) -> list[str]:
    """The columns of the summary that the charts offer."""
    of_tasks = (name for columns in task_tables(results).values() for name in columns)
    return list(dict.fromkeys([*_SUMMARIES, *of_tasks]))


def _member(run: RunRow, varied: list[str], summaries: list[str]) -> dict[str, Any]:
    """The title, the labels and the summary figures of one run within a study."""
    labels = labels_of(run, varied)
    return {
        "title": described(labels_of(run, ["problem", *varied])),
        "labels": labels,
        "numbers": {key: _json_number(number_of(label)) for key, label in labels.items()},
        "words": {key: described({key: label}) for key, label in labels.items()},
        "summary": {name: _json_number(run.get(name)) for name in summaries},
        "failed": run["outcome"] == "failed",
    }


def study_data(found: Findings) -> dict[str, Any]:
    """The data for one study's chart: its first axes, its varied keys, its runs and its panels."""
    study, varied = found.study, found.study.varied
    runs, summaries = found.summary.to_dict("records"), _summaries(found.results)
    keys = by_interest(varied, study.subject)
    main, others = keys[:1], [key for key in varied if key not in keys[:1]]
    styles = facets.styles_of(main[0], [m.labels[main[0]] for m in study.members]) if main else {}

    def curve(run: RunRow) -> dict[str, Any]:
        labels = labels_of(run, main)
        style = styles[labels[main[0]]] if main else 0
        return {"run": run["run"], "label": described(labels), "style": style}

    panels = [
        {
            "title": described(facet.shared),
            "problem": facet.problem,
            "curves": [curve(run) for (run,) in facet.curves],
        }
        for facet in facets.facets_of(runs, main, others)
    ]
    # The panels of a problem form a row, unless each problem has a single one.
    groups = [list(group) for _, group in groupby(panels, lambda panel: panel["problem"])]
    groups = [panels] if len(groups) == len(panels) else groups
    rows = [row for group in groups for row in chunks(group, PANELS_AT_ONCE)]
    return {
        "name": study.slug,
        **dict(zip("xy", found.axes(), strict=True)),
        "keys": [[key, facets.symbol(key)] for key in keys],
        "members": [[run["run"], _member(run, varied, summaries)] for run in runs],
        "pages": chunks(rows, max(PANELS_AT_ONCE // max(map(len, rows)), 1)),
    }


def page_data(results: Sequence[Result], studies: list[dict[str, Any] | None]) -> dict[str, Any]:
    """All the data that the page embeds, given what `study_data` returned for each study.

    A study without a finished run has None in `studies`.
    """
    budget, summaries = allowance(results), _summaries(results)
    runs: dict[str, Any] = {}
    for r in results:
        runs[r.member.run] = {"history": _history(r), "film": animation(r, budget)}
        runs[r.member.run]["norm"] = norm_in_words(str(r.member.case.norm or "energy"))
    names = dict.fromkeys(name for run in runs.values() for name in run["history"])
    linear = [name for name in (*names, *summaries) if column(name).tex and not column(name).log]
    return {
        "colours": COLOURS,
        "markers": _MARKERS,
        "names": [[name, _NAMES.get(name, column(name).words)] for name in names],
        "linear": linear,
        "summaries": {name: column(name).words for name in summaries},
        "shades": {"count": SHADES, "decades": DECADES},
        "studies": studies,
        "runs": runs,
    }
