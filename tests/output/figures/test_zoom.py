"""Zooms, against the corners of the elements and the points at which a mesh was refined."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from support import solved_studies

import thbcore
from thbcore.output.figures.zoom_figure import zoom_figure
from thbcore.output.reports.study_folder import mesh_figures
from thbcore.studies.tables.results import results_of


def graded(points, times=32, geometry="box", **keys):
    """The keys of a case whose first mesh is refined at some points."""
    steps = [{"point": point, "times": times} for point in points]
    problem = {"geometry": geometry, "source": 1}
    return {"problem": problem, "dim": len(points[0]), "refine": steps} | keys


def inset_of(keys, **options):
    """A mesh, its axes, their inset, and the window's centre as the ring on the mesh marks it."""
    case, axes = thbcore.make_case(**keys), Figure().subplots()
    thbcore.draw_mesh(axes, case, mesh := thbcore.first_mesh(case), **options)
    return mesh, axes, axes.child_axes[-1], axes.lines[0].get_xydata()[0]


@pytest.mark.parametrize("m", [2, None])
def test_the_inset_shows_the_elements_around_one_of_two_finest_places(m):
    points = [[0.25 + 1e-11, 0.3], [0.9, 0.8]]
    mesh, _, inset, centre = inset_of(graded(points, m=m), zoom=True)
    half = inset.get_xlim()[1]
    assert half < 2e-9 and abs(points - centre).max(axis=1).min() < half / 2
    low, high = (np.clip((corner - centre) / half, -1, 1) for corner in mesh.bounds())
    inside = (high - low > 0.002).all(axis=1)
    assert mesh.level[inside].max() == 32 and len(set(mesh.level[inside])) >= 3
    drawn = inset.collections[-1]
    outlines = [path.vertices / half for path in drawn.get_paths()]
    boxes = [np.clip([*line.min(axis=0), *line.max(axis=0)], -1, 1) for line in outlines]
    np.testing.assert_allclose(boxes, np.hstack([low, high])[inside], atol=1e-5)
    np.testing.assert_array_equal(drawn.get_array(), mesh.level[inside])
    assert abs(np.vstack(outlines)).max() < 3  # also of a neighbour that is 10⁸ times as wide


@pytest.mark.parametrize("cut", [None, "z=0.7"])
def test_slanted_elements_fill_the_window_without_gaps_or_overlaps(cut):
    point = [0.3, 0.4, 0.7] if cut else [0.3, 0.4]
    _, _, inset, _ = inset_of(graded([point], 20, "ring", degree=1), zoom=True, cut=cut)
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, 2)) * inset.get_xlim()[1]
    covers = sum(path.contains_points(points) for path in inset.collections[-1].get_paths())
    assert set(covers) == {1}


def test_a_factor_and_a_centre_set_the_window_and_the_colours_are_shared():
    keys = graded([[0, 0]], 12, {"shape": "box", "from": [1, 1], "to": [5, 3]})
    _, axes, inset, centre = inset_of(keys, zoom=1000, centre=(1, 1))
    assert list(centre) == [1, 1] and inset.get_xlim() == pytest.approx((-0.002, 0.002))
    assert inset.texts[0].get_text() == "width 0.004"
    assert inset.collections[-1].get_clim() == axes.collections[-1].get_clim() == (0, 12)


def test_a_solid_needs_a_plane_for_an_inset():
    keys = graded([[0.3, 0.6, 0.4]], 10, m=None)
    with pytest.raises(thbcore.InputError, match="needs a plane"):
        inset_of(keys, zoom=True)
    assert inset_of(keys, zoom=True, cut="y=0.6")[3] == pytest.approx([0.3, 0.4], abs=1e-3)


@pytest.mark.parametrize("point", [[0.3], [0.3, 0.6], [0.3, 0.6, 0.4]])
def test_the_figure_finds_the_finest_elements_in_any_dimension(stored, point):
    run = stored(**graded([point], 30, m=None, reference=False, stop={"max_iterations": 1}))
    _, panel = zoom_figure(run, 0).axes
    levels = panel.get_ylim() if len(point) == 1 else panel.child_axes[0].get_ylim()
    assert 30 < levels[1] < 31 and 10 < np.ptp(panel.get_xlim()) * 2**32 < 60
    assert ", ".join(map(str, point[:2])) in panel.get_xlabel()


def test_the_command_draws_a_zoom_and_refuses_bad_ones(cli, stored):
    run = stored(problem="lshape", stop={"max_levels": 8})
    assert cli("plot", run.path, "-o", "zoom.png", "--zoom").status == 0
    assert imread("zoom.png").shape[0] < 600
    for flags, words in {
        "--zoom 0": "above 1",
        "--zoom nan": "above 1",
        "--zoom 1e9": "within one element",
        "--centre 0": "two numbers",
        "--centre 3 0": "outside the picture",
        "--zoom 10 --centre 0.5 -0.5": "misses the domain",
        "--zoom --slices 2": "one plane",
        "--zoom --cut z=0": "cuts a solid",
    }.items():
        outcome = cli("plot", run.path, "-o", "zoom.png", *flags.split())
        assert outcome.status == 2 and words in outcome.err, flags


def test_a_study_zooms_only_at_strongly_graded_meshes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = {"grid": {"problem": ["sine", "lshape"]}, "stop": {"max_dofs": 300, "max_levels": 9}}
    results = results_of(solved_studies(tmp_path, {"s": study}).study("s"))
    (figure,) = next(figures for name, _, figures in mesh_figures(results) if name == "mesh_zoom")
    assert "lshape" in figure.get_suptitle()
