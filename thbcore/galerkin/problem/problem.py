"""The problem -div(A∇u) + b·∇u + c u = f on its domain, checked and ready to be evaluated.

Its *data* are A, b, c, f, u, the boundary values and some derivatives, each with a `Name`. They are
evaluated on a *frame*: the map at the points of some *pieces*, which are boxes inside elements or
faces with one Gauss rule each.
"""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Literal, get_args

import numpy as np

from thbcore.adaptivity.cases.statement import Condition, Kind, ProblemData
from thbcore.expressions.angles import respelled
from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.expressions.round_off import with_round_off
from thbcore.galerkin.problem.consistency import (
    KEY_OF,
    blamed_key,
    check_definite,
    check_finite,
    check_symmetry,
    source_mismatch,
)
from thbcore.galerkin.problem.data import Data, Name, expressions_of, formulas_of
from thbcore.galerkin.problem.irregularities import GENERIC_COMPONENT, Irregularities, whole_faces
from thbcore.galerkin.problem.side_conditions import Decided, decided
from thbcore.galerkin.problem.source import implied_source
from thbcore.splines.geometry.checks import find_collapses, find_degeneracy, scattered_frame
from thbcore.splines.geometry.interfaces import glued
from thbcore.splines.geometry.maps import Frame
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support import limits, pointwise
from thbcore.support.arrays import EPS, Bools, Floats, Ints
from thbcore.support.errors import InputError
from thbcore.support.records import Outline, mapped

Strictness = Literal["points", "pieces", "none"]
"""Where a value that is not finite is refused: at any point, on a whole piece, or nowhere."""

COEFFICIENTS: tuple[Name, ...] = ("diffusion", "convection", "reaction")
_SIZED_LIKE: dict[Name, Name] = {"dirichlet": "solution", "dirichlet_gradient": "gradient"}
_INSIDE: tuple[Name, ...] = (*COEFFICIENTS, "solution", "source", "gradient", "divergence")
NEGLIGIBLE = 1e-14  # the share of their typical size below which data are not resolved


def _with_side_numbers(
    data: ProblemData, outer: list[int]
) -> list[tuple[Condition, tuple[int, ...]]]:
    """The conditions that hold on any of the `outer` sides, each with the numbers of its sides."""
    pairs, left = [], set(outer)
    for condition in data.conditions:
        sides = left if condition.sides is None else set(map(data.domain.number, condition.sides))
        if inner := sides - left:
            raise InputError(
                f"problem.{condition.kind}.sides: {data.domain.words(min(inner))} is no boundary: "
                "it is an interface, or collapses to a place inside the domain"
            )
        pairs += [(condition, tuple(sorted(sides)))] * bool(sides)
        left = left - sides
    return pairs


