"""Fingerprints of the source, by which the workflow reruns what a change of code affects."""

import hashlib
from functools import cache
from pathlib import Path

_PARTS = {
    "numerics": "support splines expressions quadrature geometry problem assembly solvers theory "
    "loop storage runs",
    "verification": "verification",
    "plans": "support splines expressions geometry problem inputs study",
    "tables": "study/tables.py study/rates.py",
    "figures": "figures reports",
}


@cache
def code_digest(part: str) -> str:
    """The digest of "numerics", "verification", "plans", "tables" or "figures"."""
    digest = hashlib.sha256()
    for name in _PARTS[part].split():
        path = Path(__file__).parent / name
        for file in (
            sorted([*path.rglob("*.py"), *path.glob("assets/*")]) if path.is_dir() else [path]
        ):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
