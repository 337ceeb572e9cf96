"""Writing the results folder of one study: figures as PNG and PDF, and tables as CSV and LaTeX.

`SECTIONS` lists the figures with their captions. The file contents.json tells the report which of
them were made.
"""

import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from thbcore.figures import style
from thbcore.figures.overview import overview
from thbcore.figures.sequence import mesh_sequence
from thbcore.reports import charts
from thbcore.reports.study_tables import TABLES, Sheet
from thbcore.study.grid import Study
from thbcore.support.files import write_text
from thbcore.tables.csv_files import write_csv
from thbcore.tables.gather import Result, results_of, summary_of

MOST_MESHES = 4  # the most problems of a study whose meshes are drawn
DRAWN_ELEMENTS = 2500  # in a plane mesh with more elements, they are too small to see in print


def _examples(results: Sequence[Result]) -> list[tuple[Result, int]]:
    """The runs whose meshes are drawn, each with its last iteration that is coarse enough to print.

    There is one for each of the first few problems, and it is adaptive if the study has such a run.
    """
    chosen: dict[object, Result] = {}
    for result in sorted(results, key=lambda result: result.member.case.refines_uniformly):
        chosen.setdefault(result.member.case.problem, result)
    examples = []
    for result in list(chosen.values())[:MOST_MESHES]:
        most_elements = DRAWN_ELEMENTS * 10.0 ** min(result.member.case.dim - 2, 0.5)
        examples.append((result, max(int((result.history.elements <= most_elements).sum()) - 1, 0)))
    return examples


def _overview(_: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """The figure of mesh, solution, indicators and convergence for the first example run."""
    result, iteration = _examples(results)[0]
    yield overview(result.run, iteration, result.member.attainable_rate)


def _sequences(_: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """A figure of successive meshes for each example run."""
    return (mesh_sequence(result.run, last) for result, last in _examples(results))


_CONSTANTS_CAPTION = (
    "Solid lines are observed and dotted ones predicted. An observed λ must not lie below its "
    "prediction, nor an observed Λ₀ or α above it."
)
# Each section of the report has a list of figures, given by file name, chart and caption.
SECTIONS: dict[str, list[tuple[str, charts.Chart, str]]] = {
    "convergence": [
        (
            "convergence",
            charts.convergence,
            "Error and estimator against the unknowns. A triangle has the attainable rate, or "
            "p/d where that is not known.",
        ),
        (
            "convergence_by_iteration",
            charts.convergence_by_iteration,
            "The quasi-error against the iteration. Where the theorem covers a run, it must stay "
            "below the bound, which falls by α a step.",
        ),
        (
            "convergence_by_time",
            charts.convergence_by_time,
            "Error and estimator against the time spent so far.",
        ),
        ("measures", charts.measures, "The columns that `measure` names, against the unknowns."),
        ("mesh_sequence", _sequences, "The meshes of a run, with the marked elements in grey."),
        (
            "mesh",
            _overview,
            "An iterate of one run. Fine levels should gather where the solution is rough, and "
            "the indicators should be nearly even.",
        ),
    ],
    "contraction": [
        (
            "contraction",
            charts.contraction_per_step,
            "The ratio of successive quasi-errors, which the theorem keeps below 1. A value near "
            "1 is a step that added few functions or none.",
        ),
        (
            "contraction_by_theta",
            charts.contraction_by_theta,
            "Against θ. Marking more contracts more in each step. The dotted α of the theorem "
            "bounds the worst step, and is far from the mean.",
        ),
        (
            "contraction_by_gamma",
            charts.contraction_by_gamma,
            "Against the weight γ of the estimator: the worst step (solid) and the mean (dashed). "
            "The star is at the theorem's γ; the lowest point of a solid curve is at the best γ.",
        ),
    ],
    "efficiency": [
        (
            "efficiency",
            charts.efficiency,
            "Estimator over error. A curve that levels off shows an estimator that is both "
            "reliable and efficient; its height is the factor by which it overestimates.",
        ),
    ],
    "constants": [
        (
            f"constants_by_{key}",
            charts.constants_along(key),
            f"The constants against {symbol}. {_CONSTANTS_CAPTION}",
        )
        for key, symbol in (("degree", "p"), ("m", "m"), ("theta", "θ"), ("dim", "d"))
    ],
}


def write_study(study: Study, folder: Path) -> None:
    """Write the figures and tables of a study, and the list of its figures in contents.json."""
    results, contents = results_of(study), []
    for section, figures in SECTIONS.items() if results else []:
        summary = summary_of([(study, result) for result in results])
        sheet = Sheet.of(study, results, TABLES[section].split())
        write_text(folder / f"{section}.tex", sheet.latex())
        columns = ["run", "problem", "grid", *TABLES[section].split()]
        write_csv(summary.reindex(columns=columns), folder / f"{section}.csv")
        with style.print_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's name
            for name, chart, caption in figures:
                stems = []
                for page, figure in enumerate(chart(study, results)):
                    stems.append(f"{name}_{page + 1}" if page else name)
                    style.publish(figure, folder, stems[-1])
                contents += [{"stems": stems, "caption": caption}] * bool(stems)
    write_text(folder / "contents.json", json.dumps({"figures": contents}))
