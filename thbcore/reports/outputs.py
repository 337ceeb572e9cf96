"""The steps that turn finished runs into results. Each loads only the libraries that it uses."""

from pathlib import Path

from thbcore.study import plan as paths
from thbcore.study.plan import Plan


def _paper() -> None:
    from thbcore.figures.paper import write_paper_figures

    write_paper_figures(paths.RESULTS / "paper")


def _tables(plan: Plan) -> None:
    from thbcore.study.tables import write_tables

    write_tables(plan)


def _study(plan: Plan, slug: str) -> None:
    from thbcore.reports.study_folder import write_study

    write_study(plan.studies[slug], Path(paths.STUDY.format(study=slug)))


def _report(plan: Plan) -> None:
    from thbcore.reports.page import write_report

    write_report(plan)


def _salvage(plan: Plan) -> None:
    """After a failure, report the runs that did finish. Without stamps it is all made again."""
    stamps = {slug: Path(paths.STAMP.format(step=f"study-{slug}")) for slug in plan.studies}
    for step in ("tables", "report"):
        Path(paths.STAMP.format(step=step)).unlink(missing_ok=True)
    _tables(plan)
    for slug, stamp in stamps.items():
        inputs = [
            Path(form.format(run=run))
            for run in plan.runs(slug)
            for form in (paths.RUN, paths.VERDICTS)
        ]
        if not (stamp.exists() and all(path.exists() for path in inputs)):
            stamp.unlink(missing_ok=True)
            _study(plan, slug)
    _report(plan)


def run_step(name: str, config: Path, slug: str) -> None:
    """Run "paper", "tables", "study", "report" or "salvage"."""
    if name == "paper":
        _paper()
    elif name == "study":
        _study(Plan(config), slug)
    else:
        {"tables": _tables, "report": _report, "salvage": _salvage}[name](Plan(config))
