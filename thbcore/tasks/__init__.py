"""What a run is to find: a folder for each task. adaptivity/cases/task.py says what one holds."""

from thbcore.adaptivity.cases.task import Task
from thbcore.tasks.eigenvalues.task import EigenvalueTask
from thbcore.tasks.goal.task import GoalTask
from thbcore.tasks.source.task import SourceTask

# A problem has the last of these of which it gives a key, or else the first.
TASKS: list[type[Task]] = [SourceTask, GoalTask, EigenvalueTask]
