"""ESTIMATE: ε²(Q) = h² ‖f + div(A∇U)‖²_Q + h ‖J‖²_∂Q, and the true error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.assembly.faces import Faces
from thbcore.assembly.integrals import Integrals, squared
from thbcore.assembly.sampling import BATCH_POINTS
from thbcore.loop.solve import Solution
from thbcore.problem.problem import problem_of, vector
from thbcore.problem.spline import Spline
from thbcore.quadrature.adaptive import Doubt
from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.samples import Key, Samples
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError
from thbcore.support.threads import in_parallel

DOUBTFUL_SHARE = 5e-4  # of a squared norm; more than this on unresolved pieces voids it


@dataclass(frozen=True)
class Norm:
    """A squared norm per element, with the part that rests on unresolved data."""

    squares: Floats
    doubtful: float = 0.0
    cause: Doubt = Doubt.NONE

    @property
    def doubt(self) -> Doubt:
        """Why the norm cannot be given, if it cannot."""
        serious = (
            self.cause == Doubt.DIVERGENT or self.doubtful > DOUBTFUL_SHARE * self.squares.sum()
        )
        return self.cause if serious else Doubt.NONE

    @property
    def value(self) -> float:
        """The norm, or NaN if its integral did not converge."""
        return np.nan if self.doubt else float(np.sqrt(self.squares.sum()))


class Local:
    """A spline on the pieces of a batch of elements."""

    def __init__(self, samples: Samples, polynomials: Floats, degree: tuple[int, ...]) -> None:
        self.samples, self.pieces, self.fields = samples, samples.pieces, samples.fields
        self.degree, self.dim = degree, len(degree)
        whole = len(self.pieces) == polynomials.shape[1]
        self._polynomials = polynomials if whole else polynomials.take(self.pieces.owner, axis=1)
        self._derivatives: dict[tuple[int, ...], Floats] = {}

    def derivative(self, *along: int) -> Floats:
        """[points, pieces] a derivative by the element's coordinates."""
        if along not in self._derivatives:
            self._derivatives[along] = self.pieces.evaluate(self._polynomials, self.degree, *along)
        return self._derivatives[along]

    def slope(self) -> list[Floats]:
        """The gradient by the element's coordinates."""
        return [self.derivative(a) for a in range(self.dim)]

    def slope_error(self) -> list[Floats]:
        """The same for u - U."""
        return [self.fields["slope", a] - self.derivative(a) for a in range(self.dim)]

    def residual(self) -> Floats:
        """|J| (f + div(A∇U))."""
        total = self.fields["source"].copy()
        for along, coefficient in operator_terms(self.fields):
            total += coefficient * self.derivative(*along)
        return total

    def norm(self, name: str, integrand: Floats) -> Floats:
        """[2, elements] the integral with the stored rest of that name, and its doubtful part."""
        integral, totals = self.pieces.integral(integrand), self.samples.totals
        doubtful = totals.get("doubtful " + name)
        if doubtful is None:
            doubtful = self.pieces.total(
                integral * (np.ravel(self.fields.get("cause " + name, 0)) > 0)
            )
        return np.array([self.pieces.total(integral) + totals.get("rest " + name, 0.0), doubtful])


def operator_terms(fields: dict[Key, Floats]) -> list[tuple[tuple[int, ...], Floats]]:
    """|J| div(A∇·), as directions of derivatives with their coefficients."""
    return [
        (key[1:], values if len(set(key[1:])) == 1 else 2 * values)
        for key, values in fields.items()
        if isinstance(key, tuple) and key[0] in ("metric", "drift")
    ]


def over_elements(
    integrals: Integrals, carriers: Floats, integrate: Callable[[Local], Sequence[Floats]]
) -> Floats:
    """Rows of values per element, found batch by batch from a spline's carrier coefficients."""
    space = integrals.space

    def on_batch(batch: slice) -> Floats:
        polynomials = space.polynomials(carriers, batch)
        return np.vstack(
            integrate(Local(integrals.samples.part(batch), polynomials, space.mesh.degree))
        )

    return np.hstack(in_parallel(on_batch, integrals.samples.batches(BATCH_POINTS)))


def _flux(
    space: Space, carriers: Floats, elements: Ints, pieces: Pieces, conormal: list[Floats]
) -> Floats:
    polynomials = space.polynomials(carriers, elements[pieces.owner])
    degree = space.mesh.degree
    slope = (
        0.0 if pointwise.is_zero(g) else pieces.evaluate(polynomials, degree, a)
        for a, g in enumerate(conormal)
    )
    return pointwise.dot(conormal, slope)


