"""The page in headless Chromium, away from its folder."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from scipy.spatial import KDTree
from support import AWKWARD

import thbcore
from thbcore.figures.surface import surface_of, view_of
from thbcore.study import paths

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
pytestmark = pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")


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
    page.on("request", lambda request: request.url == address or faults.append(request.url))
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
        "9 held, 0 failed, 0 not covered, 1 unfinished"
    )
    for part in ("#unfinished", "#rates"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    assert page.locator("#statements math").count() == 18
    page.set_viewport_size({"width": 390, "height": 844})
    for summary in page.locator("summary").all():
        summary.click()
    page.wait_for_timeout(500)
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_hovering_hiding_and_other_axes(page, reported):
    section, history = study(page, 0), stored(reported, "degrees").history()
    chart = section.locator(".chart").first
    chart.locator(".trace").first.locator(".point").nth(2).hover(force=True)
    expect(chart.locator(".hovertext")).to_contain_text(f"iteration 2{history.dofs[2]}")
    assert f"{history.error[2]:.6g}" in chart.locator(".hovertext").text_content()

    chart.locator(".legendtoggle").first.click()
    expect(chart.locator(".scatterlayer .trace")).to_have_count(2)  # a curve and its slope

    section.locator("select.y").select_option(label="efficiency index")
    section.locator("select.x").select_option("time")
    x, y = chart.evaluate("chart => [chart.data[0].x, chart.data[0].y]")
    np.testing.assert_allclose([x, y], [history.seconds.cumsum(), history.efficiency], rtol=1e-7)

    choices = section.locator("select.y option").evaluate_all("all => all.map(o => o.value)")
    for value in choices[::5]:
        section.locator("select.y").select_option(value)
        expect(chart.locator(".ytitle")).to_be_attached()


def test_tables_sort_and_filter(page):
    section = study(page, 0)
    table = section.locator("table").first

    def errors():
        return list(map(float, table.locator("tr:visible td:nth-child(5)").all_inner_texts()))

    given = errors()
    table.get_by_text("error", exact=True).click()
    assert errors() == sorted(given) != given
    table.get_by_text("error", exact=True).click()
    assert errors() == sorted(given, reverse=True)
    section.get_by_placeholder("Filter rows").first.fill("LSHAPE")
    assert sorted(errors()) == sorted(given[2:])


def test_the_slider_steps_through_the_meshes(page, reported):
    viewer, history = study(page, 0).locator(".viewer"), stored(reported, "degrees").history()
    viewer.locator("summary").click()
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
    viewer.locator(".marked").uncheck()
    look()
    viewer.locator(".zoom").fill("2")
    look()
    assert len(set(pictures)) == 5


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
    section.locator(".viewer summary").click()
    expect(section.locator("select.run option").first).to_contain_text(AWKWARD)
    chart = section.locator(".chart").first
    chart.evaluate("(c, name) => plot(c, [curve(name, 0, [1], [1])], ['x'], [name])", AWKWARD)
    expect(chart.locator(".legendtext")).to_have_text(AWKWARD)
    assert page.locator("img[src=x], i").count() == 0 and page.locator("script").count() == 3
