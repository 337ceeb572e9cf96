"""The page in headless Firefox, driven by Mozilla's Marionette."""

import shutil

import pytest
from page_checks import MESHES_DRAWN, OPEN_ALL, OUT_OF_REACH, TAB_STOPS

from thbcore.studies import paths

pytestmark = pytest.mark.browser
TAB, PAGE_DOWN = "\ue004", "\ue00f"  # WebDriver's codes of these keys


class Page:
    def __init__(self, client):
        self.client = client

    def evaluate(self, function):
        return self.client.execute_script(f"return ({function})();", sandbox=None)

    def wait_for(self, function):
        from marionette_driver import Wait

        Wait(self.client, 30).until(lambda _: self.evaluate(function))

    def press(self, key):
        self.client.actions.sequence("key", "keyboard").key_down(key).key_up(key).perform()

    def show_chart(self):
        self.evaluate("() => document.querySelector('.explorer').scrollIntoView()")
        self.wait_for("() => !!document.querySelector('.chart .trace')")


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    from marionette_driver.marionette import Marionette

    program, folder = (
        shutil.which("firefox-esr") or shutil.which("firefox"),
        tmp_path_factory.mktemp("firefox"),
    )
    client = Marionette(
        bin=program, headless=True, port=0, gecko_log=str(folder / "log"), workspace=str(folder)
    )
    client.start_session()
    yield client
    client.quit(in_app=False, clean=True)


@pytest.fixture
def page(firefox, reported, tmp_path):
    firefox.set_window_rect(width=1366, height=768)
    firefox.navigate(shutil.copy(reported[0] / paths.REPORT, tmp_path / "mailed.html").as_uri())
    return Page(firefox)


def test_the_keyboard_reaches_every_control_and_goes_on_scrolling(page):
    page.evaluate(TAB_STOPS["start"])
    for _ in range(3000):
        page.press(TAB)
        if page.evaluate(TAB_STOPS["ended"]):
            break
    assert page.evaluate(TAB_STOPS["missed"]) == []

    page.client.find_element("css selector", "#rates th").click()
    top = page.evaluate("() => scrollY")
    page.press(PAGE_DOWN)
    page.wait_for(f"() => scrollY > {top + 100}")


def test_back_finds_the_chart_as_it_was(page, tmp_path):
    state = "() => document.querySelector('.chart').data.map(t => [t.x, t.y, t.visible])"
    page.show_chart()
    first = page.evaluate(state)
    for selector in ("select.y [value='k:estimator']", "select.x [value=time]", ".legend button"):
        page.client.find_element("css selector", selector).click()
    before = page.evaluate(state)
    (tmp_path / "other.html").write_text("<p>elsewhere")
    page.client.navigate((tmp_path / "other.html").as_uri())
    page.client.go_back()
    page.show_chart()
    assert page.evaluate(state) == before != first


def test_the_page_fits_a_phone(page, tmp_path):
    # Firefox's window cannot be made this narrow, but a frame can.
    (tmp_path / "phone.html").write_text(
        '<iframe src="mailed.html" width="390" height="600"></iframe>'
    )
    page.client.navigate((tmp_path / "phone.html").as_uri())
    page.client.switch_to_frame(0)
    page.evaluate(OPEN_ALL)
    page.show_chart()
    page.wait_for(MESHES_DRAWN)
    page.wait_for("() => document.documentElement.scrollWidth <= 390")
    assert page.evaluate(OUT_OF_REACH) == []
