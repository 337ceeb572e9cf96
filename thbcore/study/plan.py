"""Only for study folders of release 0.1.0; see `thbcore.legacy`."""

from thbcore.legacy import *  # noqa: F403
