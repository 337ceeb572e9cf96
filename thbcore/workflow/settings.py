"""What the user has asked of Snakemake, by flags, by profiles or through its API.

Snakemake gathers all that in the settings that `snakemake.api` takes, and tells executor plugins
the rest. This is the only module that looks at them, and tests/workflow/test_public_names.py holds
it to the names of those two interfaces.
"""

import re
import shutil
import sys
from collections.abc import Iterable
from os.path import relpath
from pathlib import Path
from typing import Any

from thbcore.workflow.batches import CAN_FORK

_CONFIGFILE = re.compile(r"""^\s*configfile:\s*["'](.+?)["']""", re.MULTILINE)


def _include(names: Iterable[str], *rules: str) -> bool:
    """Whether some names include one of our rules, to which a module may have given a prefix."""
    return any(name.rpartition("_")[2] in rules for name in names)


class Setup:
    """The settings that are known while Snakemake reads the rules."""

    def __init__(self, workflow: Any) -> None:
        deployment = workflow.deployment_settings
        methods = deployment.deployment_method if deployment else ()
        self.builds_environments = any(method.name == "CONDA" for method in methods)
        self.has_storage = bool(workflow.storage_settings.default_storage_provider)
        # This is false in a job, which reads the rules again.
        self.is_main: bool = workflow.workflow_settings.exec_mode.name == "DEFAULT"


class Settings:
    """The settings that are known once Snakemake builds the graph of jobs."""

    def __init__(self, workflow: Any) -> None:
        graph, resources = workflow.dag_settings, workflow.resource_settings
        execution, self._config = workflow.execution_settings, workflow.config_settings
        # There is no executor if the graph is only drawn, listed or reported.
        executor = workflow.executor_plugin and workflow.executor_plugin.common_settings
        self.dry_run = bool(executor and executor.dryrun_exec)
        self.touches = bool(executor and executor.touch_exec)
        self.runs_jobs = bool(executor) and not (self.dry_run or self.touches)
        self.on_cluster = self.runs_jobs and executor.non_local_exec
        self.cluster_attempts: int = execution.retries + 1 if self.on_cluster else 0
        self.latency_wait: float = execution.latency_wait if executor else 0
        self.cores: int = resources.cores or 1
        self.local_cores: int = (resources.local_cores or 1) if self.on_cluster else self.cores
        self.heeds_memory = self.on_cluster or "mem_mb" in (resources.resources or ())
        self.is_silent = any(kind.name == "ALL" for kind in workflow.output_settings.quiet or ())
        self.reports = any(word.startswith("--report") for word in sys.argv)

        snakefile = Path(workflow.main_snakefile)
        named = _CONFIGFILE.findall(snakefile.read_text("utf-8")) if snakefile.is_file() else []
        self.config_files = list(map(Path, [*named, *self._config.configfiles]))

        # Only Slurm's executor has these two settings.
        logs = getattr(workflow.executor_settings, "logdir", None)
        arrays = re.findall(r"\w+", getattr(workflow.executor_settings, "array_jobs", None) or "")
        self.slurm_logs = Path(workflow.workdir_init, logs) if logs else None
        self.submits_runs_as_arrays = "all" in arrays or _include(arrays, "run", "verify", "batch")

        # These are names of rules and of files. Among the forced ones, "*" stands for all.
        self.targets = list(map(relpath, [*graph.targets, *graph.until]))
        forced = [*(graph.forcerun or ()), *(graph.targets if graph.forcetargets else ())]
        self.forced = ["*"] if graph.forceall else list(map(relpath, forced))
        self.ends_early = bool(graph.until or graph.omit_from)
        # The jobs of finished runs are left out of the graph, unless one looks at or forces them.
        self.shows_all = not executor or any(re.search(r"\*|run|verif", n) for n in self.forced)

        # A flag about the jobs of `run` or `verify` would be lost on a batch.
        sized = [*(resources.overwrite_threads or ()), *(resources.overwrite_resources or ())]
        groups = workflow.group_settings.overwrite_groups if executor else ()
        rules = [*(groups or ()), *(graph.allowed_rules or ())]
        rules += [] if _include(sized, "batch") else sized
        self.may_pack = not (self.shows_all or self.ends_early or _include(rules, "run", "verify"))
        # The page's job makes the tables and figures too, unless a flag may be about their jobs.
        is_plain = not (self.forced or self.ends_early or self.reports or graph.allowed_rules)
        self.page_makes_parts = self.runs_jobs and is_plain and CAN_FORK

    def freeze_config_files(self, folder: Path) -> None:
        """Give jobs copies of the files of `--configfile`, so that an edit cannot break them."""
        self._config.configfiles = [
            shutil.copyfile(file, folder.absolute() / f"config{n}.yaml")
            for n, file in enumerate(self._config.configfiles)
        ]
