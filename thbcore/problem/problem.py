"""The problem -div(A∇u) = f, with all its data as expressions."""

import warnings
from functools import cached_property, lru_cache

import numpy as np

from thbcore.expressions.graph import Node, Program, derivative, lenient, total
from thbcore.geometry.checks import find_degeneracy
from thbcore.geometry.maps import Frame, Geometry
from thbcore.problem.case import ProblemData
from thbcore.problem.inspection import has_kink, survey
from thbcore.quadrature.samples import Key, field_name
from thbcore.support import limits, pointwise
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

_WORDS = {
    "A": "problem.diffusion",
    "div A": "problem.diffusion: its derivative",
    "u": "problem.solution",
    "grad u": "problem.solution: its gradient",
    "dirichlet": "problem.dirichlet",
    "flux": "problem.neumann.flux",
}


class Problem:
    """Geometry and data, checked.

    Attributes:
        terms: the expressions "f", "dirichlet", ("A", i, j) for i ≤ j and ("div A", j); where
            they are known also "u", ("grad u", i) and "flux".
        flat: the map is affine and A constant, so that div(A∇U) is a polynomial.
        degenerate: a place where the map is not bi-Lipschitz, or None.
        kink: a place where the flux of the solution jumps, or None.
        interface: a place where A jumps, or None.
    """

    def __init__(self, data: ProblemData) -> None:
        try:
            self.geometry = Geometry(data.geometry)
            self.degenerate = find_degeneracy(self.geometry)
        except InputError as error:
            raise InputError(f"problem.geometry: {error}") from None
        self.data, self.dim = data, self.geometry.dim
        self.neumann_sides = data.neumann.sides if data.neumann else ()
        sides = range(1, 2 * self.dim + 1)
        self.dirichlet_sides = tuple(side for side in sides if side not in self.neumann_sides)
        self.exact = data.solution is not None
        self._programs: dict[tuple[str, ...], Program] = {}
        self.terms: dict[Key, Node] = {}
        flux = self._derive()
        self.flat = self.geometry.affine is not None and self.is_constant("A")

        frame = survey(self.geometry)
        self._check_symmetry(frame)
        values = self.evaluate(frame, "A", "u", "f", "grad u", "div A")
        self.typical = dict.fromkeys(map(field_name, values), 0.0)
        for key, value in values.items():
            name = field_name(key)
            self.typical[name] = max(self.typical[name], float(np.mean(abs(value))))
        for key in values:
            if self.typical[field_name(key)] > limits.MAGNITUDE:
                raise InputError(f"{self._words(key)} exceeds {limits.MAGNITUDE:.0e}; rescale it")
        if self.typical["A"] < 1 / limits.MAGNITUDE:
            raise InputError(f"problem.diffusion is below {1 / limits.MAGNITUDE:.0e}; rescale it")
        if flux and data.source is not None:
            self._check_source(frame, flux)
        self.kink = has_kink(frame, flux)
        rows = ([self.data.parse(text) for text in row] for row in data.diffusion)
        self.interface = next(filter(None, (has_kink(frame, row) for row in rows)), None)

    def _derive(self) -> list[Node]:
        """Fill in the terms, and return A∇u if there is a solution."""
        data, axes = self.data, range(self.dim)
        matrix = [[self.data.parse(text) for text in row] for row in data.diffusion]
        for j in axes:
            self.terms |= {("A", i, j): matrix[i][j] for i in range(j + 1)}
            self.terms["div A", j] = total(derivative(matrix[i][j], i) for i in axes)
        flux = []
        if data.solution is not None:
            u = self.data.parse(data.solution)
            gradient = [derivative(u, i) for i in axes]
            flux = [total(a * g for a, g in zip(row, gradient, strict=True)) for row in matrix]
            source = -total(derivative(flux[i], i) for i in axes)
            self.terms |= {"u": u, "dirichlet": u, "f": source}
            self.terms |= {("grad u", i): gradient[i] for i in axes}
        if data.source is not None:
            self.terms["f"] = self.data.parse(data.source)
        length = float(np.ptp(data.geometry.control_points, axis=0).max())
        on_sides = {"dirichlet": data.dirichlet, "flux": data.neumann and data.neumann.flux}
        for key, text in on_sides.items():
            if text is not None:
                self.terms[key] = lenient(self.data.parse(text), length)
        return flux

    def _check_symmetry(self, frame: Frame) -> None:
        for i, row in enumerate(self.data.diffusion):
            for j in range(i):
                texts = row[j], self.data.diffusion[j][i]
                a, b = Program(dict(enumerate(self.data.parse(t) for t in texts)))(frame.x).values()
                if not np.allclose(a, b, rtol=1e-12, atol=1e-14 * np.max(abs(b)), equal_nan=True):
                    raise InputError(
                        f"problem.diffusion: the matrix is not symmetric: entries "
                        f"({i + 1}, {j + 1}) and ({j + 1}, {i + 1}) differ"
                    )

    def _check_source(self, frame: Frame, flux: list[Node]) -> None:
        parts = [self.terms["f"], *(derivative(entry, i) for i, entry in enumerate(flux))]
        values = np.array(
            [frame.pieces.flat(v) for v in Program(dict(enumerate(parts)))(frame.x).values()]
        )
        size = abs(values).sum(axis=0)
        wrong = abs(values.sum(axis=0)) > 1e-8 * (size + np.mean(size))
        if wrong.any():
            given = values[0][wrong][0]
            raise InputError(
                f"problem.source: it contradicts the solution: at {frame.place(wrong)} it is "
                f"{given:.9g}, but -div(A grad u) is {given - values.sum(axis=0)[wrong][0]:.9g}"
            )

    def is_constant(self, *names: str) -> bool:
        """Whether all the terms of these names are numbers."""
        return all(node.constant for key, node in self.terms.items() if field_name(key) in names)

    @cached_property
    def notes(self) -> list[str]:
        """What a user should know before trusting a run."""
        notes = []
        if self.degenerate:
            notes.append(
                f"the map is degenerate at {self.degenerate}: it is not bi-Lipschitz, "
                "so the run is outside the theorem"
            )
        if self.kink:
            notes.append(
                f"the solution or its flux jumps near {self.kink}: the source is not in L², and "
                "its derived part misses the jump, so the iterates do not tend to this solution"
            )
        if self.interface:
            notes.append(
                f"the diffusion jumps near {self.interface}: the run is outside the theorem, and "
                "the estimator sees the flux across the jump only where the space is C⁰"
            )
        return notes

    def warn(self) -> None:
        """Issue the notes as warnings."""
        for note in self.notes:
            warnings.warn(note, stacklevel=2)

    def program(self, *names: str) -> Program:
        """The terms of these names, as far as the problem has them."""
        if names not in self._programs:
            chosen = {
                k: v for name in names for k, v in self.terms.items() if field_name(k) == name
            }
            self._programs[names] = Program(chosen)
        return self._programs[names]

    def evaluate(self, frame: Frame, *names: str, forgiving: bool = False) -> dict[Key, Floats]:
        """Terms at the points of a frame: [points, pieces], or a number for a constant.

        With `forgiving`, a point that hits a singularity counts as 0.
        """
        program = self.program(*names)
        return self.checked(frame, program, program(frame.x), forgiving)

    def checked(
        self, frame: Frame, program: Program, raw: dict[Key, Floats], forgiving: bool = False
    ) -> dict[Key, Floats]:
        """Flatten values, and refuse those that are not finite or an A that is not definite."""
        values: dict[Key, pointwise.Entry] = {}
        for key, node in program.outputs.items():
            values[key] = node.value if node.constant else frame.pieces.flat(raw[key])
            if not np.isfinite(raw[key]).all():
                bad = ~np.isfinite(frame.pieces.flat(raw[key]))
                if forgiving:
                    values[key] = np.where(bad, 0.0, values[key])
                    bad &= bad.all(axis=0) & (frame.pieces.size.min(axis=0) > 1e-4)
                if bad.any():
                    raise InputError(
                        f"{self._words(key)} is not a finite real number at {frame.place(bad)}: "
                        "it is complex, undefined or infinite there"
                    )
        if ("A", 0, 0) in values:
            matrix = symmetric(values, "A", self.dim)
            for size in range(1, self.dim + 1):
                minor = pointwise.determinant([row[:size] for row in matrix[:size]])
                if np.any(bad := np.less(minor, 0) if forgiving else np.less_equal(minor, 0)):
                    place = frame.place(bad)
                    raise InputError(f"problem.diffusion: it is not positive definite at {place}")
        return values

    def _words(self, key: Key) -> str:
        if key == "f":
            given = self.data.source is not None
            return "problem.source" if given else "problem.solution: the source derived from it"
        return _WORDS["u" if key == "dirichlet" and self.exact else field_name(key)]


def symmetric(fields: dict[Key, Floats], name: str, dim: int) -> pointwise.Matrix:
    """The symmetric matrix whose upper entries are fields. Missing ones are 0."""
    axes = range(dim)
    return [[fields.get((name, min(a, b), max(a, b)), 0.0) for b in axes] for a in axes]


def vector(fields: dict[Key, Floats], name: str, dim: int) -> list[pointwise.Entry]:
    """The vector whose entries are fields. Missing ones are 0."""
    return [fields.get((name, a), 0.0) for a in range(dim)]


@lru_cache(maxsize=16)
def problem_of(data: ProblemData) -> Problem:
    """The problem with these data, built once."""
    return Problem(data)
