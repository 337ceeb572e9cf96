"""The checks of the theory's hypotheses on a problem, and the warnings that follow."""
