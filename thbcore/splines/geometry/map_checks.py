"""Checks of the geometry's map F that run before any solving.

They find where the map folds or its Jacobian J is singular, which faces collapse, and which sides
of a patch coincide without being glued, so that the domain has a slit. A *place* is a point of a
patch's parameter domain, scaled to the unit cube. A patch index counts from 0.
"""

from functools import lru_cache
from itertools import combinations, permutations
from math import prod

import numpy as np

from thbcore.splines.geometry.folds import fold_at_faces, fold_in_elements
from thbcore.splines.geometry.frames import Frame, in_words
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.mesh import CellList, Mesh
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import Bools, Floats, Ints, batches, multi_indices
from thbcore.support.errors import InputError

# A determinant, length or area counts as zero below this fraction of its largest value in the
# element. Geometry files carry about seven digits.
FLAT_JACOBIAN = 1e-6
SEAM_GAP = 1e-6  # the largest gap between coinciding sides, as a fraction of the domain's size
# The fraction of a side that must lie on another side to count as a slit. Sides that share less may
# only meet in a cusp.
SEAM_SHARE = 0.2
PROBES = 32  # the number of points on each side that are looked for on the other sides


@lru_cache(maxsize=16)
def scattered_frame(geometry: Geometry, points: int = 4096) -> Frame:
    """The map and its Jacobian at random interior points, which are the same in every call."""
    random = np.random.default_rng(0)
    owner = np.sort(random.integers(len(geometry.mesh), size=points))
    elements, owner = np.unique(owner, return_inverse=True)
    pieces = Pieces.at(owner, random.uniform(1e-4, 1 - 1e-4, (points, geometry.dim)))
    return geometry.chart(geometry.mesh, elements).at(pieces)


def _in_patch(mesh: Mesh, patch_index: int) -> str:
    """The words " in patch n" for a message, or nothing if there is only one patch."""
    return f" in patch {patch_index + 1}" if mesh.patches > 1 else ""


def _place(mesh: Mesh, x: Floats, parameters: Floats, patch_index: int) -> str:
    """A point for a message, by its coordinates, its parameters and its patch."""
    return f"x = {in_words(x)}, parameter {in_words(parameters)}{_in_patch(mesh, patch_index)}"


def _refuse_fold(geometry: Geometry, fold: tuple[Floats, int] | None) -> None:
    """Refuse a surface or a curve if a fold has been found, at some parameters of a patch."""
    if fold is not None:
        x = geometry.frame(fold[0][:, None], np.array([fold[1]])).points().ravel()
        place = _place(geometry.mesh, x, *fold)
        raise InputError(f"the map folds: it turns back on itself near {place}")


