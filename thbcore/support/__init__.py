"""Helpers for all other folders: arrays, errors, limits, threads, compiled loops and files."""
