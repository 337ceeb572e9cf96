"""The logger plugin `--logger thbcore`: a short terminal for a study of many jobs.

It leaves out Snakemake's routine messages and those on thbcore's own jobs, which stay in the log
file. What a cluster says of a failed job is shown once, and kept for the verdict and the report.
Snakemake finds a plugin by the name of its package, so this one stands outside `thbcore`.
"""

import re
import sys
import time
from logging import Handler, LogRecord
from pathlib import Path

from snakemake_interface_logger_plugins.base import LogHandlerBase

PROGRESS_LINES = 10  # at most
PAUSE = 10  # the least number of seconds between two of them
_JOB_PROGRAM = "thbcore.workflow.jobs"
# These are the routine messages, by their kinds or by how they begin. An unknown one is shown.
_ROUTINE_EVENTS = "workflow_started progress job_started job_finished resources_info group_info"
_ROUTINE_TEXTS = re.compile(
    r"Building DAG|Using shell|Select jobs|Execute \d|Finished job|Conda env|Touching output"
    r"|Job [-\w]+ has been submitted|Trying to restart|Elapsed time|Exiting because"
    r"|Removing output files of failed|Job failed, going on|Cannot restore results/"
)


class LogHandler(LogHandlerBase):
    """Prints the messages that a user of thbcore needs, in Snakemake's own format."""

    writes_to_stream = True
    writes_to_file = has_filter = has_formatter = needs_rulegraph = False

    def __post_init__(self) -> None:
        Handler.__init__(self)  # version 1 of the interface leaves this to the plugin
        self._last_time, self._last_share = time.monotonic(), 0.0
        self._answers: set[str] = set()

    def emit(self, record: LogRecord) -> None:
        """Handle one message. Flags that ask for details get them all."""
        fields, asked = vars(record), self.common_settings
        event, is_ours = str(fields.get("event")), _JOB_PROGRAM in (fields.get("shellcmd") or "")
        if event == "job_error" and is_ours and fields.get("rule_msg"):
            from thbcore.studies.bookkeeping.failures import record_answer

            answer = record_answer(Path(fields["log"][0]), fields["rule_msg"])
            if answer not in self._answers and not asked.quiet:
                self._answers.add(answer)
                print(f"thbcore: {fields['rule_name']}: {answer}", file=sys.stderr, flush=True)
        details = asked.verbose or asked.debug_dag or asked.printshellcmds or asked.show_failed_logs
        if not (details or asked.dryrun):
            if event == "progress":
                self._show_progress(fields["done"], fields["total"])
            message = record.getMessage()
            is_routine = event in _ROUTINE_EVENTS.split() or _ROUTINE_TEXTS.match(message)
            only_collects = event == "job_info" and not fields.get("output")  # as `all` does
            if is_routine or only_collects or is_ours or _JOB_PROGRAM in message:
                return
        if (text := self.format(record)) not in ("", "None"):
            print(text, file=sys.stdout if asked.stdout else sys.stderr, flush=True)

    def _show_progress(self, done: int, total: int) -> None:
        now, share = time.monotonic(), done / total
        if now >= self._last_time + PAUSE and share >= self._last_share + 1 / PROGRESS_LINES:
            self._last_time, self._last_share = now, share
            print(f"thbcore: {done} of {total} jobs are done", file=sys.stderr, flush=True)
