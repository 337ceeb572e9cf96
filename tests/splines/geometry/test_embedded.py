"""Surfaces and curves as geometries: how they are read, glued, checked and searched."""

import re
import warnings
from itertools import product

import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from support import checked_run, first_iterate

import thbcore
from thbcore.runs.inputs.formats.geometry_key import read_domain
from thbcore.splines.geometry.interfaces import domain_notes, glued
from thbcore.splines.geometry.inverse import preimages
from thbcore.splines.geometry.map_checks import find_degeneracy, find_seams, map_at

TURN = Rotation.from_rotvec([0.4, -0.9, 0.7]).as_matrix()
CIRCLE = np.array([[1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1], [1, -1], [1, 0]])
ENDS, BOTH = [[[1, 1], [1, 2]]], [[[1, 1], [1, 2]], [[1, 3], [1, 4]]]


def patch(net, degree=1):
    """The inline keys of a net [n_1, …, n_d, coordinates] on uniform knots."""
    net = np.asarray(net, dtype=float)
    degrees = [min(degree, n - 1) for n in net.shape[:-1]]
    knots = [np.arange(-p, n + 1).clip(0, n - p) for p, n in zip(degrees, net.shape, strict=False)]
    points = net.reshape(-1, net.shape[-1], order="F")
    return {"degree": degrees, "knots": knots, "control_points": points}


def turned(net):
    """A flat net, turned and moved in space."""
    net = np.asarray(net, dtype=float)
    return net @ TURN[: net.shape[-1]] + [0.3, 1, -2]


def sheet(*profile, low=0.0, high=1.0):
    """The net that a line of points (x, z) sweeps out along y."""
    return np.array([[[x, low, z], [x, high, z]] for x, z in profile])


def arcs(count):
    """The knots and the weights of so many quarters of a circle."""
    return [0, *np.repeat(range(count + 1), 2), count], np.resize([1, 0.5**0.5], 2 * count + 1)


