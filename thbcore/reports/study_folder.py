"""The folder of one study: its figures as PNG and PDF, and its tables as CSV and LaTeX."""

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from matplotlib.figure import Figure

from thbcore.figures import style
from thbcore.figures.overview import overview
from thbcore.reports import charts
from thbcore.reports.study_tables import TABLES, Sheet
from thbcore.study.grid import Study
from thbcore.study.tables import Result, results_of, summary_of, write_csv
from thbcore.support.files import write_text

MOST_MESHES = 4
DRAWN_ELEMENTS = 2500  # beyond this, the elements of a printed mesh are too small to see


def _meshes(_: Study, results: Sequence[Result]) -> Iterator[Figure]:
    """One adaptive run for each of the first few problems."""
    chosen: dict[object, Result] = {}
    for result in sorted(results, key=lambda result: result.member.case.marking == "uniform"):
        chosen.setdefault(result.member.case.problem, result)
    for result in list(chosen.values())[:MOST_MESHES]:
        most = DRAWN_ELEMENTS * 10.0 ** min(result.member.case.dim - 2, 0.5)
        yield overview(result.run, max(int((result.history.elements <= most).sum()) - 1, 0))


_DEPENDS = (
    "Solid lines are observed and dotted ones predicted. An observed λ must not lie below its "
    "prediction, nor an observed Λ₀ or α above it."
)
# For each section of the report, its figures: name, chart, and what to look for.
SECTIONS: dict[str, list[tuple[str, charts.Chart, str]]] = {
    "convergence": [
        (
            "convergence",
            charts.norms_against("dofs"),
            "Against the unknowns. A curve that ends parallel to its triangle has the optimal "
            "rate p/d; a flatter one is held back by a singularity.",
        ),
        (
            "convergence_by_iteration",
            charts.norms_against("iteration"),
            "Against the iteration. A straight line is geometric convergence. Where the theorem "
            "covers a run, the quasi-error must stay below its dotted bound, which falls by "
            "α a step.",
        ),
        (
            "convergence_by_time",
            charts.norms_against("time"),
            "Against the time spent so far. The lowest curve reaches a given error soonest.",
        ),
        ("measures", charts.measures, "The columns that `measure` names, against the unknowns."),
        (
            "mesh",
            _meshes,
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
            f"The constants against {symbol}. {_DEPENDS}",
        )
        for key, symbol in (("degree", "p"), ("m", "m"), ("theta", "θ"), ("dim", "d"))
    ],
}


def write_study(study: Study, folder: Path) -> None:
    """Write all that the report shows of a study, and its list in contents.json."""
    results, contents = results_of(study), []
    for section, figures in SECTIONS.items() if results else []:
        summary = summary_of([(study, result) for result in results])
        labels = [
            {"problem": r.member.case.problem.name}
            | {key: r.member.labels[key] for key in study.varied}
            for r in results
        ]
        sheet = Sheet.of(section, summary, labels)
        write_text(folder / f"{section}.tex", sheet.latex())
        columns = ["run", "problem", "grid", *TABLES[section].split()]
        write_csv(summary.reindex(columns=columns), folder / f"{section}.csv")
        shown = []
        with style.print_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's name
            for name, chart, caption in figures:
                stems = []
                for page, figure in enumerate(chart(study, results)):
                    stems.append(f"{name}_{page + 1}" if page else name)
                    style.save(figure, folder / f"{stems[-1]}.png", folder / f"{stems[-1]}.pdf")
                shown += [{"stems": stems, "caption": caption}] * bool(stems)
        contents.append(
            {"name": section, "figures": shown, "headings": sheet.headings, **asdict(sheet)}
        )
    write_text(folder / "contents.json", json.dumps(contents))
