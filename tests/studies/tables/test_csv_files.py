"""Names in the CSV files are guarded against spreadsheets, and come back as they were."""

import pandas as pd

import thbcore
from thbcore.studies.tables.csv_files import write_csv

NAMES = ["=x", "'=x", "''+1", " -a", "@b", "it's", "'quoted'", "007", "NA"]


def test_load_study_gives_back_the_names_without_their_guard(tmp_path):
    frame = pd.DataFrame(
        {"study": NAMES, "problem": NAMES, "grid": NAMES, "run": list("abcdefghi")}
    )
    write_csv(frame, tmp_path / "results" / "summary.csv")
    write_csv(frame[["run", "problem"]], tmp_path / "results" / "iterations.csv")
    cells = pd.read_csv(tmp_path / "results" / "summary.csv", dtype=str, na_filter=False).study
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in cells)
    summary, iterations = thbcore.load_study(tmp_path)
    assert list(summary.study) == list(summary.grid) == list(iterations.problem) == NAMES
    assert list(thbcore.load_study(tmp_path, "=x").summary.run) == ["a"]
