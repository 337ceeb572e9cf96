"""Tensor quadrature rules on boxes inside elements, and polynomials at their points.

A *piece* is a box with one rule, and its *owner* is the element or face that holds it. All
coordinates are those of the element, (0, 1)^d. Points and polynomial coefficients are flattened
with the first direction running fastest, and the pieces are the last axis of most arrays.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import perm
from typing import Self

import numpy as np
from numpy.polynomial import legendre as legendre_series

from thbcore.expressions.program import is_large
from thbcore.splines import tensor
from thbcore.support.arrays import Bools, Floats, Ints, Polynomial
from thbcore.support.pointwise import Entry
from thbcore.support.trees import ArrayRecord, mapped

Family = Callable[[Floats, int, int], Floats]
"""(points [...], degree, derivative) → values [..., degree + 1] of a polynomial basis."""


@cache
def _legendre_derivative(degree: int, derivative: int) -> Floats:
    """The matrix whose column j is a derivative of the j-th orthonormal Legendre polynomial.

    The derivative is expanded in the classical polynomials P_i(2x - 1), which are not normalised.
    """
    matrix = np.zeros((degree + 1, degree + 1))
    scaled = np.diag(np.sqrt(2 * np.arange(degree + 1) + 1.0))
    series = legendre_series.legder(scaled, derivative, scl=2)
    matrix[: len(series)] = series
    return matrix


def legendre(points: Floats, degree: int, derivative: int = 0) -> Floats:
    """[..., degree + 1] the orthonormal Legendre polynomials on (0, 1), or a derivative."""
    t, values = 2 * points - 1, np.ones((degree + 1, *np.shape(points)))
    for j in range(1, degree + 1):
        values[j] = ((2 * j - 1) * t * values[j - 1] - (j - 1) * values[max(j - 2, 0)]) / j
    return np.einsum("i...,ij->...j", values, _legendre_derivative(degree, derivative))


def powers(points: Floats, degree: int, derivative: int = 0) -> Floats:
    """[..., degree + 1] the monomials 1, x, x², … at points, or a derivative of them."""
    exponents = np.maximum(np.arange(degree + 1) - derivative, 0)
    return points[..., None] ** exponents * [perm(j, derivative) for j in range(degree + 1)]


@dataclass(frozen=True, eq=False)
class Rule:
    """A tensor quadrature rule, given by its nodes and weights on (0, 1) in each direction."""

    nodes: tuple[Floats, ...]
    weights: tuple[Floats, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes per direction."""
        return tuple(map(len, self.nodes))

    @cached_property
    def free(self) -> tuple[int, ...]:
        """The directions with more than one node."""
        return tuple(k for k, count in enumerate(self.shape) if count > 1)

    @property
    def normal(self) -> int | None:
        """For the rule of a face, the direction with a single node; otherwise None."""
        return self.shape.index(1) if 1 in self.shape else None

    def with_points(self, count: int) -> "Rule":
        """The Gauss rule with this many nodes in the same free directions."""
        return gauss((count,) * len(self.shape), self.normal)

    @cached_property
    def transform(self) -> list[tensor.Factor]:
        """The matrix of each direction from values at Gauss nodes to Legendre coefficients."""
        pairs = zip(self.nodes, self.weights, strict=True)
        return [((legendre(x, len(x) - 1).T * w)[None], None) for x, w in pairs]

    @cached_property
    def product(self) -> Floats:
        """[points, 1] the weights of the tensor rule."""
        return np.prod(np.meshgrid(*self.weights[::-1], indexing="ij"), axis=0).reshape(-1, 1)


@cache
def gauss(counts: tuple[int, ...], normal: int | None = None) -> Rule:
    """The tensor Gauss rule with `counts` nodes per direction.

    With `normal` it is the rule of a face, and that direction has the single node 0.
    """
    lines = [legendre_series.leggauss(count) for count in counts]
    if normal is not None:
        lines[normal] = np.array([-1.0]), np.array([2.0])
    return Rule(tuple((x + 1) / 2 for x, _ in lines), tuple(w / 2 for _, w in lines))


@cache
def legendre_derivative(degree: int, derivative: int) -> Floats:
    """The matrix from the Legendre coefficients of a polynomial to those of a derivative."""
    heights = np.sqrt(2 * np.arange(degree + 1) + 1.0)
    return _legendre_derivative(degree, derivative) / heights[:, None]


