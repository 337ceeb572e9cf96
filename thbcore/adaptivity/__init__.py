"""The adaptive loop, the case that it runs, and the theorem on it."""
