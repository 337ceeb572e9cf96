"""Writing report.html: one self-contained page, with the overall verdict and then each study.

The Jinja templates, the style sheet and the scripts are in assets/. Scripts, data and images are
embedded, so the page needs no server.
"""

import base64
import hashlib
import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from thbcore import __version__
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.output.reports import headline
from thbcore.output.reports.facets import described
from thbcore.output.reports.findings import Findings
from thbcore.output.reports.page_data import page_data, study_data
from thbcore.output.reports.problems import WrittenOut, written_out
from thbcore.output.reports.standard import by_task, standard_tables
from thbcore.output.reports.study_folder import first_of_each_problem, frames_of, own_tables
from thbcore.output.reports.text import heading, like_notes, prose, with_powers
from thbcore.runs.storage.layout import STOP_REASONS
from thbcore.runs.verification.outcome import with_status
from thbcore.studies import paths
from thbcore.studies.grid import Study
from thbcore.studies.planning import Plan
from thbcore.studies.tables.results import Result, results_by_study
from thbcore.support.files import write_text
from thbcore.support.messages import counted

ASSETS = Path(__file__).parent / "assets"
SCRIPTS = ("tables.js", "charts.js", "explorer.js", "meshes.js", "viewer.js", "main.js")
MOST_PICTURES = 3  # beside the text of one problem


def _contents(folder: Path) -> dict[str, Any]:
    """The lists of a study's printed figures, standard and own; None and {} if they are lost."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        contents = json.loads((folder / "contents.json").read_bytes())
        return {name: kind(contents[name]) for name, kind in (("figures", list), ("own", dict))}
    return {"figures": None, "own": {}}


def _image(path: Path) -> str:
    """A PNG file as an address that holds its data; empty if it cannot be read."""
    with suppress(OSError):
        return f"data:image/png;base64,{_base64(path.read_bytes())}"
    return ""


def _problems(
    study: Study, pictures: dict[ProblemData, str]
) -> list[tuple[WrittenOut, list[tuple[str, str]]]]:
    """The problems of a study, each with some labelled pictures.

    Problems that differ only in what they define are written out once, with all those formulas.
    """
    keys = [key for key in study.varied if key.startswith("problem.")]
    merged: dict[str, tuple[WrittenOut, list[tuple[str, str]]]] = {}
    for data, member in {member.case.problem: member for member in study.members}.items():
        one = replace(written_out(data), name=member.labels.get("problem", data.name))
        first, shown = merged.setdefault(repr(replace(one, definitions={})), (one, []))
        for name, formulas in one.definitions.items():
            first.definitions[name] = [*dict.fromkeys(first.definitions.get(name, []) + formulas)]
        if pictures.get(data) and len(shown) < MOST_PICTURES:
            shown.append((described({key: member.labels[key] for key in keys}), pictures[data]))
    return list(merged.values())


def _uncovered(results: list[Result]) -> dict[str, dict[str, list[str]]]:
    """For the title of each statement and each of its hypotheses, the runs that lack this."""
    runs: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        for name in with_status(result.verdicts, "not covered"):
            for words in result.verdicts["statements"][name]["unmet_hypotheses"]:
                runs[headline.title_of(name)][f"It needs {words}"].append(result.member.run)
    return runs


def _study(study: Study, results: list[Result]) -> dict[str, Any]:
    """The values that the template needs for the section of one study."""
    folder = Path(paths.STUDY.format(study=study.slug))
    pictures = {
        result.member.case.problem: _image(folder / f"problem.{n + 1}.png")
        for n, result in enumerate(first_of_each_problem(results))
    }
    runs = dict.fromkeys(m.run for m in study.members) | {r.member.run: r for r in results}
    problems = _problems(study, pictures)
    values = {"study": study, "results": results, "runs": runs, "problems": problems, "data": None}
    if not results:
        return values
    contents, frames = _contents(folder), frames_of(study, results)
    found, own = Findings(study, results, frames.summary), contents["own"]
    return values | {
        "found": found,
        "tables": standard_tables(study, results, frames.summary),
        "figures": contents["figures"],
        "own_figures": {
            stem: name in own and _image(folder / f"{stem}.png")
            for name in study.figures
            for stem in own.get(name, [name])
        },
        "own_tables": own_tables(study, frames),
        "data": study_data(found),
    }


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _scripts() -> dict[str, Any]:
    """The page's scripts, and its content security policy.

    The policy lets the browser run only these scripts, and request nothing from any server.
    """
    report_script = "\n".join((ASSETS / name).read_text(encoding="utf-8") for name in SCRIPTS)
    scripts = [get_plotlyjs().replace("\r\n", "\n"), report_script]
    hashes = " ".join(f"'sha256-{_base64(hashlib.sha256(s.encode()).digest())}'" for s in scripts)
    policy = f"script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:"
    return {"scripts": list(map(Markup, scripts)), "policy": f"default-src 'none'; {policy}"}


def write_report(plan: Plan) -> None:
    """Write results/report.html from the plan's finished runs and their verdicts."""
    pairs = results_by_study(plan)
    distinct = {result.member.run: result for _, result in pairs}
    results = list(distinct.values())
    studies = [
        _study(plan.study(slug), [result for study, result in pairs if study.slug == slug])
        for slug in plan.names
    ]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    filters = prose, heading, like_notes, with_powers, headline.title_of
    environment.filters |= {f.__name__: f for f in filters}
    environment.globals["titles"] = headline.titles(plan)
    warnings, gaps = headline.notes(results)
    page = environment.get_template("report.html.j2").render(
        version=__version__,
        counted=counted,
        planned=len(plan.runs()),
        outcomes=headline.outcomes(len(plan.runs()), results),
        tasks=[report for report, _ in by_task(results)],
        lacking=headline.lacking(results),
        unfinished=headline.unfinished(plan, distinct),
        warnings=warnings,
        gaps=gaps,
        failures=[
            (run, name, result.verdicts["statements"][name])
            for run, result in distinct.items()
            for name in with_status(result.verdicts, "fails")
        ],
        problems=headline.problem_rows(pairs),
        statements=headline.statement_rows(results),
        uncovered=_uncovered(results),
        studies=studies,
        # A link to a run leads to the first study that has it.
        homes={run: slug for slug in reversed(list(plan.names)) for run in plan.runs(slug)},
        paper={path.stem: _image(path) for path in Path(paths.PAPER).glob("*.png")},
        reasons=STOP_REASONS,
        data=page_data(results, [study["data"] for study in studies]),
        **_scripts(),
    )
    write_text(Path(paths.REPORT), page)
