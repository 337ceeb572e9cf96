"""The plan: all studies of a study file, expanded into runs and held as plain data.

A plan can be saved as JSON, so that jobs read it and are not affected by later edits of the study
file. It is also cached, since expanding and checking a large grid takes time. Within a plan, a
study is known by its *slug*, which is its name in a form that is safe in paths.
"""

import json
import os
import warnings
from contextlib import suppress
from dataclasses import astuple, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from thbcore.adaptivity.cases.case import Case
from thbcore.digest import code_digest
from thbcore.runs.inputs.resolve import resolve, validated
from thbcore.studies import paths
from thbcore.studies.cluster import forecast, resources_for
from thbcore.studies.grid import Member, Study, read_studies
from thbcore.studies.names import digest
from thbcore.support.errors import at, excerpt
from thbcore.support.files import checksum, recorded_reads, write_text

_DETAILS = ("question", "subject", "figures", "tables", "standard_figures")


@dataclass(frozen=True)
class Plan:
    """The studies of the study file `config`, and the cases of all their runs."""

    config: str
    names: dict[str, str]  # slug → the study's name
    labels: dict[str, dict[str, dict[str, str]]]  # slug → run → its value of each key of the grid
    rates: dict[str, dict[str, float | None]]  # slug → run → its attainable rate of convergence
    details: dict[str, dict[str, Any]]  # slug → the study's other keys, which `_DETAILS` names
    keys: dict[str, dict[str, Any]]  # run → the keys of its case; "problem" indexes `problems`
    problems: list[dict[str, Any]]  # the keys of each distinct problem
    warnings: list[str]  # those raised by reading the file, to repeat when the plan is reused
    files: dict[str, str]  # path → checksum, for each file that was read
    code: str  # the digest of the code that read them
    # run → the fields of its `Resources`, for the runs whose size is known without a pilot run
    requests: dict[str, list[int]] = field(default_factory=dict)
    # The remaining fields tell the jobs of one call of Snakemake about that call.
    forced: list[str] = field(default_factory=list)  # rules and files to make anew; "*" is all
    cluster_attempts: int = 0  # how often a job is tried on a cluster; 0 without one

    @cached_property
    def _cases(self) -> dict[str, Case]:
        """The cases that have been built so far, by run."""
        return {}

    @classmethod
    def read(cls, config: Path) -> "Plan":
        """The plan of a study file, expanded afresh."""
        with recorded_reads() as files, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            studies = read_studies(config)
        cases = {member.run: member.case for study in studies for member in study.members}
        # Problems that differ only in the names of their parts are equal, but are stored apart.
        distinct, keys = dict[tuple[Any, ...], int](), {}
        for run, case in cases.items():
            problem = case.problem, case.problem.side_names, case.problem.domain_name
            keys[run] = case.as_mapping() | {"problem": distinct.setdefault(problem, len(distinct))}
        plan = cls(
            str(config),
            {study.slug: study.name for study in studies},
            {study.slug: {m.run: m.labels for m in study.members} for study in studies},
            {study.slug: {m.run: m.attainable_rate for m in study.members} for study in studies},
            {study.slug: {name: getattr(study, name) for name in _DETAILS} for study in studies},
            keys,
            [problem.as_mapping() for problem, _, _ in distinct],
            list(dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning)),
            files,
            code_digest("plans"),
        )
        plan._cases.update(cases)
        return plan

    @classmethod
    def load(cls, path: Path) -> "Plan":
        """Read a plan from the JSON file that `save` wrote."""
        return cls(**json.loads(path.read_bytes()))

    def save(self, path: Path) -> None:
        """Write the plan as JSON."""
        write_text(path, json.dumps({f.name: getattr(self, f.name) for f in fields(self)}))

    def runs(self, *slugs: str) -> list[str]:
        """The names of the distinct runs of these studies, or of all studies if none is given."""
        return list(dict.fromkeys(run for slug in slugs or self.names for run in self.labels[slug]))

    def case(self, run: str) -> Case:
        """The case of the run with this name."""
        if run not in self._cases:
            keys = self.keys[run]
            self._cases[run] = resolve(keys | {"problem": self.problems[keys["problem"]]}, None)
        return self._cases[run]

    def study(self, slug: str) -> Study:
        """The study with this slug, including the cases of its runs."""
        labels, rates = self.labels[slug], self.rates[slug]
        members = [Member(run, self.case(run), labels[run], rates[run]) for run in labels]
        return Study(self.names[slug], slug, members, **self.details[slug])

    def digest(self, *slugs: str) -> str:
        """A hash of these studies, or of all. It changes with the order of runs and keys too."""
        parts = self.names, self.labels, self.rates, self.details
        studies = [[part[slug] for part in parts] for slug in slugs or self.names]
        return digest(json.dumps(studies), 16)


def _write_cases(plan: Plan) -> None:
    """Write a case file for each run that has none, once all those cases pass their checks."""
    new_cases = {}
    for slug, members in plan.labels.items():
        for run, labels in members.items():
            if run not in new_cases and not os.path.exists(paths.CASE.format(run=run)):
                combination = "".join(f", {key} = {label}" for key, label in labels.items())
                with at(f"{plan.config}: study {excerpt(plan.names[slug])}{combination}"):
                    new_cases[run] = validated(plan.case(run))
    for run, case in new_cases.items():
        text = yaml.safe_dump(case.as_mapping(), default_flow_style=None, sort_keys=False)
        write_text(Path(paths.CASE.format(run=run)), text)


def _cached_plan(path: Path) -> Plan | None:
    """The plan saved at `path`; None if it is unreadable, or its files or the code have changed."""
    with suppress(OSError, ValueError, TypeError):
        plan = Plan.load(path)
        unchanged = (checksum(Path(name)) == recorded for name, recorded in plan.files.items())
        if plan.code == code_digest("plans") and all(unchanged):
            return plan
    return None


def current_plan(config: Path) -> Plan:
    """The plan of a study file, with its cases checked and written to results/cases/.

    The file is expanded again only if it, a file that it names, or the code has changed.
    """
    # The path is kept relative, so that a copy of the folder reads its own files.
    with suppress(ValueError):
        config = config.relative_to(Path.cwd())
    path = paths.PLANS / f"{digest(str(config), 16)}.json"
    cached = _cached_plan(path)
    plan = cached or Plan.read(config)
    for message in plan.warnings:
        warnings.warn(message, stacklevel=2)
    _write_cases(plan)
    if cached is None:
        for run in plan.runs():
            if not (size := forecast(plan.case(run))).guess:
                plan.requests[run] = list(astuple(resources_for(size)))
        plan.save(path)
    return plan
