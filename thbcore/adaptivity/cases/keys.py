"""What equations and tasks have in common: a base class, and readers for their keys' values."""

import re
from dataclasses import dataclass, fields
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import BeforeValidator

from thbcore.adaptivity.columns import Column
from thbcore.expressions.values import Keys, Many, expression_text, listed, whole
from thbcore.galerkin.problem.formulation import Texts, per_component
from thbcore.support.errors import InputError, excerpt

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case


class OnFirstUse:
    """A class attribute that is imported when it is read. Its place is "module:name"."""

    def __init__(self, place: str) -> None:
        self._place = place

    def __get__(self, *_: object) -> Any:
        return resolve_name(self._place)


class Hypothesis(NamedTuple):
    """A hypothesis of the theory that a case breaks."""

    words: str = ""  # what a statement would need, as in "bounded coefficients"
    note: str = ""  # a warning that says where it is broken
    breakdown: str = ""  # what to blame if a solver fails, and nothing else explains that


@dataclass(frozen=True)
class ProblemPart:
    """An equation or a task, as a case states it. By default its fields are its keys of `problem`.

    Attributes:
        name: stands in the run's file.
        Keys: the model of its keys. Each has the default None.
        cause_words: the words for the subjects and reasons of its causes; see loop/causes.py.
        run_columns: the columns that it adds to summary.csv, besides the last values of `columns`.
    """

    name: ClassVar[str]
    Keys: ClassVar[type[Keys]] = Keys
    cause_words: ClassVar[dict[str, str]] = {}
    run_columns: ClassVar[tuple[Column, ...]] = ()

    @classmethod
    def all_keys(cls) -> set[str]:
        """The names of the keys of this class and of all that derive from it."""
        return set(cls.Keys.model_fields).union(*(sub.all_keys() for sub in cls.__subclasses__()))

    @classmethod
    def read(cls, keys: Any, given: Any) -> Self:
        """The part that the keys of a problem state. Whatever does not go with it is refused.

        Args:
            keys: all keys of `problem`, each checked on its own.
            given: for an equation the dimension, and for a task a `Given`.
        """
        return cls(**{name: getattr(keys, name) for name in cls.Keys.model_fields})

    def as_mapping(self) -> dict[str, Any]:
        """Its keys as a case file has them. The names of runs depend on these."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    @property
    def texts(self) -> dict[str, Any]:
        """Its formulas that hold inside the domain, or nested tuples of them, by their keys."""
        return {key: v for key, v in self.as_mapping().items() if isinstance(v, str | tuple)}

    @property
    def columns(self) -> tuple[Column, ...]:
        """The columns that it adds to the history.

        Those of a task are the `values` of its solutions, and those of an equation their `counts`.
        """
        return ()

    @classmethod
    def column(cls, name: str) -> Column | None:
        """The column of this name, or None. Override this if the `columns` depend on the keys."""
        fixed = cls.columns if isinstance(cls.columns, tuple) else ()
        return next((c for c in (*fixed, *cls.run_columns) if c.name == name), None)

    def check_methods(self, case: "Case") -> None:
        """Refuse the methods and the spaces of a case that make no sense for this part."""

    def check_data(self, case: "Case") -> None:
        """Refuse what shows only on the domain or on the first mesh. This may take some time."""

    def unmet_hypotheses(self, case: "Case") -> dict[str, Hypothesis]:
        """The hypotheses that a case breaks through this part, by their names in statements."""
        return {}


def patch_and_side(value: Any) -> tuple[int, int]:
    """Read a pair [patch, side]."""
    if len(pair := listed(value)) != 2 or any(isinstance(n, list | tuple) for n in pair):
        raise InputError(f"expected [patch, side], not {excerpt(value)}")
    return whole(1)(pair[0]), whole(1)(pair[1])


def _side(value: Any) -> int | str | tuple[int, int]:
    """Read an entry of `sides`: a number, a name, or a pair [patch, side]."""
    if isinstance(value, list | tuple):
        return patch_and_side(value)
    try:
        return whole(1)(value)
    except InputError:
        if isinstance(value, str):
            return value
        raise InputError(
            "a side is a name, or a number from 1: the low and the high end of the first "
            "parameter, then of the second, and so on"
        ) from None


Sides = Annotated[list[Annotated[Any, BeforeValidator(_side)]], Many]


def read_expressions(value: Any) -> Texts:
    """Read one expression, or a list with one for each component, as text."""
    if isinstance(value, list | tuple) or bool(getattr(value, "shape", None)):
        # A list such as [true, false] may be meant as the components that are fixed.
        is_mask = any(str(entry).lower() in ("true", "false") for entry in listed(value))
        if is_mask or any(isinstance(entry, list | tuple | None) for entry in listed(value)):
            raise InputError(
                f"expected one expression for each component, not {excerpt(value)}; one that a "
                "Dirichlet side does not fix is `free`"
            )
        return tuple(map(expression_text, listed(value)))
    return expression_text(value)


Expressions = Annotated[Any, BeforeValidator(read_expressions)]


def for_components(texts: Any, components: int, shared: bool = False) -> Any:
    """Some `Expressions` or None, after checking that there is one for each component.

    A single 0 stands for all. If they are `shared`, so does any single expression.
    """
    if texts is None or (isinstance(texts, str) and components == 1):
        return texts
    if components == 1:
        raise InputError(
            f"expected one expression, as text, not {excerpt(list(texts))}: u has one component"
        )
    if isinstance(texts, str) and (shared or re.fullmatch(r"[-+]?0+\.?0*", texts)):
        return (texts,) * components
    if isinstance(texts, str) or len(texts) != components:
        count = "a single one" if isinstance(texts, str) else len(texts)
        is_cut = any(text.count("(") != text.count(")") for text in per_component(texts))
        hint = "; inside [ ], put quotes around an entry with a comma" if is_cut else ""
        raise InputError(
            f"expected a list of {components} expressions, one per component, not {count}{hint}"
        )
    return texts