@lru_cache(maxsize=16)
def find_degeneracy(geometry: Geometry) -> str | None:
    """A description of a point where det J vanishes, or None if the samples show none.

    A map that folds within a patch, or that has an element without volume, is refused. A flat one
    folds where det J changes sign.
    """
    mesh, dim = geometry.mesh, geometry.dim
    per_direction = max((2e5 / len(mesh)) ** (1 / dim), min(2 * max(mesh.degree), 1e4 ** (1 / dim)))
    rule = lattice((2 * int(min(per_direction, 32768 ** (1 / dim), 256) / 2) + 1,) * dim)
    # This describes one point for each patch index and sign of det J. One zero is enough for the
    # whole domain, so it is kept under the key (0, 0).
    examples: dict[tuple[int, int], str] = {}
    volumes = {value: np.zeros(mesh.patches) for value in (-1, 1)}
    low, high = mesh.bounds()
    for batch in batches(len(mesh), 2**18 // len(rule.product)):
        chart = geometry.chart(mesh, batch)
        frame = chart.at(Pieces.whole(rule, batch.stop - batch.start))
        with np.errstate(all="ignore"):
            det = np.broadcast_to(frame.determinant, frame.pieces.weights.shape)
            largest = abs(det).max(axis=0)
            columns = zip(*frame.jacobian, strict=True)
            extent = prod(sum(abs(entry) for entry in column) for column in columns)
            in_range = (largest > 1e-100) & (largest < 1e100)
            has_volume = (abs(det) > 1e-12 * extent).any(axis=0) & in_range
        if not has_volume.all():
            place = frame.place(~has_volume) + _in_patch(mesh, frame.patch_index[~has_volume][0])
            raise InputError(f"the map has no volume, or none that doubles can hold, near {place}")
        points = frame.points()
        sign = np.where(abs(det) <= FLAT_JACOBIAN * largest, 0, np.sign(det))
        if dim < geometry.space_dim:
            corners = np.array([low[batch], high[batch]])
            _refuse_fold(geometry, fold_in_elements(geometry, frame, sign != 0, corners))
        for value in (-1, 0, 1):
            patch_indices = np.unique(frame.patch_index[(sign == value).any(axis=0)])
            for patch_index in patch_indices.tolist() if value else patch_indices[:1].tolist():
                if (key := (patch_index if value else 0, value)) not in examples:
                    in_patch = np.flatnonzero(frame.patch_index == patch_index)
                    score = np.where(sign[:, in_patch] == value, value * det[:, in_patch], -1)
                    point, element = np.unravel_index(score.argmax(), score.shape)
                    local = rule.nodes[0][list(np.unravel_index(point, rule.shape, order="F"))]
                    n = batch.start + in_patch[element]
                    x, t = points[:, point, in_patch[element]], low[n] + (high[n] - low[n]) * local
                    examples[key] = _place(mesh, x, t, patch_index)
            if value:
                np.add.at(volumes[value], frame.patch_index, np.maximum(value * det, 0).sum(axis=0))
    if dim < geometry.space_dim:
        _refuse_fold(geometry, fold_at_faces(geometry))
    for patch_index in range(mesh.patches):
        if (patch_index, 1) in examples and (patch_index, -1) in examples:
            rarer = 1 if volumes[1][patch_index] <= volumes[-1][patch_index] else -1
            place = examples[patch_index, rarer]
            raise InputError(f"the map folds: its Jacobian changes sign near {place}")
    return examples.get((0, 0))


def find_collapses(geometry: Geometry) -> Bools:
    """Flags [2d, d, elements] for the faces of the map's elements that collapse.

    Entry [face, k] says whether the face has no length along direction k. If k is the face's normal
    direction, it says instead whether the face has no area.
    """
    mesh, dim = geometry.mesh, geometry.dim
    rule = lattice(tuple(g + 2 for g in mesh.degree))
    frame = geometry.chart(mesh).at(Pieces.whole(rule, len(mesh)))
    jacobian = frame.stacked(frame.jacobian)
    places, collapsed = multi_indices(rule.shape), np.zeros((2 * dim, dim, len(mesh)), dtype=bool)
    for k in range(dim):
        sizes, tangents = np.linalg.norm(jacobian, axis=0), np.delete(jacobian, k, axis=1)
        sizes[k] = np.linalg.svd(tangents.transpose(2, 3, 0, 1), compute_uv=False).prod(axis=-1)
        for end in (0, 1):
            on_face = sizes[:, places[:, k] == end * (rule.shape[k] - 1)]
            collapsed[2 * k + end] = on_face.max(axis=1) <= FLAT_JACOBIAN * sizes.max(axis=1)
    return collapsed


def map_at(
    geometry: Geometry, places: Floats, patch_index: Ints | int = 0
) -> tuple[Floats, Floats]:
    """F [..., d] and its Jacobian [..., d, d] at places [..., d] in the unit cubes of some patches.

    The knot spans take equal shares of the cube, so that a short one is not overlooked.
    """
    mesh, place_rows = geometry.mesh, places.reshape(-1, geometry.dim)
    patch_index = np.broadcast_to(patch_index, places.shape[:-1]).ravel()
    spans = mesh.cell_counts[0, patch_index]
    span = np.minimum((place_rows * spans).astype(np.int64), spans - 1)
    index = mesh.first_cells[0, patch_index] + span
    low, high = CellList.of(mesh.knots, 0 * patch_index, index).bounds()
    parameters = (low + (high - low) * (place_rows * spans - span)).clip(low, high)
    owner, local = mesh.locate(parameters, patch_index + 1)
    elements, element_of_point = np.unique(owner, return_inverse=True)
    frame = geometry.chart(mesh, elements).at(Pieces.at(element_of_point, local))
    jacobian = frame.stacked(frame.jacobian)[:, :, 0].transpose(2, 0, 1)
    jacobian *= (spans * 2.0 ** mesh.level[owner, None])[:, None]
    shape = *places.shape[:-1], geometry.space_dim
    return frame.points()[:, 0].T.reshape(shape), jacobian.reshape(*shape, -1)


def distances(
    geometry: Geometry, goals: Floats, places: Floats, sides: Ints, inward: bool = False
) -> Floats:
    """The distance [n] of each physical point in `goals` [n, d] from its side in `sides` [n].

    The Gauss–Newton method starts from `places` [n, d] on these sides, and overwrites them with the
    nearest places that it finds. Sides count from 0 through all patches. With `inward`, the search
    may leave the side for its patch.
    """
    patch_index, normal = np.divmod(sides // 2, geometry.dim)
    along = (np.arange(geometry.dim) != normal[:, None])[:, None] | inward
    best, step, moving = np.full(len(goals), np.inf), np.zeros_like(places), np.arange(len(goals))
    for _ in range(30):
        trial = (places[moving] + step[moving]).clip(0, 1)
        x, jacobian = map_at(geometry, trial, patch_index[moving])
        gap = goals[moving] - x
        distance = np.linalg.norm(gap, axis=1)
        closer = distance < best[moving]
        step[moving] /= 2
        taken = moving[closer]
        best[taken], places[taken] = distance[closer], trial[closer]
        inverse = np.linalg.pinv(jacobian[closer] * along[taken])
        full_step = (inverse @ gap[closer, :, None])[:, :, 0] * along[taken, 0]
        step[taken] = (places[taken] + full_step).clip(0, 1) - places[taken]
        moving = moving[abs(step[moving]).max(axis=1) > 1e-10]
        if not len(moving):
            break
    return best


def _shared_points(geometry: Geometry) -> tuple[Floats, Bools, Bools]:
    """Test points on the sides of a single patch, and which other sides they lie on.

    Sides are compared as sets of points, so their orientation and parametrisation do not matter.

    Returns:
        The physical points [sides, n, d]; whether the side has an area at each [sides, n]; and
        flags [a, b, n] that say whether point n of side a lies on side b.
    """
    dim, sides = geometry.dim, np.arange(2 * geometry.dim)
    seeds = min(max(8 * len(geometry.mesh), 32 * dim), 2048)
    random = np.random.default_rng(0)
    strata = (np.argsort(random.random((n, dim)), axis=0) for n in (PROBES, seeds))
    scattered = np.vstack([(order + 0.5) / len(order) for order in strata])
    along = (np.arange(dim) != sides[:, None] // 2)[:, None]
    places = np.where(along, scattered, sides[:, None, None] % 2)
    inner = np.where(along, scattered[:PROBES], 0.4 + 0.2 * scattered[:PROBES])
    x, jacobian = map_at(geometry, np.concatenate([inner, places], axis=1))
    _, probes, cloud = np.split(x, [PROBES, 2 * PROBES], axis=1)

    tangents = jacobian[:, : 2 * PROBES] * along[:, None]
    lengths = np.linalg.svd(tangents, compute_uv=False)[..., :-1]
    area = lengths.prod(axis=-1)
    has_area = area[:, PROBES:] > 10 * SEAM_GAP * area[:, :PROBES].mean(axis=1, keepdims=True)
    # Distinct sides are also close where the domain is very thin, or where one of them is very
    # short, so the tolerance shrinks there.
    volume = np.linalg.svd(jacobian[:, :PROBES], compute_uv=False).prod(axis=-1)
    depth = volume.sum(axis=1) / area[:, :PROBES].sum(axis=1)
    size = np.linalg.norm(np.ptp(x, axis=(0, 1)))
    breadth = lengths[:, PROBES:].min(axis=2, initial=size).mean(axis=1)
    slack = np.minimum(SEAM_GAP * size, 1e-2 * np.minimum(depth, breadth))
    tolerance = np.minimum.outer(slack, slack)

    searches = []
    for a, b in permutations(sides, 2):
        offsets = probes[a, :, None] - cloud[b]
        nearest = np.argsort(np.einsum("ijk,ijk->ij", offsets, offsets), axis=1)[:, :3]
        # The seeds are the samples of side b from which a search may start. It is worthwhile only
        # if a probe is clearly closer to the tangent plane at its nearest seed than to that seed.
        offset = offsets[np.arange(PROBES), nearest[:, 0]]
        plane = jacobian[b, 2 * PROBES + nearest[:, 0]] * along[b]
        normals = np.linalg.svd(plane)[0][:, :, dim - 1 :]
        height = np.linalg.norm((offset[:, :, None] * normals).sum(axis=1), axis=1)
        close = has_area[a] & (height <= 0.7 * np.linalg.norm(offset, axis=1) + tolerance[a, b])
        if close.any() and has_area[b].any() and close.sum() >= SEAM_SHARE * has_area[a].sum():
            for n in np.flatnonzero(has_area[a]):
                searches += [(a, b, n, seed) for seed in nearest[n]]
    shared = np.zeros((2 * dim, 2 * dim, PROBES), dtype=bool)
    if searches:
        a, b, n, seed = np.array(searches).T
        distance = distances(geometry, probes[a, n], places[b, PROBES + seed], b)
        on_side = distance <= tolerance[a, b]
        shared[a[on_side], b[on_side], n[on_side]] = True
    return probes, has_area, shared


@lru_cache(maxsize=16)
def find_seams(geometry: Geometry) -> list[str]:
    """A warning for each pair of sides that coincide, wholly or in part, but are not glued.

    Only a domain of one patch is examined.
    """
    if geometry.affine is not None or geometry.mesh.patches > 1:
        return []
    probes, has_area, shared = _shared_points(geometry)
    share = shared.sum(axis=2) / np.maximum(has_area.sum(axis=1), 1)[:, None]
    sentences = []
    for a, b in combinations(range(len(probes)), 2):
        if max(share[a, b], share[b, a]) >= SEAM_SHARE and geometry.mesh.gluing.partner[a] != b:
            points = np.vstack([probes[a, shared[a, b]], probes[b, shared[b, a]]])
            point = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
            place = in_words(point, 1e-12 * abs(probes).max())
            extent = "" if min(share[a, b], share[b, a]) > 0.9 else " in part"
            cure = (
                "; to close it, give the geometry as `patches` or a `file`, and list "
                f"[[1, {a + 1}], [1, {b + 1}]] under `interfaces` beside that"
            )
            sentences.append(
                f"sides {a + 1} and {b + 1} coincide{extent} and are not glued: the domain has a "
                f"slit through {place}, with a boundary condition on either bank"
                + (cure if geometry.dim < geometry.space_dim and not extent else "")
            )
    return sentences
