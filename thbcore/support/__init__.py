"""Helpers for all other packages: arrays, errors, limits, threads, compiled loops and files."""