@cache
def legendre_slopes(degree: tuple[int, ...], *along: int) -> list[tensor.Factor]:
    """The matrix of each direction that turns the integrals ∫ f L_i into ∫ f ∂L_i.

    The L_i are the tensor Legendre polynomials up to a degree, and ∂ differentiates once for each
    direction that `along` lists.
    """
    return [(legendre_derivative(p, along.count(k)).T[None], None) for k, p in enumerate(degree)]


@cache
def _whole_table(rule: Rule, family: Family, k: int, degree: int, derivative: int) -> Floats:
    """[1, nodes, degree + 1] a basis at the nodes of direction k, on an uncut element."""
    return family(rule.nodes[k][None], degree, derivative)


@cache
def lattice(counts: tuple[int, ...]) -> Rule:
    """The rule of equidistant points that include both ends. A single point is the low end."""
    nodes = tuple(np.linspace(0, 1, count) for count in counts)
    return Rule(nodes, tuple(np.full(count, 1 / count) for count in counts))


@dataclass(frozen=True, eq=False)
class Pieces(ArrayRecord):
    """Boxes `low + size * (0, 1)^d` inside elements, all with the same quadrature rule.

    Values on them are arrays [points, pieces].
    """

    rule: Rule
    owner: Ints  # [pieces] the element or face of each piece
    low: Floats  # [d, pieces]
    size: Floats  # [d, pieces]
    _tables: dict[tuple[Family, int, int, int], Floats] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def whole(cls, rule: Rule, count: int) -> "Pieces":
        """One piece for each of `count` elements, which covers it."""
        shape = len(rule.nodes), count
        return cls(rule, np.arange(count), np.zeros(shape), np.ones(shape))

    @classmethod
    def at(cls, owner: Ints, points: Floats) -> "Pieces":
        """One piece with a single point for each of the points [n, d] in the elements `owner`."""
        return cls(lattice((1,) * points.shape[1]), owner, points.T, np.ones(points.shape[::-1]))

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Ints | Bools | slice) -> Self:
        return mapped(lambda values: values[..., which], self)

    def moved(self, shift: Floats, scale: Floats) -> Self:
        """These pieces with each point ξ moved to shift + scale · ξ, where both are [d, pieces]."""
        return replace(self, low=shift + scale * self.low, size=scale * self.size)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape (points, pieces) of an array of values."""
        return len(self.rule.product), len(self)

    @cached_property
    def volume(self) -> Floats:
        """[pieces] the share of the owner that each piece covers."""
        return self.size.prod(axis=0)

    @property
    def weights(self) -> Floats:
        """[points, pieces] the quadrature weights. They are not cached, as pieces live long."""
        return self.rule.product * self.volume

    @cached_property
    def lines(self) -> list[tuple[Floats, Floats, Ints]]:
        """For each direction, the distinct intervals that the pieces span.

        Each entry holds their low ends, their sizes, and [pieces] the index of each piece's
        interval. Interval 0 is all of (0, 1). Pieces with the same interval share a table.
        """
        lines = []
        for low, size in zip(self.low, self.size, strict=True):
            partial = np.flatnonzero((size != 1) | (low != 0))
            interval = np.zeros(len(low), dtype=np.int64)
            if not len(partial):
                lines.append((np.zeros(1), np.ones(1), interval))
                continue
            distinct, inverse = np.unique(low[partial] + 1j * size[partial], return_inverse=True)
            interval[partial] = inverse + 1
            distinct = np.append(1j, distinct)
            lines.append((distinct.real, distinct.imag, interval))
        return lines

    def table(self, family: Family, k: int, degree: int, derivative: int = 0) -> Floats:
        """[intervals, nodes, degree + 1] a basis at the nodes of the `lines` of direction k."""
        key = family, k, degree, derivative
        if key not in self._tables:
            low, size, _ = self.lines[k]
            if len(low) == 1:
                return _whole_table(self.rule, *key)
            points = low[:, None] + size[:, None] * self.rule.nodes[k]
            self._tables[key] = family(points, degree, derivative)
        return self._tables[key]

    def evaluate(
        self, coefficients: Floats, degree: Sequence[int], *along: int, family: Family = legendre
    ) -> Floats:
        """[points, pieces] the values of polynomials with coefficients [Π(degree + 1), pieces].

        They are differentiated once for each direction that `along` lists.
        """
        factors = [
            (self.table(family, k, p, along.count(k)), self.lines[k][2])
            for k, p in enumerate(degree)
        ]
        return tensor.apply(factors, coefficients)

    def evaluator(self, degree: Sequence[int], family: Family = legendre) -> Callable[..., Entry]:
        """A function (coefficients, *along) that evaluates polynomials for a traced function.

        It takes the arguments of `evaluate`. For large arrays it returns a `Polynomial`, whose
        values a `@traced` function computes as it goes, so that they are never stored.
        """
        if type(self) is not Pieces or not is_large(self.shape):
            return lambda c, *along: self.evaluate(c, degree, *along, family=family)

        @cache
        def table(k: int, order: int) -> Floats:
            lines = self.table(family, k, degree[k], order).transpose(1, 2, 0)
            return lines.take(self.lines[k][2], axis=2)

        axes = range(len(degree))
        return lambda c, *along: Polynomial(c, tuple(table(k, along.count(k)) for k in axes))

    def basis(self, degree: Sequence[int], *along: int) -> Floats:
        """[pieces or 1, points, Π(degree + 1)] the tensor Legendre polynomials at the points.

        They are differentiated once for each direction that `along` lists.
        """
        choices = np.array([interval for _, _, interval in self.lines])
        if (choices == choices[:, :1]).all():
            choices = choices[:, :1]
        values = np.ones((1, 1, 1))
        for k, p in enumerate(degree):
            slow = self.table(legendre, k, p, along.count(k))[choices[k]]
            product = slow[:, :, None, :, None] * values[:, None, :, None, :]
            values = product.reshape(len(slow), slow.shape[1] * values.shape[1], -1)
        return values

    def moments(self, values: Floats, degree: Sequence[int]) -> Floats:
        """[Π(degree + 1), pieces] the integrals of values against the Legendre polynomials."""
        factors = [
            (self.table(legendre, k, p).swapaxes(1, 2) * self.rule.weights[k], self.lines[k][2])
            for k, p in enumerate(degree)
        ]
        moments = tensor.apply(factors, self.spread(values))
        moments *= self.volume
        return moments

    def legendre_integrals(self, values: Floats, degree: tuple[int, ...], *along: int) -> Floats:
        """[Π(degree + 1), owners] the integrals of values against the Legendre polynomials.

        Each is taken over all the pieces of an owner. The polynomials are differentiated once for
        each direction that `along` lists.
        """
        moments = self.total(self.moments(values, degree))
        return tensor.apply(legendre_slopes(degree, *along), moments) if along else moments

    def integral(self, values: Floats | float) -> Floats:
        """[pieces] the integral of values over each piece."""
        if np.ndim(values) < 2 or np.shape(values)[0] == 1:
            return np.ravel(values) * self.volume
        return np.einsum("qn,q", values, self.rule.product[:, 0]) * self.volume

    def total(self, values: Floats, axis: int = -1) -> Floats:
        """Sum values over the pieces of each owner. The owners must be sorted."""
        starts = self._starts
        return values if len(starts) == len(self) else np.add.reduceat(values, starts, axis=axis)

    @cached_property
    def _starts(self) -> Ints:
        """[owners] the first piece of each owner."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    def of_owners(self, values: Floats) -> Floats:
        """[..., pieces] the entry of values [..., owners] that belongs to each piece's owner.

        The owners must be sorted, with none left out.
        """
        return values if values.shape[-1] == len(self) else values.take(self.owner, axis=-1)

    def coordinate(self, k: int) -> Floats:
        """Coordinate k of the points, shaped to broadcast to [n_d, …, n_1, pieces]."""
        values = self.low[k] + self.size[k] * self.rule.nodes[k][:, None]
        return values.reshape((1,) * (len(self.low) - 1 - k) + (-1,) + (1,) * k + (len(self),))

    def flat(self, values: Floats | float) -> Floats:
        """[points, pieces] values that broadcast to the grid [n_d, …, n_1, pieces], flattened."""
        shape = (*self.rule.shape[::-1], len(self))
        whole = values if np.shape(values) == shape else np.broadcast_to(values, shape)
        return np.reshape(whole, self.shape)

    def spread(self, values: Floats | float) -> Floats:
        """[points, pieces] a number or values [points or 1, pieces], repeated at every point."""
        return np.asarray(values) if np.shape(values) == self.shape else np.full(self.shape, values)

    def cut(self, k: int, counts: Ints) -> "Pieces":
        """Cut each piece into `counts` [pieces] equal ones along direction k."""
        parent = np.repeat(np.arange(len(self)), counts)
        place = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)
        result = self[parent]
        result.size[k] /= counts[parent]
        result.low[k] += place * result.size[k]
        return result
