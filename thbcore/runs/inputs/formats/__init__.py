"""Geometry files of other programs, read as those programs read them."""
