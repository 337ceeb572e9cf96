"""The meshes of a run, packed for the page. assets/meshes.js unpacks them.

A *sheet* is a visible section of one cell of level 0, with the map sampled on a lattice. A *frame*
has one byte for each cell of the sheets, level by level. The page rebuilds the rectangles from
these, in double precision, so a mesh costs under a byte per element and can be zoomed to its depth.
"""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thbcore.discretization.first_mesh import mesh_of
from thbcore.discretization.spline import Spline
from thbcore.figures.surface import surface_of, view_of
from thbcore.problem.case import Case
from thbcore.quadrature.pieces import Pieces, lattice
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.storage.reader import Run, marked_meshes
from thbcore.support.arrays import Floats, Ints, multi_indices

PAGE_BUDGET = 8_000_000  # elements in all frames of a page, at up to 0.8 bytes each
SHEET_COST, FRAME_COST = 30, 300  # in elements
MOST_FRAMES = 120
SPLIT, HIDDEN, FIRST_SHADE, MARKED = 0, 1, 2, 128
SHADES, DECADES = 32, 4  # of the indicators, down from the largest


@dataclass(frozen=True)
class _Sheets:
    cell: Ints  # [sheets]
    low: Floats  # [sheets, d] in the cell's own coordinates
    size: Floats  # [sheets, d]
    points: Floats  # [sheets, n, n, 2]
    light: Floats  # [sheets]


def _packed(array: NDArray[Any]) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array).tobytes(), 7)).decode()


def _sheets(case: Case, finest: Spline) -> _Sheets:
    space = Space(mesh_of(case))
    roots, count = Spline(case, space, np.zeros(len(space))), len(space.mesh)
    if case.dim > 1:
        surface = surface_of(roots, view_of(finest), tiles=1500)
        return _Sheets(surface.elements, surface.low, surface.size, surface.points, surface.light)
    x = roots.on(Pieces.whole(lattice((5,)), count))[0].points()[0].T
    points = np.stack([x, 0 * x], axis=-1)[:, None].repeat(5, axis=1)
    return _Sheets(
        np.arange(count), np.zeros((count, 1)), np.ones((count, 1)), points, np.ones(count)
    )


def _lattices(points: Floats) -> dict[str, Any]:
    """As whole numbers; only the corners, if all else lies between them."""
    low = points.min(axis=(0, 1, 2))
    unit = np.ptp(points, axis=(0, 1, 2)).max() / 2**20
    corners, t = points[:, [0, -1]][:, :, [0, -1]], np.linspace(0, 1, points.shape[1])
    hats = np.array([1 - t, t])
    if abs(np.einsum("sabx,aj,bi->sjix", corners, hats, hats) - points).max() < unit:
        points = corners
    whole = np.rint((points - low) / unit).astype("<i4")
    return {"samples": points.shape[1], "points": _packed(whole)}


def _frame(sheets: _Sheets, mesh: Mesh, indicators: Floats, marked: Ints) -> dict[str, Any]:
    split = mesh.split
    known = np.isfinite(indicators) & (indicators > 0)
    top = indicators[known].max(initial=1e-300)
    height = 1 + np.log10(np.where(known, indicators / top, 1e-300) + 1e-300) / DECADES
    codes = np.full(len(mesh.refined), SPLIT, dtype=np.uint8)
    codes[mesh.cells] = FIRST_SHADE + np.clip(height * SHADES, 0, SHADES - 1)
    codes[mesh.cells[marked]] += MARKED

    places = multi_indices((split,) * mesh.dim)
    cell, low, high, levels = sheets.cell, sheets.low, sheets.low + sheets.size, []
    flat = sheets.size == 0
    while len(cell):
        seen = (flat | ((high > 0) & (low < 1))).all(axis=1)
        levels.append(np.where(seen, codes[cell], HIDDEN).astype(np.uint8))
        go = seen & mesh.refined[cell]
        cell, low, high, flat = cell[go], low[go], high[go], flat[go]
        # Across a sheet, only the children that it passes through.
        across = np.minimum(np.floor(low * split), split - 1)
        parent, child = np.nonzero((~flat[:, None] | (places == across[:, None])).all(axis=2))
        cell, flat = mesh.child[cell[parent]] + child, flat[parent]
        low, high = (end[parent] * split - places[child] for end in (low, high))
    return {
        "top": float(top),
        "cells": _packed(np.concatenate(levels)),
    }


def _costs(run: Run) -> Floats:
    """Of each frame. Most elements of a solid are out of sight."""
    return run.columns["elements"] / (1 if run.case.dim < 3 else 3) + FRAME_COST


def allowance(runs: Sequence[Run]) -> float:
    """The most that one run may take of the page, so that small runs leave theirs to large ones."""
    needs = np.sort([_costs(run).sum() + SHEET_COST * run.columns["elements"][0] for run in runs])
    shares = (PAGE_BUDGET - (np.cumsum(needs) - needs)) / np.arange(len(needs), 0, -1)
    return float(shares[needs > shares][0]) if (needs > shares).any() else PAGE_BUDGET


def thinned(costs: Floats, budget: float) -> list[int]:
    """The iterations to show: the first, the last that fits, and those between at even gaps."""
    fitting = np.flatnonzero((np.cumsum(costs) <= budget) | (costs + costs[0] <= 0.7 * budget))
    for count in range(min(len(fitting), MOST_FRAMES), 0, -1):
        chosen = np.linspace(0, fitting[-1], count).round().astype(int)
        if costs[chosen].sum() <= budget:
            return list(dict.fromkeys(chosen.tolist()))
    return []


def animation(run: Run, budget: float) -> dict[str, Any] | None:
    """Sheets and frames; None if even the first mesh is too large."""
    case = run.case
    roots = len(mesh_of(case))
    if not (shown := thinned(_costs(run), budget - SHEET_COST * roots)):
        return None
    sheets, frames = _sheets(case, run.solution(shown[-1])), []
    for k, (refined, indicators, marked) in zip(shown, marked_meshes(run, shown), strict=True):
        frames.append({"k": k, **_frame(sheets, mesh_of(case, refined), indicators, marked)})
    # For each sheet: where it begins and how far it reaches in its two directions, and its light.
    free = np.argsort(sheets.size == 0, axis=1, kind="stable")[:, [0, min(case.dim, 2) - 1]]
    table = [np.take_along_axis(values, free, axis=1) for values in (sheets.low, sheets.size)]
    return {
        "dim": case.dim,
        "split": case.split,
        "sheets": _packed(np.column_stack([*table, sheets.light.round(2)]).astype("<f8")),
        "frames": frames,
        **_lattices(sheets.points),
    }
