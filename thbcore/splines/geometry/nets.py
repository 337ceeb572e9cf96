"""The conversion of all patches' maps to Bézier form, with one degree and on one mesh.

A *net* is the array of Bézier control points of the map on one element, of degree g per direction.
A rational map has homogeneous nets: the coordinates times the weight, and then the weight. So that
the mesh matches at interfaces, each patch also takes the knots of its neighbours. A *break* is a
distinct knot, and a *cell* is an active or a refined element of any level.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from thbcore.splines import tensor
from thbcore.splines.geometry.patch import Patch
from thbcore.splines.gluing import Gluing, classes
from thbcore.splines.knots import Knots
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support import limits
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices
from thbcore.support.errors import InputError, at

# Knots of two patches count as one if they differ by at most this fraction of the parameter
# interval. Geometry files carry about seven digits.
SAME_KNOT = 1e-6

Line = tuple[Floats, list[int]]
"""One direction of a patch: its breaks scaled to [0, 1], and the smoothness at the inner ones."""


def _patch_knots(degree: int, vector: tuple[float, ...]) -> Knots:
    breaks, repeats = np.unique(vector, return_counts=True)
    return Knots(degree, (tuple(breaks.tolist()),), (tuple(repeats[1:-1].tolist()),))


def _patch_mesh(patch: Patch) -> tuple[Mesh, Bools]:
    """The mesh that resolves the refinement boxes of a THB map, and flags [cells] on it.

    The flags say whether each cell lies in a box of its own level or a finer one. They are needed
    because a box may hold some children of a cell and not others, whereas a mesh has all or none.
    """
    mesh = Mesh([_patch_knots(*pair) for pair in zip(patch.degree, patch.knots, strict=True)])
    boxes = np.array(patch.boxes, dtype=np.int64).reshape(-1, 1 + 2 * mesh.dim)

    def meets_box(level: int, deeper: int) -> Bools:
        """Whether each cell of a level meets a box that is at least `deeper` levels finer."""
        index = mesh.cell_index[mesh.cell_level == level]
        meets = np.zeros(len(index), dtype=bool)
        for box in boxes[boxes[:, 0] >= level + deeper]:
            low, high = np.split(box[1:], 2)
            shift = box[0] - level
            meets |= ((index >= low >> shift) & (index <= (high - 1) >> shift)).all(axis=1)
        return meets

    in_box = [np.ones(len(mesh), dtype=bool)]
    for level in range(boxes[:, 0].max(initial=0)):
        marked = np.flatnonzero(mesh.level == level)[meets_box(level, 1)]
        if len(mesh) + len(marked) * 2**mesh.dim > limits.GEOMETRY_ELEMENTS:
            raise InputError(f"the THB map has more than {limits.GEOMETRY_ELEMENTS} elements")
        mesh = mesh.subdivide(marked)
        in_box.append(meets_box(level + 1, 0))
    return mesh, np.concatenate(in_box)


@lru_cache(maxsize=limits.PATCHES)
def _patch_nets(patch: Patch) -> tuple[Mesh, Floats]:
    """The mesh of one patch's map, and its nets [components, Π(g + 1), elements]."""
    mesh, in_box = _patch_mesh(patch)
    points = np.array(patch.control_points).T
    if patch.weights is not None:
        points = np.vstack([points * patch.weights, patch.weights])
    if len(mesh) == 1 and not patch.boxes:
        return mesh, points[:, :, None]
    space = Space(mesh)
    covered = mesh.refined.copy()
    covered[mesh.parent[~in_box]] = False

    def fills_support(cells: Bools) -> Bools:
        """Whether the flagged cells cover the whole support of each B-spline."""
        counts = np.bincount(space.cell_carriers[cells].ravel(), minlength=space.carrier_count)
        return counts == space.support_cells

    inside = fills_support(in_box)
    active = np.flatnonzero(inside & ~fills_support(covered))
    if points.shape[1] != len(active):
        raise InputError(
            f"the basis has {len(active)} functions but {points.shape[1]} control points"
        )
    factors = [(line.bezier, line.kind[mesh.cells]) for line in space.intervals]
    nets = []
    for component in points:
        values = np.zeros(len(inside))
        values[active] = component
        local = space.inherit_from_coarser(values, inside)[space.cell_carriers[mesh.cells]]
        nets.append(tensor.apply(factors, local.T))
    return mesh, np.array(nets)


