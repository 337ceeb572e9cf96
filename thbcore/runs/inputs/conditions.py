"""Reading the keys `dirichlet`, `neumann` and `robin` into one list of boundary conditions."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from thbcore.adaptivity.cases.keys import for_components, read_expressions
from thbcore.adaptivity.cases.statement import FREE, formulas_in, is_partial
from thbcore.expressions.values import fold, listed
from thbcore.galerkin.problem.formulation import Condition, Kind, Texts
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
    def texts(self) -> dict[str, list[str]]:
        """Its expressions, by their places."""
        if self.sides is None:
            return {self.place: formulas_in(self.condition.data)}
        keys = self.condition.as_mapping().items()
        return {f"{self.place}.{key}": formulas_in(texts) for key, texts in keys if key != "sides"}


def _data(kind: Kind, texts: Any, components: int) -> Texts:
    """The data of a condition. Dirichlet data may leave some of several components free."""
    texts = for_components(texts, components)
    if components == 1:
        return texts
    texts = tuple(FREE if fold(text) == FREE else text for text in texts)
    if FREE in texts and kind != "dirichlet":
        raise InputError("only a Dirichlet value can be `free`; a component without load has 0")
    return texts


def entries_of(keys: ProblemKeys, components: int) -> Iterator[Entry]:
    """Yield the conditions that a problem states, and last the one for the remaining sides.

    Data that are left out follow from the solution, or are 0 without one.
    """
    default = remaining = for_components("0" if keys.solution is None else None, components)
    for kind, model in _KEYS.items():
        place, given = f"problem.{kind}", getattr(keys, kind)
        entries = [] if given is None else listed(given)
        is_value = components > 1 or not isinstance(given, list | tuple)
        if kind == "dirichlet" and entries and is_value and not isinstance(entries[0], dict):
            with at(place):
                remaining = _data(kind, read_expressions(given), components)
            continue
        for n, mapping in enumerate(entries):
            where = place if isinstance(given, dict) else f"{place}[{n}]"
            if not (isinstance(mapping, dict) and {"sides", "side"} & set(map(fold, mapping))):
                example = {"dirichlet": "value: 1", "neumann": "flux: 0"}.get(
                    kind, "coefficient: 1"
                )
                raise InputError(f"{place}: expected {{sides: […], {example}}}, or a list of these")
            entry: Any = model.read(mapping, where)
            key, data = ("value", entry.value) if kind == "dirichlet" else ("flux", entry.flux)
            with at(f"{where}.{key}"):
                data = default if data is None else _data(kind, data, components)
            with at(f"{where}.coefficient"):
                coefficient = for_components(getattr(entry, "coefficient", None), components, True)
            condition = Condition(kind, (), data, coefficient)
            yield Entry(where, condition, entry.sides)
    yield Entry("problem.dirichlet", Condition("dirichlet", None, remaining), None)


def conditions_on(domain: LabelledDomain, entries: list[Entry]) -> tuple[Condition, ...]:
    """The conditions with their sides, in one order however they were listed.

    Entries with the same data are joined, and a side with two conditions is refused. The exception
    is one that fixes only some components: a flux may load the others.
    """
    *named, remaining = entries
    holder: dict[tuple[Side, bool], Entry] = {}  # what fixes each side, and what loads it

    def wants_others(entry: Entry) -> bool:
        words = [fold(side) for side in entry.sides or ()]
        return "others" in words and "others" not in map(fold, domain.names)

    claims = [e for e in named if wants_others(e)]
    for entry in sorted(named, key=wants_others):
        with at(f"{entry.place}.sides"):
            if claims[1:] and entry is claims[1]:
                raise InputError(f"the other sides already have the condition of {claims[0].place}")
            taken = {side for side, _ in holder}
            others = domain.outer_sides() - taken if wants_others(entry) else set()
            typed = [s for s in entry.sides or () if not wants_others(entry) or fold(s) != "others"]
            fixes = entry.condition.kind == "dirichlet"
            roles = [fixes] if is_partial(entry.condition) or not fixes else [True, False]
            for side, role in product(sorted(domain.sides(typed) | others), roles):
                if (first := holder.setdefault((side, role), entry)) is not entry:
                    raise InputError(
                        f"{domain.in_words(side)} is a {first.condition.kind.title()} side too, "
                        f"by {first.place}; a side takes one condition"
                    )
    groups: dict[Condition, list[int | Side]] = {}
    for side, condition in dict.fromkeys((s, e.condition) for (s, _), e in sorted(holder.items())):
        if is_partial(condition) or replace(condition, sides=None) != remaining.condition:
            groups.setdefault(condition, []).append(side[1] if domain.lone else side)
    joined = (replace(condition, sides=tuple(sides)) for condition, sides in groups.items())
    return (*joined, remaining.condition)
