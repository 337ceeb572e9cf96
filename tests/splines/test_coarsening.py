"""COARSEN and the overlay, against known counts and against brute force on seeded random meshes."""

from copy import copy
from functools import cache

import numpy as np
import pytest
from brute_force import Hierarchy
from patchwork import blocks, joined, polar, shuffled, star
from support import ROOT, random_space_keys

import thbcore
from thbcore.splines.admissible import is_strictly_admissible, required_cells

pytestmark = pytest.mark.filterwarnings("ignore:the map is degenerate")


def seeds(quick, total):
    return [n if n < quick else pytest.param(n, marks=pytest.mark.long) for n in range(total)]


def counts(mesh):
    return len(mesh), len(thbcore.Space(mesh))


def refined_at(point, degree, m, times=5):
    meshes = [thbcore.first_mesh(thbcore.make_case(problem="sine", dim=len(point), degree=degree))]
    for _ in range(times):
        meshes.append(thbcore.refine(meshes[-1], meshes[-1].locate(point)[0], m))
    return meshes


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ((0.45, 0.45), [(19, 36), (46, 63), (94, 115), (142, 147), (217, 202)]),
        ((0, 0), [(19, 39), (31, 51), (43, 63), (55, 75), (67, 87)]),
        ((0, 0, 0), [(71, 223), (127, 279), (183, 335), (239, 391), (295, 447)]),
    ],
)
def test_coarsening_everything_goes_back_through_the_earlier_meshes(point, expected):
    *earlier, mesh = refined_at(point, degree=2, m=2)
    for before, count in zip(earlier[::-1], expected[::-1], strict=True):
        assert counts(mesh) == count
        mesh = thbcore.coarsen(mesh, np.arange(len(mesh)))
        assert np.array_equal(mesh.refined, before.refined)


@pytest.mark.parametrize(
    ("point", "p", "expected"),
    [
        ((0.45, 0.45), 2, [(217, 202)] * 3),
        ((0.3, 0.7), 3, [(166, 193), (130, 169), (94, 121), (91, 121), (88, 121), (88, 121)]),
    ],
)
def test_counts_of_geopdes(point, p, expected):
    mesh = refined_at(point, degree=p, m=p)[-1]
    for count in expected:
        assert counts(mesh) == count
        mesh = thbcore.coarsen(mesh, np.mean(mesh.bounds(), axis=0)[:, 0] < 0.4, m=p)


def cells_of(mesh):
    return [(int(a), tuple(b)) for a, b in zip(mesh.level, mesh.index.tolist(), strict=True)]


