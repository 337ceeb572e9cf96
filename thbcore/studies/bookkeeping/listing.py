"""Refusing a request for a figure or table that a folder of results does not have."""

from difflib import get_close_matches
from pathlib import Path

from thbcore.support.errors import InputError


def check_listed(path: Path) -> None:
    """Refuse a path that does not exist, and name the nearest files in its folder."""
    if not path.exists():
        names = [file.name for file in path.parent.glob("[!.]*")]
        near = ", ".join(get_close_matches(path.name, names, 3, 0)) or "none"
        raise InputError(f"{path}: there is no such figure or table; the nearest are: {near}")