def _line(knots: Knots) -> Line:
    """The scaled breaks of one patch's knots, and the smoothness at the inner ones."""
    (breaks,), (repeats,) = knots.breaks, knots.break_multiplicities
    scaled = np.subtract(breaks, breaks[0]) / (breaks[-1] - breaks[0])
    return scaled, [knots.degree - n for n in repeats]


def _mirrored(line: Line) -> Line:
    return 1 - line[0][::-1], line[1][::-1]


def _merge_lines(lines: Sequence[Line]) -> Line:
    """The line with the breaks of all the given lines, each with the least smoothness it has.

    Two breaks of the same line are never merged, however close they are.
    """
    breaks, smooth = lines[0][0][1:-1], np.array(lines[0][1], dtype=np.int64)
    for line_breaks, smoothness in (line for line in lines[1:] if line[1]):
        unmatched = np.ones(len(breaks), dtype=bool)
        for t, r in zip(line_breaks[1:-1], smoothness, strict=True):
            gaps = np.where(unmatched, abs(breaks[: len(unmatched)] - t), np.inf)
            if gaps.min(initial=np.inf) <= SAME_KNOT:
                n = gaps.argmin()
                unmatched[n], smooth[n] = False, min(smooth[n], r)
            else:
                breaks, smooth = np.append(breaks, t), np.append(smooth, r)
    order = np.argsort(breaks)
    return np.concatenate([[0], breaks[order], [1]]), smooth[order].tolist()


