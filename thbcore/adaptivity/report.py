"""The base class of what a task tells the figures, the tables and the report of a study."""

from typing import Any

from thbcore.adaptivity.cases.task import Task


class Report:
    """How the results of a task are shown. A task's subclass is in its file report.py."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @property
    def figures(self) -> dict[str, dict[str, Any]]:
        """Its standard figures by their names, in the keys of an entry of a study's `figures`."""
        return {}

    @property
    def tables(self) -> dict[str, dict[str, Any]]:
        """Its standard tables by their names, in the keys of an entry of a study's `tables`."""
        return {}
