"""Packing the meshes of a run into an animation for the report. assets/meshes.js unpacks it.

A *cell* is an element of any level, either active or refined. A *sheet* is a visible rectangular
section of one cell of level 0, with the geometry map sampled on a lattice. A *frame* is the mesh of
one iteration: one byte for each cell on the sheets, level by level. The page rebuilds the
rectangles from these in double precision, so a mesh costs under a byte per element after
compression, and can be zoomed down to its finest level.
"""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import mesh_of
from thbcore.adaptivity.spline import Spline
from thbcore.output.figures.surface import surface_of, view_of
from thbcore.runs.storage.reader import Run, marked_meshes
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints, multi_indices

PAGE_BUDGET = 8_000_000  # elements in all the frames of a page; each takes up to 0.8 bytes
SHEET_COST, FRAME_COST = 30, 300  # the overhead of a sheet and of a frame, counted in elements
MOST_FRAMES = 120  # per run
# A cell's byte is SPLIT if it is refined, HIDDEN if it lies off its sheet, and otherwise
# FIRST_SHADE plus the shade of its indicator. MARKED is added for a marked element.
SPLIT, HIDDEN, FIRST_SHADE, MARKED = 0, 1, 2, 128
# The shades of colour cover this many powers of ten, down from a frame's largest indicator.
SHADES, DECADES = 32, 4


@dataclass(frozen=True)
class _Sheets:
    """The visible sections of the cells of level 0, from back to front."""

    cell: Ints  # [sheets] the cell in which each lies
    low: Floats  # [sheets, d] the lower corner, in the cell's own coordinates from 0 to 1
    size: Floats  # [sheets, d] the extent in these coordinates; 0 across the sheet
    points: Floats  # [sheets, n, n, 2] the lattice points on the page
    light: Floats  # [sheets] brightness, up to 1


def _packed(array: NDArray[Any]) -> str:
    """The bytes of an array, compressed by zlib and encoded in base64."""
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array).tobytes(), 7)).decode()


def _sheets(case: Case, finest: Spline) -> _Sheets:
    """The sheets of a case, in the view that shows the finest elements of the iterate `finest`."""
    space = Space(mesh_of(case))
    level0_spline, count = Spline(case, space, np.zeros(len(space))), len(space.mesh)
    if case.dim > 1:
        surface = surface_of(level0_spline, view_of(finest), tiles=1500)
        return _Sheets(surface.elements, surface.low, surface.size, surface.points, surface.light)
    x = level0_spline.on(Pieces.whole(lattice((5,)), count))[0].points()[0].T
    points = np.stack([x, 0 * x], axis=-1)[:, None].repeat(5, axis=1)
    return _Sheets(
        np.arange(count), np.zeros((count, 1)), np.ones((count, 1)), points, np.ones(count)
    )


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
    integers = np.rint((points - low) / unit).astype("<i4")
    return {
        "samples": points.shape[1],
        "points": _packed(integers),
        "left": float(low[0]),
        "unit": float(unit),
    }


def _boundary_sides(case: Case, sheets: _Sheets) -> NDArray[np.uint8]:
    """[sheets] for a plane domain, a bit for each of the four sides that lies on the boundary."""
    mesh = mesh_of(case)
    bits = np.zeros(len(mesh), dtype=np.uint8)
    for k in range(2) if case.dim == 2 else ():
        cells, ends = mesh.touching(np.flatnonzero(~mesh.gluing.inner), k)
        np.bitwise_or.at(bits, cells, (2 ** (2 * k + ends)).astype(np.uint8))
    return bits[sheets.cell]


def _frame(sheets: _Sheets, mesh: Mesh, indicators: Floats, marked: Ints) -> dict[str, Any]:
    """One mesh for the page: its largest indicator ("top"), and the packed bytes of its "cells"."""
    split = mesh.split
    positive = np.isfinite(indicators) & (indicators > 0)
    top = indicators[positive].max(initial=1e-300)
    height = 1 + np.log10(np.where(positive, indicators / top, 1e-300) + 1e-300) / DECADES
    codes = np.full(len(mesh.refined), SPLIT, dtype=np.uint8)
    codes[mesh.cells] = FIRST_SHADE + np.clip(height * SHADES, 0, SHADES - 1)
    codes[mesh.cells[marked]] += MARKED

    child_offsets = multi_indices((split,) * mesh.dim)
    cell, low, high, levels = sheets.cell, sheets.low, sheets.low + sheets.size, []
    collapsed = sheets.size == 0
    while len(cell):
        visible = (collapsed | ((high > 0) & (low < 1))).all(axis=1)
        levels.append(np.where(visible, codes[cell], HIDDEN).astype(np.uint8))
        descend = visible & mesh.refined[cell]
        cell, low, high, collapsed = cell[descend], low[descend], high[descend], collapsed[descend]
        # In a direction in which a sheet has no extent, only the children that it passes through
        # are kept.
        across = np.minimum(np.floor(low * split), split - 1)
        parent, child = np.nonzero(
            (~collapsed[:, None] | (child_offsets == across[:, None])).all(axis=2)
        )
        cell, collapsed = mesh.child[cell[parent]] + child, collapsed[parent]
        low, high = (end[parent] * split - child_offsets[child] for end in (low, high))
    return {
        "top": float(top),
        "cells": _packed(np.concatenate(levels)),
    }


def _costs(run: Run) -> Floats:
    """What each iteration's frame takes of the page's budget, in elements, [iterations].

    For d ≥ 3 only a third of the elements count, since most are out of sight.
    """
    return run.columns["elements"] / (1 if run.case.dim < 3 else 3) + FRAME_COST


def allowance(runs: Sequence[Run]) -> float:
    """The most that one run's animation may take of the page's budget, in elements.

    The runs share the budget equally, and what small runs do not need goes to the large ones.
    """
    needs = np.sort([_costs(run).sum() + SHEET_COST * run.columns["elements"][0] for run in runs])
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


def animation(run: Run, budget: float) -> dict[str, Any] | None:
    """The sheets and frames of a run, as plain data for the page.

    `budget` is counted in elements. The result is None if even the first mesh exceeds it.
    """
    case = run.case
    level0_cells = len(mesh_of(case))
    if not (shown := thinned(_costs(run), budget - SHEET_COST * level0_cells)):
        return None
    sheets, frames = _sheets(case, run.solution(shown[-1])), []
    for k, (refined, indicators, marked) in zip(shown, marked_meshes(run, shown), strict=True):
        frames.append({"k": k, **_frame(sheets, mesh_of(case, refined), indicators, marked)})
    # The page gets five numbers per sheet: its start and its extent in the two directions that it
    # spans, and its brightness.
    directions = np.argsort(sheets.size == 0, axis=1, kind="stable")[:, [0, min(case.dim, 2) - 1]]
    table = [np.take_along_axis(values, directions, axis=1) for values in (sheets.low, sheets.size)]
    return {
        "dim": case.dim,
        "split": case.split,
        "sheets": _packed(np.column_stack([*table, sheets.light.round(2)]).astype("<f8")),
        "sides": _packed(_boundary_sides(case, sheets)),
        "frames": frames,
        **_lattices(sheets.points),
    }
