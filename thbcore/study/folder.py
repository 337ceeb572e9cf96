"""`thbcore init`: a study folder, whose Snakefile takes its rules from the package."""

from pathlib import Path

from thbcore.support.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# An installed package holds a copy of the top of the repository.
TEMPLATE = _PACKAGE / "template" if (_PACKAGE / "template").is_dir() else _PACKAGE.parent
_CONTENTS = ("Snakefile", "environment.yml", "profiles", "config")


def write_study_folder(folder: Path) -> list[Path]:
    """Write the files that are missing, and return those that were there and are kept."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is not a folder")
    kept = []
    for name in _CONTENTS:
        for source in sorted([TEMPLATE / name, *(TEMPLATE / name).rglob("*")]):
            if source.is_file() and "__pycache__" not in source.parts:
                target = folder / source.relative_to(TEMPLATE)
                target.parent.mkdir(parents=True, exist_ok=True)
                try:
                    with target.open("xb") as file:
                        file.write(source.read_bytes())
                except FileExistsError:
                    kept.append(target)
    return kept
