"""All that the workflow reads from, or changes in, Snakemake's own objects.

None of this is public in Snakemake. tests/workflow/test_snakemake.py tests each change, and
pyproject.toml allows only the versions that it has been run with.
"""

import re
import shutil
import sys
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

from snakemake.io import is_callable
from snakemake.settings.types import DeploymentMethod

from thbcore.studies import paths

_TRIGGERS = ("params_changed", "input_changed", "code_changed", "software_stack_changed")
_OF_ONE_RUN = (paths.RUN, paths.VERDICTS)  # the outputs of the rules `run` and `verify`


def _makes(rule: Any, patterns: Collection[str]) -> bool:
    """Whether a rule has one of these outputs. A module may have given it another name."""
    without_constraints = (re.sub(r",[^}]*", "", str(output)) for output in rule.output)
    return any(output in patterns for output in without_constraints)


class Snakemake:
    """A view of Snakemake's object `workflow`."""

    def __init__(self, workflow: Any) -> None:
        self._workflow, self._forced_by_us = workflow, set[str]()
        self.is_main: bool = workflow.is_main_process  # and not a job that loads the rules again

    def moves_paths(self) -> bool:
        """Whether the module that is being loaded puts a prefix before the paths of its rules."""
        modifier = self._workflow.modifier.path_modifier
        return bool(modifier.replace_prefix(paths.REPORT, "output") != paths.REPORT)

    @property
    def builds_environments(self) -> bool:
        """Whether the `conda` directives of rules are heeded."""
        settings = self._workflow.deployment_settings
        return bool(settings and DeploymentMethod.CONDA in settings.deployment_method)

    @property
    def config_files(self) -> list[Path]:
        """The files of `--configfile` and of `configfile:` directives."""
        return list(map(Path, self._workflow.configfiles))

    # What follows is known only once Snakemake has begun the graph of jobs.

    @property
    def dry_run(self) -> bool:
        """Whether jobs are only listed."""
        return bool(self._workflow.dryrun)

    @property
    def touches(self) -> bool:
        """Whether outputs are only touched."""
        return bool(self._workflow.touch)

    @property
    def runs_jobs(self) -> bool:
        """Whether jobs are carried out, and not just listed, touched, drawn or reported."""
        return self._workflow.executor_plugin is not None and not (self.dry_run or self.touches)

    @property
    def reports(self) -> bool:
        """Whether this call writes Snakemake's own report."""
        asked = any(word.startswith("--report") for word in sys.argv)
        return asked and self._workflow.executor_plugin is None

    @property
    def on_cluster(self) -> bool:
        """Whether jobs are submitted to other machines."""
        return not self._workflow.local_exec

    @property
    def cores(self) -> int:
        """The number of cores for jobs on this machine."""
        return int(self._workflow.resource_settings.cores or 1)

    @property
    def heeds_memory(self) -> bool:
        """Whether the memory that a job requests has any effect."""
        return self.on_cluster or "mem_mb" in self._workflow.global_resources

    @property
    def retries(self) -> int:
        """How often a failed job is started again."""
        return int(self._workflow.execution_settings.retries)

    @property
    def latency_wait(self) -> float:
        """The seconds that a file may take to show on another machine."""
        return float(self._workflow.execution_settings.latency_wait)

    @property
    def needs_whole_graph(self) -> bool:
        """Whether up-to-date jobs stay in the graph: to force some, or to draw or report it."""
        settings = self._workflow.dag_settings
        return bool(settings.forceall or settings.forcerun) or not self._workflow.executor_plugin

    @property
    def ends_early(self) -> bool:
        """Whether a flag leaves out some of the jobs that the targets need."""
        return bool(self._workflow.dag_settings.until or self._workflow.dag_settings.omit_from)

    @property
    def shows_details(self) -> bool:
        """Whether the user has asked for the list of jobs, or for other details."""
        settings = self._workflow.output_settings
        flags = ("dryrun", "verbose", "debug_dag", "printshellcmds", "show_failed_logs")
        return any(getattr(settings, flag) for flag in flags)

    @property
    def is_silent(self) -> bool:
        """Whether the user has asked for no messages at all."""
        return "ALL" in [kind.name for kind in self._workflow.output_settings.quiet or ()]

    def _rules(self, *patterns: str) -> set[str]:
        """The names of the rules that have one of these outputs."""
        return {rule.name for rule in self._workflow.rules if _makes(rule, patterns)}

    @property
    def submits_runs_as_arrays(self) -> bool:
        """Whether Slurm's executor is to submit the jobs of runs as job arrays."""
        given = getattr(getattr(self._workflow, "executor_settings", None), "array_jobs", None)
        named = {name.strip() for name in str(given or "").split(",")}
        return bool(named & {"all", *self._rules(paths.BATCH, *_OF_ONE_RUN)})

    def wants_single_runs(self, is_ours: Callable[[Any], bool]) -> bool:
        """Whether a flag, a target or a user's rule may need the rule `run` or `verify` itself."""
        workflow, graph = self._workflow, self._workflow.dag_settings
        resources = workflow.resource_settings
        settings = {*(resources.overwrite_threads or ()), *(resources.overwrite_resources or ())}
        named = {*(workflow.group_settings.overwrite_groups or ()), *(graph.allowed_rules or ())}
        named |= set() if settings & self._rules(paths.BATCH) else settings
        wanted = [f for rule in workflow.rules if not is_ours(rule) for f in rule.input]
        if named & self._rules(*_OF_ONE_RUN) or self.ends_early or any(map(is_callable, wanted)):
            return True
        folders = [str(Path(pattern).parent) for pattern in _OF_ONE_RUN]
        return any(name in str(f) for f in [*wanted, *(graph.targets or ())] for name in folders)

    def is_forced(self, pattern: str, path: str) -> bool:
        """Whether the user forces the job of a file, by a rule with the output `pattern`."""
        dag = self._workflow.dag
        by_name = path in dag.forcefiles and path not in self._forced_by_us
        return by_name or any(_makes(rule, [pattern]) for rule in dag.forcerules)

    def force(self, *outputs: str) -> None:
        """Make Snakemake produce these files again, even if they exist."""
        self._forced_by_us |= set(outputs) - set(self._workflow.dag.forcefiles)
        self._workflow.dag.forcefiles.update(outputs)

    def exempt_from_triggers(self, is_ours: Callable[[Any], bool]) -> None:
        """Keep Snakemake from rerunning our rules because their inputs, code or software differ.

        Their inputs list only what is still to do, and so differ from call to call. And an upgrade
        that changes a rule's command must not delete the runs.
        """
        records = self._workflow.persistence

        def unless_ours(changed: Callable[..., Any], job: Any, file: Any = None) -> Any:
            return () if is_ours(job.rule) else changed(job, file=file)

        for name in _TRIGGERS:
            setattr(records, name, partial(unless_ours, getattr(records, name)))

    def freeze_config_files(self, folder: Path) -> None:
        """Give jobs copies of the files of `--configfile`, so that an edit cannot break them.

        Our jobs need none, so a file that holds only the studies is left out.
        """
        settings, copies = self._workflow.config_settings, []
        if set(settings.overwrite_config) - {"studies"}:
            folder.mkdir(parents=True, exist_ok=True)
            for n, path in enumerate(settings.configfiles):
                copies.append(Path(shutil.copyfile(path, folder / f"config{n}.yaml")).absolute())
        settings.configfiles = copies
