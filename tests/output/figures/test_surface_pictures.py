"""Pictures and VTK files of surfaces and curves, against dense clouds of their points."""

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from shapes_in_space import SHAPES, flat

import thbcore
from thbcore.cli.commands import main
from thbcore.output.figures.domain import domain_figure
from thbcore.output.figures.fields import Painter
from thbcore.output.figures.quantities import OWN
from thbcore.output.figures.scene import projected
from thbcore.output.figures.surface import view_of
from thbcore.output.reports.problems import written_out

long = pytest.mark.long


def problem(name, **keys):
    return {"geometry": SHAPES[name], "reaction": 1} | (keys or {"source": 1})


def graded(name, seed, times=4):
    """A zero spline on a mesh that is refined at a random point, and that point in space."""
    random = np.random.default_rng(seed)
    domain = thbcore.make_case(problem=problem(name)).problem.domain
    point, patch = random.uniform(0.1, 0.9, domain.dim), random.integers(len(domain.patches)) + 1
    step = {"point": point.tolist(), "patch": int(patch), "times": times}
    case = thbcore.make_case(problem=problem(name), elements=2, refine=[step])
    space = thbcore.Space(thbcore.first_mesh(case))
    spline = thbcore.Spline(case, space, np.zeros(len(space)))
    return spline, spline.position([point], patch=patch)[0]


def on_page(spline, shares):
    """[elements, n, 3] the page coordinates of the points `shares` [n, d] of each element."""
    low, high = (corner[:, None] for corner in spline.mesh.bounds())
    points = (low + (high - low) * shares).reshape(-1, spline.mesh.dim)
    x = spline.position(points, patch=spline.mesh.patch.repeat(len(shares)))
    return projected(x, view_of(spline).direction).reshape(len(low), len(shares), 3)