def settings(seed, dim):
    random = np.random.default_rng(seed)
    keys = random_space_keys(random, dim)
    keys["split"] = int(random.choice({1: [2, 3, 4], 2: [2, 2, 2, 3], 3: [2]}[dim]))
    return random, keys, (2, 3, 2, None, 2, 4, 2)[seed % 7], "TH"[seed // 3 % 2]


def wander(random, mesh, m, kind, steps):
    """A mesh that is refined at one of its finest elements and at any other, again and again."""
    for _ in range(steps):
        finest = np.flatnonzero(mesh.level == mesh.levels - 1)
        mesh = thbcore.refine(mesh, [random.choice(finest), random.integers(len(mesh))], m, kind)
    return mesh


def compare(random, first, m, kind, plain, names):
    """Overlay two random meshes and coarsen the result, in the library and by brute force.

    `names` gives the elements of a mesh as cells of the hierarchy `plain`.
    """
    steps = {1: 7, 2: 4, 3: 3}[first.dim] - (first.split > 2)
    a, b = (wander(random, first, m, kind, steps) for _ in "ab")
    plain.overlay(names(a))
    assert set(names(a)) == plain.active
    plain.overlay(names(b))
    mesh = thbcore.overlay(a, b)
    assert np.array_equal(mesh.refined, thbcore.overlay(b, a).refined)
    for share in (0.6, 0.9, 0.97, 1, 0.95, None):
        cells = names(mesh)
        assert len(cells) == len(plain.active)
        assert set(cells) == plain.active
        if m:
            assert plain.strictly_admissible(m, kind)
            assert is_strictly_admissible(mesh, m, kind)
        if share:
            marked = np.flatnonzero(random.random(len(mesh)) < share)
            plain.coarsen({cells[n] for n in marked}, m, kind)
            mesh = thbcore.coarsen(mesh, marked, m, kind)


@pytest.mark.parametrize("seed", seeds(12, 84))
def test_one_patch_against_brute_force(seed):
    dim = 1 + seed % 3
    random, keys, m, kind = settings(seed, dim)
    p, r, parts, split = keys.values()
    first = thbcore.first_mesh(thbcore.make_case(problem="sine", dim=dim, **keys))
    plain = Hierarchy([p] * dim, [r] * dim, [[0, 1]] * dim, r, [parts] * dim, split)
    compare(random, first, m, kind, plain, cells_of)


@pytest.mark.parametrize("seed", seeds(2, 42))
def test_turned_patches_against_brute_force_on_one_patch_with_kinks(seed):
    dim = 1 + seed % 3
    random, keys, m, kind = settings(seed, dim)
    p, r, parts, split = keys.values()
    lines = [[0, 1, 2]] * dim
    problem = {"geometry": shuffled(blocks(*lines), seed), "source": 1}
    case = thbcore.make_case(problem=problem, **keys)
    first = thbcore.first_mesh(case)
    space = thbcore.Space(first)
    zero = thbcore.Spline(case, space, np.zeros(len(space)))

    def names(mesh):
        centres = zero.position(np.mean(mesh.bounds(), axis=0), patch=mesh.patch)
        index = (centres * parts * split ** mesh.level[:, None]).astype(int)
        return list(zip(mesh.level.tolist(), map(tuple, index.tolist()), strict=True))

    plain = Hierarchy([p] * dim, [r] * dim, lines, 0, [parts] * dim, split)
    compare(random, first, m, kind, plain, names)


class Glued(Hierarchy):
    """Any patches. The support extensions are read off the basis of each level's full grid."""

    def __init__(self, first):
        self.split, self.active, self.domain = first.split, *[set(cells_of(first))] * 2
        self.grid = cache(lambda k: thbcore.subdivided(self.grid(k - 1)) if k else first)
        self.sharing = cache(self.sharing)

    def sharing(self, level):
        support, cells = thbcore.Space(self.grid(level)).support, cells_of(self.grid(level))
        return cells, {cell: n for n, cell in enumerate(cells)}, (support.T @ support).tocsr()

    def support_extension(self, cell, level):
        cells, numbers, matrix = self.sharing(level)
        n = numbers[self.ancestor(cell, level)]
        return {cells[k] for k in matrix.indices[matrix.indptr[n] : matrix.indptr[n + 1]]}


DOMAINS = [
    star(3),
    [polar(quarters=[n]) for n in range(4)],
    star(5),
    [joined([0, 0.3, 1], [0, 1]), *blocks([0, 1], [1, 2])],
    star(3, 1.0),
]


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_stars_and_poles_against_brute_force(seed):
    geometry = shuffled(DOMAINS[seed % 5], seed)
    random, keys, m, kind = settings(seed, len(geometry["patches"][0]["degree"]))
    case = thbcore.make_case(problem={"geometry": geometry, "source": 1}, **keys)
    first = thbcore.first_mesh(case)
    compare(random, first, m, kind, Glued(first), cells_of)


@pytest.mark.parametrize("seed", seeds(6, 42))
def test_exactly_the_meshes_that_are_not_admissible_are_refused(seed):
    random, keys, _, _ = settings(seed, 1 + seed % 2)
    p, r, parts, split = keys.values()
    dim = 1 + seed % 2
    first = thbcore.first_mesh(thbcore.make_case(problem="sine", dim=dim, **keys))
    roots = Hierarchy([p] * dim, [r] * dim, [[0, 1]] * dim, r, [parts] * dim, split)
    mesh, plain = wander(random, first, (None, 3, 2)[seed % 3], "T", 4), copy(roots)
    plain.overlay(cells_of(mesh))
    for m, kind in [(2, "T"), (2, "H"), (3, "T"), (3, "H")]:
        for marked in ([], np.arange(len(mesh))):
            if plain.strictly_admissible(m, kind):
                thbcore.coarsen(mesh, marked, m, kind)
            else:
                with pytest.raises(thbcore.InputError, match=f"not strictly {kind}-adm.* m = {m}"):
                    thbcore.coarsen(mesh, marked, m, kind)


def test_one_element_holds_back_all_levels_of_a_deep_mesh():
    *_, before, mesh = refined_at((0, 0), degree=2, m=2, times=50)
    marked = np.arange(len(mesh)) != mesh.locate((0, 0))[0]
    assert np.array_equal(thbcore.coarsen(mesh, marked).refined, mesh.refined)
    assert np.array_equal(thbcore.coarsen(mesh, np.arange(len(mesh))).refined, before.refined)
    assert np.array_equal(thbcore.overlay(before, mesh).refined, mesh.refined)


def test_no_element_comes_to_reach_over_two_of_a_thb_geometry():
    geometry = ROOT / "tests" / "geometries" / "bent_thb.xml"
    case = thbcore.make_case(problem={"geometry": geometry, "source": 1}, elements=1)
    first = thbcore.first_mesh(case)
    mesh = fine = thbcore.subdivided(thbcore.subdivided(first))
    for _ in range(fine.levels):
        mesh = thbcore.coarsen(mesh, np.arange(len(mesh)))
    assert first.levels > 1 and len(mesh) < len(fine)
    assert len(thbcore.overlay(mesh, first)) == len(mesh)
    areas = [thbcore.mass_matrix(case, thbcore.Space(one)).sum() for one in (mesh, fine)]
    assert areas[0] == pytest.approx(areas[1], rel=1e-10)


def test_each_refined_cell_is_looked_at_once_and_without_a_walk_through_the_levels(monkeypatch):
    mesh, seen = refined_at((0.3, 0.7), degree=2, m=2, times=30)[-1], []

    def recording(mesh, cells, *rest):
        seen.extend(cells.tolist())
        return required_cells(mesh, cells, *rest)

    monkeypatch.setattr("thbcore.splines.coarsening.required_cells", recording)
    monkeypatch.delattr(thbcore.Mesh, "find")
    thbcore.coarsen(mesh, np.arange(len(mesh) - 1))
    assert sorted(seen) == np.flatnonzero(mesh.refined).tolist()
