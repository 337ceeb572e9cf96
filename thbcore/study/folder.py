"""`thbcore init`: a study folder, copied from the one workflow that the package carries."""

from pathlib import Path

from thbcore.support.errors import InputError

_CONTENTS = ("Snakefile", "environment.yml", "workflow", "profiles", "config")


def _template() -> Path:
    package = Path(__file__).parents[1]
    return package / "template" if (package / "template").is_dir() else package.parent


def write_study_folder(folder: Path) -> list[Path]:
    """Write the files that are missing, and return those that were there and are kept."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is not a folder")
    template, kept = _template(), []
    for name in _CONTENTS:
        for source in sorted([template / name, *(template / name).rglob("*")]):
            if source.is_file() and "__pycache__" not in source.parts:
                target = folder / source.relative_to(template)
                target.parent.mkdir(parents=True, exist_ok=True)
                try:
                    with target.open("xb") as file:
                        file.write(source.read_bytes())
                except FileExistsError:
                    kept.append(target)
    return kept
