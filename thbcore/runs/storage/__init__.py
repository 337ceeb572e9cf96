"""Finished runs on disk: the layout of the HDF5 file, and how it is written and read."""
