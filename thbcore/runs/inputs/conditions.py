"""Reading the keys `dirichlet`, `neumann` and `robin` into one list of boundary conditions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from thbcore.adaptivity.cases.statement import Condition, Kind
from thbcore.expressions.values import expression_text, fold, listed
from thbcore.runs.inputs.schema import DirichletKeys, NeumannKeys, ProblemKeys, RobinKeys
from thbcore.splines.geometry.labels import LabelledDomain
from thbcore.splines.geometry.patch import Side
from thbcore.support.errors import InputError, at

_KEYS: dict[Kind, type[DirichletKeys | NeumannKeys]] = {
    "dirichlet": DirichletKeys,
    "neumann": NeumannKeys,
    "robin": RobinKeys,
}


class Entry(NamedTuple):
    """A condition as the user gave it."""

    place: str  # such as "problem.neumann[1]"
    condition: Condition  # still without its sides
    sides: list[Any] | None  # as they were typed; None for all that have no other condition

    @property
    def texts(self) -> dict[str, str | None]:
        """Its expressions, by their places."""
        if self.sides is None:
            return {self.place: self.condition.data}
        keys = self.condition.as_mapping().items()
        return {f"{self.place}.{key}": text for key, text in keys if key != "sides"}


def entries_of(keys: ProblemKeys) -> Iterator[Entry]:
    """Yield the conditions that a problem states, and last the one for the remaining sides.

    Data that are left out follow from the solution, or are 0 without one.
    """
    default = remaining = "0" if keys.solution is None else None
    for kind, model in _KEYS.items():
        place, given = f"problem.{kind}", getattr(keys, kind)
        if kind == "dirichlet" and not isinstance(given, dict | list | tuple | None):
            with at(place):
                remaining = expression_text(given)
            continue
        for n, mapping in enumerate([] if given is None else listed(given)):
            where = place if isinstance(given, dict) else f"{place}[{n}]"
            if not (isinstance(mapping, dict) and {"sides", "side"} & set(map(fold, mapping))):
                example = {"dirichlet": "value: 1", "neumann": "flux: 0"}.get(
                    kind, "coefficient: 1"
                )
                raise InputError(f"{place}: expected {{sides: […], {example}}}, or a list of these")
            entry = model.read(mapping, where)
            data = entry.value if isinstance(entry, DirichletKeys) else entry.flux
            coefficient = getattr(entry, "coefficient", None)
            condition = Condition(kind, (), default if data is None else data, coefficient)
            yield Entry(where, condition, entry.sides)
    yield Entry("problem.dirichlet", Condition("dirichlet", None, remaining), None)


def conditions_on(domain: LabelledDomain, entries: list[Entry]) -> tuple[Condition, ...]:
    """The conditions with their sides, in one order however they were listed.

    Entries with the same data are joined, and a side with two conditions is refused.
    """
    *named, remaining = entries
    holder: dict[Side, Entry] = {}

    def wants_others(entry: Entry) -> bool:
        words = [fold(side) for side in entry.sides or ()]
        return "others" in words and "others" not in map(fold, domain.names)

    claims = [e for e in named if wants_others(e)]
    for entry in sorted(named, key=wants_others):
        with at(f"{entry.place}.sides"):
            if claims[1:] and entry is claims[1]:
                raise InputError(f"the other sides already have the condition of {claims[0].place}")
            others = domain.outer_sides() - holder.keys() if wants_others(entry) else set()
            typed = [s for s in entry.sides or () if not wants_others(entry) or fold(s) != "others"]
            for side in sorted(domain.sides(typed) | others):
                if (first := holder.setdefault(side, entry)) is not entry:
                    raise InputError(
                        f"{domain.in_words(side)} is a {first.condition.kind.title()} side too, "
                        f"by {first.place}; a side takes one condition"
                    )
    groups: dict[Condition, list[int | Side]] = {}
    for side, entry in sorted(holder.items()):
        if replace(entry.condition, sides=None) != remaining.condition:
            groups.setdefault(entry.condition, []).append(side[1] if domain.lone else side)
    joined = (replace(condition, sides=tuple(sides)) for condition, sides in groups.items())
    return (*joined, remaining.condition)
