"""The values of a problem's data at points, and the size below which they are mere round-off.

Data are asked for by their `Name`. They are refused if they are not finite, or not elliptic.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.expressions.tracing import traced
from thbcore.galerkin.problem.formulation import Formulation
from thbcore.galerkin.problem.quantities import Name, Quantities, mean_block
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.map_checks import (
    SEAM_GAP,
)
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.geometry.tangents import tangential
from thbcore.support import pointwise
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import InputError
from thbcore.support.trees import Outline

Strictness = Literal["points", "pieces", "none"]
"""Where a value that is not finite is refused: at any point, on a whole piece, or nowhere."""

NEGLIGIBLE = 1e-14  # the share of their typical size below which data are not resolved
_SIZED_LIKE: dict[Name, Name] = {"dirichlet": "solution", "dirichlet_gradient": "gradient"}


@traced
def _minors(jacobian: pointwise.Matrix, matrix: pointwise.Matrix) -> list[pointwise.Entry]:
    """The leading minors of the part of a matrix that acts along the domain."""
    return pointwise.leading_minors(tangential(jacobian, matrix))


class Evaluator:
    """The part of a `Problem` that evaluates its data. `Problem` sets these attributes."""

    data: Formulation
    geometry: Geometry
    dim: int
    space_dim: int
    expressions: Quantities
    typical: dict[Name, float]
    _few_points: list[Floats]  # each variable at some points that are scattered over the domain

    def _forget_programs(self) -> None:
        """Empty all that is kept of the present expressions."""
        self._programs: dict[tuple[Name, ...], Program] = {}
        self._outlines: dict[tuple[Name, ...], Outline] = {}  # where each program's outputs go
        self._floors: dict[Name, float] = {}

    @property
    def is_fourth_order(self) -> bool:
        """Whether the energy has second derivatives, and the operator so is of fourth order."""
        return bool(self.expressions.bending)

    def has(self, *names: Name) -> bool:
        """Whether the problem has any of the named data."""
        return bool(self.program(*names).outputs)

    def is_constant(self, *names: Name) -> bool:
        """Whether all the named data are constant."""
        return all(node.constant for node in self.program(*names).outputs)

    def program(self, *names: Name) -> Program:
        """The program that evaluates those of the named data that the problem has."""
        if names not in self._programs:
            self._outlines[names], nodes = Outline.of(self.expressions.only(*names), Node)
            self._programs[names] = Program(nodes)
        return self._programs[names]

    def evaluate(self, frame: Frame, *names: Name, strictness: Strictness = "points") -> Quantities:
        """The named data at a frame's points: each [points, pieces], or a number if constant."""
        program = self.program(*names)
        variables = frame.variables_for(program)
        raw = program.plain(variables)
        if not all(np.isfinite(values).all() for values in raw):
            raw = self.finite(frame, names, program.mended(variables, raw), strictness)
        data = self.named(frame, names, raw)
        self.check_definite(frame, data, strictness)
        return data

    def finite(
        self, frame: Frame, names: tuple[Name, ...], raw: list[Floats], strictness: Strictness
    ) -> list[Floats]:
        """The `raw` outputs of the program of the named data, after checking them.

        A value that is not finite is refused as `strictness` says, and otherwise counts as 0.
        """
        values = list(raw)
        for n, node in enumerate(self.program(*names).outputs):
            if not (finite := np.isfinite(raw[n])).all():
                values[n], bad = np.where(finite, raw[n], 0.0), ~frame.pieces.flat(finite)
                if strictness != "points":
                    bad &= bad.all(axis=0) & (frame.pieces.volume > 1e-4) & (strictness != "none")
                holders = [name for name in names if node in self.expressions.nodes(name)]
                if (key := self.data.key_of(holders[0])) and bad.any():
                    raise InputError(
                        f"{key} is not a finite real number at {frame.place(bad)}: "
                        "it is complex, undefined or infinite there"
                    )
        return values

    def named(self, frame: Frame, names: tuple[Name, ...], values: list[Floats]) -> Quantities:
        """The named data, from finite outputs of their program."""
        entries = [
            node.value if node.constant and np.isfinite(node.value) else frame.pieces.flat(output)
            for node, output in zip(self.program(*names).outputs, values, strict=True)
        ]
        return self._outlines[names].filled(entries.__getitem__)

    def check_definite(
        self, frame: Frame, data: Quantities, strictness: Strictness, on_face: bool = False
    ) -> None:
        """Refuse an A with a negative leading minor or, for "points", with one that is zero.

        On a face A may be singular, and the rounding of the geometry gives it either sign there. So
        slightly negative minors pass on faces.
        """
        # A constant A is checked once, on the points from which the typical sizes are taken.
        checked_before = strictness == "pieces" and self.is_constant("diffusion")
        if strictness == "none" or checked_before or not data.diffusion:
            return
        with np.errstate(all="ignore"):  # a collapsed surface has no tangents
            minors = _minors(frame.jacobian, mean_block(data.diffusion, self.space_dim))
        for size, minor in enumerate(minors, 1):
            if on_face:
                bad = np.less(minor, -10 * SEAM_GAP * self.typical["diffusion"] ** size)
            else:
                bad = np.less_equal(minor, 0) if strictness == "points" else np.less(minor, 0)
            if np.any(bad):
                key = self.data.key_of("diffusion")
                raise InputError(f"{key}: it is not positive definite at {frame.place(bad)}")

    def typical_size(self, name: Name) -> float:
        """The mean size of the named data: the solution's for Dirichlet data, 0 if unknown."""
        return self.typical.get(_SIZED_LIKE.get(name, name), 0.0)

    def floor(self, name: Name) -> float:
        """The size below which the named data are negligible, or mostly mere round-off."""
        if name not in self._floors:
            x, dim = self._few_points, self.space_dim
            errors = [EPS * abs(c) for c in x[:dim]] + [0.0] + [EPS] * (len(x) - dim - 1)
            rounded = with_round_off(self.program(name), x, errors)
            usual = max((float(np.median(bound)) for _, bound in rounded), default=0.0)
            self._floors[name] = max(usual, NEGLIGIBLE * self.typical_size(name))
        return self._floors[name]

    @cached_property
    def x_part_floors(self) -> list[float]:
        """As `floor`, for each of the `x_parts`. They may differ in size by any factor."""
        errors = [self.geometry.round_off] * self.space_dim + [0.0]
        rounded = with_round_off(Program(self.expressions.x_parts), self._few_points, errors)
        return [float(np.median(4 * bound + NEGLIGIBLE * abs(value))) for value, bound in rounded]
