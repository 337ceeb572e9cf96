"""The names that a problem gives to expressions under `define`.

Definitions may use each other in any order. A name stands for one shared node, however often it is
used. An expression is thus no larger than its own text plus the text of each definition that it
needs, and the limit on the number of symbols applies to this sum.
"""

import re
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from thbcore.expressions.grammar import CONSTANTS, COORDINATE, parse_with, unknown
from thbcore.expressions.graph import ZERO, Node
from thbcore.expressions.tokens import CALLS, DEFINABLE, KEYWORDS, NAME, SPELLINGS, symbols
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt

Definitions = tuple[tuple[str, str], ...]
"""Pairs of a name, as `tokens.standard_name` spells it, and the text of its expression."""

_RESERVED = (*KEYWORDS, "piecewise", "inf", "nan", "patch")


def check_free(name: str) -> None:
    """Raise an `InputError` unless a definition may take this name, given in standard spelling."""
    if not re.fullmatch(NAME, name) or len(name) > 60:
        raise InputError(f"{excerpt(name)} is not a name: use a letter, then letters, digits or _")
    if COORDINATE.fullmatch(name):
        raise InputError(f"'{name}' is a coordinate; choose another name")
    if name in {*CALLS, *CONSTANTS, *SPELLINGS, *_RESERVED}.difference(DEFINABLE):
        raise InputError(f"'{name}' is built in or reserved, in any letter case; rename it")


def _variables_of(unknowns: tuple[str, ...], dim: int) -> dict[str, Node]:
    """The variables of some unknowns and of their derivatives, by names such as u_x and u_x1."""
    axes = {f"x{a + 1}": a for a in range(dim)} | dict(zip("xyzw", range(dim), strict=False))
    numbered = list(enumerate(unknowns))
    slopes = {f"{name}_{x}": unknown(dim, i, a) for i, name in numbered for x, a in axes.items()}
    return {name: unknown(dim, i) for i, name in numbered} | slopes


class Scope:
    """A parser for expressions in `dim` coordinates that may use some defined names.

    The definitions are parsed at once. A faulty one raises an `InputError` that gives its name.

    Args:
        unknowns: the names of the components of the unknown function, if formulas may use them.
    """

    def __init__(self, dim: int, definitions: Definitions, unknowns: tuple[str, ...]) -> None:
        self._dim = dim
        # Every name is entered from the start, so that the message for a typing error can suggest
        # it. The true node replaces ZERO before the name is first used.
        self._nodes = {name: ZERO for name, _ in definitions}
        variables = _variables_of(unknowns, dim)
        if taken := sorted(variables.keys() & self._nodes):
            raise InputError(f"problem.define.{taken[0]}: that is an unknown; choose another name")
        self._nodes |= variables
        # For each name: itself, and all the names that it uses, directly or not.
        self._needs: dict[str, set[str]] = {}
        self._sizes: dict[str, int] = {}  # the number of symbols in each definition
        texts, uses = dict(definitions), {}
        for name, text in definitions:
            with at(f"problem.define.{name}"):
                words = symbols(text)
            self._sizes[name], uses[name] = len(words), sorted(texts.keys() & words)
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            chain = " → ".join(cycle if len(cycle) < 6 else [*cycle[:3], "…", cycle[-1]])
            raise InputError(f"problem.define: a name is defined by itself: {chain}") from None
        for name in order:
            with at(f"problem.define.{name}"):
                self._nodes[name] = self.parse(texts[name])
            self._needs[name] = {name}.union(*(self._needs[used] for used in uses[name]))

    def parse(self, text: str) -> Node:
        """The expression that a text stands for."""
        words = symbols(text)
        needed = {name for word in self._needs.keys() & words for name in self._needs[word]}
        most = limits.EXPRESSION_TOKENS
        if needed and len(words) + sum(self._sizes[name] for name in needed) > most:
            raise InputError(f"with its definitions, the expression has more than {most} symbols")
        return parse_with(text, self._dim, self._nodes)


@lru_cache(maxsize=64)
def scope_of(dim: int, definitions: Definitions, unknowns: tuple[str, ...] = ()) -> Scope:
    """The `Scope` that parses expressions with these definitions. It is cached."""
    return Scope(dim, definitions, unknowns)


@lru_cache(maxsize=256)  # the cases of a study repeat the same texts many times
def parse_defined(
    text: str, dim: int, definitions: Definitions, unknowns: tuple[str, ...] = ()
) -> Node:
    """The expression of a text that may use these definitions, and these unknowns."""
    return scope_of(dim, definitions, unknowns).parse(text)


def used_by(text: str, definitions: Definitions) -> Definitions:
    """The definitions that a text uses, directly or through others."""
    texts, needed = dict(definitions), list[str]()
    waiting = [text]
    while waiting:
        new = sorted((texts.keys() & symbols(waiting.pop())) - set(needed))
        needed += new
        waiting += [texts[name] for name in new]
    return tuple((name, texts[name]) for name in sorted(needed))


def constant_of(text: str, definitions: Definitions) -> float | str:
    """The value of a text that uses defined constants. Any other text is returned as it is."""
    if not (used := used_by(text, definitions)):
        return text
    # The dimension is not known yet, and in two the most names are.
    if not (node := parse_defined(text, 2, used)).constant:
        raise InputError(f"{excerpt(text)} must be a constant, but it depends on the point")
    return node.value
