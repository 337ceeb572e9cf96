"""The page in headless Chromium, away from its folder."""

import base64
import io
import re
import shutil

import numpy as np
import pytest
from matplotlib.image import imread
from page_checks import OPEN_ALL, OUT_OF_REACH, TAB_STOPS
from playwright.sync_api import expect, sync_playwright
from scipy.spatial import KDTree
from support import AWKWARD

import thbcore
from thbcore.output.figures.surface import surface_of, view_of
from thbcore.studies import paths

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def page(browser, reported, tmp_path):
    address = shutil.copy(reported[0] / paths.REPORT, tmp_path / "mailed.html").as_uri()
    page, faults = browser.new_page(viewport={"width": 1366, "height": 768}, offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
    page.on_request = lambda request: request.url == address or faults.append(request.url)
    page.on("request", page.on_request)
    page.goto(address)
    yield page
    page.close()
    assert not faults


def study(page, number):
    section = page.locator(".study").nth(number)
    section.locator(".explorer").scroll_into_view_if_needed()
    expect(section.locator(".chart .trace").first).to_be_attached(timeout=30_000)
    return section


def stored(reported, slug):
    folder, plan = reported
    return thbcore.load_run(folder / paths.RUN.format(run=plan.runs(slug)[0]))


def test_the_first_screen_has_the_verdict_and_fits_a_phone(page):
    expect(page.locator("#verdict")).to_contain_text(
        "10 held, 1 failed, 2 not covered, 1 unfinished"
    )
    for part in ("#unfinished", "#failures", "#rates th >> nth=0"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    assert page.locator("#statements math").count() == 18
    page.set_viewport_size({"width": 390, "height": 844})
    page.evaluate(OPEN_ALL)
    page.wait_for_timeout(500)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    study(page, 0)
    assert page.evaluate(OUT_OF_REACH) == []


def test_hovering_hiding_and_other_axes(page, reported):
    section, history = study(page, 0), stored(reported, "degrees").history()
    chart = section.locator(".chart").first
    chart.locator(".trace").first.locator(".point").nth(2).hover(force=True)
    expect(chart.locator(".hovertext")).to_contain_text(f"iteration 2{history.dofs[2]}")
    assert f"{history.error[2]:.6g}" in chart.locator(".hovertext").text_content()

    section.locator(".legend button").first.click()
    expect(chart.locator(".scatterlayer .trace")).to_have_count(2)  # a curve and its slope

    section.locator("select.y").select_option(label="efficiency index")
    section.locator("select.x").select_option("time")
    expect(chart.locator(".scatterlayer .trace")).to_have_count(1)  # the hidden curve stays hidden
    x, y = chart.evaluate("chart => [chart.data[0].x, chart.data[0].y]")
    np.testing.assert_allclose([x, y], [history.seconds.cumsum(), history.efficiency], rtol=1e-7)

    choices = section.locator("select.y option").evaluate_all("all => all.map(o => o.value)")
    for value in choices[::5]:
        section.locator("select.y").select_option(value)
        expect(chart.locator(".ytitle")).to_be_attached()


def test_tables_sort_and_filter(page):
    section = study(page, 0)
    table = section.locator("> .scroll table").first

    def errors():
        return list(map(float, table.locator("tr:visible td:nth-child(5)").all_inner_texts()))

    given = errors()
    table.get_by_text("error", exact=True).click()
    assert errors() == sorted(given) != given
    table.get_by_text("error", exact=True).click()
    assert errors() == sorted(given, reverse=True)
    section.locator("> input").first.fill("LSHAPE")
    assert sorted(errors()) == sorted(given[2:])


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


def test_the_text_of_users_stays_text(page):
    section = study(page, 1)
    expect(section.locator("h2")).to_have_text(AWKWARD)
    section.locator("select.y").select_option("k:error")
    expect(section.locator("figcaption").first).to_contain_text(AWKWARD)
    section.locator(".viewer summary").first.click()
    expect(section.locator("select.run option").first).to_contain_text(AWKWARD)
    chart = section.locator(".chart").first
    draw = """async (c, name) => {
        await new Chart(c).plot([curve(name, 0, [1], [1])], axis("x", "", []), axis(name, "", []));
    }"""
    chart.evaluate(draw, AWKWARD)
    expect(chart.locator(".ytitle")).to_have_text(AWKWARD)
    expect(section.locator(".explorer .legend button").last).to_contain_text(AWKWARD)
    expect(section.locator(".own th").last).to_have_text(AWKWARD)
    assert page.locator("img[src=x], i").count() == 0 and page.locator("script").count() == 3


def test_the_keyboard_reaches_every_control_and_goes_on_scrolling(page):
    page.evaluate(TAB_STOPS["start"])
    for _ in range(3000):
        page.keyboard.press("Tab")
        if page.evaluate(TAB_STOPS["ended"]):
            break
    assert page.evaluate(TAB_STOPS["missed"]) == []

    page.locator("#rates th").first.click()
    top = page.evaluate("scrollY")
    page.keyboard.press("PageDown")
    page.wait_for_function("top => scrollY > top + 100", arg=top)


def test_legends_and_values_by_keyboard(page, reported):
    section = study(page, 0)
    section.locator(".legend button").first.press("Space")
    expect(section.locator(".chart").first.locator(".scatterlayer .trace")).to_have_count(2)
    section.locator(".values summary").first.press("Enter")
    error = stored(reported, "degrees").history().error[2]
    expect(section.locator(".values table").first).to_contain_text(f"{error:.6g}")


def test_back_finds_the_chart_as_it_was(page, tmp_path):
    section = study(page, 1)
    section.locator("select.y").select_option("k:estimator")
    section.locator("select.x").select_option("time")
    section.locator(".legend button").first.click()
    state = "c => [c.data.map(t => [t.x, t.y, t.visible]), c.layout.xaxis.title.text]"
    before = section.locator(".chart").first.evaluate(state)
    page.remove_listener("request", page.on_request)
    (tmp_path / "other.html").write_text("<p>elsewhere")
    page.goto((tmp_path / "other.html").as_uri())
    page.go_back()
    assert study(page, 1).locator(".chart").first.evaluate(state) == before
    expect(section.locator("select.x")).to_have_value("time")


def test_a_failed_run_is_named_and_marked(page):
    expect(page.locator("#failures")).to_contain_text("slit, quadrature = 2 in study rules")
    section = study(page, 4)
    expect(section.locator(".legend button").first).to_contain_text(
        "quadrature = 2 (fails a check)"
    )
    expect(section.locator("> .scroll tr.failed")).to_have_count(1)


def test_a_zoom_into_a_few_points_keeps_numbers_on_the_axes(page):
    chart = study(page, 0).locator(".chart").first
    ranges = {"xaxis.range": [2.03, 2.09], "yaxis.range": [-3.3, -3.25]}
    chart.evaluate("async (c, ranges) => { await Plotly.relayout(c, ranges); }", ranges)
    for ticks in (".xtick", ".ytick"):
        expect(chart.locator(ticks).nth(1)).to_be_visible()
        assert len(set(chart.locator(ticks).all_text_contents())) >= 2


def canvas_of(page, number, run):
    viewer = study(page, number).locator(".viewer")
    viewer.locator("summary").first.click()
    viewer.locator(".run").select_option(index=run)
    expect(viewer.locator(".state")).to_contain_text("Iteration")
    return viewer


def brightness(viewer):
    """The canvas as an array [rows, columns], on white."""
    address = viewer.locator("canvas").evaluate("canvas => canvas.toDataURL()")
    image = imread(io.BytesIO(base64.b64decode(address.partition(",")[2])))
    return 1 - image[..., 3] * (1 - image[..., :3].mean(axis=2))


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


def test_the_mesh_view_draws_a_slit(page):
    picture = brightness(canvas_of(page, 4, 1))
    assert picture[501, 520:960].max() < 0.1 and picture[501, 40:480].mean() > 0.4


def test_the_page_explains_itself(page):
    page.evaluate(OPEN_ALL)
    text = page.locator("body").inner_text()
    assert "`" not in text and not re.search(r"\b1 (levels|runs|elements|unknowns)", text)
    assert text.index("quasi-error is") < text.index("1 − α, theorem")
    expect(page.locator("#rates tr", has_text="in study nameless")).to_have_count(2)
    section = study(page, 0)
    expect(section.locator(".problems img")).to_have_count(2)
    expect(section.locator(".problems")).to_contain_text("the L-shaped domain")
    assert section.locator(".problems math msup").count() and section.locator(".own").count() == 2
    assert page.locator("td:empty").count() == page.locator(".own td:empty").count() == 1  # an eoc


def test_the_statements_sort_by_what_was_measured(page):
    page.locator("#statements th", has_text="measured").click()
    cells = page.locator("#statements td[data-label=measured]")
    values = [float(value) for value in cells.evaluate_all("all => all.map(c => c.dataset.value)")]
    assert values == sorted(values) and 0 < min(v for v in values if v) < 1e-9
