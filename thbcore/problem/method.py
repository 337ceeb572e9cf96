"""A replaceable step of the loop, such as the estimator or the solver, as a case states it."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Method:
    """A built-in method, a function in a user's file, or a function that a program has passed.

    Nothing here runs a user's code. Two methods are equal if their code and their arguments are.

    Attributes:
        sha256: the digest of `text`; empty for a built-in method.
        arguments: the function's keyword arguments, as JSON.
        column: the column of a measure, unless that is its name.
        file: the file, from the working folder; for a passed function, a name in angle brackets.
        path: the file's full path. A stored case has none, nor `text` or `function`.
        text: the code, which a run stores as a record.
        function: the function, if it was passed.
    """

    name: str
    sha256: str = ""
    arguments: str = "{}"
    column: str = ""
    file: str = field(default="", compare=False)
    path: Path | None = field(default=None, compare=False)
    text: str | None = field(default=None, compare=False, repr=False)
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        given = ", ".join(f"{key}={value}" for key, value in json.loads(self.arguments).items())
        return self.label or self.name + f"({given})" * bool(given)

    @property
    def own(self) -> bool:
        """Whether it is a user's."""
        return bool(self.sha256)

    @property
    def label(self) -> str:
        """The user's words for it in figures and tables; empty if there are none."""
        return " ".join(str(json.loads(self.arguments).get("label", "")).split())

    @property
    def place(self) -> str:
        """Where its code is, for a message."""
        return f"{self.file}:{self.name}" if self.own and not self.function else self.name

    @property
    def heading(self) -> str:
        """The name of its column."""
        return self.column or self.name

    def as_value(self, as_text: bool) -> str | dict[str, Any]:
        """The value of its key in a case. With `as_text`, a passed function is only named."""
        if not self.own:
            return self.name
        function = f"{self.file}:{self.name}" if as_text or not self.function else self.function
        keys = {"function": function, "sha256": self.sha256}
        return keys | ({"column": self.column} if self.column else {}) | json.loads(self.arguments)


RESIDUAL_ESTIMATOR = Method("residual")
