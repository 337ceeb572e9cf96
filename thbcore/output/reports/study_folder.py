"""Writing the results folder of one study: figures as PNG and PDF, and tables as CSV and LaTeX.

The file contents.json tells the report which figures were made.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from thbcore.output.figures import saving, style
from thbcore.output.figures.overview import (
    last_with_at_most,
    mesh_sequence,
    overview,
    problem_picture,
    slices_figure,
)
from thbcore.output.figures.zoom_figure import zoom_figure
from thbcore.output.reports.standard import standard_figures, standard_tables, task_tables
from thbcore.output.reports.study_figures import figures_of
from thbcore.output.reports.study_tables import Table, table_of
from thbcore.studies.grid import Study
from thbcore.studies.own_outputs import FigureKeys, TableKeys
from thbcore.studies.tables.csv_files import Frames
from thbcore.studies.tables.derived import with_columns
from thbcore.studies.tables.results import Result, results_of
from thbcore.studies.tables.summary import iterations_of, summary_of
from thbcore.support.arrays import grouped_by
from thbcore.support.files import write_text

Contents = dict[str, Any]  # of contents.json
MOST_MESHES = 4  # the most problems of a study whose meshes are drawn
MOST_PICTURES = 24  # and the most that get a small picture for the page
DRAWN_ELEMENTS = 2500  # in a plane mesh with more elements, they are too small to see in print
ZOOMED_LEVELS = 8  # a mesh with so many levels has elements that only a zoom can show
_CAPTIONS = {
    "mesh_sequence": "The meshes of a run, with the marked elements in grey.",
    "mesh_zoom": "A strongly graded mesh, and a zoom at its finest elements.",
    "slices": "Mesh, solution and indicators on three planes through a solid.",
    "mesh": "An iterate of one run. Fine levels should gather where the solution is rough, and the "
    "indicators should be nearly even.",
}


def first_of_each_problem(results: list[Result]) -> list[Result]:
    """One run for each problem. It is adaptive and has not failed, if the study has such a run."""
    groups = grouped_by(results, lambda result: result.member.case.problem)
    return [
        min(group, key=lambda r: (r.outcome == "failed", r.member.case.refines_uniformly))
        for group in groups.values()
    ]


def mesh_figures(results: list[Result]) -> Iterator[tuple[str, str, Iterable[Figure]]]:
    """The name, the caption and the figures of each standard picture of meshes."""
    examples = []  # runs, each with the last iteration that prints well
    for result in first_of_each_problem(results)[:MOST_MESHES]:
        most_elements = DRAWN_ELEMENTS * 10.0 ** min(result.member.case.dim - 2, 0.5)
        examples.append((result, last_with_at_most(result.run, most_elements)))
    graded = [(r, k) for r, k in examples if r.run.columns["levels"][k] >= ZOOMED_LEVELS]
    figures = {
        "mesh_sequence": (mesh_sequence(r.run, k) for r, k in examples),
        "mesh_zoom": (zoom_figure(r.run, k) for r, k in graded),
        "slices": (slices_figure(r.run, k) for r, k in examples if r.member.case.dim == 3),
        "mesh": (overview(r.run, k, r.member.attainable_rate) for r, k in examples[:1]),
    }
    return ((name, caption, figures[name]) for name, caption in _CAPTIONS.items())


def frames_of(study: Study, results: list[Result]) -> Frames:
    """The finished runs of a study as data frames, with all columns of their tasks' tables."""
    frames = Frames(summary_of([(study, result) for result in results]), iterations_of(results))
    return with_columns(frames, chain(*task_tables(results).values()))


def own_tables(study: Study, frames: Frames) -> dict[str, Table]:
    """The user's own tables by their names."""
    return {name: table_of(frames, TableKeys.read(keys)) for name, keys in study.tables.items()}


def _write_figures(study: Study, results: list[Result], frames: Frames, folder: Path) -> Contents:
    """Write the figures of a study, and return their list. One of the user's keeps its name."""
    stems: dict[str, list[str]] = {}
    taken = {name.lower() for name in study.figures}

    def publish(name: str, figures: Iterable[Figure]) -> None:
        """Write some figures as NAME, NAME_2 and so on."""
        for figure in figures:
            page = len(stems.setdefault(name, [])) + 1
            stems[name].append(stem := name if page == 1 else f"{name}_{page}")
            if page == 1 or stem.lower() not in taken:
                saving.publish(figure, folder, stem)

    for name, keys in study.figures.items():
        publish(name, figures_of(frames, FigureKeys.read(keys)))
    own, captions = dict(stems), {}
    charts = standard_figures(study, results, frames.summary)
    for name, caption, figures in (*charts, *mesh_figures(results)):
        if name not in taken and (study.standard_figures is None or name in study.standard_figures):
            publish(name, figures)
            captions[name] = caption
    for n, result in enumerate(first_of_each_problem(results)[:MOST_PICTURES]):
        saving.save(problem_picture(result.run), folder / f"problem.{n + 1}.png")
    standard = [
        {"stems": [stem for stem in stems[name] if stem not in taken], "caption": caption}
        for name, caption in captions.items()
        if name in stems
    ]
    return {"figures": standard, "own": own}


def write_study(study: Study, folder: Path) -> None:
    """Write the figures and tables of a study, and the list of its figures in contents.json.

    A figure or a table of the user's replaces a standard one of the same name.
    """
    contents: Contents = {"figures": [], "own": {}}
    if results := results_of(study):
        frames = frames_of(study, results)
        tables = standard_tables(study, results, frames.summary, for_print=True)
        for name, table in (tables | own_tables(study, frames)).items():
            table.save(folder / f"{name}.tex")
            table.save(folder / f"{name}.csv")
        with style.print_style():
            contents = _write_figures(study, results, frames, folder)
    write_text(folder / "contents.json", json.dumps(contents))
