"""Estimates of a run's size, and of the memory, time and threads to request for it."""