def _jumps(space: Space, carriers: Floats, faces: Faces) -> Floats:
    """[pieces] ‖J‖²."""
    where, pieces, fields, dim = (
        faces.where,
        faces.samples.pieces,
        faces.samples.fields,
        space.mesh.dim,
    )
    jump = _flux(space, carriers, where.elements, pieces, vector(fields, "inner", dim))
    if where.neighbors is None:
        jump -= fields["data"]
    else:
        jump -= _flux(
            space, carriers, where.neighbors, where.across(pieces), vector(fields, "outer", dim)
        )
    return pieces.integral(jump**2 / fields["area"])


def _cause(fields: dict[Key, Floats], name: str) -> Doubt:
    return Doubt(int(np.max(fields.get(name, 0))))


def indicator_rows(local: Local) -> list[Floats]:
    """‖r‖² per element, and its doubtful part."""
    return [local.norm("residual", np.square(local.residual()) / local.fields["density"])]


def error_rows(local: Local) -> list[Floats]:
    """⦀u - U⦀² per element, and its doubtful part."""
    return [local.norm("metric", squared(local.fields, "metric", local.slope_error()))]


def indicator_norm(integrals: Integrals, carriers: Floats, rows: Floats) -> Norm:
    """ε²(Q), from the rows of `indicator_rows` and the faces."""
    h = integrals.sizes
    squares, doubtful = rows[0] * h**2, float((rows[1] * h**2).sum())
    cause = _cause(integrals.samples.fields, "cause residual")
    for faces in integrals.faces:
        jumps, fields = _jumps(integrals.space, carriers, faces), faces.samples.fields
        unsure = np.ravel(np.maximum(fields.get("doubt data", 0), fields.get("doubt shape", 0)))
        cause = max(cause, Doubt(unsure.max()))
        for elements in (faces.where.elements, faces.where.neighbors):
            if elements is not None:
                touched = elements[faces.samples.pieces.owner]
                squares += np.bincount(touched, h[touched] * jumps, len(h))
                doubtful += float((h[touched] * jumps * (unsure > 0)).sum())
    return Norm(squares, doubtful, cause)


def error_norm(integrals: Integrals, rows: Floats) -> Norm:
    """⦀u - U⦀²_Q, from the rows of `error_rows`."""
    return Norm(rows[0], float(rows[1].sum()), _cause(integrals.samples.fields, "cause metric"))


def measure(integrals: Integrals, carriers: Floats) -> tuple[Norm, Norm | None]:
    """The estimator of a spline and, if the solution is known, its error."""
    exact = integrals.problem.exact
    rows = over_elements(
        integrals,
        carriers,
        lambda local: indicator_rows(local) + (error_rows(local) if exact else []),
    )
    return indicator_norm(integrals, carriers, rows), error_norm(
        integrals, rows[2:]
    ) if exact else None


def integrals_of(spline: Spline) -> Integrals:
    """The element integrals of a solution; for any other spline they are computed."""
    if isinstance(spline, Solution):
        return spline.integrals
    return Integrals(problem_of(spline.case.problem), spline.space, spline.case.quadrature)


def estimate(spline: Spline) -> Floats:
    """[elements] the indicators ε(Q); the estimator is their Euclidean norm.

    If the integral does not converge they are NaN.
    """
    integrals = integrals_of(spline)
    rows = over_elements(integrals, spline.carriers, indicator_rows)
    norm = indicator_norm(integrals, spline.carriers, rows)
    return np.sqrt(norm.squares) * (np.nan if norm.doubt else 1)


def true_error(spline: Spline) -> float:
    """⦀u - U⦀ for a problem with a known solution; NaN if the integral does not converge."""
    integrals = integrals_of(spline)
    if not integrals.problem.exact:
        raise InputError("the problem has no `solution` to compare with")
    return error_norm(integrals, over_elements(integrals, spline.carriers, error_rows)).value


def energies(integrals: Integrals, carriers: Floats) -> Floats:
    """[elements] ⦀V⦀²_Q of a spline."""

    def energy(local: Local) -> list[Floats]:
        integrand = squared(local.fields, "metric", local.slope())
        return [local.pieces.total(local.pieces.integral(integrand))]

    return over_elements(integrals, carriers, energy)[0]
