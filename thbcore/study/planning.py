"""A plan: the studies of a study file as plain data, which later edits of that file leave alone."""

import json
import os
import warnings
from contextlib import suppress
from dataclasses import astuple, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from thbcore.cluster.forecast import forecast
from thbcore.cluster.resources import resources_for
from thbcore.digest import code_digest
from thbcore.inputs.load import examine
from thbcore.inputs.resolve import resolve
from thbcore.inputs.values import at
from thbcore.problem.case import Case
from thbcore.study import paths
from thbcore.study.grid import Member, Study, read_studies
from thbcore.study.names import digest
from thbcore.support.errors import InputError, excerpt
from thbcore.support.files import checksum, recorded_reads, write_text


@dataclass(frozen=True)
class Plan:
    """The studies of the file `config`, each known by its slug."""

    config: str
    names: dict[str, str]  # slug → name
    labels: dict[str, dict[str, dict[str, str]]]  # slug → run → its value of each key of the grid
    keys: dict[str, dict[str, Any]]  # run → its case, with a number in place of the problem
    problems: list[dict[str, Any]]
    warnings: list[str]
    files: dict[str, str]  # the checksum of each file that was read
    code: str  # the digest of the code that read them
    requests: dict[str, list[int]] = field(default_factory=dict)  # where no pilot run is needed
    questions: dict[str, str] = field(default_factory=dict)  # by slug
    rates: dict[str, dict[str, float | None]] = field(default_factory=dict)  # attainable ones

    @cached_property
    def _cases(self) -> dict[str, Case]:
        return {}

    @classmethod
    def read(cls, config: Path) -> "Plan":
        """Expand a study file."""
        with recorded_reads() as files, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            studies = read_studies(config)
        cases = {member.run: member.case for study in studies for member in study.members}
        problems = dict.fromkeys(case.problem for case in cases.values())
        numbers = {problem: n for n, problem in enumerate(problems)}
        plan = cls(
            str(config),
            {study.slug: study.name for study in studies},
            {study.slug: {m.run: m.labels for m in study.members} for study in studies},
            {run: c.as_mapping() | {"problem": numbers[c.problem]} for run, c in cases.items()},
            [problem.as_mapping() for problem in problems],
            list(dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning)),
            files,
            code_digest("plans"),
            questions={study.slug: study.question for study in studies},
            rates={s.slug: {m.run: m.attainable_rate for m in s.members} for s in studies},
        )
        plan._cases.update(cases)
        return plan

    @classmethod
    def load(cls, path: Path) -> "Plan":
        """A plan that `save` wrote."""
        return cls(**json.loads(path.read_bytes()))

    def save(self, path: Path) -> None:
        """Write the plan as JSON."""
        write_text(path, json.dumps({f.name: getattr(self, f.name) for f in fields(self)}))

    def runs(self, *slugs: str) -> list[str]:
        """The distinct runs of some studies, or of all."""
        return list(dict.fromkeys(run for slug in slugs or self.names for run in self.labels[slug]))

    def case(self, run: str) -> Case:
        """The case of a run."""
        if run not in self._cases:
            keys = self.keys[run]
            self._cases[run] = resolve(keys | {"problem": self.problems[keys["problem"]]}, None)
        return self._cases[run]

    def study(self, slug: str) -> Study:
        """A study, with its cases."""
        members = [
            Member(run, self.case(run), own, self.rates[slug][run])
            for run, own in self.labels[slug].items()
        ]
        return Study(self.names[slug], slug, members, self.questions[slug])

    def digest(self, *slugs: str) -> str:
        """A fingerprint of some studies, or of all, which heeds the order of runs and keys."""
        studies = [
            (self.names[slug], self.labels[slug], self.questions[slug], self.rates[slug])
            for slug in slugs or self.names
        ]
        return digest(json.dumps(studies), 16)


def _write_cases(plan: Plan) -> None:
    """Examine the cases that are new, and only then write them."""
    new = {}
    for slug, members in plan.labels.items():
        for run, labels in members.items():
            if run not in new and not os.path.exists(paths.CASE.format(run=run)):
                words = "".join(f", {key} = {label}" for key, label in labels.items())
                with at(f"{plan.config}: study {excerpt(plan.names[slug])}{words}"):
                    new[run] = examine(plan.case(run))
    for run, case in new.items():
        text = yaml.safe_dump(case.as_mapping(), default_flow_style=None, sort_keys=False)
        write_text(Path(paths.CASE.format(run=run)), text)


def _remembered(path: Path) -> Plan | None:
    with suppress(OSError, ValueError, TypeError):
        plan = Plan.load(path)
        if plan.code == code_digest("plans") and all(
            checksum(Path(name)) == known for name, known in plan.files.items()
        ):
            return plan
    return None


def current_plan(config: Path) -> Plan:
    """The checked plan of a study file. It is expanded again only if a file has changed."""
    with suppress(ValueError):  # so that a copy of the folder reads its own files
        config = config.relative_to(Path.cwd())
    path = paths.PLANS / f"{digest(str(config), 16)}.json"
    known = _remembered(path)
    plan = known or Plan.read(config)
    for message in plan.warnings:
        warnings.warn(message, stacklevel=2)
    _write_cases(plan)
    if known is None:
        sizes = {run: forecast(plan.case(run)) for run in plan.runs()}
        sure = {run: list(astuple(resources_for(s))) for run, s in sizes.items() if not s.guess}
        plan = replace(plan, requests=sure)
        plan.save(path)
    return plan


def chosen_file(configfiles: list[Any], settings: dict[str, Any]) -> Path:
    """The study file that Snakemake's `--configfile` and `--config` name."""
    named = [*configfiles, *settings.values()]
    if len(named) > 1 or settings.keys() - {"studies"} or None in named:
        raise InputError("give the studies in one file, by `--config studies=FILE`, and no more")
    return Path(str(named[0])) if named else paths.CONFIG
