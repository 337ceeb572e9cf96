"""The problem -div(A∇u) + b·∇u + c u = f on its domain, checked and ready to be evaluated."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.expressions.tracing import traced
from thbcore.geometry.checks import find_collapses, find_degeneracy, scattered_frame
from thbcore.geometry.interfaces import glued
from thbcore.geometry.maps import Frame
from thbcore.problem.case import ProblemData
from thbcore.problem.data import Data, Name, expressions_of
from thbcore.problem.flaws import Flaws, find_flaws
from thbcore.problem.hazards import Hazards
from thbcore.support import limits, pointwise
from thbcore.support.arrays import Bools, Floats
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
_INSIDE: tuple[Name, ...] = (*COEFFICIENTS, "solution", "source", "gradient", "divergence")


@traced
def _minors(matrix: pointwise.Matrix) -> list[pointwise.Entry]:
    """The leading ones."""
    sizes = range(1, len(matrix) + 1)
    return [pointwise.determinant([row[:size] for row in matrix[:size]]) for size in sizes]


class Problem:
    """Geometry and data.

    Attributes:
        data: as text.
        expressions: the same as graphs, with all that follows from them.
        typical: the mean size of the data that live inside the domain; 0 if they are unknown.
        flat: the map is affine and A, b and c are constant, so that r - f is a polynomial.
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
        self.expressions = expressions_of(data)
        self._programs: dict[tuple[Name, ...], Program] = {}
        self._hazards: dict[tuple[Node, ...], Hazards] = {}
        self.flat = self.geometry.affine is not None and self.is_constant(*COEFFICIENTS)

        frame = scattered_frame(self.geometry)
        self._check_symmetry(frame)
        self.typical = self._typical_sizes(frame)
        if self.exact and data.source is not None:
            self._check_source(frame)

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

    def _check_symmetry(self, frame: Frame) -> None:
        for i, row in enumerate(self.data.diffusion):
            for j in range(i):
                texts = row[j], self.data.diffusion[j][i]
                a, b = Program([self.data.parse(text) for text in texts])(frame.variables)
                if not np.allclose(a, b, rtol=1e-12, atol=1e-14 * np.max(abs(b)), equal_nan=True):
                    raise InputError(
                        f"problem.diffusion: the matrix is not symmetric: entries "
                        f"({i + 1}, {j + 1}) and ({j + 1}, {i + 1}) differ"
                    )

    def _check_source(self, frame: Frame) -> None:
        program = Program([self.expressions.source, *self.expressions.derived_source()])
        given, *parts = (frame.pieces.flat(values) for values in program(frame.variables))
        size, derived = abs(given) + np.abs(parts).sum(axis=0), np.sum(parts, axis=0)
        if (wrong := abs(given - derived) > 1e-8 * (size + np.mean(size))).any():
            raise InputError(
                f"problem.source: it contradicts the solution: at {frame.place(wrong)} it is "
                f"{given[wrong][0]:.9g}, but the equation gives {derived[wrong][0]:.9g}"
            )

    @cached_property
    def flaws(self) -> Flaws:
        """What is amiss with the problem, although it can be run."""
        return find_flaws(self)

    @cached_property
    def collapses(self) -> Bools:
        """See `find_collapses`."""
        return find_collapses(self.geometry)

    def typical_of(self, node: Node) -> float:
        """The typical size of the data that an expression belongs to."""
        sizes = (size for name, size in self.typical.items() if node in self.program(name).outputs)
        return next(sizes, self.typical["solution"])

    def has(self, *names: Name) -> bool:
        """Whether the problem has any of these data."""
        return bool(self.program(*names).outputs)

    def is_constant(self, *names: Name) -> bool:
        """Whether all these data are numbers."""
        return all(node.constant for node in self.program(*names).outputs)

    def hazards(self, *names: Name) -> Hazards:
        """What may hide in these data. A derivative hides nothing that its expression does not."""
        derived: dict[Name, Name] = {"divergence": "diffusion", "gradient": "solution"}
        derived["dirichlet_gradient"] = "dirichlet"
        typed = {derived.get(name, name) for name in names}
        if "source" in typed and self.exact:
            typed = (typed - {"source"}) | {"solution", *COEFFICIENTS}
        key = tuple(node for node in self.program(*sorted(typed)).outputs if not node.constant)
        if key not in self._hazards:
            self._hazards[key] = Hazards(key, self.geometry)
        return self._hazards[key]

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
        self, frame: Frame, names: tuple[Name, ...], raw: list[Floats], strictness: Strictness
    ) -> Data:
        """The data from the values of their program. A point that hits a pole counts as 0."""
        values = list(raw)
        for n, node in enumerate(self.program(*names).outputs):
            if not (finite := np.isfinite(raw[n])).all():
                values[n], bad = np.where(finite, raw[n], 0.0), ~frame.pieces.flat(finite)
                if strictness != "points":
                    bad &= bad.all(axis=0) & (frame.pieces.volume > 1e-4) & (strictness != "none")
                self._refuse(frame, bad, [k for k in names if node in self.expressions.nodes(k)])
        return self._definite(frame, names, values, strictness)

    def _definite(
        self, frame: Frame, names: tuple[Name, ...], values: list[Floats], strictness: Strictness
    ) -> Data:
        """The same from finite values."""
        found = {
            node: node.value
            if node.constant and np.isfinite(node.value)
            else frame.pieces.flat(own)
            for node, own in zip(self.program(*names).outputs, values, strict=True)
        }
        data = mapped(found.get, self.expressions.only(*names), kind=Node)
        for minor in _minors(data.diffusion) if strictness != "none" else ():
            if np.any(
                bad := np.less_equal(minor, 0) if strictness == "points" else np.less(minor, 0)
            ):
                place = frame.place(bad)
                raise InputError(f"problem.diffusion: it is not positive definite at {place}")
        return data

    def without_noise(
        self, frame: Frame, values: Data, name: Name, which: Bools | slice = slice(None)
    ) -> tuple[Data, Floats]:
        """The values with 0 where they are all round-off, and [pieces] the largest round-off.

        Near a pole, the round-off of terms that cancel grows without bound.
        """
        program, noise = self.program(name), np.zeros(len(frame.pieces))
        bounds = dict(
            zip(
                program.outputs,
                program.round_off([x[..., which] for x in frame.variables]),
                strict=True,
            )
        )

        def cleaned(node: Node, found: pointwise.Entry) -> pointwise.Entry:
            if node.constant:
                return found
            bound, found = frame.pieces[which].flat(bounds[node]), found.copy()
            found[:, which] *= abs(found[:, which]) > bound
            noise[which] = np.maximum(noise[which], bound.max(axis=0))
            return found

        entry = mapped(cleaned, getattr(self.expressions, name), getattr(values, name), kind=Node)
        return replace(values, **{name: entry}), noise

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
