"""The problem -div(A∇u) + b·∇u + c u = f on its domain, checked and ready to be evaluated."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Literal

import numpy as np

from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.expressions.round_off import with_round_off
from thbcore.expressions.tracing import traced
from thbcore.geometry.checks import SEAM_GAP, find_collapses, find_degeneracy, scattered_frame
from thbcore.geometry.interfaces import glued
from thbcore.geometry.maps import Frame
from thbcore.problem.case import ProblemData
from thbcore.problem.consistency import check_symmetry, source_mismatch
from thbcore.problem.data import Data, Name, expressions_of
from thbcore.problem.irregularities import Irregularities, whole_faces
from thbcore.problem.side_conditions import Decided, decided
from thbcore.problem.source import implied_source
from thbcore.quadrature.pieces import Pieces
from thbcore.splines.mesh import Mesh
from thbcore.support import limits, pointwise
from thbcore.support.arrays import EPS, Bools, Floats, Ints
from thbcore.support.errors import InputError
from thbcore.support.records import mapped

Strictness = Literal["points", "pieces", "none"]
"""Where a value that is not finite is refused: at any point, on a whole piece, or nowhere."""

_WORDS: dict[Name, str] = {
    "diffusion": "problem.diffusion",
    "divergence": "problem.diffusion: its derivative",
    "source": "problem.source",
    "solution": "problem.solution",
    "gradient": "problem.solution: its gradient",
    "dirichlet": "problem.dirichlet",
    "flux": "problem.neumann.flux",
    "convection": "problem.convection",
    "reaction": "problem.reaction",
    "robin": "problem.robin.coefficient",
    "robin_flux": "problem.robin.flux",
}
COEFFICIENTS: tuple[Name, ...] = ("diffusion", "convection", "reaction")
_ON_SIDES: dict[Name, Name] = {"dirichlet": "solution", "dirichlet_gradient": "gradient"}
_INSIDE: tuple[Name, ...] = (*COEFFICIENTS, "solution", "source", "gradient", "divergence")
NEGLIGIBLE = 1e-14  # of the typical size of some data; tails below it are not resolved

_minors = traced(pointwise.leading_minors)


class Problem:
    """Geometry and data.

    Attributes:
        data: as text.
        expressions: the same as graphs, with all that follows from them.
        exact: whether the solution u is known.
        solution_implies_source: whether u is known and solves the built-in equation. Under a user's
            `solver` it may solve another.
        typical: the mean size of the data that live inside the domain; 0 if they are unknown.
        has_constant_form: the map is affine and A, b and c are constant, so that the form has
            constant coefficients on each element and r - f is a polynomial.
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
        self.neumann_sides, self.robin_sides = (
            tuple(map(data.domain.number, given.sides)) if given else ()
            for given in (data.neumann, data.robin)
        )
        self.flux_sides = self.neumann_sides + self.robin_sides
        outer = np.flatnonzero(~self.geometry.mesh.gluing.inner).tolist()
        for key, sides in (("neumann", self.neumann_sides), ("robin", self.robin_sides)):
            if inner := set(sides).difference(outer):
                raise InputError(
                    f"problem.{key}.sides: {data.domain.words(min(inner))} is no boundary: it is "
                    "an interface, or collapses to a place inside the domain"
                )
        self.dirichlet_sides = tuple(sorted(set(outer).difference(self.flux_sides)))
        self.exact = data.solution is not None
        frame = scattered_frame(self.geometry)
        self._few_points = few = [x.ravel()[:: len(frame.pieces) // 64] for x in frame.variables]
        self.expressions = expressions_of(data, few)
        if self.exact and data.source is None:
            source = implied_source(self.expressions, self.geometry, few)
            self.expressions = replace(self.expressions, source=source)
        self._programs: dict[tuple[Name, ...], Program] = {}
        self._irregularities: dict[tuple[Node, ...], Irregularities] = {}
        self.has_constant_form = self.geometry.affine is not None and self.is_constant(
            *COEFFICIENTS
        )

        self._floors: dict[Name, float] = {}
        self._variants: dict[tuple[int, ...], Problem] = {}
        check_symmetry(data, frame)
        self.typical = self._typical_sizes(frame)
        both = self.exact and data.source is not None
        mismatch = source_mismatch(self.expressions, frame) if both else None
        if mismatch and not data.own_equation:
            raise InputError(f"problem.source: it contradicts the solution: {mismatch}")
        self.solution_implies_source = self.exact and not mismatch

    def _typical_sizes(self, frame: Frame) -> dict[Name, float]:
        self.evaluate(frame, *_INSIDE)
        sizes = {}
        for name in _INSIDE:
            sizes[name] = max(
                (float(np.mean(abs(v))) for v in self.program(name)(frame.variables)), default=0
            )
            if sizes[name] > limits.MAGNITUDE:
                raise InputError(f"{self._words(name)} exceeds {limits.MAGNITUDE:.0e}; rescale it")
        if sizes["diffusion"] < 1 / limits.MAGNITUDE:
            raise InputError(f"problem.diffusion is below {1 / limits.MAGNITUDE:.0e}; rescale it")
        return sizes

    @cached_property
    def boundary_data(self) -> dict[Name, Decided]:
        """The boundary data that the case states, with their conditions decided on each face."""
        sides: dict[Name, tuple[int, ...]] = {
            "dirichlet": self.dirichlet_sides * (self.data.dirichlet is not None),
            "flux": self.neumann_sides,
            "robin": self.robin_sides,
            "robin_flux": self.robin_sides,
        }
        return {
            name: decided(self.geometry, node, own)
            for name, own in sides.items()
            for node in self.expressions.nodes(name)
        }

    def boundary_notes(self) -> list[str]:
        """Warnings about conditions in the boundary data."""
        data = self.boundary_data.items()
        return [f"{_WORDS[name]}: {warning}" for name, own in data for warning in own.warnings]

    def on_faces(
        self, mesh: Mesh, elements: Ints, faces: Ints
    ) -> Iterator[tuple[Bools, "Problem"]]:
        """Some boundary faces in groups, each with this problem as it reads on them.

        Args:
            faces: for each element the number of its face, from 0 to 2d - 1.
        """
        data = self.boundary_data
        if all(own.expressions == self.expressions.nodes(name) for name, own in data.items()):
            yield np.ones(len(elements), dtype=bool), self
            return
        hosts = self.geometry.host(mesh, elements)
        choices = np.array([own.which[faces, hosts] for own in data.values()])
        for choice in map(tuple, np.unique(choices, axis=1).T.tolist()):
            if choice not in self._variants:
                self._variants[choice] = variant = copy(self)
                pairs = zip(data.items(), choice, strict=True)
                chosen = {str(name): own.expressions[n] for (name, own), n in pairs}
                variant.expressions = replace(self.expressions, **chosen)
                variant.expressions = variant.expressions.with_dirichlet(chosen["dirichlet"])
                variant._programs, variant._floors = {}, {}
            yield np.equal(choices.T, choice).all(axis=1), self._variants[choice]

    def on_sides(self, sides: Sequence[int]) -> Iterator[tuple["Problem", Ints, Pieces]]:
        """The faces of the map's elements on some sides, in groups with the same expressions.

        Each group is the problem as it reads there, the elements, and a piece for each face.
        """
        mesh = self.geometry.mesh
        for elements, whole in whole_faces(mesh, sides):
            faces = 2 * (whole.rule.normal or 0) + whole.low.sum(axis=0).astype(np.int64)
            for some, variant in self.on_faces(mesh, elements, faces):
                yield variant, elements[some], replace(whole[some], owner=np.arange(some.sum()))

    def floor(self, name: Name) -> float:
        """The size below which these data are round-off in most of the domain, or negligible."""
        if name not in self._floors:
            x = self._few_points
            rounded = with_round_off(self.program(name), x, [EPS * abs(c) for c in x[:-1]])
            usual = max((float(np.median(bound)) for _, bound in rounded), default=0.0)
            self._floors[name] = max(usual, NEGLIGIBLE * self.typical_size(name))
        return self._floors[name]

    @cached_property
    def residual_unit(self) -> float:
        """About the residual estimator of an error of energy norm 1, which grows like A^½.

        Where the coefficients vary, this is the value in their range that is nearest to 1.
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
        """Whether f or ∇u mostly has under twelve digits right, as far from the origin."""
        x = self._few_points
        for name in ("source", "gradient"):
            if rounded := with_round_off(self.program(name), x, [EPS * abs(c) for c in x[:-1]]):
                size, bound = (
                    sum(map(abs, part)) + 0 * x[0] for part in zip(*rounded, strict=True)
                )
                if np.sum(bound > 1e-12 * size) > np.sum(size > 0) / 2:
                    return True
        return False

    @cached_property
    def collapses(self) -> Bools:
        """See `find_collapses`."""
        return find_collapses(self.geometry)

    def typical_size(self, name: Name) -> float:
        """The mean size of some data. Boundary data go by the solution's, or else have none."""
        return self.typical.get(_ON_SIDES.get(name, name), 0.0)

    def has(self, *names: Name) -> bool:
        """Whether the problem has any of these data."""
        return bool(self.program(*names).outputs)

    def is_constant(self, *names: Name) -> bool:
        """Whether all these data are numbers."""
        return all(node.constant for node in self.program(*names).outputs)

    def irregularities(self, *names: Name) -> Irregularities:
        """What may hide in these data. A derivative hides nothing that its expression does not."""
        derived: dict[Name, Name] = {"divergence": "diffusion", "gradient": "solution"}
        derived["dirichlet_gradient"] = "dirichlet"
        typed = {derived.get(name, name) for name in names}
        if "source" in typed and self.solution_implies_source:
            typed = (typed - {"source"}) | {"solution", *COEFFICIENTS}
        key = tuple(node for node in self.program(*sorted(typed)).outputs if not node.constant)
        if key not in self._irregularities:
            self._irregularities[key] = Irregularities(key, self.geometry)
        return self._irregularities[key]

    def program(self, *names: Name) -> Program:
        """The expressions of these data, as far as the problem has them."""
        if names not in self._programs:
            self._programs[names] = Program(self.expressions.nodes(*names))
        return self._programs[names]

    def evaluate(self, frame: Frame, *names: Name, strictness: Strictness = "points") -> Data:
        """Data at the points of a frame: [points, pieces], or a number for a constant."""
        program, variables = self.program(*names), frame.variables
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
        """The data from the values of their program. A point that hits a pole counts as 0."""
        values = list(raw)
        for n, node in enumerate(self.program(*names).outputs):
            if not (finite := np.isfinite(raw[n])).all():
                values[n], bad = np.where(finite, raw[n], 0.0), ~frame.pieces.flat(finite)
                if strictness != "points":
                    bad &= bad.all(axis=0) & (frame.pieces.volume > 1e-4) & (strictness != "none")
                self._refuse(frame, bad, [k for k in names if node in self.expressions.nodes(k)])
        return self._definite(frame, names, values, strictness, on_face)

    def _definite(
        self,
        frame: Frame,
        names: tuple[Name, ...],
        values: list[Floats],
        strictness: Strictness,
        on_face: bool = False,
    ) -> Data:
        """The data from finite values. An A that is not positive definite is refused.

        On a face A may be singular, and the rounding of the geometry gives it either sign there.
        """
        found = {
            node: node.value
            if node.constant and np.isfinite(node.value)
            else frame.pieces.flat(own)
            for node, own in zip(self.program(*names).outputs, values, strict=True)
        }
        data = mapped(found.get, self.expressions.only(*names), kind=Node)
        # A constant A is checked once, on the points from which the typical sizes are taken.
        known = strictness == "none" or (strictness == "pieces" and self.is_constant("diffusion"))
        for size, minor in enumerate(() if known else _minors(data.diffusion), 1):
            if on_face:
                bad = np.less(minor, -10 * SEAM_GAP * self.typical["diffusion"] ** size)
            else:
                bad = np.less_equal(minor, 0) if strictness == "points" else np.less(minor, 0)
            if np.any(bad):
                place = frame.place(bad)
                raise InputError(f"problem.diffusion: it is not positive definite at {place}")
        return data

    def without_noise(
        self, frame: Frame, values: Data, names: Iterable[Name], which: Bools | None = None
    ) -> tuple[Data, dict[Name, Floats]]:
        """The values with 0 where they are mere round-off, and [pieces] the floor of each name.

        Near a pole, the round-off of terms that cancel grows without bound. On the pieces `which`,
        by default all, it is taken at the outermost points. The others get the usual `floor`.
        """
        floors = {name: np.full(len(frame.pieces), self.floor(name)) for name in names}
        if which is not None and not which.any():
            return values, floors
        chosen = slice(None) if which is None else which
        outermost = [
            x[*(slice(None, None, max(n - 1, 1)) for n in x.shape[:-1]), chosen]
            for x in frame.variables
        ]
        program = self.program(*floors)
        bounds = {
            node: np.max(bound, axis=tuple(range(np.ndim(bound) - 1)))
            for node, (_, bound) in zip(
                program.outputs, with_round_off(program, outermost), strict=True
            )
        }

        def cleaned(floor: Floats, node: Node, own: pointwise.Entry) -> pointwise.Entry:
            if node.constant:
                return own
            own = own.copy()
            own[:, chosen] *= abs(own[:, chosen]) > bounds[node]
            floor[chosen] = np.maximum(floor[chosen], bounds[node])
            return own

        for name, floor in floors.items():
            entries = getattr(self.expressions, name), getattr(values, name)
            values = replace(values, **{name: mapped(partial(cleaned, floor), *entries, kind=Node)})
        return values, floors

    def _refuse(self, frame: Frame, bad: Bools, names: list[Name]) -> None:
        if bad.any() and names[0] in _WORDS:
            raise InputError(
                f"{self._words(names[0])} is not a finite real number at {frame.place(bad)}: "
                "it is complex, undefined or infinite there"
            )

    def _words(self, name: Name) -> str:
        if name == "source" and self.data.source is None:
            return "problem.solution: the source derived from it"
        return _WORDS["solution" if name == "dirichlet" and self.exact else name]


@lru_cache(maxsize=16)
def problem_of(data: ProblemData) -> Problem:
    """The problem with these data, built once."""
    return Problem(data)
