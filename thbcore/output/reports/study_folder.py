"""Writing the results folder of one study: figures as PNG and PDF, and tables as CSV and LaTeX.

`SECTIONS` lists the figures with their captions. The file contents.json tells the report which of
them were made.
"""

import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from thbcore.output.figures import style
from thbcore.output.figures.fields import problem_picture
from thbcore.output.figures.overview import overview
from thbcore.output.figures.sequence import mesh_sequence
from thbcore.output.figures.slices import slices_figure
from thbcore.output.reports import charts
from thbcore.output.reports.own_figures import own_figure
from thbcore.output.reports.own_tables import Table, own_table
from thbcore.output.reports.study_tables import standard_sheet, tables_of, twins_of
from thbcore.studies.grid import Study
from thbcore.studies.own_outputs import FigureKeys, TableKeys
from thbcore.studies.tables.csv_files import write_csv
from thbcore.studies.tables.loading import Frames
from thbcore.studies.tables.results import Result, results_of
from thbcore.studies.tables.summary import empty_cells, iterations_of, summary_of
from thbcore.support.files import write_text

MOST_MESHES = 4  # the most problems of a study whose meshes are drawn
MOST_PICTURES = 24  # and the most that get a small picture for the page
DRAWN_ELEMENTS = 2500  # in a plane mesh with more elements, they are too small to see in print


def first_of_each_problem(results: Sequence[Result]) -> list[Result]:
    """One run for each problem. It is adaptive and has not failed, if the study has such a run."""
    groups: dict[object, list[Result]] = {}
    for result in results:
        groups.setdefault(result.member.case.problem, []).append(result)
    return [
        min(group, key=lambda r: (r.outcome == "failed", r.member.case.refines_uniformly))
        for group in groups.values()
    ]


def _examples(results: Sequence[Result]) -> list[tuple[Result, int]]:
    """The runs whose meshes are drawn, each with the last iteration that prints well."""
    examples = []
    for result in first_of_each_problem(results)[:MOST_MESHES]:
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


def _slices(_: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """A figure of parallel slices for each example run in a solid."""
    return (slices_figure(r.run, last) for r, last in _examples(results) if r.member.case.dim == 3)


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
        ("slices", _slices, "Mesh, solution and indicators on three planes through a solid."),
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
    "goal": [
        (
            "goal",
            charts.goal,
            "The error of the goal and its bound εζ against the unknowns. A triangle has the best "
            "rate, 2p/d. The error dips where G(u) − G(U) changes its sign.",
        )
    ],
    "eigenvalues": [
        (
            "eigenvalues",
            charts.eigenvalues,
            "The sum of the errors of the eigenvalues, and the squared estimator. They converge at "
            "twice the rate of the eigenfunctions.",
        )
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
    "convergence": "rate_of rate_range_short rate_changing stalled",
    "contraction": "contraction_mean contraction_max alpha_theorem alpha_observed best_alpha",
}


def frames_of(study: Study, results: Sequence[Result]) -> Frames:
    """The finished runs of a study as data frames, as `load_study` would give them."""
    return Frames(summary_of([(study, result) for result in results]), iterations_of(results))


def own_tables(study: Study, frames: Frames) -> dict[str, Table]:
    """The user's own tables by their names."""
    return {name: own_table(frames, TableKeys.read(keys)) for name, keys in study.tables.items()}


def _write_tables(study: Study, results: Sequence[Result], frames: Frames, folder: Path) -> None:
    """Write the table of each section as LaTeX, and as CSV with the reasons for empty values.

    The user's own tables follow, and replace any of the same name.
    """
    summary = frames.summary
    for section, columns in tables_of(results).items():
        write_text(folder / f"{section}.tex", standard_sheet(study, results, columns).latex())
        twins = [twin for column in columns for twin in twins_of(column) if twin in summary]
        further = _FURTHER_COLUMNS.get(section, "").split()
        table = summary.reindex(columns=["run", "problem", "grid", *columns, *further, *twins])
        rows = zip(results, summary.to_dict("records"), strict=True)
        table["empty"] = [empty_cells(result, row, columns) for result, row in rows]
        write_csv(table, folder / f"{section}.csv")
    for name, own in own_tables(study, frames).items():
        own.save(folder / f"{name}.tex")
        own.save(folder / f"{name}.csv")


def _write_figures(
    study: Study, results: Sequence[Result], frames: Frames, folder: Path
) -> dict[str, Any]:
    """Write the figures of a study, and return their list. One of the user's keeps its name."""
    own, standard = [], []
    for name, given in study.figures.items():
        if len(frames.picked((keys := FigureKeys.read(given)).where)):
            style.publish(own_figure(frames, keys), folder, name)
            own.append(name)
    taken = {name.lower() for name in study.figures}
    for name, chart, caption in (figure for figures in SECTIONS.values() for figure in figures):
        stems = []
        for page, figure in enumerate(() if name in taken else chart(study, results)):
            if (stem := f"{name}_{page + 1}" if page else name) not in taken:
                style.publish(figure, folder, stem)
                stems.append(stem)
        standard += [{"stems": stems, "caption": caption}] * bool(stems)
    for n, result in enumerate(first_of_each_problem(results)[:MOST_PICTURES]):
        style.save(problem_picture(result.run), folder / f"problem.{n + 1}.png")
    return {"figures": standard, "own": own}


def write_study(study: Study, folder: Path) -> None:
    """Write the figures and tables of a study, and the list of its figures in contents.json."""
    contents: dict[str, Any] = {"figures": [], "own": []}
    if results := results_of(study):
        frames = frames_of(study, results)
        _write_tables(study, results, frames, folder)
        with style.print_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's name
            contents = _write_figures(study, results, frames, folder)
    write_text(folder / "contents.json", json.dumps(contents))
