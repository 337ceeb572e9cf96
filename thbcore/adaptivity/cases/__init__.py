"""A case: all that determines a run, as immutable records, and its first mesh."""
