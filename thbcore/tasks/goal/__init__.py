"""The task of finding one quantity G(u) of the solution."""
