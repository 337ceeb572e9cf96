"""The command by which study folders of release 0.1.0 make their tables and reports."""

import sys
from pathlib import Path

from thbcore.cli.process import prepare_process
from thbcore.support.messages import guarded


def run_step(name: str, config: str = "", slug: str = "") -> int:
    """Run "paper", "tables", "study", "report" or "salvage"."""
    from thbcore.reports import outputs  # only now, since the threads of numpy have been set
    from thbcore.study import paths, planning

    if name == "paper":
        outputs.write_paper()
        return 0
    plan = planning.Plan.read(Path(config))
    if name == "salvage":
        for stamp in Path(paths.STAMP).parent.glob("*"):
            stamp.unlink()  # so that the next call makes it all again, from every run
        outputs.salvage(plan)
    else:
        outputs.make(plan, f"study/{slug}" if slug else name)
    return 0


if __name__ == "__main__":
    prepare_process(1)
    sys.exit(guarded(lambda: run_step(*sys.argv[1:])))
