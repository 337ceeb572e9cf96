"""From a case to its file: checkpoints, resuming and the reference solution."""
