"""Scripts that judge the page from inside, for every browser, and ways to its parts."""

from playwright.sync_api import expect

import thbcore
from thbcore.studies import paths

_CONTROLS = """[...document.querySelectorAll("a, button, select, input, summary, th[tabindex]")]
    .filter((one) => one.checkVisibility())"""

OPEN_ALL = "() => document.querySelectorAll('details').forEach(one => { one.open = true; })"
# After OPEN_ALL, the meshes are unpacked in the background. Each gets its caption once it is drawn.
MESHES_DRAWN = "() => [...document.querySelectorAll('.state')].every(one => one.textContent)"

# "start" records each element that gets the focus. "missed" lists the controls that never had it.
TAB_STOPS = {
    "start": """() => {
        window.reached = new Set();
        addEventListener("focusin", (event) => reached.add(event.target));
    }""",
    "ended": """() => document.activeElement === document.querySelector("footer a:last-of-type")""",
    "missed": f"""() => {_CONTROLS}
        .filter((one) => !reached.has(one)).map((one) => one.outerHTML.slice(0, 80))""",
}

# The entries of legends and the warnings that are covered, cut off or beside the screen.
OUT_OF_REACH = """() => [...document.querySelectorAll(".legend button, .box li")]
    .filter((one) => {
        one.scrollIntoView({ block: "center" });
        const { left, right, top, bottom } = one.getBoundingClientRect();
        const list = one.parentNode;
        const onTop = document.elementFromPoint((left + right) / 2, (top + bottom) / 2);
        const fits = left >= 0 && right <= innerWidth && list.scrollHeight <= list.clientHeight + 3;
        return one.checkVisibility() && !(fits && one.contains(onTop));
    })
    .map((one) => one.textContent)"""


def study(page, number):
    section = page.locator(".study").nth(number)
    section.locator(".explorer").scroll_into_view_if_needed()
    expect(section.locator(".chart .trace").first).to_be_attached(timeout=30_000)
    return section


def stored(reported, slug):
    folder, plan = reported
    return thbcore.load_run(folder / paths.RUN.format(run=plan.runs(slug)[0]))
