"""`thbcore init`: writing a new study folder.

The folder gets a Snakefile, a conda environment, cluster profiles and example study files. The
rules stay in the package, and the Snakefile includes them from there.
"""

from pathlib import Path

from thbcore.support.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# This folder holds the files to copy. It is the top of the repository in a checkout, and a copy of
# those files in an installed package.
TEMPLATE = _PACKAGE / "template" if (_PACKAGE / "template").is_dir() else _PACKAGE.parent
_CONTENTS = ("Snakefile", "environment.yml", "profiles", "config")


def write_study_folder(folder: Path) -> list[Path]:
    """Copy the template's files into `folder`, and return those that existed and were kept."""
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
