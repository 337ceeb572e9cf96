"""Writing the tables of a study folder: summary.csv, iterations.csv and resources.csv."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thbcore.studies import paths
from thbcore.studies.cluster.forecast import forecast
from thbcore.studies.cluster.resources import resources_for
from thbcore.studies.planning import Plan
from thbcore.studies.tables.csv_files import with_decimal_labels, write_csv
from thbcore.studies.tables.results import Result, results_by_study
from thbcore.studies.tables.summary import iterations_of, summary_of

# The columns of resources.csv.
_RESOURCES = "run peak_memory_mb seconds requested_mb requested_minutes requested_threads".split()


def _resources_row(run: str, result: Result) -> list[Any]:
    """The row of resources.csv: what a run used, and what a cluster job for it would request."""
    asked = resources_for(forecast(result.member.case, Path(paths.FORECAST.format(run=run))))
    used = np.ceil(result.run.peak_memory_mb), result.history.seconds.sum()
    return [run, *used, asked.mem_mb, asked.minutes, asked.threads]


def write_tables(plan: Plan) -> None:
    """Write summary.csv, iterations.csv and resources.csv for all studies of a plan."""
    pairs = results_by_study(plan)
    distinct = {result.member.run: result for _, result in pairs}
    write_csv(with_decimal_labels(summary_of(pairs)), Path(paths.SUMMARY))
    rows = [_resources_row(run, result) for run, result in distinct.items()]
    write_csv(pd.DataFrame(rows, columns=_RESOURCES), Path(paths.RESOURCES))
    # `time` is only the sum of `seconds`, which thus stays the one column that a repeat changes.
    iterations = iterations_of(distinct.values()).drop(columns="time", errors="ignore")
    write_csv(iterations, Path(paths.ITERATIONS))