def revolved(profile, quarters=4):
    """The inline keys of a segment, or of some quarter circles, of points (r, z) turned about z."""
    knots, weights = ([0, 0, 1, 1], [1, 1]) if len(profile) == 2 else arcs(len(profile) // 2)
    return {
        "degree": [2, min(len(profile) - 1, 2)],
        "knots": [arcs(quarters)[0], knots],
        "control_points": [[*(r * p), z] for r, z in profile for p in CIRCLE[: 2 * quarters + 1]],
        "weights": np.outer(weights, arcs(quarters)[1]).ravel(),
    }


def moebius():
    angle, width = np.meshgrid(np.linspace(0, 2 * np.pi, 9), [-0.3, 0.3], indexing="ij")
    r = 1 + width * np.cos(angle / 2)
    return np.stack([r * np.cos(angle), r * np.sin(angle), width * np.sin(angle / 2)], axis=-1)


def cube():
    square = np.array([[[0, 0], [0, 1]], [[1, 0], [1, 1]]])
    return [patch(np.insert(square, k, end, axis=2)) for k, end in product(range(3), (0, 1))]


def checked(*patches, **keys):
    """The geometry of some patches, and all that is said about it."""
    domain = read_domain({"patches": list(patches), **keys}, None, None, ()).domain
    geometry = glued(domain)
    notes = [find_degeneracy(geometry), *find_seams(geometry)]
    return geometry, " ".join(filter(None, notes + domain_notes(domain, geometry.mesh.gluing)))


def eigenvalues(geometry, count, **keys):
    problem = {"geometry": geometry, "eigenvalues": list(range(1, count + 1))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        row = first_iterate(problem=problem, **keys).row
    return [row[f"eigenvalue_{n + 1}"] for n in range(count)]


def test_the_sphere_is_exact_and_regular_and_faces_outward():
    geometry = glued(read_domain({"shape": "sphere", "radius": 3}, None, None, ()).domain)
    places = np.array(list(product(np.linspace(0, 1, 11), repeat=2)))
    x, jacobian = map_at(geometry, np.array([places] * 6), np.arange(6)[:, None])
    np.testing.assert_allclose(np.linalg.norm(x, axis=-1), 3, rtol=4e-15)
    stretches = np.linalg.svd(jacobian, compute_uv=False)
    assert stretches.max() < 2.1 * stretches.min() and geometry.mesh.gluing.inner.all()
    assert ((np.cross(jacobian[..., 0], jacobian[..., 1]) * x).sum(axis=-1) > 0).all()
    np.testing.assert_allclose(x[:, 60], 3 * np.kron(np.eye(3), [[-1], [1]]), atol=1e-14)
    with pytest.raises(thbcore.InputError, match="height: .* this sphere is none"):
        read_domain({"shape": "sphere", "height": 1}, None, None, ())


@pytest.mark.parametrize(
    ("net", "kept"),
    [
        ([[0, 0, 5], [1, 1, 5 + 1e-15]], [0, 1]),
        ([[0, 5, 0], [1, 5, 2]], [0, 1, 2]),
        ([[5, 0, 5], [5, 1, 5]], [1]),
        (sheet((0, 0), (0, 1)), [1, 2]),
        (np.insert(sheet((0, 0), (1, 1)), 3, 1, axis=2), [0, 1, 2]),
    ],
)
def test_which_coordinates_are_kept(net, kept):
    (read,) = read_domain(patch(net), None, None, ()).domain.patches
    assert np.array_equal(read.control_points, patch(net)["control_points"][:, kept])


def test_more_than_three_coordinates_are_refused():
    with pytest.raises(thbcore.InputError, match="4 coordinates; a surface or a curve has at most"):
        checked(patch([[0, 0, 0, 0], [1, 2, 3, 4]]))


def test_every_format_holds_a_surface(tmp_path):
    keys = revolved([(1, 0), (2, 3)], quarters=1)
    points, weights = np.array(keys["control_points"]), keys["weights"]
    rows = np.column_stack([points * weights[:, None], weights])

    def text(array):
        return "\n".join(" ".join(map(repr, row)) for row in np.atleast_2d(array).tolist())

    basis = '<Basis><KnotVector degree="{}">{}</KnotVector></Basis>'
    files = {
        "a.txt": f"2 3 1\nPATCH 1\n2 1\n3 2\n0 0 0 1 1 1\n0 0 1 1\n{text(rows.T)}",
        "a.g2": f"200 1 0 0\n3 1\n3 3\n0 0 0 1 1 1\n2 2\n0 0 1 1\n{text(rows)}",
        "a.xml": '<xml><Geometry type="TensorNurbs2">'
        f"{basis.format(2, '0 0 0 1 1 1')}{basis.format(1, '0 0 1 1')}"
        f'<weights>{text(weights)}</weights><coefs geoDim="3">{text(points)}</coefs>'
        "</Geometry></xml>",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    knots = np.array([np.array(k, dtype=float) for k in keys["knots"]], dtype=object)
    nurbs = {"coefs": rows.T.reshape(4, 3, 2, order="F"), "knots": knots}
    savemat(tmp_path / "a.mat", {"geo": nurbs})
    for name in [*files, "a.mat"]:
        (read,) = read_domain(name, tmp_path, None, ()).domain.patches
        np.testing.assert_allclose(read.control_points, points, atol=1e-15)
        np.testing.assert_allclose(read.weights, weights)


@pytest.mark.parametrize("orientation", ["1", "0 1 1 1"])
def test_a_tube_that_gismo_closes_in_its_early_or_its_present_way(tmp_path, orientation):
    points = patch(sheet((0, 0), (1, 0), (0, 1), (0, 0)))["control_points"]
    (tmp_path / "a.xml").write_text(
        '<xml><Geometry type="TensorBSpline2" id="0">'
        '<Basis><KnotVector degree="1">0 0 1 2 3 3</KnotVector></Basis>'
        '<Basis><KnotVector degree="1">0 0 1 1</KnotVector></Basis>'
        f'<coefs geoDim="3">{" ".join(map(str, points.ravel()))}</coefs></Geometry>'
        '<MultiPatch><patches type="id_range">0 0</patches>'
        f"<interfaces>0 2 0 1 {orientation}\n</interfaces></MultiPatch></xml>"
    )
    assert read_domain("a.xml", tmp_path, None, ()).domain.interfaces == (((1, 1), (1, 2)),)


@pytest.mark.parametrize("degrees", [180, 90, 30, 0.5])
def test_patches_and_spans_meet_at_any_angle(degrees):
    tip = 0.7 * np.cos(np.radians(degrees)), 0.7 * np.sin(np.radians(degrees))
    for net in (turned(sheet((1, 0), (0, 0), tip)), turned([(1, 0), (0, 0), tip])):
        geometry, said = checked(patch(net[:2]), patch(net[:0:-1]))
        assert len(geometry.mesh.gluing.interfaces) == 1 and not said
        assert not checked(patch(net))[1]


def test_patches_may_meet_in_a_cusp():
    arms = [patch(sheet((0, 0), (0.5, 0), (1, z)), 2) for z in (-0.3, 0.3)]
    assert checked(*arms)[0].mesh.gluing


FLOOR, WALL, SLOPE = sheet((0, 0), (1, 0)), sheet((0, 0), (0, 1)), sheet((0, 0), (-1, -1))
ARCH = sheet((0, 0), (1, 1), (2, 0))


@pytest.mark.parametrize(
    ("nets", "cause"),
    [
        (
            [FLOOR, WALL, SLOPE],
            r"1, side 1 of patch 2 and side 1 of patch 3 .* \(0, 0.5, 0\).*edge",
        ),
        ([net[:, 0] for net in (FLOOR, WALL, SLOPE)], r"all meet at \(0, 0, 0\).* an end"),
        ([ARCH, ARCH[::-1]], "overlap"),
        ([ARCH, sheet((0, 0), (0.5, 0.5), (1, 0.5))], "overlap"),
        ([ARCH[:, 0], sheet((0, 0), (0.5, 0.5), (1, 0.5))[:, 0]], "overlap"),
        ([FLOOR, sheet((0, 0), (0, 1), high=0.5)], "only in part"),
        ([FLOOR, SLOPE, sheet((0, 0), (0, 1), high=0.5)], "only in part"),
    ],
)
def test_patches_that_meet_badly(nets, cause):
    with pytest.raises(thbcore.InputError, match=cause):
        checked(*(patch(net, 2) for net in nets))


def test_slits_and_near_misses():
    assert (
        "miss each other by a gap of only 0.001"
        in checked(patch(FLOOR), patch(WALL - [0, 0, -1e-3]))[1]
    )
    tube, loop = revolved([(1, 0), (1, 2)]), patch(turned(CIRCLE))
    for closed in (tube, loop):
        assert re.search(r"1 and 2 coincide and.*list \[\[1, 1\], \[1, 2\]\]", checked(closed)[1])
        assert not checked(closed, interfaces=ENDS)[1]
    assert not checked(revolved([(1, 0), (1, 2)], quarters=3))[1]


CLOSED_UP = {  # the patches, their interfaces, and how many sides are boundary
    "cube": (cube(), "find", 0),
    "torus": ([revolved(CIRCLE + np.array([3, 0]))], BOTH, 0),
    "globe": ([revolved(CIRCLE[[6, 7, 0, 1, 2]])], ENDS, 0),
    "cone": ([revolved([(0, 1), (1, 0)])], ENDS, 1),
    "moebius": ([patch(moebius())], ENDS, 2),
    "halves": ([patch(moebius()[:5]), patch(moebius()[4:])], "find", 4),
    "drop": ([patch([[0, 0], [2, 1], [2, -1], [0, 0]], 3)], ENDS, 0),
    "eight": ([patch([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1], [0, 0]], 2)], ENDS, 0),
    "lens": ([patch([[0, 0], [1, y], [2, 0]], 2) for y in (0.2, -0.1)], "find", 0),
}


@pytest.mark.parametrize("name", CLOSED_UP)
def test_domains_that_close_up(name):
    patches, interfaces, outer = CLOSED_UP[name]
    geometry, said = checked(*patches, interfaces=interfaces)
    assert (~geometry.mesh.gluing.inner).sum() == outer
    assert said.startswith("x = ") if name in ("globe", "cone") else not said


@pytest.mark.long
@pytest.mark.parametrize("name", CLOSED_UP)
def test_runs_on_domains_that_close_up(name, tmp_path):
    patches, interfaces, _ = CLOSED_UP[name]
    geometry = {"patches": patches, "interfaces": interfaces}
    problem = {"geometry": geometry, "source": "sin(x + 0.3) + y^2", "reaction": 1}
    stop, quadrature = {"max_iterations": 5}, 5 if name in ("globe", "cone") else "auto"
    run = checked_run(tmp_path, problem=problem, elements=1, stop=stop, quadrature=quadrature)
    estimates = list(run.history()["estimator"])
    assert estimates[-1] < 0.7 * estimates[0]


@pytest.mark.long
def test_known_eigenvalues_without_a_boundary():
    square = {"patches": [patch(turned(CIRCLE[[n, n + 2]])) for n in (0, 2, 4, 6)]}
    first = (2 * np.pi / 32**0.5) ** 2
    np.testing.assert_allclose(eigenvalues(square, 3, degree=5), [0, first, first], atol=1e-8)
    globe = {"patches": CLOSED_UP["globe"][0], "interfaces": ENDS}
    for sphere in (globe, {"shape": "sphere"}):
        found = eigenvalues(sphere, 4, degree=4, quadrature=7)
        np.testing.assert_allclose(found, [0, 2, 2, 2], atol=1e-5)


def test_a_source_on_a_closed_surface_must_balance():
    with pytest.raises(thbcore.InputError, match=r"problem.source: .*but ∫ f = 6\b"):
        thbcore.make_case(problem={"geometry": {"patches": cube()}, "source": 1})


@pytest.mark.parametrize("condition", [1, {"sides": "all"}, {"sides": [[1, 1]]}])
def test_a_closed_surface_takes_no_condition(condition):
    with pytest.raises(thbcore.InputError, match="problem.dirichlet: the domain is closed"):
        thbcore.make_case(problem={"geometry": "sphere", "source": "x", "dirichlet": condition})


def verdict(net, degree):
    try:
        return "degenerate" if find_degeneracy(checked(patch(net, degree))[0]) else "regular"
    except thbcore.InputError as error:
        return re.search("folds|no volume", str(error))[0]


@pytest.mark.parametrize(
    ("net", "degree", "expected"),
    [
        ([[[0, 0], [1, 1]], [[1, 0], [0, 1]]], 1, "folds"),
        ([[[0, 0], [0, 1]], [[1, 0], [0.45, 0.45]]], 1, "folds"),
        ([[[0, 0], [0, 1]], [[1, 0], [1, 0]]], 1, "degenerate"),
        ([[[0, 0], [1, 1]], [[2, 2], [3, 3]]], 1, "no volume"),
        ([[[x, 0], [x, 1]] for x in (0, 1, 0.5)], 1, "folds"),
        ([[[x, 0], [x, 1]] for x in (0, 1, 1, 0.5)], 2, "folds"),
        ([[0], [1], [0]], 2, "folds"),
        ([[0], [1], [0], [1]], 3, "degenerate"),
        ([[0], [1], [0.5]], 1, "folds"),
    ],
)
def test_a_turned_map_has_the_verdict_of_the_flat_one(net, degree, expected):
    assert verdict(net, degree) == verdict(turned(net), degree) == expected


@pytest.mark.long
def test_random_maps_have_the_verdict_of_their_flat_twins():
    random, seen = np.random.default_rng(0), set()
    for _ in range(60):
        shape, degree = random.integers(2, 6, random.integers(1, 3)), int(random.integers(1, 4))
        net = np.moveaxis(np.indices(shape), 0, -1) + random.normal(0, 0.4, (*shape, len(shape)))
        seen.add(expected := verdict(net, degree))
        assert verdict(turned(net).round(7), degree) == expected
    assert seen >= {"folds", "regular"}


def test_a_fold_has_its_place_and_a_bend_is_none():
    with pytest.raises(thbcore.InputError, match=r"folds.* x = \(0.5, .*, 0.25\), parameter \(0.5"):
        checked(patch(sheet((0, 0), (1, 0.5), (0, 0)), 2))
    assert verdict([[0, 0], [1, 1], [0, 1], [1, 0]], 3) == "folds"  # a cusp
    hairpin = [(0, 0), (1, 0), (1, 0.01), (0, 0.01)]
    for degree in (1, 2, 3):
        assert verdict(sheet(*hairpin), degree) == verdict(hairpin, degree) == "regular"


def positions(geometry, parameters, patch_index):
    return np.transpose(geometry.variables(parameters.T, patch_index)[:-1])


def assert_nearest(geometry, random, count):
    """No point of a fine grid is nearer than the one found, and points on the domain are found."""
    mesh, line = geometry.mesh, np.linspace(0, 1, 121 if geometry.dim == 2 else 6001)
    places = np.array(list(product(line, repeat=geometry.dim)))
    every = np.arange(mesh.patches)
    cloud = map_at(geometry, np.array([places] * len(every)), every[:, None])[0]
    owner = random.integers(mesh.patches, size=count)
    on = map_at(geometry, random.random((count, geometry.dim)) ** 3, owner)[0]
    np.testing.assert_allclose(positions(geometry, *preimages(geometry, on, None)), on, atol=1e-11)
    off = on + random.normal(size=on.shape) * 10 ** random.uniform(-3, 1.5, (count, 1))
    for wanted, grid in ((None, np.vstack(cloud)), (np.full(count, every[-1]), cloud[-1])):
        parameters, patch_index = preimages(geometry, off, wanted)
        distance = np.linalg.norm(positions(geometry, parameters, patch_index) - off, axis=1)
        assert (distance <= KDTree(grid).query(off)[0] + 1e-12).all()
        assert wanted is None or (patch_index == wanted).all()


@pytest.mark.long
def test_nearest_points_against_brute_force():
    random = np.random.default_rng(0)
    for patches, interfaces, _ in CLOSED_UP.values():
        assert_nearest(checked(*patches, interfaces=interfaces)[0], random, 200)
    for shape, degree in product([(7, 2), (9, 3), (4, 5, 3)], (1, 3)):
        net = random.normal(size=shape) * [30, 1, 1][: shape[-1]]
        assert_nearest(glued(read_domain(patch(net, degree), None, None, ()).domain), random, 200)


def test_a_spline_is_read_at_the_nearest_point():
    problem = {"geometry": {"shape": "sphere"}, "solution": "z", "reaction": 1}
    spline = first_iterate(problem=problem, elements=1).solution
    points = np.array([[0.1, 0.2, 9], [-0.02, 0.01, 0], [0.6, 0.8, 0]])
    on_sphere, patches = points / np.linalg.norm(points, axis=1)[:, None], spline.patch_of(points)
    assert patches.tolist() == [6, 1, 4]
    found = spline.position(spline.parameters(points), patch=patches)
    np.testing.assert_allclose(found, on_sphere, atol=1e-12)
    np.testing.assert_allclose(spline.value(points, physical=True), on_sphere[:, 2], atol=0.05)
