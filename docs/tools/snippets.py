"""Running the code blocks of a page as they are written, for the tests and for the pictures.

A block is a file if its first line is `# NAME.yaml`, `.txt` or `.py`. Any other is run if its
language is `sh` or `python`. A `console` block is not run: it installs, or needs a cluster.
"""

import os
import re
import shlex
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# (\S+\.(?:yaml|txt|py))\n")


def shell(commands: str) -> None:
    """Run commands with the `thbcore` and the `python` of this environment."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", commands], capture_output=True, text=True, env=os.environ | {"PATH": path}
    )
    if done.returncode:
        raise RuntimeError(f"{commands}\nended with status {done.returncode}:\n{done.stderr}")


def run_snippets(text: str, folder: Path) -> None:
    """Run the blocks of a page in a folder."""
    names: dict[str, object] = {}
    with chdir(folder):
        for language, code in BLOCK.findall(text):
            if file := FILE_NAME.match(code):
                Path(file[1]).write_text(code)
            elif language == "python":
                exec(code, names)
            elif language == "sh":
                shell(code)


def run_example(file: Path) -> Path:
    """Run a case or a script of the gallery in the working folder, and return its picture."""
    path, name = shlex.quote(str(file)), file.stem
    if file.suffix == ".py":
        shell(f"python {path}")
    else:
        shell(f"thbcore run {path} -o {name}.h5 && thbcore plot {name}.h5 -o {name}.png")
    return Path(f"{name}.png")
