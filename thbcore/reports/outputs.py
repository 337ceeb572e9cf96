"""Making the tables, figures and page from finished runs. Each loads only the libraries it uses."""

import shutil
from pathlib import Path

from thbcore.bookkeeping.up_to_date import ResultStatus, outputs_of, record
from thbcore.study import paths
from thbcore.study.planning import Plan
from thbcore.support.messages import say


def write_paper() -> None:
    """The figures of the method."""
    from thbcore.figures.paper import write_paper_figures

    write_paper_figures(Path(paths.PAPER))


def _write(plan: Plan, step: str) -> None:
    kind, _, slug = step.partition("/")
    if kind == "paper":
        write_paper()
    elif kind == "tables":
        from thbcore.tables.gather import write_tables

        write_tables(plan)
    elif kind == "study":
        from thbcore.reports.study_folder import write_study

        write_study(plan.study(slug), Path(paths.STUDY.format(study=slug)))
    else:
        from thbcore.reports.page import write_report

        write_report(plan)


def make(plan: Plan, step: str) -> None:
    """Make "tables", "study/SLUG", "paper" or "report", and its receipt."""
    origin = ResultStatus(plan).origin(step)
    Path(paths.RECEIPT.format(step=step)).unlink(missing_ok=True)
    _write(plan, step)
    record(step, origin)


def salvage(plan: Plan) -> None:
    """After a failure, report the runs that did finish, and leave nothing older standing."""
    Path(paths.REPORT).unlink(missing_ok=True)
    result_status = ResultStatus(plan)
    for step in result_status.parts():
        if step != "paper" and not result_status.current(step):
            for output in map(Path, outputs_of(step)):
                shutil.rmtree(output) if output.is_dir() else output.unlink(missing_ok=True)
            try:
                make(plan, step)
            except Exception as error:  # the page, which says what is missing, comes first
                say(f"thbcore: error: {step}: {error}")
    _write(plan, "report")
