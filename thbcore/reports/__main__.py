"""Only for study folders of release 0.1.0; see `thbcore.legacy`."""

import sys
from importlib import import_module

from thbcore.cli.process import prepare_process
from thbcore.support.messages import guarded

if __name__ == "__main__":
    prepare_process(1)
    sys.exit(guarded(lambda: import_module("thbcore.legacy").run_step(*sys.argv[1:])))
