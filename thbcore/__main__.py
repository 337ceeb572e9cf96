"""`python -m thbcore`."""

import sys

from thbcore.cli.commands import main

sys.exit(main())
