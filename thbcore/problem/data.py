"""The data of the equation: as expressions, and as their values at points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from thbcore.expressions.graph import ZERO, Node, derivative, lenient, number, total
from thbcore.problem.case import ProblemData
from thbcore.support.pointwise import Entry, Matrix
from thbcore.support.records import Record, leaves

Name = Literal[
    "diffusion",
    "divergence",
    "convection",
    "reaction",
    "source",
    "solution",
    "gradient",
    "dirichlet",
    "dirichlet_gradient",
    "flux",
    "robin",
    "robin_flux",
]


@dataclass(frozen=True, eq=False)
class Data(Record):
    """Each entry is an expression, or its values. What is unknown or not asked for is empty."""

    diffusion: Matrix = ()  # A
    divergence: Sequence[Entry] = ()  # of the columns of A
    convection: Sequence[Entry] = ()  # b, unless it is 0
    reaction: Entry = None  # c, unless it is 0
    source: Entry = None
    solution: Entry = None
    gradient: Sequence[Entry] = ()
    dirichlet: Entry = None
    dirichlet_gradient: Sequence[Entry] = ()
    flux: Entry = None  # on the Neumann sides, unless it is that of the solution
    robin: Entry = None  # α
    robin_flux: Entry = None  # like `flux`, on the Robin sides

    def only(self, *names: Name) -> "Data":
        """These data, and no others."""
        return Data(**{name: getattr(self, name) for name in names})

    def nodes(self, *names: Name) -> list[Node]:
        """The distinct expressions of these names."""
        return list(dict.fromkeys(leaves(self.only(*names), Node)))

    def solution_flux(self) -> list[Node]:
        """The expressions of A∇u."""
        rows = self.diffusion if self.gradient else ()
        return [total(a * g for a, g in zip(row, self.gradient, strict=True)) for row in rows]

    def derived_source(self) -> list[Node]:
        """Expressions whose sum is the source that the solution implies."""
        parts = [-derivative(entry, i) for i, entry in enumerate(self.solution_flux())]
        parts += [b * g for b, g in zip(self.convection, self.gradient, strict=False)]
        return parts if self.reaction is None else [*parts, self.reaction * self.solution]

    def coercivity(self) -> list[Node]:
        """Expressions whose sum is c - div b / 2."""
        parts = [number(-0.5) * derivative(b, i) for i, b in enumerate(self.convection)]
        return parts if self.reaction is None else [*parts, self.reaction]


def expressions_of(text: ProblemData) -> Data:
    """The data of a problem, with what follows from them. Of A, the upper triangle counts."""
    axes = range(len(text.diffusion))
    points = np.vstack([patch.control_points for patch in text.domain.patches])
    length = float(np.ptp(points, axis=0).max())

    def gradient(node: Node) -> list[Node]:
        return [derivative(node, i) for i in axes]

    matrix = [[text.parse(text.diffusion[min(i, j)][max(i, j)]) for j in axes] for i in axes]
    data = Data(matrix, [total(derivative(matrix[i][j], i) for i in axes) for j in axes])
    if text.convection and any(b is not ZERO for b in map(text.parse, text.convection)):
        data = replace(data, convection=[text.parse(b) for b in text.convection])
    if text.reaction is not None and text.parse(text.reaction) is not ZERO:
        data = replace(data, reaction=text.parse(text.reaction))
    if text.solution is not None:
        u = text.parse(text.solution)
        data = replace(data, solution=u, gradient=gradient(u), dirichlet=u)
        data = replace(data, source=total(data.derived_source()))
    if text.source is not None:
        data = replace(data, source=text.parse(text.source))
    if text.dirichlet is not None:
        data = replace(data, dirichlet=lenient(text.parse(text.dirichlet), length))
    if text.neumann and text.neumann.flux is not None:
        data = replace(data, flux=lenient(text.parse(text.neumann.flux), length))
    if text.robin:
        data = replace(data, robin=lenient(text.parse(text.robin.coefficient), length))
        if text.robin.flux is not None:
            data = replace(data, robin_flux=lenient(text.parse(text.robin.flux), length))
    return replace(data, dirichlet_gradient=gradient(data.dirichlet))
