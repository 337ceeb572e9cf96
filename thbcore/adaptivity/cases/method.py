"""A replaceable step of the loop, such as the estimator or the solver, as a case states it.

Such a step is called a *method*. So is a *measure*: a function of an iterate whose value becomes a
further column of the run's history.
"""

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
        name: the name of the built-in method or of the function.
        sha256: the hash of `text`; empty for a built-in method.
        arguments: the function's keyword arguments, as JSON.
        column: a measure's column in the history; if empty, `name` is used.
        file: the user's file, relative to the working folder. For a passed function it is a
            placeholder in angle brackets.
        path: the file's absolute path. Like `text` and `function`, it is None in a case that was
            read from a stored run.
        text: the code, which a run stores for reference.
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
        return self.label or (f"{self.name}({given})" if given else self.name)

    @property
    def own(self) -> bool:
        """Whether the user has written this method, as opposed to a built-in one."""
        return bool(self.sha256)

    @property
    def label(self) -> str:
        """The user's argument `label`, which names the method in figures and tables, or else ''."""
        return " ".join(str(json.loads(self.arguments).get("label", "")).split())

    @property
    def place(self) -> str:
        """The method's name for a message, as FILE:NAME if its code is in a user's file."""
        return f"{self.file}:{self.name}" if self.own and not self.function else self.name

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the history's columns in which this measure is stored."""
        return (
            ("C_up_sharp", "Lambda0_sharp")
            if self == SHARP_CONSTANTS
            else (self.column or self.name,)
        )

    def as_value(self, as_text: bool) -> str | dict[str, Any]:
        """The method as the value of its key in a case file.

        With `as_text`, a function that was passed from Python is replaced by its name.
        """
        if not self.own:
            return self.name
        function = f"{self.file}:{self.name}" if as_text or not self.function else self.function
        keys = {"function": function, "sha256": self.sha256}
        return keys | ({"column": self.column} if self.column else {}) | json.loads(self.arguments)


RESIDUAL_ESTIMATOR = Method("residual")
SHARP_CONSTANTS = Method("sharp_constants")
