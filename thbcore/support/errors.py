"""The failures that a user is told about in a sentence."""


class InputError(ValueError):
    """A case, geometry, expression or file is wrong. The message names the place and the cause."""


class BreakdownError(RuntimeError):
    """A computation cannot go on, although its input was accepted."""


def excerpt(value: object, width: int = 60) -> str:
    """Quote a user's value for a message: on one line, short, without control characters."""
    if isinstance(value, list | tuple | dict):
        return "a mapping" if isinstance(value, dict) else f"a list of {len(value)}"
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."
