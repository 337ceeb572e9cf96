"""The source of an earlier commit, so that one run of the benchmark times both."""

import compileall
import io
import subprocess
import tarfile
from functools import cache
from pathlib import Path

COMMIT = "8dbe212"  # the first release


@cache
def extracted(folder: Path, commit: str = COMMIT) -> Path | None:
    """A folder that holds the source of a commit. None outside a full clone."""
    archive = subprocess.run(
        ["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True
    )
    if archive.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / commit, filter="data")
    compileall.compile_dir(folder / commit, quiet=1)  # as an installation does
    return folder / commit
