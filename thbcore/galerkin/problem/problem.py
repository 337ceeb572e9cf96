"""A problem -div(A∇u) + b·∇u + c u = f on its domain, checked and ready to be evaluated.

Its *data* are A, b, c, f, u, the boundary values and some derivatives, each with a `Name`. This
file finds their expressions, inside and on each side, and `evaluator.py` their values.
`quantities.py` lists them, with those of an operator that is nonlinear or of fourth order.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, get_args

import numpy as np

from thbcore.expressions.algebra import respelled
from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.graph import ZERO, Node
from thbcore.expressions.program import Program
from thbcore.expressions.spherical import radius_of, respelled_on_sphere
from thbcore.galerkin.problem.evaluator import Evaluator
from thbcore.galerkin.problem.formulation import Condition, Formulation, Kind, per_component
from thbcore.galerkin.problem.irregularities import GENERIC_COMPONENT, Irregularities, whole_faces
from thbcore.galerkin.problem.quantities import Name, Quantities, formulas_of
from thbcore.galerkin.problem.side_conditions import Decided, decided
from thbcore.galerkin.problem.source import implied_source, source_mismatch
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.interfaces import glued
from thbcore.splines.geometry.map_checks import (
    find_collapses,
    find_degeneracy,
    scattered_frame,
)
from thbcore.splines.geometry.patch import Domain
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.space import Space
from thbcore.support import limits
from thbcore.support.arrays import EPS, Bools, Floats, Ints
from thbcore.support.errors import InputError

COEFFICIENTS: tuple[Name, ...] = ("diffusion", "convection", "reaction", "bending", "x_parts")
_OTHERS: tuple[Name, ...] = ("solution", "source", "gradient", "hessian", "divergence", "density")
_INSIDE = COEFFICIENTS + _OTHERS


def _parsed(data: Formulation, x: Sequence[Floats], radius: float | None, text: Any) -> Any:
    """The expression of a text, or None for None.

    Args:
        x: the variables at a few points.
        radius: that of a sphere about the origin on which the domain lies, if there is one.
    """
    if text is None:
        return None
    node, dim = data.parse(text), data.domain.space_dim
    return respelled(respelled_on_sphere(node, x, dim, radius) if radius else node, x)


def _with_side_numbers(
    conditions: Sequence[Condition], domain: Domain, outer: list[int]
) -> list[tuple[Condition, tuple[int, ...]]]:
    """The conditions that hold on any of the `outer` sides, each with the numbers of its sides."""
    pairs, left = [], set(outer)
    for condition in conditions:
        sides = left if condition.sides is None else set(map(domain.number, condition.sides))
        if inner := sides - left:
            raise InputError(
                f"problem.{condition.kind}.sides: {domain.words(min(inner))} is no boundary: "
                "it is an interface, or collapses to a place inside the domain"
            )
        if sides:
            pairs.append((condition, tuple(sorted(sides))))
        left = left - sides
    return pairs


def _has_slope_on(space: Space, sides: Sequence[int]) -> Bools:
    """[functions] flags for the THB-splines whose value or slope does not vanish on some sides.

    They are made of the two outer layers of B-splines on the elements there. The layer of a
    function's own B-spline does not tell, since truncation may have taken its slope.
    """
    mesh, outer = space.mesh, np.zeros(space.carrier_count)
    for k, p in enumerate(mesh.degree):
        elements, end = mesh.touching(sides, k)
        is_near = abs(space.local[:, k] - p * end[:, None]) < 2
        outer[space.cell_carriers[mesh.cells[elements]][is_near]] = 1
    return outer @ space.thb_extraction > 0


class Problem(Evaluator):
    """The geometry and the data of a boundary value problem.

    The components of u may have different conditions on a side. So whatever concerns the boundary
    is asked of each problem in `by_component`, which has the boundary data of one component.

    Attributes:
        data: the problem as the case states it, with expressions as text.
        dim, space_dim: the numbers of the parameters and of the coordinates.
        components: the number n of components of u.
        component: the one whose boundary data this problem has, from 0.
        coefficients: the A, b and c of the equation itself, also if this is its dual problem.
        expressions: the data as expression graphs, including those derived from others.
        is_only_norm: whether A, b and c give only the norm of errors, and not the operator.
        leading: the derivatives of u that the energy measures, "gradient" or "hessian".
        exact: whether the solution u is known.
        solution_implies_source: whether u is known and solves the equation. Under a user's `solver`
            it may solve another.
        typical: the mean size of each of the data inside the domain, by name; 0 if it is unknown.
        has_constant_form: the map is affine and A, b, c and ρ are constant, so that the form has
            constant coefficients on each element and the residual minus f is a polynomial.
        dirichlet_sides, neumann_sides, robin_sides: those on which any component has that
            condition. Sides count from 0 through all patches.
        flux_sides: the Neumann and the Robin sides.
        clamped_sides: the Dirichlet sides on which an equation of fourth order also fixes ∇u.
        degenerate: a place where the map is not bi-Lipschitz, or None.
    """

    def __init__(self, data: Formulation) -> None:
        try:
            self.geometry = glued(data.domain)
            self.degenerate = find_degeneracy(self.geometry)
        except InputError as error:
            raise InputError(f"problem.geometry: {error}") from None
        self.data, self.dim, self.components = data, self.geometry.dim, data.equation.components
        outer = np.flatnonzero(~self.geometry.mesh.gluing.inner).tolist()
        self._conditions = [
            _with_side_numbers(data.conditions_of(i), data.domain, outer)
            for i in range(self.components)
        ]
        self.exact, self.is_only_norm = data.solution is not None, data.equation.is_only_norm
        frame = scattered_frame(self.geometry)
        self.space_dim, normal = frame.space_dim, np.full(len(frame.pieces), GENERIC_COMPONENT)
        variables = [*frame.variables, *[normal] * self.space_dim, *frame.shape_variables]
        self._few_points = [x.ravel()[:: len(frame.pieces) // 64] for x in variables]
        self._parsed = cache(partial(_parsed, data, self._few_points, radius_of(frame.points())))
        data.equation.check(self.geometry, data.parse)
        key = str(data.key_of("diffusion"))
        self.coefficients = Quantities.of_operator(data.equation, frame, self._parsed, key)
        self.expressions = self._expressions_inside()
        self.leading: Name = "hessian" if self.is_fourth_order else "gradient"
        self._irregularities: dict[tuple[Node, ...], Irregularities] = {}
        self._boundary_data: dict[int, dict[Name, Decided]] = {}
        self._forget_programs()
        self._take_boundary_of(range(self.components))
        may_be_constant = self.geometry.affine is not None and not self.is_only_norm
        self.has_constant_form = may_be_constant and self.is_constant(*COEFFICIENTS, "density")
        self.typical = self._typical_sizes(frame)
        checked = range(self.components if self.exact and data.source is not None else 0)
        mismatches = (source_mismatch(self.expressions, i, frame) for i in checked)
        if (mismatch := next(filter(None, mismatches), None)) and not data.own_equation:
            raise InputError(f"problem.source: it contradicts the solution: {mismatch}")
        self.solution_implies_source = self.exact and not mismatch

    def _expressions_inside(self) -> Quantities:
        """The coefficients, the solution and the source, with the derivatives that are needed."""
        data, all_ = self.data, range(self.components)
        known = self.coefficients.adjoint() if data.is_dual else self.coefficients
        known = known.with_solution([*map(self._parsed, per_component(data.solution))])
        if self.exact and data.source is None:
            where = self.geometry, self._few_points
            source = [implied_source(known, i, *where, not self.is_only_norm) for i in all_]
        else:
            source = [*map(self._parsed, per_component(data.source))] or [ZERO for _ in all_]
        return replace(known, source=source, density=data.density and self._parsed(data.density))

    def _forget_programs(self) -> None:
        super()._forget_programs()
        self._variants: dict[tuple[int, ...], Problem] = {}
        self._by_component: list[Problem] = []

    def _take_boundary_of(self, components: Sequence[int]) -> None:
        """Restrict the sides to some components, and the boundary data to the first of these."""
        self.component, self._has_one_component = components[0], len(components) == 1
        pairs = [pair for i in components for pair in self._conditions[i]]
        self.dirichlet_sides, self.neumann_sides, self.robin_sides = (
            tuple(sorted({n for c, sides in pairs if c.kind == kind for n in sides}))
            for kind in get_args(Kind)
        )
        self.flux_sides = self.neumann_sides + self.robin_sides
        hinged = set(map(self.data.domain.number, self.data.equation.hinged_sides))
        fixed = self.dirichlet_sides if self.is_fourth_order else ()
        self.clamped_sides = tuple(side for side in fixed if side not in hinged)
        given: dict[str, Any] = dict.fromkeys(("dirichlet", "flux", "robin", "robin_flux"))
        for condition in reversed(self.data.conditions_of(self.component)):
            given |= {name: self._parsed(text) for name, text in formulas_of(condition).items()}
        dirichlet = given["dirichlet"] or self._own_solution or ZERO
        self.expressions = replace(self.expressions, **given).with_dirichlet(dirichlet)

    @property
    def _own_solution(self) -> Node | None:
        """The component of the case's solution whose boundary data this problem has."""
        texts = per_component(self.data.solution)
        return self._parsed(texts[self.component]) if texts else None

    @property
    def by_component(self) -> list["Problem"]:
        """For each component, this problem with the sides and boundary data of that one alone."""
        if self._has_one_component:
            return [self]
        if not self._by_component:
            copies = [self.with_expressions(self.expressions) for _ in range(self.components)]
            for i, one in enumerate(copies):
                one._take_boundary_of([i])
            self._by_component = copies
        return self._by_component

    def fixed_carriers(self, space: Space) -> Bools:
        """[n · carriers] flags for the B-splines of each component that Dirichlet data fix."""
        flags = [space.scalar.carriers_on(one.dirichlet_sides) for one in self.by_component]
        return np.column_stack(flags).ravel()

    def unknowns(self, space: Space) -> Bools:
        """[n · functions] flags for the functions of each component that no Dirichlet data fix."""
        free = ~self.fixed_carriers(space)[space.power(self.components).active]
        return free & ~_has_slope_on(space, self.clamped_sides) if self.clamped_sides else free

    def _typical_sizes(self, frame: Frame) -> dict[Name, float]:
        """The mean size of each of the data inside the domain. Extreme sizes are refused."""
        self.evaluate(frame, *_INSIDE)
        sizes: dict[Name, float] = {}
        for name in (*_INSIDE, "solution_flux"):
            entries = self.program(name)(frame.variables_for(self.program(name)))
            sizes[name] = max((float(np.mean(abs(entry))) for entry in entries), default=0)
            if name in _INSIDE and sizes[name] > limits.MAGNITUDE:
                key = self.data.key_of(name)
                raise InputError(f"{key} exceeds {limits.MAGNITUDE:.0e}; rescale it")
        if sizes["diffusion"] < 1 / limits.MAGNITUDE:
            key = self.data.key_of("diffusion")
            raise InputError(f"{key} is below {1 / limits.MAGNITUDE:.0e}; rescale it")
        return sizes

    @property
    def boundary_data(self) -> dict[Name, Decided]:
        """The boundary data of each face, with conditions such as `x == 1` decided."""
        assert self._has_one_component
        if self.component not in self._boundary_data:
            given: dict[Name, list[tuple[Node | None, tuple[int, ...]]]] = {}
            for condition, sides in self._conditions[self.component]:
                for name, text in formulas_of(condition).items():
                    given.setdefault(name, []).append((self._parsed(text), sides))
            solution = {"dirichlet": self._own_solution}
            self._boundary_data[self.component] = {
                name: decided(self.geometry, pairs, solution.get(name))
                for name, pairs in given.items()
            }
        return self._boundary_data[self.component]

    def is_constant_on_sides(self, *names: Name) -> bool:
        """Whether the named boundary data are each one and the same constant on all their sides."""
        listed = (self.boundary_data[n].expressions for n in names if n in self.boundary_data)
        return all(not others and (node is None or node.constant) for node, *others in listed)

    def with_expressions(self, expressions: Quantities) -> "Problem":
        """A copy with other expressions, which are not checked."""
        other = copy(self)
        other.expressions = expressions
        other._forget_programs()
        return other

    def boundary_notes(self) -> list[str]:
        """Warnings about conditions, such as `x == 1`, in the boundary data."""
        items = [item for one in self.by_component for item in one.boundary_data.items()]
        notes = (f"{self.data.key_of(n)}: {note}" for n, data in items for note in data.warnings)
        return list(dict.fromkeys(notes))

    def on_faces(
        self, mesh: Mesh, elements: Ints, faces: Ints
    ) -> Iterator[tuple[Bools, "Problem"]]:
        """Split boundary faces into groups on which the boundary data have the same expressions.

        `faces` gives for each of `elements` the number of its face, from 0 to 2d - 1. Each group is
        yielded as a mask over `elements`, and a copy of the problem with those expressions.
        """
        data = self.boundary_data
        if all(given.expressions == [getattr(self.expressions, n)] for n, given in data.items()):
            yield np.ones(len(elements), dtype=bool), self
            return
        hosts = self.geometry.host(mesh, elements)
        choices = np.array([given.which[faces, hosts] for given in data.values()])
        for choice in map(tuple, np.unique(choices, axis=1).T.tolist()):
            if choice not in self._variants:
                pairs = zip(data.items(), choice, strict=True)
                chosen = {str(name): given.expressions[n] for (name, given), n in pairs}
                expressions = replace(self.expressions, **chosen)
                expressions = expressions.with_dirichlet(expressions.dirichlet)
                self._variants[choice] = self.with_expressions(expressions)
            yield np.equal(choices.T, choice).all(axis=1), self._variants[choice]

    def on_sides(self, sides: Sequence[int]) -> Iterator[tuple["Problem", Ints, Pieces]]:
        """The faces of the map's elements on some sides, in groups with the same expressions.

        Each group is the problem with those expressions, the elements, and a piece for each face.
        """
        mesh = self.geometry.mesh
        for elements, whole in whole_faces(mesh, sides):
            faces = 2 * (whole.rule.normal or 0) + whole.low.sum(axis=0).astype(np.int64)
            for group, variant in self.on_faces(mesh, elements, faces):
                pieces = replace(whole[group], owner=np.arange(group.sum()))
                yield variant, elements[group], pieces

    @cached_property
    def residual_unit(self) -> float:
        """Roughly the residual estimator of an error whose energy norm is 1.

        It grows like A^½. Where the coefficients vary, any value in their range would do. The one
        nearest to 1 is taken, since it changes an allowance least.
        """
        diagonal = Program([row[a] for a, row in enumerate(self.expressions.diffusion)])
        least = np.max(np.broadcast_arrays(*diagonal(self._few_points)), axis=0).min()
        typical, length = self.typical, self.geometry.size
        lower = typical["convection"] + length * typical["reaction"]
        most = typical["diffusion"] + length * lower
        return float(np.sqrt(np.clip(1.0, least, max(least, most))))

    @cached_property
    def loses_digits(self) -> bool:
        """Whether f or ∇u mostly has under twelve correct digits, e.g. far from the origin."""
        x = self._few_points
        errors = [EPS * abs(c) for c in x[: self.space_dim]]
        names: tuple[Name, ...] = ("source", self.leading)
        for name in names:
            if rounded := with_round_off(self.program(name), x, errors):
                values_and_bounds = zip(*rounded, strict=True)
                size, bound = (sum(map(abs, part)) + 0 * x[0] for part in values_and_bounds)
                if np.sum(bound > 1e-12 * size) > np.sum(size > 0) / 2:
                    return True
        return False

    @cached_property
    def collapses(self) -> Bools:
        """Flags [2d, d, elements] for the map's faces that collapse; see `find_collapses`."""
        return find_collapses(self.geometry)

    def irregularities(self, *names: Name) -> Irregularities:
        """The poles, thin features and surfaces of non-smoothness of the named data.

        A derivative has none that its expression lacks, so that expression is examined instead.
        """
        derived: dict[Name, Name] = {"divergence": "diffusion", "gradient": "solution"}
        derived |= {"dirichlet_gradient": "dirichlet", "dirichlet_by_normal": "dirichlet"}
        derived |= {"hessian": "solution"}
        examined = {derived.get(name, name) for name in names}
        if "source" in examined and self.solution_implies_source and not self.is_only_norm:
            examined = (examined - {"source"}) | {"solution", *COEFFICIENTS}
        if "solution_flux" in examined and not self.is_only_norm:
            examined = (examined - {"solution_flux"}) | {"solution", "diffusion", "bending"}
        key = tuple(node for node in self.program(*sorted(examined)).outputs if not node.constant)
        if key not in self._irregularities:
            self._irregularities[key] = Irregularities(key, self.geometry)
        return self._irregularities[key]


@lru_cache(maxsize=16)
def problem_of(data: Formulation) -> Problem:
    """The `Problem` with these data. It is cached, so that its checks are not repeated."""
    return Problem(data)