@pytest.mark.parametrize(
    "name",
    ["cylinder", *(pytest.param(n, marks=long) for n in ("sphere", "torus", "cube", "angle"))],
)
def test_the_nearest_element_shows_and_so_do_its_edges_alone(name):
    spline, _ = graded(name, 1, 2)
    mesh, axes, random = spline.mesh, Figure().subplots(), np.random.default_rng(0)
    artist = thbcore.draw_mesh(axes, spline.case, mesh, np.arange(len(mesh)))
    cloud = on_page(spline, random.random((1500, 2)))
    points, size = cloud.reshape(-1, 3), np.ptp(cloud, axis=(0, 1)).max()
    tree = KDTree(points[:, :2])

    def in_and_out_of_sight(places, owners):
        """Whether nothing of the cloud is in front, and whether other elements are all round."""
        near = tree.query(places[:, :2], 60)[1]
        offsets = (points[near] - places[:, None]) / size
        in_front = (offsets[..., 2] > 0.1) & (near // cloud.shape[1] != owners[:, None])
        quadrants = (offsets[..., :2] > 0) @ [1, 2]
        covered = [(in_front & (quadrants == n)).any(axis=1) for n in range(4)]
        is_beside = offsets[..., 2] <= 4 * np.linalg.norm(offsets[..., :2], axis=2)
        return is_beside.all(axis=1), np.all(covered, axis=0)

    # The cloud is too coarse to judge points that are very near a crease.
    places = on_page(spline, random.uniform(0.15, 0.85, (5, 2))).reshape(-1, 3)
    top = np.full(5 * len(mesh), -1)
    for path, element in zip(artist.get_paths(), artist.get_array(), strict=True):
        top[path.contains_points(places[:, :2])] = element
    owners = np.arange(len(mesh)).repeat(5)
    seen, hidden = in_and_out_of_sight(places, owners)
    assert seen.mean() > 0.3 and hidden.any() == (name != "angle")
    assert (top == owners)[seen].all() and not (top == owners)[hidden].any()

    edges = on_page(spline, np.array([[0, 0.3], [1, 0.4], [0.3, 0], [0.6, 1]])).reshape(-1, 3)
    lines = np.array(axes.collections[0].get_segments())
    drawn = KDTree(np.linspace(lines[:, 0], lines[:, 1], 30).reshape(-1, 2))
    is_drawn = drawn.query(edges[:, :2])[0] < 5e-4 * size
    seen, hidden = in_and_out_of_sight(edges, np.arange(len(mesh)).repeat(4))
    assert is_drawn[seen].all()
    assert is_drawn[hidden].sum() <= 0.1 * hidden.sum()  # some cross a line in front


@long
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("seed", [2, 3])
def test_a_deep_zoom_finds_the_finest_elements_facing_the_viewer(name, seed):
    spline, point = graded(name, seed, 16)
    axes, mesh = Figure().subplots(), spline.mesh
    thbcore.draw_mesh(axes, spline.case, mesh, zoom=True)
    inset, centre = axes.child_axes[-1], axes.lines[0].get_xydata()[0]
    assert inset.collections[-1].get_array().max() == 16
    assert abs(projected(point, view_of(spline).direction)[:2] - centre).max() < inset.get_xlim()[1]
    shares = np.vstack([np.full(mesh.dim, 0.1), 0.1 + 0.8 * np.eye(mesh.dim)])
    origin, *others = on_page(spline, shares)[mesh.level.argmax()]
    sides = np.array(others) - origin
    seen, true = (np.linalg.det(s @ s.T) ** 0.5 for s in (sides[:, :2], sides))
    assert seen > 0.5 * true


def test_a_plane_is_never_seen_edge_on():
    for u, v in np.random.default_rng(0).normal(size=(5, 2, 3)):
        case = thbcore.make_case(problem={"geometry": flat(0, u, v), "source": 1})
        space = thbcore.Space(thbcore.first_mesh(case))
        direction = view_of(thbcore.Spline(case, space, np.zeros(len(space)))).direction
        normal = np.cross(u, v)
        assert abs(direction @ normal) > 0.7 * np.linalg.norm(direction) * np.linalg.norm(normal)


def test_the_colours_on_a_sphere_are_those_of_the_bar_which_spans_the_hidden_side_too():
    case = thbcore.make_case(problem=problem("sphere", solution="z"), degree=3, elements=2)
    spline, axes = thbcore.solve(case, thbcore.first_mesh(case)), Figure().subplots()
    Painter(spline).function(spline, OWN, "U", axes)
    np.testing.assert_allclose(axes.child_axes[0].get_ylim(), [-1, 1], atol=0.01)
    drawn = axes.collections[0]
    page = np.array([path.vertices[:4].mean(axis=0) for path in drawn.get_paths()])
    towards = np.sqrt(np.clip(1 - (page**2).sum(axis=1), 0, 1))
    z = np.column_stack([page, towards]) @ projected(np.eye(3)[2], view_of(spline).direction)
    wrong = abs(drawn.get_facecolor() - drawn.get_cmap()((z + 1) / 2)).max(axis=1)
    assert wrong[towards > 0.2].max() < 0.03


def test_the_picture_of_a_case_tells_which_patches_are_hidden():
    axes = domain_figure(thbcore.make_case(problem=problem("cube"))).axes[0]
    bold = [text.get_text() for text in axes.texts if text.get_weight() == "bold"]
    assert [text.strip("()") for text in bold] == list("123456")
    assert all(("(" in a) != ("(" in b) for a, b in zip(bold[::2], bold[1::2], strict=True))


@long
@pytest.mark.parametrize(
    ("name", "cells", "size"), [("sphere", "QUADRILATERAL", 3), ("circle", "CURVE", 2)]
)
def test_vtk_has_the_points_in_space_and_the_tangential_gradient(name, cells, size, stored):
    keys = {"degree": 4, "elements": 4, "stop": {"max_iterations": 1}}
    run = stored(problem=problem(name, solution="x y + y"), **keys)
    assert main(["export", str(run.path), "-o", str(file := run.path.with_suffix(".vtu"))]) == 0
    grid = meshio.read(file)
    (x, y, z), data = grid.points.T, grid.point_data
    assert [(c.type, len(c)) for c in grid.cells] == [
        (f"VTK_LAGRANGE_{cells}", len(run.solution().mesh))
    ]
    np.testing.assert_allclose(x * x + y * y + z * z, 1)
    assert np.linalg.matrix_rank(grid.points) == size
    np.testing.assert_allclose(data["solution"] + data["error"], x * y + y, atol=1e-12)
    full = np.column_stack([y, x + 1, 0 * z])
    along = full - grid.points * (full * grid.points).sum(axis=1)[:, None]
    np.testing.assert_allclose(data["gradient"], along, atol=0.02)


@long
def test_the_options_of_plot_on_a_surface(stored, capsys):
    run = stored(problem=problem("sphere", solution="x"), stop={"max_iterations": 1})
    plot = ["plot", str(run.path), "-o", str(run.path.with_suffix(".png"))]
    assert main(plot) == main([*plot, "--zoom", "3", "--centre", "0", "0", "-1"]) == 0
    for options, words in [
        (["--centre", "0", "0"], "centre: expected three numbers"),
        (["--cut", "z=0"], "only a solid"),
        (["--zoom", "--cut", "z=0"], "a plane cuts a solid"),
    ]:
        assert main(plot + options) == 2 and words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "domain", "is_closed"),
    [
        ("sphere", "the sphere of radius 1", True),
        ("angle", "a surface in space, made of 2 B-spline patches", False),
        ("circle", "a closed curve in the plane, made of 4 NURBS patches", True),
        ("helix", "a curve in space, made of 8 NURBS patches", False),
    ],
)
def test_the_report_says_what_the_domain_is(name, domain, is_closed):
    text = written_out(thbcore.make_case(problem=problem(name)).problem)
    assert text.domain.startswith(domain) and "Laplace–Beltrami" in text.operators
    assert ("no boundary" in text.operators) == is_closed
    assert any("boundary" in symbol for symbol, _ in text.data) != is_closed


def test_indicators_that_are_left_empty_are_called_so():
    spline, axes = graded("sphere", 0, times=1)[0], Figure().subplots()
    Painter(spline).indicators(np.full(len(spline.mesh), np.nan), "indicators", axes)
    assert "left empty" in axes.texts[0].get_text()
    assert not axes.collections
