"""The steps of the workflow after the runs: `python -m thbcore.reports STEP CONFIG [STUDY]`."""

import sys
from pathlib import Path

from thbcore.cli.process import prepare_process
from thbcore.support.messages import guarded


def _step(name: str, config: str = "", slug: str = "") -> int:
    from thbcore.reports import outputs

    outputs.run_step(name, Path(config), slug)
    return 0


if __name__ == "__main__":
    prepare_process(1)
    sys.exit(guarded(lambda: _step(*sys.argv[1:])))
