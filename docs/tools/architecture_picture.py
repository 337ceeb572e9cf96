"""The picture that opens docs/architecture.md."""

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

GREY, BLUE, ORANGE, GREEN = "#e8e8e8", "#d6e6f4", "#fde3c0", "#d9efd7"
# The floors from top to bottom. Each has a colour, and its packages with what they hold.
FLOORS = [
    (
        GREY,
        {"workflow, cli": "what Snakemake and the shell call", "legacy": "old files and folders"},
    ),
    (BLUE, {"output": "pictures, VTK, tables and the page"}),
    (BLUE, {"studies": "a study file → its runs → data frames"}),
    (BLUE, {"runs": "text → a case → its HDF5 file → its verdict"}),
    (ORANGE, {"equations": "scalar · elasticity", "tasks": "source · goal · eigenvalues"}),
    (GREEN, {"adaptivity": "SOLVE → ESTIMATE → MARK → REFINE, the theorem, Equation and Task"}),
    (GREEN, {"galerkin": "a form → samples → a matrix → a solution → its norms"}),
    (GREEN, {"splines": "knots, meshes, spaces, maps and quadrature rules"}),
    (GREY, {"expressions": "formulas and their derivatives", "support": "arrays, errors, threads"}),
]
GROUPS = {
    2: "files\nand\npictures",
    4: "one folder\nfor each",
    6: "numerics:\nno files,\nno printing",
}


def architecture() -> Figure:
    """The packages as floors, each of which imports only from those below it."""
    figure = Figure((7, 5), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.07, 1.19), ylim=(len(FLOORS) - 0.4, -0.6))
    axes.set_axis_off()
    for y, (colour, packages) in enumerate(FLOORS):
        width = 1 / len(packages)
        for n, (name, job) in enumerate(packages.items()):
            corner, middle = (n * width + 0.01, y - 0.42), (n + 0.5) * width
            axes.add_patch(FancyBboxPatch(corner, width - 0.02, 0.84, "square,pad=0", color=colour))
            axes.text(middle, y - 0.15, name, ha="center", va="center", weight="bold", size=11)
            axes.text(middle, y + 0.2, job, ha="center", va="center", size=9)
    for y, words in GROUPS.items():
        axes.text(1.02, y, words, va="center", size=9, style="italic")
    axes.annotate("", (-0.015, 8.4), (-0.015, -0.4), arrowprops={"arrowstyle": "->"})
    axes.text(-0.045, 4, "imports", rotation=90, ha="center", va="center", size=9)
    return figure
