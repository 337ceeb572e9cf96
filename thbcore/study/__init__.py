"""Studies: from a grid to runs, and from runs to tables."""
