"""Kirchhoff's plate: div div M = f, with the moments M = D ((1 - ν) ∇²u + ν Δu I).

Clamped and supported sides are its Dirichlet sides. Free sides are its Neumann sides, and their
flux is a load per length.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.equation import Equation, Written
from thbcore.adaptivity.cases.keys import Hypothesis, OnFirstUse, Sides
from thbcore.expressions.graph import ZERO, derivative, total
from thbcore.expressions.values import Expression, Keys, fold, listed
from thbcore.galerkin.problem.formulation import Applied, Parser, Vector
from thbcore.splines.geometry.patch import LabelledDomain, Side
from thbcore.support.errors import InputError, at

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case
    from thbcore.splines.geometry.maps import Geometry

_SUPPORTS = ("clamped", "supported", "free")


class _PlateKeys(Keys):
    stiffness: Expression = "1"
    poisson: Expression = "0"
    clamped: Sides | None = None
    supported: Sides | None = None
    free: Sides | None = None


class _Keys(Keys):
    # A key without a value is not taken for one that is left out.
    plate: Annotated[_PlateKeys | None, BeforeValidator(lambda keys: keys or {})] = None


class _LoadKeys(Keys):
    sides: Sides
    flux: Any = None


def _named_sides(keys: _PlateKeys, domain: LabelledDomain) -> dict[str, set[Side]]:
    """The sides that each kind of support names. One of them may take the `others`."""
    is_name = "others" in map(fold, domain.names)
    sides, takers = {}, []
    for support in _SUPPORTS:
        given = getattr(keys, support) or []
        typed = [side for side in given if is_name or fold(side) != "others"]
        takers += [support] if typed != given else []
        with at(f"problem.plate.{support}"):
            sides[support] = domain.sides(typed)
            if inner := sides[support] - domain.outer_sides():
                raise InputError(f"{domain.in_words(min(inner))} is an interface, and no boundary")
    others = domain.outer_sides().difference(*sides.values())
    if keys.clamped and others and not takers:
        warnings.warn(
            f"problem.plate.clamped: {domain.in_words(min(others))} is clamped too, as is every "
            "side that no key names; if that is not meant, add `free: others`",
            stacklevel=2,
        )
    sides |= {support: sides[support] | others for support in takers}
    for first, second in combinations(_SUPPORTS, 2):
        if both := sides[first] & sides[second]:
            raise InputError(
                f"problem.plate.{second}: {domain.in_words(min(both))} is {first} too; a side "
                "takes one condition, and `others` names all that have none"
            )
    return sides


def _loaded_sides(keys: Any, domain: LabelledDomain, free: set[Side]) -> set[Side]:
    """The sides that the key `neumann` loads, all of which must be free."""
    loaded = set[Side]()
    for entry in [] if keys.neumann is None else listed(keys.neumann):
        load = _LoadKeys.read(entry, "problem.neumann")
        with at("problem.neumann.sides"):
            loaded |= domain.sides(load.sides)
        if keys.solution is not None and load.flux is not None:
            raise InputError("problem.neumann.flux: the `solution` gives the load on a free side")
    if held := loaded - free:
        raise InputError(
            f"problem.neumann: on a plate it is a load along a free side, but "
            f"{domain.in_words(min(held))} is not under `plate.free`"
        )
    return loaded


@dataclass(frozen=True)
class Plate(Equation):
    """A plate with the bending stiffness D and Poisson's ratio ν. Other sides are clamped."""

    stiffness: str
    poisson: str
    supported: tuple[int | Side, ...] = ()
    free: tuple[int | Side, ...] = ()

    name = "plate"
    on_surface = "a shell or a rod"
    Keys = _Keys
    Discretisation = OnFirstUse("thbcore.equations.plate.estimator:PlateDiscretisation")
    order = 2
    has_theory = False
    coefficient = "stiffness"
    words = {
        "dirichlet": "clamped",
        "hinged": "supported",
        "neumann": "free, with a load",
        "unloaded": "free",
    }
    solver_factor, memory_factor = 2.0, 2.0

    @classmethod
    def read(cls, keys: Any, dim: int) -> Self:
        if dim != 2:
            raise InputError(f"problem.plate: it needs 2 dimensions, not {dim}")
        for key in ("dirichlet", "robin"):
            if getattr(keys, key) not in (None, 0, "0"):
                raise InputError(
                    f"problem.{key}: a plate's sides are `clamped`, `supported` or `free`, under "
                    "`plate`; only a `solution` gives them a deflection or a slope"
                )
        return cls(keys.plate.stiffness, keys.plate.poisson)

    def on_domain(self, keys: Any, domain: LabelledDomain) -> tuple[Self, Any]:
        sides = _named_sides(keys.plate, domain)
        supported, free = (
            tuple(side[1] if domain.lone else side for side in sorted(sides[support]))
            for support in ("supported", "free")
        )
        if unloaded := sides["free"] - _loaded_sides(keys, domain, sides["free"]):
            loads = [] if keys.neumann is None else listed(keys.neumann)
            keys = keys.model_copy(update={"neumann": [*loads, {"sides": sorted(unloaded)}]})
        return replace(self, supported=supported, free=free), keys

    def as_mapping(self) -> dict[str, Any]:
        return {"plate": {key: value for key, value in super().as_mapping().items() if value}}

    @property
    def texts(self) -> dict[str, Any]:
        return {"plate.stiffness": self.stiffness, "plate.poisson": self.poisson}

    @property
    def hinged_sides(self) -> tuple[int | Side, ...]:
        return self.supported

    def moments(self, hessian: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        (xx, xy), (_, yy) = hessian
        d, nu = parse(self.stiffness), parse(self.poisson)
        twist = d * (1 - nu) * xy
        return [[d * (xx + nu * yy), twist], [twist, d * (yy + nu * xx)]]

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        return [[parse(self.stiffness) * slope for slope in gradient[0]]]

    def applied(self, u: Vector, parse: Parser) -> Applied:
        """The flux is -div M."""
        hessian = [[derivative(derivative(u[0], a), b) for b in range(2)] for a in range(2)]
        rows = self.moments(hessian, parse)
        return [[-total(map(derivative, row, range(2))) for row in rows]], [ZERO]

    def rigid_motions(self, x: Vector) -> Sequence[Vector]:
        """The tilt about each axis."""
        return [[coordinate] for coordinate in x]

    def fields(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> dict[str, Any]:
        return {"deflection": u[0]}

    def fields_of_hessian(self, hessian: Sequence[Vector], parse: Parser) -> dict[str, Any]:
        """The moments with the sign of engineers, -M, which is positive where the plate sags."""
        return {"moment": [[-entry for entry in row] for row in self.moments(hessian, parse)]}

    def check(self, geometry: "Geometry", parse: Parser) -> None:
        """Refuse a plate whose energy is not positive."""
        from thbcore.galerkin.hypotheses.flaws import require_positive

        d, nu = parse(self.stiffness), parse(self.poisson)
        require_positive(geometry, d, "problem.plate.stiffness: it must be positive")
        rule = "problem.plate.poisson: it must lie in (-1, 1), without the ends"
        require_positive(geometry, (1 + nu) * (1 - nu), rule)

    def check_methods(self, case: "Case") -> None:
        """Refuse splines that are not C¹ inside the patches."""
        if min(case.degree) < 2:
            raise InputError("degree: a plate needs at least 2, for splines that can bend")
        if min(case.regularity) < 1:
            raise InputError("regularity: a plate needs at least 1, for splines without kinks")

    def unmet_hypotheses(self, case: "Case") -> dict[str, Hypothesis]:
        from thbcore.adaptivity.cases.first_mesh import first_mesh
        from thbcore.galerkin.sampling.face_sets import on_kinks

        words = "a conforming space, which for a plate has no interface and no C⁰ line"
        return {"conforming": Hypothesis(words)} if on_kinks(first_mesh(case)) else {}

    @property
    def written(self) -> Written:
        title = "Kirchhoff's plate, with the moments m = −D ((1 − ν) ∇²u + ν Δu I)"
        symbols = {"D": self.stiffness, "ν": self.poisson}
        return Written("−div div m", "free, with the load", symbols, title, "clamped, with u")
