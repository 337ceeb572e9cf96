"""Runs on disk: the HDF5 format, and the checkpoint that precedes it."""
