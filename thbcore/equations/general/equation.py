"""The key `equation`: the flux F and the reaction s of -div F + s = f, as formulas of u and ∇u.

Errors are measured in the norm ‖∇·‖ over all components, whatever the formulas are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.equation import Equation, Written
from thbcore.adaptivity.cases.keys import Expressions, Hypothesis, OnFirstUse, for_components
from thbcore.adaptivity.columns import Column
from thbcore.equations.general.terms import Partial, Terms
from thbcore.expressions.definitions import Definitions, check_free, parse_defined, scope_of
from thbcore.expressions.embedding import Embedding
from thbcore.expressions.grammar import uses_normal
from thbcore.expressions.graph import ZERO, Node, coordinate, total
from thbcore.expressions.tokens import standard_name
from thbcore.expressions.values import Expression, Keys, Many, listed, rows
from thbcore.galerkin.problem.formulation import Applied, Parser, Vector, per_component
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case
    from thbcore.adaptivity.loop.solve import Solution
    from thbcore.splines.geometry.maps import Geometry
    from thbcore.splines.geometry.patch import LabelledDomain


class _FormulaKeys(Keys):
    unknowns: Any = "u"
    flux: Annotated[list[Annotated[list[Expression], Many]], BeforeValidator(rows)]
    reaction: Expressions = "0"
    start: Expressions | None = None


def _mapping(value: Any) -> Any:
    if isinstance(value, str):
        raise InputError("write -div(flux) + reaction = source as {flux: [u_x, u_y], reaction: u}")
    return value or {}  # a key without a value is not taken for one that is left out


class _Keys(Keys):
    equation: Annotated[_FormulaKeys | None, BeforeValidator(_mapping)] = None


def _names(given: Any, dim: int) -> tuple[str, ...]:
    """The names of the unknowns as they are typed, after checking them."""
    if not all(isinstance(name, str) for name in listed(given)):
        raise InputError(f"expected their names, such as [u, v], not {excerpt(given)}")
    names = tuple(map(standard_name, listed(given)))
    if not 0 < len(set(names)) == len(names) <= limits.UNKNOWNS:
        raise InputError(f"expected 1 to {limits.UNKNOWNS} names that differ in more than case")
    for name in names:
        if name != "w" or dim > 3:
            check_free(name)
        if name.rpartition("_")[0] in names and name.rpartition("_")[2][:1] in tuple("xyzw"):
            raise InputError(f"'{name}' is a derivative of another unknown; choose another name")
    return tuple(name.strip() for name in listed(given))


def _rows(given: list[list[str]], n: int, dim: int) -> tuple[tuple[str, ...], ...]:
    """The flux as texts [n, d]. On a line, a plain list has one entry for each unknown."""
    matrix = [[text] for text in given[0]] if dim == len(given) == 1 else given
    if [len(row) for row in matrix] != [dim] * n:
        example = f"[{', '.join(f'u_{x}' for x in 'xyzw'[:dim])}]"
        shape = f"{n} rows, one for each of the `unknowns`, like" if n > 1 else "one row, like"
        raise InputError(
            f"expected {shape} {example}, with an entry for each of the {dim} coordinates; list "
            "several `unknowns` for a system, and inside [ ] quote an entry that has a comma"
        )
    return tuple(map(tuple, matrix))


@dataclass(frozen=True)
class Formulas(Equation):
    """The formulas of the key `equation`, with the definitions that they may use."""

    names: tuple[str, ...]  # of the unknowns
    fluxes: tuple[tuple[str, ...], ...]  # [n, d]
    reactions: tuple[str, ...]
    start: tuple[str, ...]  # empty if it is not given
    define: Definitions
    embedding: Embedding

    name = "equation"
    Keys = _Keys
    coefficient = "flux"

    @classmethod
    def read(cls, keys: Any, dim: int) -> Self:
        given, define = keys.equation, tuple(sorted((keys.define or {}).items()))
        with at("problem.equation.unknowns"):
            names = _names(given.unknowns, dim)
        with at("problem.equation.flux"):
            fluxes = _rows(given.flux, len(names), dim)
        vectors = []
        for key in ("reaction", "start"):
            texts = getattr(given, key)
            texts = (
                texts[0] if isinstance(texts, tuple) and len(texts) == len(names) == 1 else texts
            )
            with at(f"problem.equation.{key}"):
                vectors.append(per_component(for_components(texts, len(names))))
        equation = cls(names, fluxes, vectors[0], vectors[1], define, Embedding(dim, dim))
        _terms_of(equation)
        return equation

    def on_domain(self, keys: Any, domain: "LabelledDomain") -> tuple[Self, Any]:
        return replace(self, embedding=domain.domain.embedding), keys

    def as_mapping(self) -> dict[str, Any]:
        start = {"start": self.start} if self.start else {}
        keys = {"unknowns": self.names, "flux": self.fluxes, "reaction": self.reactions}
        return {"equation": keys | start}

    @property
    def texts(self) -> dict[str, Any]:
        return {"equation.start": self.start}

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(map(standard_name, self.names))

    @property
    def components(self) -> int:
        return len(self.names)

    @property
    def terms(self) -> Terms:
        """The formulas as expressions."""
        return _terms_of(self)

    def component_name(self, component: int) -> str:
        return self.names[component]

    @property
    def written(self) -> Written:
        n, has_reaction = self.components, set(self.reactions) != {"0"}
        flux, reaction = (rows if n > 1 else rows[0] for rows in (self.fluxes, self.reactions))
        symbols = {"F": flux} | ({"s": reaction} if has_reaction else {})
        title = f"a system for the unknowns {', '.join(self.names)}" if n > 1 else ""
        return Written("−div F + s" if has_reaction else "−div F", "F n", symbols, title)


@lru_cache(maxsize=64)
def _terms_of(equation: Formulas) -> Terms:
    """The `Terms` of some formulas. Those that make no equation of second order are refused."""
    dim, weak = len(equation.fluxes[0]), dict[Partial, Node]()
    scope_of(dim, equation.define, equation.unknowns)  # a faulty definition is named first
    for i, row in enumerate(equation.fluxes):
        for test, text in [
            ((i,), equation.reactions[i]),
            *(((i, a), t) for a, t in enumerate(row)),
        ]:
            with at(f"problem.equation.{'flux' if test[1:] else 'reaction'}"):
                weak[test] = parse_defined(text, dim, equation.define, equation.unknowns)
                if uses_normal(weak[test], dim):
                    raise InputError("the normal exists only in the data of a side")
    terms = Terms(equation.embedding, weak, equation.components)
    of_second_order = {test[0] for trial, test in terms.jacobian if trial[1:] and test[1:]}
    if lacking := [name for i, name in enumerate(equation.names) if i not in of_second_order]:
        raise InputError(
            f"problem.equation.flux: that of {lacking[0]} depends on no derivative, such as "
            f"{lacking[0]}_x, so the equation is not of second order"
        )
    return terms


@dataclass(frozen=True)
class GeneralEquation(Formulas):
    """Formulas that Newton's method solves."""

    has_theory = False
    is_only_norm = True
    Discretisation = OnFirstUse("thbcore.equations.general.discretisation:GeneralDiscretisation")
    columns = (Column("newton_steps", "Newton steps", form="d"),)
    solver_factor, memory_factor = 4.0, 2.5
    cause_words = {
        "not_elliptic:{}": (
            "the flux is not elliptic at the last solution, near {}: in some direction it does "
            "not grow with the gradient, so the problem may have no stable solution"
        ),
        "another_solution": (
            "the error is far larger than the mesh allows, so Newton's method has probably found "
            "another solution than the `solution`; give a `start` near that one"
        ),
    }

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        return gradient

    def applied(self, u: Vector, parse: Parser) -> Applied:
        return self.terms.applied(u)

    def x_parts(self) -> Vector:
        # Data that vary get many points on coarse elements, which nonlinear terms need too.
        varying = [] if self.terms.is_linear else [coordinate(0)]
        return list(dict.fromkeys([*self.terms.x_parts(self.terms.weak.values()), *varying]))

    def holds(self, component: int) -> bool:
        reads_value = any(trial == (component,) for trial, _ in self.terms.jacobian)
        return reads_value or self.terms.weak[component,] is not ZERO

    def linear(self) -> Equation:
        return LinearEquation(**vars(self))

    def check_data(self, case: "Case") -> None:
        from thbcore.equations.general.hypotheses import check_held

        check_held(case.problem)

    def unmet_hypotheses(self, case: "Case") -> dict[str, Hypothesis]:
        from thbcore.equations.general.hypotheses import unmet_by_formulas

        return unmet_by_formulas(case)

    def causes_at_end(self, solution: "Solution") -> list[str]:
        from thbcore.equations.general.hypotheses import flaws_of_solution

        return flaws_of_solution(solution.samples, solution.carrier_coefficients)


@dataclass(frozen=True)
class LinearEquation(Formulas):
    """Formulas that are linear and symmetric, so that they have an energy of their own."""

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        def entry(test: Partial) -> Node:
            own = ((trial, c) for (trial, t), c in self.terms.jacobian.items() if t == test)
            return total(c * gradient[trial[0]][trial[1]] for trial, c in own)

        return [[entry((i, a)) for a in range(self.terms.dim)] for i in self.terms.components]

    def lower_terms(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> Vector:
        def rate(*pair: int) -> Node:  # one expression for both mirrored entries shows the symmetry
            return self.terms.jacobian.get(((min(pair),), (max(pair),)), ZERO)

        return [total(rate(i, j) * u[j] for j in range(len(u))) for i in range(len(u))]

    def check(self, geometry: "Geometry", parse: Parser) -> None:
        from thbcore.equations.general.hypotheses import check_symmetric

        check_symmetric(self.terms, geometry)
