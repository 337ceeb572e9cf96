"""What the workflow needs to know before any job starts: the runs, and where things go."""

import sys
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path

import yaml

from thbcore.inputs.load import examine
from thbcore.inputs.values import at
from thbcore.problem.case import Case
from thbcore.study.grid import Study, read_studies
from thbcore.study.names import digest
from thbcore.support.errors import InputError, excerpt
from thbcore.support.files import write_text
from thbcore.support.messages import guarded

RESULTS = Path("results")
CASE = "results/cases/{run}.yaml"
RUN = "results/runs/{run}.h5"
VERDICTS = "results/verification/{run}.json"
RUN_LOG = "results/logs/run/{run}.log"
VERIFY_LOG = "results/logs/verify/{run}.log"
STUDY = "results/studies/{study}"
# A stamp says that an output was made from all its runs, and not from those that survived.
STAMP = "results/logs/complete/{step}"

UNLIMITED_DOFS = 200_000  # assumed for a run without max_dofs; a retry doubles what follows


@dataclass(frozen=True)
class Resources:
    """What a job asks of a cluster."""

    mem_mb: int
    minutes: int
    threads: int


def resources_of(case: Case, attempt: int = 1) -> Resources:
    """Generous estimates from the size of the last matrix. Each retry doubles them."""
    children, problem = case.split**case.dim, case.problem
    growth = children if case.marking == "uniform" or case.theta > 0.9 else 2
    spans = prod(len(set(knots)) - 1 for knots in problem.geometry.knots)
    first = spans * prod(case.elements)
    dofs = (case.stop.max_dofs or UNLIMITED_DOFS) * growth
    if case.stop.max_iterations and not case.refine:
        dofs = min(dofs, first * children ** min(case.stop.max_iterations, 40))
    dofs = max(dofs, first) * (3 if case.reference and problem.solution is None else 1)
    local, stencil = prod(p + 1 for p in case.degree), prod(2 * p + 1 for p in case.degree)
    constant = all(problem.parse(text).constant for row in problem.diffusion for text in row)
    plain = constant and len(problem.geometry.control_points) == 2**case.dim
    sampled = 0 if plain else 20 * local**2 + 100 * case.dim * prod(p + 3 for p in case.degree)
    megabytes = 1000 + dofs * (900 + 50 * stencil + sampled) / 1e6
    seconds = 120 + dofs * 2 / case.theta**2 * (0.5 * stencil + sampled / 500) / 1e6 * 2
    factor = 2 ** (attempt - 1)
    return Resources(
        int(megabytes * factor), int(-(-seconds // 60) * factor), 2 if dofs > 1e6 else 1
    )


class Plan:
    """The studies of a study file."""

    def __init__(self, config: Path) -> None:
        self.config = config
        self.studies: dict[str, Study] = {study.slug: study for study in read_studies(config)}

    @cached_property
    def cases(self) -> dict[str, Case]:
        """The distinct runs."""
        return {
            member.run: member.case for study in self.studies.values() for member in study.members
        }

    def runs(self, slug: str) -> list[str]:
        """The runs of one study."""
        return [member.run for member in self.studies[slug].members]

    def digest(self, *slugs: str) -> str:
        """A fingerprint of some studies, or of all."""
        studies = [self.studies[slug] for slug in slugs or self.studies]
        return digest([(s.name, [(m.run, m.labels) for m in s.members]) for s in studies], 16)

    def write_cases(self) -> None:
        """Examine the cases that are new, and only then write them. A name fixes its content."""
        new = {}
        for study in self.studies.values():
            for member in study.members:
                path = Path(CASE.format(run=member.run))
                if path not in new and not path.exists():
                    words = "".join(f", {key} = {label}" for key, label in member.labels.items())
                    with at(f"{self.config}: study {excerpt(study.name)}{words}"):
                        new[path] = examine(member.case)
        for path, case in new.items():
            write_text(
                path, yaml.safe_dump(case.as_mapping(), default_flow_style=None, sort_keys=False)
            )


def prepare(configs: list[str], overrides: list[str]) -> Plan:
    """The plan of a Snakefile. Bad input ends the process with its message and status 2."""
    plans = []

    def read() -> int:
        if len(configs) > 1 or overrides:
            raise InputError("give the studies in one file, by --configfile; --config is not read")
        plans.append(Plan(Path(configs[0] if configs else "config/config.yaml")))
        plans[0].write_cases()
        return 0

    if status := guarded(read):
        sys.exit(status)
    return plans[0]
