"""The meshes of the page, in headless Chromium."""

import base64
import io

import numpy as np
import pytest
from matplotlib.image import imread
from page_checks import stored, study
from playwright.sync_api import expect
from scipy.spatial import KDTree

import thbcore
from thbcore.output.figures.scene import projected
from thbcore.output.figures.surface import surface_of, view_of
from thbcore.studies import paths

pytestmark = pytest.mark.browser


def test_the_slider_steps_through_the_meshes(page, reported):
    viewer, history = study(page, 0).locator(".viewer"), stored(reported, "degrees").history()
    viewer.locator("summary").first.click()
    expect(viewer.locator(".state")).to_contain_text("Iteration")
    pictures = []

    def look():
        pictures.append(viewer.locator("canvas").evaluate("canvas => canvas.toDataURL()"))

    for k in (0, 3):
        viewer.locator(".iteration").fill(str(k))
        expect(viewer.locator(".state")).to_contain_text(f"Iteration {k}: {history.elements[k]} ")
        assert viewer.locator(".curve").evaluate("c => c.data.at(-1).x[0]") == history.dofs[k]
        look()
    viewer.locator(".colour").select_option("indicator")
    look()
    viewer.locator(".marked").check()
    look()
    viewer.locator(".zoom").fill("2")
    look()
    viewer.locator(".reset").click()
    look()
    assert len(set(pictures)) == 5 and pictures[-1] == pictures[-3]


@pytest.mark.parametrize("slug", ["degrees", "ring", "solid"])
def test_the_page_unpacks_the_stored_mesh(page, reported, slug):
    run = stored(reported, slug)
    found = page.evaluate(
        "async run => (await Film.open(DATA.runs[run].film)).finest", run.path.stem
    )
    surface = surface_of(run.solution(), view_of(run.solution()))

    def middles(outlines):
        boxes = np.array([[o.min(axis=0), o.max(axis=0)] for o in outlines])
        boxes -= boxes.min(axis=(0, 1))
        return boxes.mean(axis=1) / boxes.max()

    theirs = middles([np.reshape(one["points"], (-1, 2)) for one in found])
    distances, nearest = KDTree(middles(surface.outlines())).query(theirs)
    assert sorted(nearest) == list(range(len(surface.elements))) and distances.max() < 2e-3
    elements, indicators = surface.elements[nearest], run.indicators()
    assert [one["level"] for one in found] == run.solution().mesh.level[elements].tolist()
    assert [one["marked"] for one in found] == np.isin(elements, run.marked()).tolist()
    shown = 10 ** ((np.array([one["shade"] for one in found]) + 0.5) / 8 - 4)
    np.testing.assert_allclose(shown, (indicators[elements] / indicators.max()).clip(1e-4), 0.16)


def canvas_of(page, number, run):
    viewer = study(page, number).locator(".viewer")
    viewer.locator("summary").first.click()
    viewer.locator(".run").select_option(index=run)
    expect(viewer.locator(".state")).to_contain_text("Iteration")
    return viewer


def pixels(viewer):
    """The canvas as an array [rows, columns, 3], on white."""
    address = viewer.locator("canvas").evaluate("canvas => canvas.toDataURL()")
    image = imread(io.BytesIO(base64.b64decode(address.partition(",")[2])))
    return 1 - image[..., 3:] * (1 - image[..., :3])


def brightness(viewer):
    return pixels(viewer).mean(axis=2)


def test_the_caption_waits_for_the_mesh_of_the_chosen_run(page):
    viewer = canvas_of(page, 0, 0)
    square = pixels(viewer)
    page.evaluate(
        """() => {
        const [open, held] = [Film.open, new Promise((resolve) => (window.release = resolve))];
        Film.open = (packed) => held.then(() => open(packed));
    }"""
    )
    viewer.locator(".run").select_option(index=2)
    expect(viewer.locator(".state")).to_be_empty()
    page.evaluate("release()")
    expect(viewer.locator(".state")).to_contain_text("Iteration")
    assert (pixels(viewer) != square).any()


def test_the_indicators_of_the_l_are_symmetric_and_darkest_at_the_largest(page, reported):
    viewer = canvas_of(page, 0, 2)
    viewer.locator(".colour").select_option("indicator")
    run = thbcore.load_run(reported[0] / paths.RUN.format(run=viewer.locator(".run").input_value()))
    expect(viewer.locator(".state")).to_contain_text(f"{run.history().dofs.iloc[-1]} unknowns")
    picture, solution = brightness(viewer), run.solution()
    assert np.quantile(abs(picture - picture.T), 0.99) < 0.1  # the mirror line is y = -x
    x, y = solution.position(np.mean(solution.mesh.bounds(), axis=0)).T
    shades = picture[(500 - 480 * y).astype(int), (500 + 480 * x).astype(int)]
    assert shades[run.indicators().argmax()] < shades.min() + 0.03
    assert shades[np.argmin(x**2 + y**2)] < np.median(shades)


def test_the_edges_of_slanted_elements_are_drawn_alike_in_both_arms(further):
    viewer = canvas_of(further, 0, 0)
    expect(viewer.locator(".state")).to_contain_text("Iteration 0")
    picture = brightness(viewer)
    assert abs(picture[100:400, 600:900].mean() - picture[600:900, 100:400].mean()) < 0.003
    assert picture[100:400, 600:900].std() > 0.003  # there are edges to be seen


def test_a_solid_has_the_colours_of_the_bar_and_black_edges(page):
    viewer = canvas_of(page, 2, 0)
    viewer.locator(".colour").select_option("indicator")
    picture = pixels(viewer)
    is_flat = (picture == np.roll(picture, (2, 2), axis=(0, 1))).all(axis=2)
    faces = np.unique(
        picture[is_flat & (np.ptp(picture, axis=2) > 0)] * 255, axis=0, return_counts=True
    )
    bar = page.evaluate("Array.from({length: 32}, (_, n) => shadeOf(RAMPS.indicator, n / 31))")
    distances, _ = KDTree(bar).query(faces[0][faces[1] > 500])
    assert len(distances) > 2 and distances.max() < 1.5
    inside = picture[300:700, 300:700]
    assert 0.002 < (inside.max(axis=2) < 0.05).mean() < 0.05


def test_the_mesh_view_draws_a_slit(page):
    picture = brightness(canvas_of(page, 4, 1))
    assert picture[501, 520:960].max() < 0.1 and picture[501, 40:480].mean() > 0.4


@pytest.mark.parametrize("dim", [2, 1])
def test_a_sphere_and_a_circle_show_their_marked_elements_in_front(further, further_folder, dim):
    viewer = canvas_of(further, len(further.locator(".study").all()) - 1, 2 - dim)
    name = viewer.locator(".run").input_value()
    run = thbcore.load_run(further_folder / paths.RUN.format(run=name))
    expect(viewer.locator(".state")).to_contain_text(f"{run.history().dofs.iloc[-1]} unknowns")
    solution, picture = run.solution(), pixels(viewer)
    x = solution.position(np.mean(solution.mesh.bounds(), axis=0), patch=solution.mesh.patch)
    right, up, depth = projected(x, view_of(solution).direction).T
    colours = picture[(500 - 440 * up).astype(int), (500 + 440 * right).astype(int)]
    in_front = (depth > 0.3) | (dim == 1)
    is_orange = (colours[:, 0] > 0.7) & (colours[:, 2] < 0.3)
    is_marked = np.isin(np.arange(len(x)), run.marked())
    assert solution.mesh.dim == dim and 0 < is_marked[in_front].mean() < 1
    np.testing.assert_array_equal(is_orange[in_front], is_marked[in_front])
