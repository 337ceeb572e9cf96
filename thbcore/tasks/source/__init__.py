"""The task of the paper: finding the solution for a given source."""
