"""Hooke's law for an isotropic material: the flux is the stress σ = 2 μ ε(u) + λ tr ε(u) I.

By Korn's inequality, the statements of the paper hold as for the scalar equation. Their constants
grow as Poisson's ratio ν nears ½.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from thbcore.adaptivity.cases.equation import Equation, Written
from thbcore.expressions.graph import ZERO, Node, operate, total
from thbcore.expressions.values import Expression, Keys, one_of
from thbcore.galerkin.problem.formulation import Parser, Vector
from thbcore.support.errors import InputError

if TYPE_CHECKING:
    from thbcore.splines.geometry.maps import Geometry

_SYMBOLS = {"young": "E", "poisson": "ν", "lambda": "λ", "mu": "μ"}


class _MaterialKeys(Keys):
    young: Expression | None = None
    poisson: Expression | None = None
    lame: Expression | None = Field(None, alias="lambda")
    mu: Expression | None = None
    plane: Annotated[Literal["strain", "stress"], one_of("strain", "stress")] | None = None


class _Keys(Keys):
    # A key without a value is not taken for one that is left out.
    elasticity: Annotated[_MaterialKeys | None, BeforeValidator(lambda keys: keys or {})] = None


@dataclass(frozen=True)
class Elasticity(Equation):
    """A material, by Young's modulus and Poisson's ratio, or by Lamé's λ and μ."""

    material: tuple[tuple[str, str], ...]  # the two keys, each with its formula
    plane: Literal["strain", "stress"] | None  # None in a solid

    name = "elasticity"
    on_surface = "a shell or a rod"
    Keys = _Keys
    coefficient = "material"
    lower_coefficients = "the Robin coefficient"
    words = {
        "von_mises": "von Mises stress",
        "dirichlet": "displacement given",
        "neumann": "traction given",
        "robin": "elastic support",
        "unloaded": "free",
        "partial": "roller",
    }
    solver_factor = 1.3

    @classmethod
    def read(cls, keys: Any, dim: int) -> Self:
        material = keys.elasticity.model_dump(by_alias=True, exclude_none=True)
        plane = material.pop("plane", None)
        faults = {
            "give `young` and `poisson`, or else `lambda` and `mu`": (
                list(material) not in (["young", "poisson"], ["lambda", "mu"])
            ),
            f"it needs 2 or 3 dimensions, not {dim}": dim not in (2, 3),
            "in the plane, give `plane`: `strain` for a long body, or `stress` for a thin one": (
                dim == 2 and not plane
            ),
            "a solid has no `plane`": dim == 3 and plane,
            "E is Euler's number in a formula; write the modulus, or `define` another name": (
                re.search(r"(?<![\w.])E\b", " ".join(material.values()))
            ),
        }
        if cause := next((words for words, applies in faults.items() if applies), None):
            raise InputError(f"problem.elasticity: {cause}")
        return cls(tuple(material.items()), plane)

    def as_mapping(self) -> dict[str, Any]:
        return {"elasticity": dict(self.material) | ({"plane": self.plane} if self.plane else {})}

    @property
    def texts(self) -> dict[str, Any]:
        return {f"elasticity.{key}": text for key, text in self.material}

    @property
    def components(self) -> int:
        return 2 if self.plane else 3

    def _lame(self, parse: Parser) -> tuple[Node, Node]:
        """λ and μ. Under plane stress, λ is that with which the stress across the plane is 0."""
        first, second = (parse(text) for _, text in self.material)
        if "young" in dict(self.material):
            young, nu = first, second
            across = 1 - nu if self.plane == "stress" else 1 - 2 * nu
            return young * nu / ((1 + nu) * across), young / (2 + 2 * nu)
        lam, mu = first, second
        return (2 * lam * mu / (lam + 2 * mu) if self.plane == "stress" else lam), mu

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        (lam, mu), axes = self._lame(parse), range(self.components)
        pressure = lam * total(gradient[i][i] for i in axes)
        return [
            [mu * (gradient[i][j] + gradient[j][i]) + (pressure if i == j else ZERO) for j in axes]
            for i in axes
        ]

    def rigid_motions(self, x: Vector) -> Sequence[Vector]:
        """The rotation in each plane of two axes."""
        axes = range(self.components)
        return [[{i: -x[j], j: x[i]}.get(k, ZERO) for k in axes] for i, j in combinations(axes, 2)]

    def fields(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> dict[str, Any]:
        """The displacement, the stress, which is 3 × 3 also in the plane, and von Mises' stress."""
        stress = [list(row) for row in self.flux(gradient, parse)]
        if self.plane:
            across = self._lame(parse)[0] * (gradient[0][0] + gradient[1][1])
            stress = [[*row, ZERO] for row in stress]
            stress.append([ZERO, ZERO, across if self.plane == "strain" else ZERO])
        square = total(
            (stress[i][i] - stress[j][j]) ** 2 / 2 + 3 * stress[i][j] ** 2
            for i, j in combinations(range(3), 2)
        )
        return {"displacement": list(u), "stress": stress, "von_mises": operate("sqrt", square)}

    def check(self, geometry: "Geometry", parse: Parser) -> None:
        """Refuse a material whose energy is not positive."""
        from thbcore.galerkin.hypotheses.flaws import require_positive

        first, second = (parse(text) for _, text in self.material)
        if "young" in dict(self.material):
            within = (1 + second) * (0.5 - second)
            rules = {
                "young: it must be positive": first,
                "poisson: it must lie in (-1, 1/2), without the ends": within,
            }
        else:
            why = "it must exceed -2 mu / 3, so that Poisson's ratio lies in (-1, 1/2)"
            rules = {"mu: it must be positive": second, f"lambda: {why}": 3 * first + 2 * second}
        for rule, positive in rules.items():
            require_positive(geometry, positive, f"problem.elasticity.{rule}")

    @property
    def written(self) -> Written:
        title = f"linear elasticity in plane {self.plane}" if self.plane else "linear elasticity"
        symbols = {_SYMBOLS[key]: text for key, text in self.material}
        return Written("−div σ(u)", "σ(u) n", symbols, f"{title}, with the stress σ")
