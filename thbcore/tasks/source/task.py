"""The task of the paper, which has no keys of its own."""

from dataclasses import dataclass

from thbcore.adaptivity.cases.keys import OnFirstUse
from thbcore.adaptivity.cases.task import Task


@dataclass(frozen=True)
class SourceTask(Task):
    """Find the solution of the equation for a given source, or whatever a user's `solver` finds."""

    Steps = OnFirstUse("thbcore.tasks.source.steps:SourceSteps")

    @property
    def plain(self) -> Task:
        return SourceTask()
