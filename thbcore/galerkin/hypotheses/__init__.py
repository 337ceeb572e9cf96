"""Checks of a problem against the hypotheses of the theory, and the warnings that follow."""
