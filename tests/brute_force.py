"""The paper's definitions, taken literally, on scipy's B-splines and full grids.

It shares no code with the library. A cell or a B-spline is a pair (level, index tuple).
"""

from functools import cache, reduce
from itertools import product

import numpy as np
from scipy.interpolate import BSpline


class Hierarchy:
    def __init__(self, degree, regularity, breaks, break_regularity, parts, split):
        self.degree, self.regularity, self.breaks = degree, regularity, breaks
        self.break_regularity, self.parts, self.split = break_regularity, parts, split
        self.dim = len(degree)
        self.active = {
            (0, i) for i in product(*(range(len(self.lines(0, k)) - 1) for k in range(self.dim)))
        }
        self.domain = set(self.active)  # the cells of level l in Ω^l
        self.knots, self.supports = cache(self.knots), cache(self.supports)

    def lines(self, level, k):
        count, breaks = self.parts[k] * self.split**level, self.breaks[k]
        return np.interp(
            np.arange(count * (len(breaks) - 1) + 1) / count, range(len(breaks)), breaks
        )

    def knots(self, level, k):
        p, lines = self.degree[k], self.lines(level, k)
        repeats = np.full(len(lines), p - self.regularity[k])
        repeats[:: self.parts[k] * self.split**level] = p - min(
            self.regularity[k], self.break_regularity
        )
        repeats[[0, -1]] = p + 1
        return np.repeat(lines, repeats)

    def supports(self, level, k):
        """The range of cells of each B-spline in one direction."""
        places = np.searchsorted(self.lines(level, k), self.knots(level, k))
        return [range(a, b) for a, b in zip(places, places[self.degree[k] + 1 :], strict=False)]

    def functions(self, level):
        """In the library's order: the first index runs fastest."""
        counts = [range(len(self.supports(level, k))) for k in reversed(range(self.dim))]
        return [j[::-1] for j in product(*counts)]

    def support(self, level, j):
        return product(*(self.supports(level, k)[j[k]] for k in range(self.dim)))

    def ancestor(self, cell, level):
        return level, tuple(i // self.split ** (cell[0] - level) for i in cell[1])

    def support_extension(self, cell, level):
        index = self.ancestor(cell, level)[1]
        sides = [
            {c for cells in self.supports(level, k) if index[k] in cells for c in cells}
            for k in range(self.dim)
        ]
        return {(level, i) for i in product(*sides)}

    def neighborhood(self, cell, m, kind):
        level = cell[0] - m + 1
        if level < 0:
            return set()
        near = self.support_extension(cell, level + (kind == "T"))
        return {self.ancestor(c, level) for c in near} & self.active

    def refine_recursive(self, cell, m, kind):
        for other in self.neighborhood(cell, m, kind):
            self.refine_recursive(other, m, kind)
        if cell in self.active:
            self.subdivide(cell)

    def children(self, cell):
        sides = (range(i * self.split, (i + 1) * self.split) for i in cell[1])
        return {(cell[0] + 1, i) for i in product(*sides)}

    def subdivide(self, cell):
        self.active = self.active - {cell} | self.children(cell)
        self.domain = self.domain | self.children(cell)

    def missing(self, m, kind="T"):
        """The cells that Ω^(l - m + 1) lacks for strict admissibility, over all levels l."""
        parents = {self.ancestor(c, c[0] - 1) for c in self.domain if c[0] >= m}
        needed = set()
        for cell in parents:
            if kind == "T":
                needed |= self.support_extension(cell, cell[0] - m + 2)
            else:
                needed.update(*map(self.children, self.support_extension(cell, cell[0] - m + 1)))
        return needed - self.domain

    def strictly_admissible(self, m, kind="T"):
        return not self.missing(m, kind)

    def coarsen(self, marked, m, kind):
        """Merge all that is marked, and then split only what admissibility cannot do without."""
        for parent in {self.ancestor(c, c[0] - 1) for c in marked if c[0]}:
            if (children := self.children(parent)) <= marked:
                self.active = self.active - children | {parent}
                self.domain = self.domain - children
        while m and (missing := self.missing(m, kind)):
            for cell in {self.ancestor(c, k) for c in missing for k in range(c[0])} & self.active:
                self.subdivide(cell)

    def overlay(self, elements):
        """Split every element that holds a smaller one of another mesh."""
        holders = {self.ancestor(c, k) for c in elements for k in range(c[0])}
        while holders & self.active:
            for cell in holders & self.active:
                self.subdivide(cell)

    def values(self, level, points):
        """[points, B-splines of a level]."""
        factors = [
            BSpline.design_matrix(points[:, k], self.knots(level, k), self.degree[k]).toarray()
            for k in reversed(range(self.dim))
        ]
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(points), -1), factors)

    def two_scale(self, level, coefficients):
        """Columns of coefficients on one level, on the next; by collocation."""
        shape = [len(self.supports(level, k)) for k in reversed(range(self.dim))]
        tensor = coefficients.reshape(*shape, coefficients.shape[1])
        for k, p in enumerate(self.degree):
            fine = self.knots(level + 1, k)
            sites = np.clip(np.convolve(fine[1:-1], np.ones(p) / p, "valid"), fine[0], fine[-1])
            old, new = (
                BSpline.design_matrix(sites, t, p).toarray() for t in (self.knots(level, k), fine)
            )
            axis = self.dim - 1 - k
            tensor = np.moveaxis(
                np.tensordot(np.linalg.solve(new, old), tensor, (1, axis)), 0, axis
            )
        return tensor.reshape(np.prod(tensor.shape[:-1]), -1)

    def basis(self, points, truncate):
        """The names of the functions, and their values [points, functions]."""
        names, columns, levels = [], None, max(cell[0] for cell in self.active) + 1
        for level in range(levels):
            functions = self.functions(level)
            inside = np.array(
                [all((level, c) in self.domain for c in self.support(level, j)) for j in functions]
            )
            active = [
                n
                for n in np.flatnonzero(inside)
                if any((level, c) in self.active for c in self.support(level, functions[n]))
            ]
            own = (np.arange(len(functions))[:, None] == np.array(active, dtype=int)) * 1.0
            if columns is not None:
                own = np.hstack(
                    [self.two_scale(level - 1, columns) * ~(inside & truncate)[:, None], own]
                )
            names, columns = names + [(level, functions[n]) for n in active], own
        return names, self.values(levels - 1, points) @ columns
