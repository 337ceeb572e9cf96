"""An estimator, a marking or a measure, as a case states it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Method:
    """A built-in method, or a function in a user's file. Nothing here runs that file."""

    name: str
    sha256: str = ""  # of the file's text; empty for a built-in method
    arguments: str = "{}"  # as JSON
    column: str = ""  # of a measure, unless that is its name
    file: str = field(default="", compare=False)  # from the working folder in which it was read
    path: Path | None = field(default=None, compare=False)  # None in a stored case
    text: str | None = field(default=None, compare=False, repr=False)  # likewise

    def __str__(self) -> str:
        given = ", ".join(f"{key}={value}" for key, value in json.loads(self.arguments).items())
        return self.name + f"({given})" * bool(given)

    @property
    def own(self) -> bool:
        """Whether it is a user's."""
        return bool(self.sha256)

    @property
    def heading(self) -> str:
        """The name of its column."""
        return self.column or self.name

    def as_value(self) -> str | dict[str, Any]:
        """The value of its key in a case file."""
        if not self.own:
            return self.name
        keys = {"function": f"{self.file}:{self.name}", "sha256": self.sha256}
        return keys | ({"column": self.column} if self.column else {}) | json.loads(self.arguments)


RESIDUAL_ESTIMATOR = Method("residual")
