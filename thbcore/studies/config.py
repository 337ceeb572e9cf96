"""Finding the study file that Snakemake's configuration names or holds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from thbcore.studies import paths
from thbcore.support.errors import InputError, excerpt
from thbcore.support.files import write_text


def _holds(path: Path, studies: Any) -> bool:
    """Whether a file has exactly these studies, as Snakemake reads it."""
    try:
        content = yaml.safe_load(path.read_bytes())
    except (OSError, ValueError, yaml.YAMLError):
        return False
    return isinstance(content, dict) and content.get("studies") == studies


def _plain(value: Any) -> Any:
    """A value of the configuration as lists, mappings, numbers and text."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return value if isinstance(value, int | float | None) else str(value)


def study_file(config: Mapping[str, Any], files: Sequence[Path]) -> Path:
    """The file with the studies of Snakemake's `config`, which it has read from some files.

    The key `studies` names that file, or holds the studies themselves. If no single file has just
    these, they are written to one. All other keys are the user's.
    """
    keys = [key for key in config if str(key).lower() == "studies"]
    if not keys:
        for key, value in config.items():
            entries = value.values() if isinstance(value, Mapping) else ()
            if any(isinstance(e, Mapping) and {"problem", "grid"} & e.keys() for e in entries):
                raise InputError(f"unknown key {excerpt(key)}; studies go under `studies`")
        return paths.CONFIG
    if isinstance(studies := config[keys[0]], str | Path):
        return Path(studies)
    if not isinstance(studies, Mapping):
        raise InputError("studies: expected the name of a file, or a name for each study")
    if path := next((path for path in reversed(files) if _holds(path, studies)), None):
        return path
    if keys != ["studies"] and len(files) == 1:
        return files[0]
    write_text(paths.COMPOSED, yaml.safe_dump({"studies": _plain(studies)}, sort_keys=False))
    return paths.COMPOSED
