"""What may hide from samples in some expressions, on the elements of a domain."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from thbcore.expressions.bounds import Interval, enclose
from thbcore.expressions.continuation import continues
from thbcore.expressions.features import CriticalArgument, Features
from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.geometry.maps import Chart, Frame, Geometry
from thbcore.quadrature.cells import Cells
from thbcore.quadrature.partition import partition
from thbcore.quadrature.pieces import Pieces, Rule, gauss
from thbcore.quadrature.profile import DEGREE
from thbcore.quadrature.thin_features import ThinFeatureCheck, image, is_steep
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Bools, Floats, Ints, batches, multi_indices

SURVEY_POINTS = {1: 8192, 2: 320, 3: 64, 4: 16}  # per direction, across the domain
MOST_PAIRED = 2048  # points that are compared with each other to find the switches that cancel


def _level(program: Program, chart: Chart, elements: Ints, points: Floats) -> Floats:
    return program(chart.variables(elements, points))[0]


def whole_faces(mesh: Mesh, sides: Sequence[int]) -> Iterator[tuple[Ints, Pieces]]:
    """The elements on some sides with a piece for each face, in sets of one direction and end."""
    for k, end in np.ndindex(mesh.dim, 2):
        elements, ends = mesh.touching(sides, k)
        if len(elements := elements[ends == end]):
            whole = Pieces.whole(gauss((2,) * mesh.dim, k), len(elements))
            whole.low[k] = end
            yield elements, whole


def _escapes_survey(critical: CriticalArgument, box: Sequence[Interval]) -> bool:
    """Whether a feature may be too thin for the pieces with which every element starts."""
    if not critical.exponential and critical.least == 0:
        return False  # a singularity has no width of its own, and shows from afar
    *space, patches = box
    count = max(SURVEY_POINTS.get(len(space), 1) // (DEGREE + 1), 1)
    places = multi_indices((count,) * len(space)).T
    grid = [
        Interval(*(low + (high - low) * (place + end) / count for end in (0, 1)))
        for (low, high), place in zip(space, places, strict=True)
    ]
    grid.append(Interval(*(end + 0 * places[0] for end in patches)))
    (bounds,) = enclose(Program([critical.argument]), grid)
    return bool(is_steep(critical, bounds, 2 if critical.exponential else 12).any())


class Irregularities:
    """The surfaces and the thin features of some expressions.

    Attributes:
        features: all that the expressions have in the box round the domain.
        surfaces: those that cross an element of the map, and across which something changes.
        poles: the watches whose argument may vanish under a power or in a denominator.
        thin_feature_check: for the watches that are steep somewhere; None if there is none.
    """

    def __init__(self, expressions: Sequence[Node], geometry: Geometry) -> None:
        self.features, self._box = Features(expressions, geometry.box), geometry.box
        self._geometry = geometry
        self.surfaces = [s for s in self.features.surfaces if self._map_cells([s]) is not None]
        self.poles = [
            w for w in self.features.critical_arguments if not w.exponential and w.least <= 0
        ]
        steep = [
            critical
            for critical in self.features.critical_arguments
            if _escapes_survey(critical, self._box)
        ]
        others = [
            critical for critical in self.features.critical_arguments if critical not in steep
        ]
        self.thin_feature_check = ThinFeatureCheck(steep, others, self._box) if steep else None
        if not self.thin_feature_check and set(self.surfaces) - self.features.singular:
            idle = self._idle_surfaces(Program(expressions)) - self.features.singular
            self.surfaces = [surface for surface in self.surfaces if surface not in idle]

    def __bool__(self) -> bool:
        return bool(self.surfaces or self.thin_feature_check)

    def _map_cells(self, surfaces: list[Node]) -> Cells | None:
        """The cells into which some surfaces cut the elements of the map."""
        mesh = self._geometry.mesh
        whole = Pieces.whole(gauss((2,) * mesh.dim), len(mesh))
        return self._cells(self._geometry.chart(mesh), whole, surfaces, None)

    def _idle_surfaces(self, program: Program) -> set[Node]:
        """The surfaces across which the expressions go on as one analytic function.

        In mod(atan2(y, x), 2π), two switches on the negative x axis cancel. Each point of a cell
        is paired with the nearest one that lies across just one surface.
        """
        cells, geometry = self._map_cells(self.surfaces), self._geometry
        rule = gauss((3,) * geometry.dim)
        if cells is None or cells.unsure.any() or len(cells) * len(rule.product) > MOST_PAIRED:
            return set()
        frame = geometry.chart(geometry.mesh).at(cells.place(Pieces.whole(rule, len(cells))))
        x = np.array([frame.pieces.flat(values).ravel() for values in frame.variables])
        owner = frame.pieces.flat(frame.pieces.owner).ravel()
        signs = np.array(Program(self.surfaces)(list(x))) < 0
        crossings = sum(row[:, None] != row for row in signs)
        distances = sum((row[:, None] - row) ** 2 for row in x)
        idle = set()
        for surface, row in zip(self.surfaces, signs, strict=True):
            across = (row[:, None] != row) & (crossings == 1) & (owner[:, None] == owner)
            start = np.flatnonzero(across.any(axis=1))
            end = np.where(across, distances, np.inf)[start].argmin(axis=1)
            paired = set(owner[start]) == set(owner[row]) & set(owner[~row])
            if len(start) and paired and continues(program, list(x[:, start]), list(x[:, end])):
                idle.add(surface)
        return idle

    def survey(
        self, faces: tuple[Ints, Pieces] | None = None, closed: bool = False
    ) -> Iterator[Frame]:
        """Points all over each cell of the domain, some of them very near the cell's boundary.

        Args:
            faces: elements of the map with a piece for each, to survey these faces instead.
            closed: whether the boundaries of the cells have points too.
        """
        geometry, mesh = self._geometry, self._geometry.mesh
        everywhere = np.arange(len(mesh)), Pieces.whole(gauss((2,) * mesh.dim), len(mesh))
        elements, whole = faces or everywhere
        chart = geometry.chart(mesh, elements)
        cells = self.cover(chart, whole)
        count = min(SURVEY_POINTS.get(mesh.dim, 2), 128, 2 ** (15 / mesh.dim)) / len(cells) ** (
            1 / mesh.dim
        )
        ends = [0.0] * closed + [1e-6] * (mesh.dim < 4)
        line = np.sort([*gauss((max(int(count), 3),)).nodes[0], *ends, *np.subtract(1, ends)])
        nodes = tuple(line if len(own) > 1 else own for own in whole.rule.nodes)
        rule = Rule(nodes, tuple(np.full(len(own), 1 / len(own)) for own in nodes))
        for batch in batches(len(cells), 2**18 // len(rule.product) + 1):
            some = cells[np.arange(batch.start, batch.stop)]
            yield chart.at(some.place(Pieces.whole(rule, len(some))))

    def near_poles(self, chart: Chart, cells: Cells | None = None) -> Ints:
        """The elements of a chart, or the cells in them, in which there may be a pole."""
        if not self.poles:
            return np.arange(0)
        rule = gauss((DEGREE + 1,) * len(chart.widths))
        whole = Pieces.whole(rule, len(cells) if cells else chart.widths.shape[1])
        frame = chart.at(cells.place(whole) if cells else whole)
        box = image(whole, frame.variables, frame.relative_eps.max(axis=0), self._box)
        if cells:  # the samples of a cell need not resolve its map
            box = [Interval(low - (high - low), high + (high - low)) for low, high in box]
        sizes = (b.magnitude for b in enclose(Program([w.argument for w in self.poles]), box))
        return np.flatnonzero(np.any([~(least > 1e-6 * most) for least, most in sizes], axis=0))

    def cells(self, chart: Chart, whole: Pieces) -> Cells | None:
        """The cells of those whole elements or faces that a surface or a thin feature crosses."""
        return self._cells(chart, whole, self.surfaces, self.thin_feature_check)

    def cover(self, chart: Chart, whole: Pieces) -> Cells:
        """Cells of all the whole elements or faces, with every pole on their boundary."""
        ridges = [
            centre_surface for critical in self.poles for centre_surface in critical.centre_surfaces
        ]
        return Cells.completed(
            self._cells(chart, whole, self.surfaces + ridges, self.thin_feature_check), whole
        )

    def _cells(
        self,
        chart: Chart,
        whole: Pieces,
        surfaces: list[Node],
        thin_feature_check: ThinFeatureCheck | None,
    ) -> Cells | None:
        free = list(whole.rule.free)
        if not free or not (
            surfaces
            or (
                thin_feature_check
                and any(w.centre_surfaces for w in thin_feature_check.critical_arguments)
            )
        ):
            return None
        whole = replace(whole, rule=whole.rule.with_points(DEGREE + 1))
        frame = chart.at(whole)
        relative_eps = frame.relative_eps[free].max(axis=0)
        box = image(whole, frame.variables, relative_eps, self._box)
        wanted: dict[Node, Bools | bool] = {}
        for critical, thin in thin_feature_check.thin(box) if thin_feature_check else ():
            wanted |= {
                centre_surface: wanted.get(centre_surface, False) | thin
                for centre_surface in critical.centre_surfaces
            }
        wanted |= dict.fromkeys(surfaces, True)
        bounds = zip(wanted.values(), enclose(Program(list(wanted)), box), strict=True)
        active = np.array([where & (low < 0) & (high > 0) for where, (low, high) in bounds])
        if not len(which := np.flatnonzero(active.any(axis=0))):
            return None
        levels = [partial(_level, Program([node]), chart) for node in wanted]
        cells = partition(whole[which], levels, active[:, which], relative_eps[which])

        placed = cells.place(Pieces.whole(whole.rule, len(cells)))
        least = (
            4
            * relative_eps[cells.owner]
            * cells.size[free].prod(axis=0)
            / cells.size[free].min(axis=0)
        )
        solid = placed.volume > np.minimum(least, 1e-3 * cells.size[free].prod(axis=0))
        cells, middles = cells[solid], placed.points[:, len(whole.rule.product) // 2, solid]
        crossed = np.bincount(cells.owner, cells.unsure, len(whole)) > 0
        for level, where in zip(levels, active, strict=True):
            signs = np.sign(level(cells.owner, middles))
            below, above = (np.bincount(cells.owner, signs == s, len(whole)) > 0 for s in (-1, 1))
            crossed |= where & below & above
        return cells[crossed[cells.owner]] if crossed.any() else None
