"""Reading a geometry that is a shape, such as {shape: sector, angle: 3*pi/2}."""

import math
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from thbcore.expressions.values import NOT_PERIODIC, Keys, Many, choose, fold, positive
from thbcore.runs.inputs.schema import Reals
from thbcore.splines.geometry import shapes
from thbcore.splines.geometry.patch import LabelledDomain
from thbcore.support import limits
from thbcore.support.errors import InputError, at

_RANGE = 1e-30, 1e30  # of the lengths in a shape
CLOSED = 1e-6  # a polygon's last vertex is its first if it is this near, over its size
THINNEST = 1e-5  # the least width of a shape, over its size


def _angle(value: Any) -> float:
    """Read an angle up to 2π. One that misses 2π only by rounding is 2π."""
    if abs((angle := positive(value)) - 2 * math.pi) < 1e-12:
        return 2 * math.pi
    if angle > 2 * math.pi:
        raise InputError(f"must be at most 2*pi, not {angle:g}; angles are in radians")
    if angle < THINNEST:
        raise InputError(f"must be at least {THINNEST:g}, not {angle:g}")
    return angle


def _length(value: Any) -> float:
    if not _RANGE[0] < positive(value) < _RANGE[1]:
        raise InputError("must lie between 1e-30 and 1e30; rescale the problem")
    return positive(value)


Angle = Annotated[float, BeforeValidator(_angle)]
Length = Annotated[float, BeforeValidator(_length)]


def _angle_in_words(angle: float) -> str:
    """An angle as a simple multiple of π if it is one, and else as a number."""
    for parts in range(1, 13):
        if abs((count := round(angle / math.pi * parts)) - angle / math.pi * parts) < 1e-12:
            return f"{count if count > 1 else ''}π" + (f"/{parts}" if parts > 1 else "")
    return f"{angle:g}"


def _check_below(key: str, small: float, other: str, large: float) -> None:
    if small > large * (1 - THINNEST):
        margin = f", by {THINNEST:g} of that at least" if small < large else ""
        raise InputError(f"{key}: it must be below {other}, {large:.12g}{margin}, not {small:.12g}")


class ShapeKeys(Keys):
    """The keys that all shapes have."""

    shape: Any
    height: Length | None = None

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        """The shape without its height, and in words. `dim` is for a shape that leaves it open."""
        raise NotImplementedError


class _Box(ShapeKeys):
    start: Reals = Field([0.0], alias="from")
    to: Reals = [1.0]

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        # A single number stands for all coordinates, unless both corners are lists of one.
        dim = max(len(self.start), len(self.to), dim if len(self.start) == len(self.to) == 1 else 0)
        if {len(self.start), len(self.to)} - {1, dim} or dim > limits.DIMENSION:
            raise InputError(
                f"the corners have {len(self.start)} and {len(self.to)} coordinates; they need "
                f"the same number, at most {limits.DIMENSION}"
            )
        corners = (corner * (dim // len(corner)) for corner in (self.start, self.to))
        intervals = [sorted(pair) for pair in zip(*corners, strict=True)]
        for k, (low, high) in enumerate(intervals):
            if not _RANGE[0] < high - low < _RANGE[1]:
                raise InputError(f"the box has the width {high - low:g} in direction {k + 1}")
        words = " × ".join(f"({low:g}, {high:g})" for low, high in intervals)
        return shapes.box(*zip(*intervals, strict=True)), "the box " + words.replace("-", "−")


class _Polygon(ShapeKeys):
    vertices: Annotated[list[Reals], Many]

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        with at("vertices"):
            lengths, heights = {len(v) for v in self.vertices}, {v[-1] for v in self.vertices if v}
            if lengths == {3} and len(heights) > 1:
                raise InputError(
                    "a polygon is plane, so a third coordinate must be the same in all"
                )
            if lengths - {2} and lengths != {3}:
                raise InputError(
                    "expected pairs in square brackets, as in [[0, 0], [1, 0], [0, 1]]"
                )
            points = [complex(*vertex[:2]) for vertex in self.vertices]
            # The first vertex may be repeated at the end, with the round-off of a cosine and sine.
            gap = abs(points[0] - points[-1]) if points[1:] else math.inf
            if gap <= CLOSED * max((abs(point - points[0]) for point in points), default=0):
                points.pop()
            if not 3 <= len(points) <= limits.VERTICES:
                raise InputError(f"a polygon has 3 to {limits.VERTICES}, not {len(points)}")
            _length(max(map(abs, points)))
            listed = ", ".join(f"({p.real:g}, {p.imag:g})" for p in points).replace("-", "−")
            words = f"the vertices {listed}" if len(points) <= 8 else f"{len(points)} vertices"
            return shapes.polygon(points), f"the polygon with {words}"


class _Disk(ShapeKeys):
    radius: Length = 1.0

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        return shapes.disk(self.radius), f"the disk r < {self.radius:g}"


class _Sector(ShapeKeys):
    angle: Angle
    radius: Length = 1.0

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        words = f"the sector r < {self.radius:g}, 0 < φ < {_angle_in_words(self.angle)}"
        return shapes.sector(self.angle, self.radius), words


class _Annulus(ShapeKeys):
    inner: Length
    outer: Length
    angle: Angle | None = None

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        _check_below("inner", self.inner, "the outer radius", self.outer)
        words = f"the annulus {self.inner:g} < r < {self.outer:g}"
        words += f", 0 < φ < {_angle_in_words(self.angle)}" if self.angle else ""
        return shapes.annulus(self.inner, self.outer, self.angle), words


class _Plate(ShapeKeys):
    size: Length
    radius: Length

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        _check_below("radius", self.radius, "the size", self.size)
        words = f"the square (0, {self.size:g})² without the disk r ≤ {self.radius:g}"
        return shapes.plate_with_hole(self.size, self.radius), words


class _Sphere(ShapeKeys):
    radius: Length = 1.0

    def described(self, dim: int) -> tuple[LabelledDomain, str]:
        return shapes.sphere(self.radius), f"the sphere of radius {self.radius:g}"


SHAPES: dict[str, type[ShapeKeys]] = {
    "box": _Box,
    "polygon": _Polygon,
    "disk": _Disk,
    "sector": _Sector,
    "annulus": _Annulus,
    "plate_with_hole": _Plate,
    "sphere": _Sphere,
}


def read_shape(mapping: dict[Any, Any], dim: int | None) -> LabelledDomain:
    """The patches and named sides of a shape, and the shape in words.

    Args:
        dim: the case's dimension, if it states one.
    """
    given = {fold(key): value for key, value in mapping.items()}
    if "interfaces" in given:
        raise InputError(f"interfaces: a shape glues its own patches; {NOT_PERIODIC}")
    with at("shape"):
        keys_of_shape = SHAPES[choose(given["shape"], SHAPES, "shape")]
    keys = keys_of_shape.read(mapping)
    is_interval = any(isinstance(given.get(key), list | tuple) for key in ("from", "to"))
    layout, words = keys.described(1 if is_interval else 2 if keys.height else dim or 2)
    if keys.height is not None:
        if layout.domain.space_dim != 2:
            kind = "box" if isinstance(keys, _Box) else "sphere"
            raise InputError(f"height: it makes a solid of a planar shape, and this {kind} is none")
        layout = shapes.extruded(layout, keys.height)
        words += f", times 0 < z < {keys.height:g}"
    return replace(layout, words=words)
