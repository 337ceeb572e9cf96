"""Patches, their maps, and the checks on them."""
