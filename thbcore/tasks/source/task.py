"""The task of the paper, which has no keys of its own, and its variant for a user's `solver`."""

from dataclasses import dataclass

from thbcore.adaptivity.cases.task import OnFirstUse, Task


@dataclass(frozen=True)
class SourceTask(Task):
    """Find the solution of the equation for a given source."""

    Steps = OnFirstUse("thbcore.tasks.source.steps:SourceSteps")

    def with_own_solver(self) -> Task:
        return super().with_own_solver() if self.as_mapping() else OwnSolverTask()

    @property
    def plain(self) -> Task:
        return SourceTask()


@dataclass(frozen=True)
class OwnSolverTask(SourceTask):
    """Find whatever the user's `solver` solves. Energy and error keep the case's energy norm."""

    name = "own equation"
    Steps = OnFirstUse("thbcore.tasks.source.steps:OwnSolverSteps")
    solves_equation = False
