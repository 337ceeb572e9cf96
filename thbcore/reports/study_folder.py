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
from thbcore.reports.study_tables import Sheet, tables_of, twins_of
from thbcore.study.grid import Study
from thbcore.support.files import write_text
from thbcore.tables.csv_files import write_csv
from thbcore.tables.results import Result, results_of
from thbcore.tables.summary import empty_cells, summary_of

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
    "Solid lines are the values on the last mesh, dashed ones the worst of all meshes, and "
    "dotted ones the theorem's. λ and 1 − α must not lie below these, nor Λ₀ above."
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
            "convergence_by_work",
            charts.convergence_by_work,
            "Error and estimator against the work, which is the sum of the unknowns so far.",
        ),
        (
            "convergence_by_time",
            charts.convergence_by_time,
            "Error and estimator against the wall time so far. That was measured once, and can be "
            "off by a factor of 2 on a busy machine.",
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
            "The share 1 − α of the quasi-error that each step removes, and the least share that "
            "the theorem promises. Crosses mark the steps that add no unknown.",
        ),
        (
            "contraction_by_theta",
            charts.contraction_by_theta,
            "The share 1 − α against θ. The theorem's is a lower bound of the worst step's.",
        ),
        (
            "contraction_by_gamma",
            charts.contraction_by_gamma,
            "The share 1 − α against the weight γ of the estimator. The star is at the theorem's "
            "γ. A curve ends where some step no longer lowers the quasi-error.",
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
            "constants_by_unknowns",
            charts.constants_by_unknowns,
            "The constants as each iterate or step shows them, against the unknowns.",
        ),
        *(
            (
                f"constants_by_{key}",
                charts.constants_along(key),
                f"The constants against {symbol}. {_CONSTANTS_CAPTION}",
            )
            for key, symbol in (("degree", "p"), ("m", "m"), ("theta", "θ"), ("dim", "d"))
        ),
    ],
    "sharp_constants": [
        (
            "sharp_constants",
            charts.sharp_constant,
            "The least C_up of each mesh that holds for all data. On admissible meshes it stays "
            "bounded as the levels grow.",
        )
    ],
}
# The CSV file of a section has these columns besides those that its table shows.
_FURTHER_COLUMNS = {
    "convergence": "rate_of rate_range_short rate_changing",
    "contraction": "contraction_mean contraction_max alpha_theorem alpha_observed best_alpha",
}


def _write_tables(study: Study, results: Sequence[Result], folder: Path) -> None:
    """Write the table of each section as LaTeX, and as CSV with the reasons for empty values."""
    summary = summary_of([(study, result) for result in results])
    for section, columns in tables_of(results).items():
        write_text(folder / f"{section}.tex", Sheet.of(study, results, columns).latex())
        twins = [twin for column in columns for twin in twins_of(column) if twin in summary]
        further = _FURTHER_COLUMNS.get(section, "").split()
        table = summary.reindex(columns=["run", "problem", "grid", *columns, *further, *twins])
        rows = zip(results, summary.to_dict("records"), strict=True)
        table["empty"] = [empty_cells(result, row, columns) for result, row in rows]
        write_csv(table, folder / f"{section}.csv")


def write_study(study: Study, folder: Path) -> None:
    """Write the figures and tables of a study, and the list of its figures in contents.json."""
    results, contents = results_of(study), []
    if results:
        _write_tables(study, results, folder)
    for figures in SECTIONS.values() if results else []:
        with style.print_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's name
            for name, chart, caption in figures:
                stems = []
                for page, figure in enumerate(chart(study, results)):
                    stems.append(f"{name}_{page + 1}" if page else name)
                    style.publish(figure, folder, stems[-1])
                contents += [{"stems": stems, "caption": caption}] * bool(stems)
    write_text(folder / "contents.json", json.dumps({"figures": contents}))
