"""The page in headless Chromium, away from its folder."""

import re

import numpy as np
import pytest
from page_checks import MESHES_DRAWN, OPEN_ALL, OUT_OF_REACH, TAB_STOPS, stored, study
from playwright.sync_api import expect
from support import AWKWARD

pytestmark = pytest.mark.browser


def test_the_first_screen_has_the_verdict_and_fits_a_phone(page):
    expect(page.locator("#verdict")).to_contain_text(
        "10 held, 1 failed, 2 not covered, 1 unfinished"
    )
    for part in ("#unfinished", "#failures", "#rates th >> nth=0"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    assert page.locator("#statements math").count() == 18
    page.set_viewport_size({"width": 390, "height": 844})
    page.evaluate(OPEN_ALL)
    page.wait_for_function(MESHES_DRAWN)
    study(page, 0)
    page.wait_for_function(
        "() => document.documentElement.scrollWidth === 390"
    )  # charts shrink late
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
    table = section.locator(".finding:has(> input) > .scroll table").first

    def errors():
        return list(map(float, table.locator("tr:visible td:nth-child(4)").all_inner_texts()))

    given = errors()
    table.get_by_text("error", exact=True).click()
    assert errors() == sorted(given) != given
    table.get_by_text("error", exact=True).click()
    assert errors() == sorted(given, reverse=True)
    section.locator(".finding > input").first.fill("LSHAPE")
    assert sorted(errors()) == sorted(given[2:])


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
    expect(section.locator(".finding > .scroll tr.failed")).to_have_count(1)


def test_a_zoom_into_a_few_points_keeps_numbers_on_the_axes(page):
    chart = study(page, 0).locator(".chart").first
    ranges = {"xaxis.range": [2.03, 2.09], "yaxis.range": [-3.3, -3.25]}
    chart.evaluate("async (c, ranges) => { await Plotly.relayout(c, ranges); }", ranges)
    for ticks in (".xtick", ".ytick"):
        expect(chart.locator(ticks).nth(1)).to_be_visible()
        assert len(set(chart.locator(ticks).all_text_contents())) >= 2


def test_a_shared_slope_stays_until_all_its_curves_are_hidden(further):
    section = study(further, 3)
    section.locator("select.x").select_option("dofs")
    lines = section.locator(".chart .scatterlayer .trace")
    expect(lines).to_have_count(5)  # three curves, and the slopes for θ < 1 and for θ = 1
    for n, left in enumerate((4, 2, 0)):
        section.locator(".legend button").nth(n).click()
        expect(lines).to_have_count(left)


def test_many_lines_of_whole_runs_are_spread_over_pages(page):
    section = study(page, 0)
    section.locator(".explorer").evaluate(
        """root => {
        const copy = ([run, one], n) => [run, { ...one, words: { ...one.words, n: `n = ${n}` } }];
        const explorer = new Explorer(root, DATA.studies[0]);
        const copies = Array.from({ length: 27 }, (_, n) => copy(DATA.studies[0].members[0], n));
        copies.forEach(([, one], n) => explorer.members.set(n, one));
    }"""
    )
    section.locator("select.y").select_option("r:C_up")
    names = []
    for number, count in enumerate((10, 10, 9)):
        section.locator("select.page").select_option(label=f"{number + 1} of 3")
        expect(section.locator(".legend button")).to_have_count(count)
        names += section.locator(".legend button").all_inner_texts()
    assert len(set(names)) == 29  # with the two problems
    section.locator("select.y").select_option("k:error")
    expect(section.locator("select.page")).to_be_hidden()
    expect(section.locator(".chart")).to_have_count(2)


def test_a_link_opens_the_section_that_it_points_into(page):
    page.get_by_text("those above").click()
    for term in ("γ, δ", "α"):
        expect(page.locator("#terms").get_by_text(term, exact=True)).to_be_in_viewport()


@pytest.mark.parametrize("width", [1366, 1060])
def test_a_statement_keeps_its_headings_and_names_the_runs_it_does_not_cover(page, width):
    page.set_viewport_size({"width": width, "height": 500})
    row = page.locator("#statements tr", has_text="11. Contraction")
    row.evaluate("row => row.scrollIntoView({ block: 'center' })")
    expect(page.locator("#statements th", has_text="not covered")).to_be_in_viewport(ratio=0.9)
    row.locator("summary").first.click()
    expect(row.get_by_role("link", name="custom 1 in study nameless").first).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("width", [1100, 1000])
def test_the_table_of_rates_shows_its_last_column(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    # These are the widest cells of the shipped studies.
    twins = ["late 0.0092 – 0.58", "late 0.086 – 0.18", "N = 8006 – 26051", "N = 48 – 18862"]
    worst, *others = (f'<td><div class="twin">{text}</div>' for text in twins)
    rate = '<span class="rate"><span class="note">uniform p=2</span> <b>0.62</b> / 0.62</span>'
    row = f'<td>corner<td>2<td>7<td class="text rates">{rate}<td>6.8·10⁻⁵ – 0.099{worst}'
    row += "<td>0.041 – 0.58" + "".join(others)
    page.locator("#rates tbody").evaluate("(body, row) => { body.innerHTML = row; }", row)
    assert page.locator("#rates").evaluate("box => box.scrollWidth - box.clientWidth") <= 0


def test_a_run_that_crashed_is_named_in_its_study_and_among_the_files(page):
    section = page.locator("#study-broken")
    expect(section.locator(".unfinished")).to_contain_text("sine in study broken")
    expect(page.locator(".study .unfinished")).to_have_count(1)
    page.locator("#unfinished a").first.click()
    expect(section.locator(".files tr", has_text="unfinished")).to_be_in_viewport()


@pytest.mark.parametrize(
    ("text", "found"), [("3", ["23", "32", "33"]), ("m = 3", ["23", "33"]), ("3 2", ["23", "32"])]
)
def test_the_filter_reads_the_settings_and_not_the_results(further, text, found):
    section = further.locator("#study-class")
    section.locator(".finding > input").first.fill(text)
    rows = section.locator(".finding:has(> input) > .scroll tbody tr:visible").all_inner_texts()
    assert ["".join(row.split()[:2]) for row in rows] == found


def test_a_label_that_is_no_formula_is_shown_as_typed(further):
    expect(further.locator("#study-class .own th").last).to_have_text("$u^2'$")


def test_space_sorts_as_enter_does_and_does_not_scroll(page):
    heading = page.locator("#rates th").first
    for key, order in (("Space", "ascending"), ("Enter", "descending")):
        heading.press(key)
        expect(heading).to_have_attribute("aria-sort", order)
        page.wait_for_timeout(300)
        assert page.evaluate("scrollY") == 0


def test_a_phone_is_not_told_to_drag(browser, page):
    with browser.new_context(is_mobile=True, has_touch=True) as context:
        (phone := context.new_page()).goto(page.url)
        for device, is_told in ((page, True), (phone, False)):
            text = study(device, 0).inner_text()
            assert ("Drag" in text) == ("Reset zoom" in text) == is_told


def test_like_notes_leave_the_rates_on_the_first_screen(further):
    warnings = further.locator("#warnings")
    assert warnings.text_content().count("The solution jumps") == 5
    assert warnings.inner_text().count("The solution jumps") == 1
    for part in ("#outcomes", "#warnings", "#rates tbody tr >> nth=3"):
        expect(further.locator(part)).to_be_in_viewport(ratio=1)


def test_problems_that_differ_in_a_definition_are_written_out_once(further):
    problem = further.locator("#study-jumps .problems li")
    expect(problem).to_have_count(1)
    assert "H=0.1or0.2or0.3or0.4or0.6" in "".join(problem.text_content().split())


def test_the_page_explains_itself(page):
    page.evaluate(OPEN_ALL)
    page.wait_for_function(MESHES_DRAWN)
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