class Problem:
    """The geometry and the data of a boundary value problem.

    Attributes:
        data: the problem as the case states it, with expressions as text.
        expressions: the data as expression graphs, including those derived from others.
        exact: whether the solution u is known.
        solution_implies_source: whether u is known and solves the built-in equation. Under a user's
            `solver` it may solve another.
        typical: the mean size of each of the data inside the domain, by name; 0 if it is unknown.
        has_constant_form: the map is affine and A, b and c are constant, so that the form has
            constant coefficients on each element and the residual minus f is a polynomial.
        conditions: the boundary conditions, each with the numbers of its sides.
        flux_sides: the Neumann and the Robin sides. Sides count from 0 through all patches.
        degenerate: a place where the map is not bi-Lipschitz, or None.
    """

    def __init__(self, data: ProblemData) -> None:
        try:
            self.geometry = glued(data.domain)
            self.degenerate = find_degeneracy(self.geometry)
        except InputError as error:
            raise InputError(f"problem.geometry: {error}") from None
        self.data, self.dim = data, self.geometry.dim
        outer = np.flatnonzero(~self.geometry.mesh.gluing.inner).tolist()
        self.conditions = _with_side_numbers(data, outer)
        self.dirichlet_sides, self.neumann_sides, self.robin_sides = (
            tuple(sorted(n for c, sides in self.conditions if c.kind == kind for n in sides))
            for kind in get_args(Kind)
        )
        self.flux_sides = self.neumann_sides + self.robin_sides
        self.exact = data.solution is not None
        frame = scattered_frame(self.geometry)
        points = [x.ravel()[:: len(frame.pieces) // 64] for x in frame.variables]
        self._few_points = points
        self.expressions = expressions_of(data, points)
        if self.exact and data.source is None:
            source = implied_source(self.expressions, self.geometry, points)
            self.expressions = replace(self.expressions, source=source)
        self._programs: dict[tuple[Name, ...], Program] = {}
        self._outlines: dict[tuple[Name, ...], Outline] = {}  # where each program's outputs go
        self._irregularities: dict[tuple[Node, ...], Irregularities] = {}
        is_affine = self.geometry.affine is not None
        self.has_constant_form = is_affine and self.is_constant(*COEFFICIENTS)

        self._floors: dict[Name, float] = {}
        self._variants: dict[tuple[int, ...], Problem] = {}
        check_symmetry(data, frame)
        self.typical = self._typical_sizes(frame)
        both_given = self.exact and data.source is not None
        mismatch = source_mismatch(self.expressions, frame) if both_given else None
        if mismatch and not data.own_equation:
            raise InputError(f"problem.source: it contradicts the solution: {mismatch}")
        self.solution_implies_source = self.exact and not mismatch

    def _typical_sizes(self, frame: Frame) -> dict[Name, float]:
        """The mean size of each of the data inside the domain. Extreme sizes are refused."""
        self.evaluate(frame, *_INSIDE)
        sizes = {}
        for name in _INSIDE:
            entries = self.program(name)(frame.variables)
            sizes[name] = max((float(np.mean(abs(entry))) for entry in entries), default=0)
            if sizes[name] > limits.MAGNITUDE:
                key = blamed_key(self.data, name)
                raise InputError(f"{key} exceeds {limits.MAGNITUDE:.0e}; rescale it")
        if sizes["diffusion"] < 1 / limits.MAGNITUDE:
            raise InputError(f"problem.diffusion is below {1 / limits.MAGNITUDE:.0e}; rescale it")
        return sizes

    @cached_property
    def boundary_data(self) -> dict[Name, Decided]:
        """The boundary data of each face, with conditions such as `x == 1` decided."""
        given: dict[Name, list[tuple[Node | None, tuple[int, ...]]]] = {}
        for condition, sides in self.conditions:
            for name, text in formulas_of(condition).items():
                node = None if text is None else respelled(self.data.parse(text), self._few_points)
                given.setdefault(name, []).append((node, sides))
        stand_ins = {"dirichlet": self.expressions.solution}
        return {n: decided(self.geometry, pairs, stand_ins.get(n)) for n, pairs in given.items()}

    def is_constant_on_sides(self, *names: Name) -> bool:
        """Whether the named boundary data are each one and the same constant on all their sides."""
        listed = (self.boundary_data[n].expressions for n in names if n in self.boundary_data)
        return all(not others and (node is None or node.constant) for node, *others in listed)

    def with_expressions(self, expressions: Data) -> "Problem":
        """A copy with other expressions, which are not checked."""
        other = copy(self)
        other.expressions, other._variants = expressions, {}
        other._programs, other._outlines, other._floors = {}, {}, {}
        return other

    def boundary_notes(self) -> list[str]:
        """Warnings about conditions, such as `x == 1`, in the boundary data."""
        items = self.boundary_data.items()
        keys = {n: blamed_key(self.data, n) if self.data.is_dual else KEY_OF[n] for n, _ in items}
        return [f"{keys[name]}: {warning}" for name, data in items for warning in data.warnings]

    def on_faces(
        self, mesh: Mesh, elements: Ints, faces: Ints
    ) -> Iterator[tuple[Bools, "Problem"]]:
        """Split boundary faces into groups on which the boundary data have the same expressions.

        `faces` gives for each of `elements` the number of its face, from 0 to 2d - 1. Each group is
        yielded as a mask over `elements`, and a copy of the problem with those expressions.
        """
        data = self.boundary_data
        if all(given.expressions == [getattr(self.expressions, n)] for n, given in data.items()):
            yield np.ones(len(elements), dtype=bool), self
            return
        hosts = self.geometry.host(mesh, elements)
        choices = np.array([given.which[faces, hosts] for given in data.values()])
        for choice in map(tuple, np.unique(choices, axis=1).T.tolist()):
            if choice not in self._variants:
                pairs = zip(data.items(), choice, strict=True)
                chosen = {str(name): given.expressions[n] for (name, given), n in pairs}
                expressions = replace(self.expressions, **chosen)
                expressions = expressions.with_dirichlet(expressions.dirichlet)
                self._variants[choice] = self.with_expressions(expressions)
            yield np.equal(choices.T, choice).all(axis=1), self._variants[choice]

    def on_sides(self, sides: Sequence[int]) -> Iterator[tuple["Problem", Ints, Pieces]]:
        """The faces of the map's elements on some sides, in groups with the same expressions.

        Each group is the problem with those expressions, the elements, and a piece for each face.
        """
        mesh = self.geometry.mesh
        for elements, whole in whole_faces(mesh, sides):
            faces = 2 * (whole.rule.normal or 0) + whole.low.sum(axis=0).astype(np.int64)
            for group, variant in self.on_faces(mesh, elements, faces):
                pieces = replace(whole[group], owner=np.arange(group.sum()))
                yield variant, elements[group], pieces

    def floor(self, name: Name) -> float:
        """The size below which the named data are negligible, or mostly mere round-off."""
        if name not in self._floors:
            x, normal = self._few_points, [np.array(GENERIC_COMPONENT)] * self.dim
            errors = [EPS * abs(c) for c in x[:-1]] + [0.0] + [EPS] * self.dim
            rounded = with_round_off(self.program(name), [*x, *normal], errors)
            usual = max((float(np.median(bound)) for _, bound in rounded), default=0.0)
            self._floors[name] = max(usual, NEGLIGIBLE * self.typical_size(name))
        return self._floors[name]

    @cached_property
    def residual_unit(self) -> float:
        """Roughly the residual estimator of an error whose energy norm is 1.

        It grows like A^½. Where the coefficients vary, the value nearest to 1 is taken.
        """
        diagonal = Program([row[i] for i, row in enumerate(self.expressions.diffusion)])
        least = np.max(np.broadcast_arrays(*diagonal(self._few_points)), axis=0).min()
        typical, length = self.typical, self.geometry.size
        most = typical["diffusion"] + length * (
            typical["convection"] + length * typical["reaction"]
        )
        return float(np.sqrt(np.clip(1.0, least, max(least, most))))

    @cached_property
    def loses_digits(self) -> bool:
        """Whether f or ∇u mostly has under twelve correct digits, e.g. far from the origin."""
        x = self._few_points
        for name in ("source", "gradient"):
            if rounded := with_round_off(self.program(name), x, [EPS * abs(c) for c in x[:-1]]):
                values_and_bounds = zip(*rounded, strict=True)
                size, bound = (sum(map(abs, part)) + 0 * x[0] for part in values_and_bounds)
                if np.sum(bound > 1e-12 * size) > np.sum(size > 0) / 2:
                    return True
        return False

    @cached_property
    def collapses(self) -> Bools:
        """Flags [2d, d, elements] for the map's faces that collapse; see `find_collapses`."""
        return find_collapses(self.geometry)

    def typical_size(self, name: Name) -> float:
        """The mean size of the named data: the solution's for Dirichlet data, 0 if unknown."""
        return self.typical.get(_SIZED_LIKE.get(name, name), 0.0)

    def has(self, *names: Name) -> bool:
        """Whether the problem has any of the named data."""
        return bool(self.program(*names).outputs)

    def is_constant(self, *names: Name) -> bool:
        """Whether all the named data are constant."""
        return all(node.constant for node in self.program(*names).outputs)

    def irregularities(self, *names: Name) -> Irregularities:
        """The poles, thin features and surfaces of non-smoothness of the named data.

        A derivative has none that its expression lacks, so that expression is examined instead.
        """
        derived: dict[Name, Name] = {"divergence": "diffusion", "gradient": "solution"}
        derived |= {"dirichlet_gradient": "dirichlet", "dirichlet_by_normal": "dirichlet"}
        examined = {derived.get(name, name) for name in names}
        if "source" in examined and self.solution_implies_source:
            examined = (examined - {"source"}) | {"solution", *COEFFICIENTS}
        key = tuple(node for node in self.program(*sorted(examined)).outputs if not node.constant)
        if key not in self._irregularities:
            self._irregularities[key] = Irregularities(key, self.geometry)
        return self._irregularities[key]

    def program(self, *names: Name) -> Program:
        """The program that evaluates those of the named data that the problem has."""
        if names not in self._programs:
            self._outlines[names], nodes = Outline.of(self.expressions.only(*names), Node)
            self._programs[names] = Program(nodes)
        return self._programs[names]

    def evaluate(self, frame: Frame, *names: Name, strictness: Strictness = "points") -> Data:
        """The named data at a frame's points: each [points, pieces], or a number if constant."""
        program = self.program(*names)
        variables = frame.variables_for(program)
        raw = program.plain(variables)
        if all(np.isfinite(values).all() for values in raw):
            return self._definite(frame, names, raw, strictness)
        return self.checked(frame, names, program.mended(variables, raw), strictness)

    def checked(
        self,
        frame: Frame,
        names: tuple[Name, ...],
        raw: list[Floats],
        strictness: Strictness,
        on_face: bool = False,
    ) -> Data:
        """The named data from the `raw` outputs of their program, after checking these.

        A value that is not finite is refused as `strictness` says, and otherwise counts as 0.
        """
        values = list(raw)
        for n, node in enumerate(self.program(*names).outputs):
            if not (finite := np.isfinite(raw[n])).all():
                values[n], bad = np.where(finite, raw[n], 0.0), ~frame.pieces.flat(finite)
                if strictness != "points":
                    bad &= bad.all(axis=0) & (frame.pieces.volume > 1e-4) & (strictness != "none")
                holders = [name for name in names if node in self.expressions.nodes(name)]
                check_finite(self.data, frame, bad, holders)
        return self._definite(frame, names, values, strictness, on_face)

    def _definite(
        self,
        frame: Frame,
        names: tuple[Name, ...],
        values: list[Floats],
        strictness: Strictness,
        on_face: bool = False,
    ) -> Data:
        """The named data from finite values. An A that is not positive definite is refused."""
        entries = [
            node.value if node.constant and np.isfinite(node.value) else frame.pieces.flat(output)
            for node, output in zip(self.program(*names).outputs, values, strict=True)
        ]
        data = self._outlines[names].filled(entries.__getitem__)
        # A constant A is checked once, on the points from which the typical sizes are taken.
        checked_before = strictness == "pieces" and self.is_constant("diffusion")
        if strictness != "none" and not checked_before:
            face_scale = self.typical["diffusion"] if on_face else None
            check_definite(data.diffusion, frame, strictness == "points", face_scale)
        return data

    def without_noise(
        self, frame: Frame, values: Data, names: Iterable[Name], which: Bools | None = None
    ) -> tuple[Data, dict[Name, Floats]]:
        """The values with 0 where they are mere round-off, and each name's threshold [pieces].

        Near a pole, the round-off of terms that cancel grows without bound. So on the pieces in the
        mask `which`, by default all, it is bounded at their outermost points. The other pieces keep
        their values, and get the usual `floor` as their threshold.
        """
        floors = {name: np.full(len(frame.pieces), self.floor(name)) for name in names}
        if which is not None and not which.any():
            return values, floors
        chosen = slice(None) if which is None else which
        program = self.program(*floors)
        outermost = [
            x[*(slice(None, None, max(n - 1, 1)) for n in x.shape[:-1]), chosen]
            for x in frame.variables_for(program)
        ]
        rounded = with_round_off(program, outermost)
        bounds = {
            node: np.max(bound, axis=tuple(range(np.ndim(bound) - 1)))
            for node, (_, bound) in zip(program.outputs, rounded, strict=True)
        }

        def cleaned(floor: Floats, node: Node, entry: pointwise.Entry) -> pointwise.Entry:
            if node.constant:
                return entry
            entry = entry.copy()
            entry[:, chosen] *= abs(entry[:, chosen]) > bounds[node]
            floor[chosen] = np.maximum(floor[chosen], bounds[node])
            return entry

        for name, floor in floors.items():
            entries = getattr(self.expressions, name), getattr(values, name)
            values = replace(values, **{name: mapped(partial(cleaned, floor), *entries, kind=Node)})
        return values, floors


@lru_cache(maxsize=16)
def problem_of(data: ProblemData) -> Problem:
    """The `Problem` with these data. It is cached, so that its checks are not repeated."""
    return Problem(data)
