"""`python -m thbcore`."""

import sys

from thbcore.cli import main

sys.exit(main())
