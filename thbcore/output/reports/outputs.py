"""Making the steps of the workflow that follow the runs: the tables, the figures and the report.

Each step imports its modules only when it is made, so that it loads only the libraries it uses.
"""

import shutil
from contextlib import suppress
from pathlib import Path

from thbcore.studies import paths
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.bookkeeping.up_to_date import ResultStatus, record
from thbcore.studies.names import study_links
from thbcore.studies.planning import Plan
from thbcore.support.messages import say


def write_paper() -> None:
    """Write the figures that explain the method into results/paper/."""
    from thbcore.output.figures.paper import write_paper_figures

    write_paper_figures(Path(paths.PAPER))


def _link(plan: Plan, slug: str) -> None:
    """Give the folder of a study its own name too, unless the file system has no links."""
    for name in (name for name, own in study_links(plan.names).items() if own == slug):
        link = Path(paths.STUDY.format(study=name))
        with suppress(OSError):
            if link.is_symlink():
                link.unlink()
            elif (link / "contents.json").exists():  # the figures of a study that was renamed
                shutil.rmtree(link)
            link.symlink_to(slug, target_is_directory=True)


def _write(plan: Plan, step: Step) -> None:
    """Write the files of a step, without a provenance record."""
    if step.kind == "paper":
        write_paper()
    elif step.kind == "tables":
        from thbcore.studies.tables.summary import write_tables

        write_tables(plan)
    elif step.kind == "study":
        from thbcore.output.reports.study_folder import write_study

        write_study(plan.study(step.name), Path(step.outputs[0]))
        _link(plan, step.name)
    else:
        from thbcore.output.reports.page import write_report

        write_report(plan)


def _delete(step: Step) -> None:
    for output in map(Path, step.outputs):
        is_folder = output.is_dir() and not output.is_symlink()
        shutil.rmtree(output) if is_folder else output.unlink(missing_ok=True)


def make(plan: Plan, step: Step) -> None:
    """Make tables, figures or the report, and record what they were made from."""
    origin = ResultStatus(plan).origin(step)
    step.receipt.unlink(missing_ok=True)
    _delete(step)
    _write(plan, step)
    record(step, origin)


def salvage(plan: Plan) -> None:
    """After a job has failed, make the tables, figures and report from the runs that did finish.

    Outputs that are out of date are deleted first, so that none can pass for a new one.
    """
    Path(paths.REPORT).unlink(missing_ok=True)
    status = ResultStatus(plan)
    for step in status.parts():
        if step.kind != "paper" and not status.current(step):
            try:
                make(plan, step)
            # Whatever fails here, the report must still be written, since it says what is missing.
            except Exception as error:
                say(f"thbcore: error: {step}: {error}")
    _write(plan, Step("report"))