def _share_knots(lines: list[Line], gluing: Gluing) -> list[Line]:
    """The lines [patches · d], each with the breaks of all lines that interfaces tie to it."""
    # In this graph, node 2n is line n, and node 2n + 1 is its mirror image.
    dim, edges = gluing.dim, [(0, 0)]
    for first, second, axes, flips in gluing.interfaces:
        for k in set(range(dim)) - {second % (2 * dim) // 2}:
            a, b = first // (2 * dim) * dim + axes[k], second // (2 * dim) * dim + k
            edges += [(2 * a + n, 2 * b + (n ^ flips[k])) for n in (0, 1)]
    members: dict[int, list[Line]] = {}
    labels = classes(2 * len(lines), *np.transpose(edges)).tolist()
    for node, label in enumerate(labels):
        line = lines[node // 2]
        members.setdefault(label, []).append(_mirrored(line) if node % 2 else line)
    united = {label: _merge_lines(members[label]) for label in map(min, labels[::2], labels[1::2])}
    pairs = zip(labels[::2], labels[1::2], strict=True)
    return [
        united[forward] if forward <= backward else _mirrored(united[backward])
        for forward, backward in pairs
    ]


def _restrict_and_elevate(degree: int, target: int, low: float, high: float) -> Floats:
    """The matrix from Bézier points on (0, 1) to those of degree `target` on (low, high).

    Its shape is [target + 1, degree + 1]. All steps are convex combinations, so no digits cancel.
    """
    rows = []
    for n in range(degree + 1):
        points = np.eye(degree + 1)
        for t in [low] * (degree - n) + [high] * n:
            points = (1 - t) * points[:-1] + t * points[1:]
        rows.append(points[0])
    matrix = np.array(rows)
    for g in range(degree + 1, target + 1):
        shares = np.arange(1, g)[:, None] / g
        inner = shares * matrix[:-1] + (1 - shares) * matrix[1:]
        matrix = np.vstack([matrix[0], inner, matrix[-1]])
    return matrix


def _fit_patch(
    mesh: Mesh, nets: Floats, lines: Sequence[Line], degree: tuple[int, ...]
) -> tuple[Bools, Ints, Floats]:
    """A patch's map, cut at the breaks of `lines` and raised to `degree`.

    Returns:
        Whether each of the new cells is refined, the level of each, and the nets of the elements.
    """
    counts = tuple(len(breaks) - 1 for breaks, _ in lines)
    cut = counts != tuple(mesh.cell_counts[0, 0])
    if not cut and degree == mesh.degree:
        return mesh.refined, mesh.cell_level, nets
    if cut and mesh.levels > 1:
        raise InputError("a THB map cannot take the knots of its neighbours; give it the same ones")
    index = multi_indices(counts) if cut else np.zeros_like(mesh.index)
    factors: list[tensor.Factor] = []
    for k, (knots, (breaks, _)) in enumerate(zip(mesh.knots, lines, strict=True)):
        # These are the positions of the patch's own breaks among the merged ones.
        places = abs(breaks - _line(knots)[0][:, None]).argmin(axis=1)
        span = np.searchsorted(places, np.arange(counts[k]), side="right") - 1
        low, high = breaks[places[span]], breaks[places[span + 1]]
        ends = np.transpose((np.array([breaks[:-1], breaks[1:]]) - low) / (high - low))
        tables = [_restrict_and_elevate(knots.degree, degree[k], *pair) for pair in ends]
        factors.append((np.array(tables), index[:, k].copy()))
        index[:, k] = span[index[:, k]]
    host = mesh.find(0 * index[:, 0], index) if cut else np.arange(len(mesh))
    nets = np.array([tensor.apply(factors, net[:, host]) for net in nets])
    return (host < 0, 0 * host, nets) if cut else (mesh.refined, mesh.cell_level, nets)


def _joint_knots(degree: int, lines: Sequence[Line], intervals: Floats) -> Knots:
    """The knots of one direction, from each patch's line and parameter interval [patches, 2]."""
    breaks = (
        (low, *(low + (high - low) * shares[1:-1]).tolist(), high)
        for (shares, _), (low, high) in zip(lines, intervals.tolist(), strict=True)
    )
    return Knots(degree, tuple(breaks), tuple(tuple(degree - r for r in line[1]) for line in lines))


def bezier_nets(patches: Sequence[Patch], gluing: Gluing) -> tuple[Mesh, Floats]:
    """The mesh on whose elements the map is polynomial or rational, and its Bézier points there.

    The points have the shape [components, Π(g + 1), elements]. If any patch is rational they are
    homogeneous, with the weight as the last component.
    """
    if len(patches) == 1 and not gluing:
        return _patch_nets(patches[0])
    dim, degree = gluing.dim, tuple(np.max([patch.degree for patch in patches], axis=0).tolist())
    rational, parts = any(patch.weights for patch in patches), []
    patch_nets = []
    for number, patch in enumerate(patches, 1):
        with at(f"patch {number}"):
            patch_nets.append(_patch_nets(patch))
    lines = _share_knots([_line(knots) for mesh, _ in patch_nets for knots in mesh.knots], gluing)
    spans = np.reshape([len(breaks) - 1.0 for breaks, _ in lines], (-1, dim))
    if spans.prod(axis=1).sum() > limits.FIRST_MESH:
        raise InputError(
            f"with their neighbours' knots, the patches have more than {limits.FIRST_MESH} spans"
        )
    for n, (mesh, nets) in enumerate(patch_nets):
        if rational and len(nets) == len(patches[0].control_points[0]):
            nets = np.concatenate([nets, np.ones_like(nets[:1])])
        with at(f"patch {n + 1}"):
            parts.append(_fit_patch(mesh, nets, lines[dim * n : dim * (n + 1)], degree))
    refined, level, nets = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    intervals = np.array([mesh.corners[:, 0].T for mesh, _ in patch_nets])
    knots = [_joint_knots(g, lines[k::dim], intervals[:, k]) for k, g in enumerate(degree)]
    cells, elements = (np.argsort(levels, kind="stable") for levels in (level, level[~refined]))
    return Mesh(knots, refined[cells], gluing), nets[:, :, elements]
