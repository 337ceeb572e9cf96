"""The *irregularities* of some expressions on a domain: what plain Gauss sampling may miss.

There are three kinds. A *surface* is the zero set of a function, across which an expression is not
smooth. A *pole* is a zero of a denominator or of the base of a power. A *thin feature* is a layer,
front or peak. The last two arise near the zeros of a *critical argument*: an exponent, or the base
of a power or a quotient.

This module cuts elements into cells, and gives points that survey the whole domain. An argument
named `whole` has one piece for each element or face, which covers it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import qr

from thbcore.expressions.bounds import Interval, enclose
from thbcore.expressions.features import CriticalArgument, Features, continues
from thbcore.expressions.grammar import variables_in
from thbcore.expressions.graph import Node, coordinate, derivative, number, substituted
from thbcore.expressions.program import Program
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.map_checks import scattered_frame
from thbcore.splines.geometry.maps import Chart, Geometry
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.cells import Cells
from thbcore.splines.quadrature.partition import Surface, partition
from thbcore.splines.quadrature.pieces import Pieces, Rule, gauss
from thbcore.splines.quadrature.thin_features import (
    DEGREE,
    Profile,
    ThinFeatureCheck,
    image,
    is_steep,
)
from thbcore.support.arrays import Bools, Floats, Ints, batches, multi_indices

# For each dimension, the number of points per direction across the domain with which data are first
# sampled.
SURVEY_POINTS = {1: 8192, 2: 320, 3: 64, 4: 16}
# Where data are examined away from their side or surface, its normal has components like this.
GENERIC_COMPONENT = 0.61
MOST_PAIRED = 2048  # the most points that are compared pairwise to find surfaces that cancel


def _level(program: Program, chart: Chart, elements: Ints, points: Floats) -> Floats:
    """[n] the values of an expression at points [d, n] in the coordinates of their elements."""
    return program(chart.variables(elements, points))[0]


def _may_vanish(surface: Surface, whole: Pieces, relative_eps: Floats) -> Bools:
    """[pieces] whether a surface may cross each piece, judged generously by its samples."""
    points = np.array([whole.flat(whole.coordinate(k)).ravel() for k in range(len(whole.low))])
    values = surface(whole.flat(whole.owner).ravel(), points).reshape(-1, len(whole))
    low, high = Profile(values, whole.rule, relative_eps).bounds
    return (2 * low < high) & (low < 2 * high) & (low < high)


def whole_faces(mesh: Mesh, sides: Sequence[int]) -> Iterator[tuple[Ints, Pieces]]:
    """Yield the elements on some sides, with a piece that covers the face of each.

    The faces of each yielded set have the same normal direction and lie at the same end.
    """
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


def _transversal(critical: CriticalArgument, geometry: Geometry) -> Sequence[Node]:
    """The centre surfaces of a feature that are enough to put it on the corners of cells.

    Three planes fix a point in space, but on a surface two do. The third may only touch the surface
    or the others' lines, which gives cells that are too small to search.
    """
    surfaces = critical.centre_surfaces
    if not geometry.dim < len(surfaces) == geometry.space_dim:
        return surfaces
    frame = scattered_frame(geometry)
    nearest = np.argmin(abs(Program([critical.argument])(frame.variables)[0]))
    point = [np.ravel(values)[[nearest]] for values in frame.variables]
    rows = [[derivative(s, i) for i in range(geometry.space_dim)] for s in surfaces]
    gradients = np.array([np.hstack(Program(row)(point)) for row in rows])
    slopes = np.nan_to_num(gradients @ frame.stacked(frame.jacobian)[:, :, 0, nearest])
    steepest = qr(slopes.T, pivoting=True)[-1][: geometry.dim]
    return [surfaces[n] for n in sorted(steepest)]


class Irregularities:
    """The surfaces, poles and thin features of some expressions on a domain.

    It is true if there is a surface or a thin feature that the quadrature has to follow.

    Attributes:
        features: all surfaces and critical arguments in the box round the domain.
        surfaces: the surfaces that cross an element of the map, and across which something changes.
        poles: the critical arguments that may vanish under a power or in a denominator.
        thin_feature_check: the check for features that may lie between the first samples; None if
            there is no such feature.
    """

    def __init__(self, expressions: Sequence[Node], geometry: Geometry) -> None:
        dim = geometry.space_dim
        further = sorted(index for index in variables_in(expressions) if index > dim)
        fixed = {coordinate(n): number(GENERIC_COMPONENT / (n - dim)) for n in further}
        expressions = [substituted(e, fixed) if fixed else e for e in expressions]
        self.features, self._box = Features(expressions, geometry.box), geometry.box
        self._geometry = geometry
        self.surfaces = [s for s in self.features.surfaces if self._map_cells([s]) is not None]
        arguments = self.features.critical_arguments
        self.poles = [one for one in arguments if not one.exponential and one.least <= 0]
        steep = [one for one in arguments if _escapes_survey(one, self._box)]
        others = [one for one in arguments if one not in steep]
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

        In mod(atan2(y, x), 2π), the jumps of atan2 and of mod on the negative x axis cancel. To
        test this, each point of a cell is paired with the nearest one that lies across just one
        surface, and the branches taken at the first must give the true values at the second.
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
        """Yield the map at points all over each cell, some of them very near the cell's boundary.

        Args:
            faces: elements of the map with a piece for each, to survey these faces instead.
            closed: whether the boundaries of the cells have points too.
        """
        geometry, mesh = self._geometry, self._geometry.mesh
        everywhere = np.arange(len(mesh)), Pieces.whole(gauss((2,) * mesh.dim), len(mesh))
        elements, whole = faces or everywhere
        chart = geometry.chart(mesh, elements)
        cells = self.cover(chart, whole)
        count = min(SURVEY_POINTS.get(mesh.dim, 2), 128, 2 ** (15 / mesh.dim))
        count /= len(cells) ** (1 / mesh.dim)
        ends = [0.0] if closed else []
        ends += [1e-6] if mesh.dim < 4 else []
        line = np.sort([*gauss((max(int(count), 3),)).nodes[0], *ends, *np.subtract(1, ends)])
        nodes = tuple(line if len(axis) > 1 else axis for axis in whole.rule.nodes)
        rule = Rule(nodes, tuple(np.full(len(axis), 1 / len(axis)) for axis in nodes))
        for batch in batches(len(cells), 2**18 // len(rule.product) + 1):
            batch_cells = cells[np.arange(batch.start, batch.stop)]
            yield chart.at(batch_cells.place(Pieces.whole(rule, len(batch_cells))))

    def near_poles(self, chart: Chart, cells: Cells | None = None) -> Ints:
        """The indices of the chart's elements, or of `cells` if given, that may hold a pole."""
        if not self.poles:
            return np.arange(0)
        rule = gauss((DEGREE + 1,) * len(chart.widths))
        whole = Pieces.whole(rule, len(cells) if cells else chart.widths.shape[1])
        frame = chart.at(cells.place(whole) if cells else whole)
        box = image(whole, frame.variables, frame.relative_eps.max(axis=0), self._box)
        # The samples of a cell need not resolve its map, so the bounds are widened.
        if cells:
            box = [Interval(low - (high - low), high + (high - low)) for low, high in box]
        sizes = (b.magnitude for b in enclose(Program([pole.argument for pole in self.poles]), box))
        return np.flatnonzero(np.any([~(least > 1e-6 * most) for least, most in sizes], axis=0))

    def cells(self, chart: Chart, whole: Pieces, further: Sequence[Surface] = ()) -> Cells | None:
        """The cells of the elements or faces that a surface or a thin feature crosses; or None.

        Args:
            further: surfaces that have no formula, and are known only by their values.
        """
        return self._cells(chart, whole, self.surfaces, self.thin_feature_check, further)

    def cover(self, chart: Chart, whole: Pieces) -> Cells:
        """Cells that cover all the elements or faces, with poles and peaks on their boundaries."""
        peaks = [critical for critical in self.features.critical_arguments if critical.exponential]
        ridges = [s for one in (*self.poles, *peaks) for s in _transversal(one, self._geometry)]
        cells = self._cells(chart, whole, self.surfaces + ridges, self.thin_feature_check)
        return Cells.completed(cells, whole)

    def _cells(
        self,
        chart: Chart,
        whole: Pieces,
        surfaces: list[Node],
        thin_feature_check: ThinFeatureCheck | None,
        further: Sequence[Surface] = (),
    ) -> Cells | None:
        """The nonempty cells of the elements or faces that are really crossed; None if none is.

        The cuts follow `surfaces`, and the centre surfaces of very thin features: those that run
        along the middle of a feature.
        """
        free = list(whole.rule.free)
        thin_features = thin_feature_check.critical_arguments if thin_feature_check else ()
        if not (free and (surfaces or further or any(f.centre_surfaces for f in thin_features))):
            return None
        whole = replace(whole, rule=whole.rule.with_points(DEGREE + 1))
        frame = chart.at(whole)
        relative_eps = frame.relative_eps[free].max(axis=0)
        box = image(whole, frame.variables, relative_eps, self._box)
        wanted: dict[Node, Bools | bool] = {}
        for critical, thin in thin_feature_check.thin(box) if thin_feature_check else ():
            wanted |= {s: wanted.get(s, False) | thin for s in critical.centre_surfaces}
        wanted |= dict.fromkeys(surfaces, True)
        bounds = zip(wanted.values(), enclose(Program(list(wanted)), box), strict=True)
        crossings = [where & (low < 0) & (high > 0) for where, (low, high) in bounds]
        active = np.array(crossings + [_may_vanish(s, whole, relative_eps) for s in further])
        if not len(near := np.flatnonzero(active.any(axis=0))):
            return None
        levels: list[Surface] = [partial(_level, Program([node]), chart) for node in wanted]
        levels += further
        cells = partition(whole[near], levels, active[:, near], relative_eps[near])

        # Cells that are no thicker than round-off are dropped.
        placed = cells.place(Pieces.whole(whole.rule, len(cells)))
        box_volume, thickness = cells.size[free].prod(axis=0), cells.size[free].min(axis=0)
        round_off_volume = 4 * relative_eps[cells.owner] * box_volume / thickness
        nonempty = placed.volume > np.minimum(round_off_volume, 1e-3 * box_volume)
        cells, middles = cells[nonempty], placed.points[:, len(whole.rule.product) // 2, nonempty]
        # An element keeps its cells only if a surface may still cross one of them, or if they lie
        # on both sides of a surface.
        crossed = np.bincount(cells.owner, cells.unsure, len(whole)) > 0
        for level, where in zip(levels, active, strict=True):
            signs = np.sign(level(cells.owner, middles))
            below, above = (np.bincount(cells.owner, signs == s, len(whole)) > 0 for s in (-1, 1))
            crossed |= where & below & above
        return cells[crossed[cells.owner]] if crossed.any() else None
