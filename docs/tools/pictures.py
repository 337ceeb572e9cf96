"""Draw the pictures of the manual again: `make pictures [PAGES="gallery splines"]`.

But for those that explain splines and the packages, each is what the commands on its page produce.
"""

import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import spline_pictures
from architecture_picture import architecture
from PIL import Image
from playwright.sync_api import sync_playwright
from snippets import ROOT, run_example, run_snippets

import thbcore

FOLDER = ROOT / "docs" / "pictures"
WIDTH, COLOURS = 720, 256  # at most; they keep the files small
# For each page, the name of each picture and the file that the page's code blocks write.
FROM_SNIPPETS = {
    "../README": {"readme": "sector.png"},
    "first-problem": {"domain": "domain.png", "heat": "heat.png"},
    "first-study": {
        "report": "corner/results/report.html",
        "rates": "corner/results/studies/corner/rates.png",
    },
    "own-methods": {"compared": "results/studies/idea/compared.png"},
    "own-loop": {"loop": "loop.png"},
    "domains": {"plate": "plate.png"},
    "patches": {"two": "two.png"},
    "own-figures": {"own_rates": "results/studies/mine/rates.png"},
}


def screenshot(report: Path) -> Path:
    """A picture of the top of a report's first study."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 1220})
        page.goto(report.resolve().as_uri())
        page.locator("section.study").first.evaluate("study => study.scrollIntoView()")
        page.wait_for_selector("section.study .main-svg")
        page.screenshot(path=report.with_suffix(".png"))
    return report.with_suffix(".png")


def keep(name: str, file: Path) -> None:
    """Put a small copy of a picture into the manual."""
    image = Image.open(screenshot(file) if file.suffix == ".html" else file).convert("RGB")
    image.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
    small = image.quantize(COLOURS, Image.Quantize.MEDIANCUT, kmeans=200, dither=Image.Dither.NONE)
    small.save(FOLDER / f"{name}.png", optimize=True)


def draw(page: str) -> None:
    """Draw the pictures of one page, with the working folder for scratch."""
    if page == "splines":
        with thbcore.print_style():
            for name, make in spline_pictures.PICTURES.items():
                make().savefig("figure.png", dpi=150)
                keep(name, Path("figure.png"))
    elif page == "architecture":
        architecture().savefig("figure.png", dpi=150)
        keep(page, Path("figure.png"))
    elif page == "gallery":
        for file in sorted((ROOT / "examples" / "gallery").glob("*.*")):
            keep(f"gallery_{file.stem}", run_example(file))
    else:
        run_snippets((ROOT / "docs" / f"{page}.md").read_text(), Path.cwd())
        for name, output in FROM_SNIPPETS[page].items():
            keep(name, Path(output))


if __name__ == "__main__":
    for page in sys.argv[1:] or ["splines", "architecture", "gallery", *FROM_SNIPPETS]:
        with TemporaryDirectory() as folder, chdir(folder):
            draw(page)
