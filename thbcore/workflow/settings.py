"""What the user has asked of Snakemake, by flags, by profiles or through its API.

Snakemake gathers all that in the settings that `snakemake.api` takes, and tells executor plugins
the rest. This is the only module that looks at them, and tests/workflow/test_public_names.py holds
it to the names of those two interfaces.
"""

import os
import re
import shutil
import sys
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

_CONFIGFILE = re.compile(r"""^\s*configfile:\s*["'](.+?)["']""", re.MULTILINE)


def _include(names: Iterable[str], *rules: str) -> bool:
    """Whether some names include one of our rules, to which a module may have given a prefix."""
    return any(name.rpartition("_")[2] in rules for name in names)


class Settings:
    """The settings of one call of Snakemake. Most are known only once it builds the graph of jobs.

    Attributes:
        is_main: whether this is the process that the user has started, and no job of it.
        builds_environments: whether the `conda` directives of rules are heeded.
        has_storage: whether files are kept by a storage plugin, unless a rule says otherwise.
    """

    def __init__(self, workflow: Any) -> None:
        self.workflow = workflow
        self.is_main: bool = workflow.workflow_settings.exec_mode.name == "DEFAULT"
        methods = workflow.deployment_settings and workflow.deployment_settings.deployment_method
        self.builds_environments = any(method.name == "CONDA" for method in methods or ())
        self.has_storage = bool(workflow.storage_settings.default_storage_provider)

    @property
    def config_files(self) -> list[Path]:
        """The files of the Snakefile's `configfile:` directives and of `--configfile`."""
        snakefile = Path(self.workflow.main_snakefile)
        named = _CONFIGFILE.findall(snakefile.read_text("utf-8")) if snakefile.is_file() else []
        return list(map(Path, [*named, *self.workflow.config_settings.configfiles]))

    def freeze_config_files(self, folder: Path) -> None:
        """Give jobs copies of the files of `--configfile`, so that an edit cannot break them."""
        files = self.workflow.config_settings.configfiles
        copies = [shutil.copyfile(file, folder / f"config{n}.yaml") for n, file in enumerate(files)]
        self.workflow.config_settings.configfiles = [copy.absolute() for copy in copies]

    @property
    def only_looks(self) -> bool:
        """Whether the graph of jobs is only drawn, listed or reported."""
        return self.workflow.executor_plugin is None

    @property
    def dry_run(self) -> bool:
        """Whether the jobs that would run are only printed."""
        return not self.only_looks and self.workflow.executor_plugin.common_settings.dryrun_exec

    @property
    def touches(self) -> bool:
        """Whether outputs are only touched."""
        return not self.only_looks and self.workflow.executor_plugin.common_settings.touch_exec

    @property
    def runs_jobs(self) -> bool:
        """Whether jobs are carried out."""
        return not (self.only_looks or self.dry_run or self.touches)

    @property
    def on_cluster(self) -> bool:
        """Whether jobs are submitted to other machines."""
        return self.runs_jobs and self.workflow.executor_plugin.common_settings.non_local_exec

    @property
    def reports(self) -> bool:
        """Whether this call writes Snakemake's own report."""
        return any(word.startswith("--report") for word in sys.argv)

    @property
    def is_silent(self) -> bool:
        """Whether the user has asked for no messages at all."""
        return any(kind.name == "ALL" for kind in self.workflow.output_settings.quiet or ())

    @property
    def cores(self) -> int:
        """The number of cores for jobs on this machine."""
        return int(self.workflow.resource_settings.cores or 1)

    @property
    def heeds_memory(self) -> bool:
        """Whether the memory that a job requests has any effect."""
        return self.on_cluster or "mem_mb" in self.workflow.resource_settings.resources

    @property
    def cluster_attempts(self) -> int:
        """How often a job is tried on a cluster; 0 without one."""
        return self.workflow.execution_settings.retries + 1 if self.on_cluster else 0

    @property
    def latency_wait(self) -> float:
        """The seconds that a file may take to show on another machine."""
        return float(self.workflow.execution_settings.latency_wait)

    @property
    def slurm_logs(self) -> str:
        """The folder in which Slurm writes a log of each job."""
        given = getattr(self.workflow.executor_settings, "logdir", None)
        return str(Path(self.workflow.workdir_init, given) if given else ".snakemake/slurm_logs")

    @property
    def submits_runs_as_arrays(self) -> bool:
        """Whether Slurm's executor is to submit the jobs of runs as job arrays."""
        given = getattr(self.workflow.executor_settings, "array_jobs", None)
        names = re.findall(r"\w+", given or "")
        return "all" in names or _include(names, "run", "verify", "batch")

    @cached_property
    def targets(self) -> list[str]:
        """The rules and files that the user has asked for."""
        names = [*self.workflow.dag_settings.targets, *self.workflow.dag_settings.until]
        return list(map(os.path.relpath, names))

    @cached_property
    def forced(self) -> list[str]:
        """The rules and files that are to be made again in any case; "*" stands for all."""
        if self.workflow.dag_settings.forceall:
            return ["*"]
        targets = self.targets if self.workflow.dag_settings.forcetargets else []
        return list(map(os.path.relpath, [*(self.workflow.dag_settings.forcerun or ()), *targets]))

    @property
    def shows_all_runs(self) -> bool:
        """Whether the jobs of finished runs belong in the graph: to look at or to force them."""
        return self.only_looks or any(re.search(r"\*|run|verif", name) for name in self.forced)

    @property
    def ends_early(self) -> bool:
        """Whether a flag leaves out some of the jobs that the targets need."""
        return bool(self.workflow.dag_settings.until or self.workflow.dag_settings.omit_from)

    @property
    def wants_single_runs(self) -> bool:
        """Whether a flag is about the jobs of `run` or `verify`, which a batch would replace."""
        sized = [
            *(self.workflow.resource_settings.overwrite_threads or ()),
            *(self.workflow.resource_settings.overwrite_resources or ()),
        ]
        named = [
            *(self.workflow.group_settings.overwrite_groups or ()),
            *(self.workflow.dag_settings.allowed_rules or ()),
            *([] if _include(sized, "batch") else sized),
        ]
        return self.shows_all_runs or self.ends_early or _include(named, "run", "verify")
