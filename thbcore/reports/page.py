"""Writing report.html: one self-contained page, with the overall verdict and then each study.

The Jinja templates, the style sheet and the scripts are in assets/. Scripts, data and images are
embedded, so the page needs no server.
"""

import base64
import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from thbcore import __version__
from thbcore.reports import headline
from thbcore.reports.answers import answer
from thbcore.reports.chart_data import page_data, study_data
from thbcore.reports.formulas import statement_rows
from thbcore.reports.numbers import counted
from thbcore.reports.problems import written_out
from thbcore.reports.study_tables import Sheet, tables_of
from thbcore.storage.layout import STOP_REASONS
from thbcore.study import paths
from thbcore.study.grid import Study
from thbcore.study.planning import Plan
from thbcore.support.files import write_text
from thbcore.tables.results import Result, results_by_study

ASSETS = Path(__file__).parent / "assets"
SCRIPTS = ("tables.js", "charts.js", "meshes.js", "viewer.js", "main.js")


def _figures(slug: str) -> list[dict[str, Any]]:
    """The captions and file stems of a study's printed figures; empty if they cannot be read."""
    with suppress(OSError, ValueError, TypeError):
        contents = Path(paths.STUDY.format(study=slug), "contents.json")
        return list(json.loads(contents.read_bytes())["figures"])
    return []


def _study(study: Study, results: list[Result]) -> dict[str, Any]:
    """The values that the template needs for the section of one study."""
    problems = dict.fromkeys(member.case.problem for member in study.members)
    summary = answer(study, results) if results else None
    return {
        "study": study,
        "results": results,
        "problems": list(map(written_out, problems)),
        "answer": summary,
        "sheets": {
            name: Sheet.of(study, results, columns) for name, columns in tables_of(results).items()
        },
        "figures": _figures(study.slug),
        "data": study_data(study, results, summary) if summary else None,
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
    policy = (
        f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:"
    )
    return {"scripts": list(map(Markup, scripts)), "policy": policy}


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
    warnings, gaps = headline.notes(results)
    page = environment.get_template("report.html.j2").render(
        version=__version__,
        counted=counted,
        planned=len(plan.runs()),
        outcomes=headline.outcomes(len(plan.runs()), results),
        lacking=headline.lacking(results),
        unfinished=headline.unfinished(plan, distinct),
        warnings=warnings,
        gaps=gaps,
        failures=[
            (run, name, result.verdicts["statements"][name])
            for run, result in distinct.items()
            for name in result.with_status("fails")
        ],
        problems=headline.problem_rows(pairs),
        statements=statement_rows(results),
        studies=studies,
        paper={path.stem: _base64(path.read_bytes()) for path in Path(paths.PAPER).glob("*.png")},
        reasons=STOP_REASONS,
        data=page_data(results, [study["data"] for study in studies]),
        **_scripts(),
    )
    write_text(Path(paths.REPORT), page)
