"""Reading files as text, and YAML as plain lists, mappings and strings.

Both tolerate what editors and word processors do to a file, such as other encodings, unusual blanks
and curly quotes. Both limit the size of what they read.
"""

import codecs
import re
import stat
import warnings
from pathlib import Path
from typing import Any

import yaml

from thbcore.expressions.grammar import CONDITIONAL_HINT
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt
from thbcore.support.files import note_read

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BLANKS = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None, "\x1a": None}
)
_QUOTES = str.maketrans("“”‘’", "\"\"''")


def decode(data: bytes, path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and normalise blanks and line ends."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in data:
            raise InputError("this is not a text file") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        line = len(data[: error.start + 1].splitlines())
        warnings.warn(
            f"{path}: line {line} is not UTF-8 or UTF-16, so the file is read as Windows-1252; "
            "that garbles other alphabets, so save it as UTF-8",
            stacklevel=2,
        )
    if "\0" in text:
        raise InputError("this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_BLANKS)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("this is not a file")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(str(getattr(error, "strerror", None) or error)) from None
    if len(data) > limit:
        raise InputError(f"the file is larger than the limit of {limit // 2**20} MiB")
    note_read(path, data)
    return data


def read_text(path: Path, limit: int) -> str:
    """The text of a regular file of at most `limit` bytes."""
    return decode(read_bytes(path, limit), path)


def _line(event: Any) -> str:
    return f"line {event.start_mark.line + 1}"


class _Builder:
    """Builds values from the events of a YAML parser.

    Scalars stay text, since their meaning depends on their key. `count` is the number of values so
    far, with aliases expanded. `anchors` holds each anchor's value and what it adds to that count.
    """

    def __init__(self, text: str) -> None:
        self.events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0

    def value(self, event: Any, depth: int) -> Any:
        """The value that starts with `event`, nested `depth` deep."""
        line, before = _line(event), self.count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"{line}: the alias {excerpt(event.anchor)} is not defined before")
            value, size = self.anchors[str(event.anchor)]
            self.grow(size, line)
            return value
        self.grow(1, line)
        if depth > limits.NESTING:
            raise InputError(f"{line}: nested more than {limits.NESTING} deep")
        if event.tag and not event.tag.endswith((":str", ":int", ":float")):
            raise InputError(f"{line}: YAML tags such as {excerpt(event.tag)} are not allowed")
        if isinstance(event, yaml.ScalarEvent):
            self.grow(len(event.value) // 100, line)
            empty = not event.style and event.value.lower() in ("", "~", "null")
            value = None if empty else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                value.append(self.value(item, depth + 1))
        else:
            value = self.mapping(depth)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def grow(self, size: int, line: str) -> None:
        """Count `size` more values, and refuse a file that has too many."""
        self.count += size
        if self.count > limits.VALUES:
            raise InputError(f"{line}: more than {limits.VALUES} values, with aliases expanded")

    def mapping(self, depth: int) -> dict[str, Any]:
        """The mapping that has just started. Its own keys override those merged in with <<."""
        explicit: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            line = _line(event)
            key, value = self.value(event, depth + 1), self.value(next(self.events), depth + 1)
            if not isinstance(key, str):
                raise InputError(f"{line}: a key must be a name")
            if key in explicit:
                raise InputError(f"{line}: the key {excerpt(key)} is given twice")
            if key != "<<":
                explicit[key] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise InputError(f"{line}: only mappings can be merged with <<")
                merged = source | merged
        return merged | explicit

    def document(self) -> Any:
        """The value of the file's only document, or None if it is empty."""
        nodes = (event for event in self.events if isinstance(event, yaml.NodeEvent))
        documents = [value for event in nodes if (value := self.value(event, 0)) is not None]
        if len(documents) > 1:
            raise InputError("the file holds several YAML documents")
        return documents[0] if documents else None


def parse_yaml(text: str) -> Any:
    """The content of a YAML text as lists, mappings, strings and None.

    Keys given twice, tags, and aliases that expand to too many values are refused.
    """
    try:
        return _Builder(text.translate(_QUOTES)).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = mark.line if mark else 0
        words = "".join(text.split("\n")[line : line + 1])
        hint = "; indent with spaces, not tabs" if "\t" in words else ""
        if re.match(r"[^#?]*\?[^#]*:", words):
            hint = f"; {CONDITIONAL_HINT}"
        raise InputError(f"line {line + 1}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError("not valid YAML: the file holds control characters") from None
