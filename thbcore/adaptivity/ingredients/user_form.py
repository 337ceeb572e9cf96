"""A user's form on one region: its coefficients, and the naming of mistakes in it.

Bilinear forms, linear forms and plain integrands are treated alike. An argument that a form does
not have counts as one with the single slot "value", whose probe is never passed.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from thbcore.adaptivity.ingredients.form_points import ONLY_ON_INNER_FACES, FormInputs, FormPoints
from thbcore.adaptivity.ingredients.regions import Region
from thbcore.adaptivity.ingredients.switches import Jumps, Perturb, Switches
from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms.fields import POINT_AXES, Probes, Slot, derivatives
from thbcore.galerkin.forms.pull_back import chain_rule, pulled_back
from thbcore.galerkin.sampling.traces import face_geometry
from thbcore.splines.geometry.frames import Frame, Slopes
from thbcore.splines.quadrature.pieces import gauss
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import InputError, excerpt
from thbcore.support.messages import described, returning_line, users_line

TRIAL_POINTS = 512  # at about so many, a form is tried before it is integrated
TINY_PIECE = 1e-6  # of its element; on a smaller piece, a point may have hit a pole
VALUE: Slot = (0, ())

Form = Callable[..., Any]
FormCoefficients = dict[tuple[Slot, Slot], Floats]
"""The coefficient [points or 1, pieces] of each pair of a derivative of u and one of v."""

# What to write instead, by some words of the error that Python or numpy raises.
HINTS = {
    "'FormPoints'": "the last argument of a form is `at`, which holds the points",
    "broadcast together": "components come first, as in at.x[0]",
    "matmul": "write thbcore.dot(a, b) for a @ b",
    "not aligned": "write thbcore.dot for np.dot",
    "inhomogeneous": "write a vector as a plain list, as in dot([1, at.x[0]], u.grad)",
    "'Spline'": "pass a spline as a keyword, U=U, and read it as at.U",
    "'Solution'": "pass a spline as a keyword, U=U, and read it as at.U",
    "no attribute 'grad'": "a sum or product of fields has no derivatives; combine their own",
    "'Field' object is not sub": "a scalar field has no components, and u and v are always scalar",
    "read-only": "write a = a - b for a -= b",
    "truth value": "choose with np.where, not with `if`, `max` or `min`",
}


def _explained(error: Exception) -> str:
    """An error in a form as a message, with a hint if it is a common one."""
    hints = [hint for words, hint in HINTS.items() if words in str(error)]
    return f"{type(error).__name__}: {str(error)[:120]}; {hints[0]}" if hints else described(error)


def is_symmetric(form: FormCoefficients) -> bool:
    """Whether the coefficients of a bilinear form stay exactly the same if u and v swap."""
    return all(np.array_equal(c, form.get((v, u), ())) for (u, v), c in form.items() if u != v)


@traced
def _by_xi(
    by_x: FormCoefficients, maps: list[Slopes], area: Floats | None, symmetric: bool
) -> FormCoefficients:
    """The coefficients of a form by the element's own ξ, from those by x.

    Args:
        maps: the derivatives of the map, and on an inner face perhaps those of the neighbour's.
        area: on faces, the factor that takes the place of |det J|.
    """
    order = max(len(along) for pair in by_x for _, along in pair)
    rule = {
        (side, along): {(side, a): weight for a, weight in row.items()}
        for side, slopes in enumerate(maps)
        for along, row in chain_rule(slopes, order).items()
    }
    return pulled_back(by_x, rule, maps[0].abs_det if area is None else area, symmetric)


class UserForm:
    """A form that has been tried on a region, so that its structure is known.

    Args:
        arguments: how many of u and v it takes before `at`. With one, that is v.

    Attributes:
        slots: for u and for v, the derivatives that it reads.
        varies: whether its coefficients by x vary within an element.
        typical: the mean size of its coefficients by x, where it was tried.
        jumps: the places where it jumps.
    """

    def __init__(self, function: Form, arguments: int, inputs: FormInputs, region: Region) -> None:
        self._function, self._arguments, self._inputs = function, arguments, inputs
        self._dim, self._swapped = region.problem.space_dim, region.swapped
        # A small region has its elements repeated.
        count = max(TRIAL_POINTS // 2**region.mesh.dim, 16)
        self._try(region[np.linspace(0, len(region.elements) - 1, count).astype(np.int64)])

    def _try(self, region: Region) -> None:
        """Find which derivatives the form reads and which of its coefficients vary."""
        pieces = region.whole(gauss((2,) * region.mesh.dim, region.normal))
        random = np.random.default_rng(0)
        free = list(pieces.rule.free)
        pieces.low[free], pieces.size[free] = random.uniform(0, 0.9, (len(free), len(pieces))), 0.1
        frame = region.frame(pieces)
        sides = range(1 if region.neighbors is None else 2)
        orders = (derivatives(self._dim, order) for order in (0, 1, 2))
        every = [(side, along) for of_order in orders for along in of_order for side in sides]
        slots = [every if self._arguments + axis > 1 else [VALUE] for axis in (0, 1)]
        # The last probe is a random sum of the others, which shows whether the form is linear.
        weights = -random.uniform(0.3, 0.9, len(every))
        table = np.column_stack([np.eye(len(every)), weights])
        probes = [
            Probes(self._dim, own, axis, table if own is every else None)
            for axis, own in enumerate(slots)
        ]
        values = self._call(probes, FormPoints(self._inputs, region, frame), frame)
        if any(side not in sides for probe in probes for side, _ in probe.used):
            self._refuse(ONLY_ON_INNER_FACES)
        for n in np.argsort(np.sum(frame.points(), axis=(0, 1)))[[0, -1]]:  # two opposite corners
            alone = region.frame(pieces[np.array([n])])
            self._check_pointwise(values[..., n % values.shape[3]], probes, region, alone)
        self._check_linear(values, weights, frame)

        used = [
            [n for n, (side, along) in enumerate(own) if (side, len(along)) in probe.used] or [0]
            for own, probe in zip(slots, probes, strict=True)
        ]
        self.slots = [[own[n] for n in places] for own, places in zip(slots, used, strict=True)]
        sizes = abs(values[np.ix_(*used)])
        self.varies, self.typical = sizes.shape[2] > 1, float(sizes.sum(axis=(0, 1)).mean())
        # Only a coefficient that does not depend on the point is known to vanish everywhere.
        self._nonzero = (sizes.sum(axis=(2, 3)) > 0) | (sizes.shape[2:] != (1, 1))
        self._nonzero[0, 0] |= not self._nonzero.any()
        self.jumps = Jumps(self._watched, region, frame)

    def _probes(self) -> list[Probes]:
        return [Probes(self._dim, slots, axis) for axis, slots in enumerate(self.slots)]

    def _watched(self, region: Region, frame: Frame, switches: Switches) -> Floats:
        """The form's result at the points of a frame, while some switches watch it."""
        points = FormPoints(self._inputs, region, frame, switches=switches)
        return self._call(self._probes(), points, frame)

    def _check_pointwise(
        self, among_others: Floats, probes: list[Probes], region: Region, piece: Frame
    ) -> None:
        """Refuse a form whose values on one piece change when it gets that piece alone."""
        alone = self._call(probes, FormPoints(self._inputs, region, piece), piece)[..., 0]
        with np.errstate(invalid="ignore"):
            changed = abs(alone - among_others) > 1e-6 * np.fmax.reduce(abs(alone), axis=None)
        if changed.any():
            self._refuse(
                "its value at a point depends on other points; sum and index only over the "
                "components, which come first, as in np.linalg.norm(at.x, axis=0)"
            )

    def _check_linear(self, values: Floats, weights: Floats, frame: Frame) -> None:
        """Refuse a form unless its value for a weighted sum of the probes is that of its values."""
        # A NaN at only some of the probes, as of sqrt(v), comes from a form that is not linear.
        self._check_finite(np.fmin.reduce(abs(values), axis=(0, 1)), frame)
        for axis, name in list(enumerate("uv"))[2 - self._arguments :]:
            by_probe = np.moveaxis(values, axis, 0)
            terms = weights[:, None, None, None] * by_probe[:-1]
            with np.errstate(invalid="ignore"):
                gap, size = abs(terms.sum(axis=0) - by_probe[-1]), abs(terms).sum(axis=0)
            # Where the other argument's probe gives NaN throughout, that argument is to blame.
            judged = np.isfinite(by_probe).any(axis=0)
            if (judged & ~(gap <= 1e-8 * size + 1e-12 * np.nanmax(size, axis=0, initial=0))).any():
                self._refuse(f"it is not linear in {name}")

    def _refuse(self, cause: str) -> NoReturn:
        line = returning_line(self._function)
        raise InputError(f"the form ({line}): {cause}" if line else f"the form: {cause}")

    def _call(self, probes: list[Probes], points: FormPoints, frame: Frame) -> Floats:
        """[probes of u, probes of v, points or 1, pieces or 1] the form's result."""
        fields = [probe.field for probe in probes][2 - self._arguments :]
        if self._swapped:
            fields, points = [field.other for field in fields], points.other
        try:
            with np.errstate(all="ignore"):
                result = self._function(*fields, points)
        except MemoryError:
            raise
        except Exception as error:
            line = users_line(error) or returning_line(self._function)
            raise InputError(f"the form ({line}): {_explained(error)}") from error
        values = None if isinstance(result, list | tuple) else np.asarray(result)
        if values is None or values.dtype.kind not in "biuf":
            is_complex = values is not None and np.iscomplexobj(values)
            what = "complex numbers" if is_complex else excerpt(result)
            self._refuse(f"it returns {what}, not one real number for each point")
        if values.ndim > POINT_AXES:
            self._refuse(
                f"it returns components of the shape {values.shape[:-POINT_AXES]}, not one number "
                "for each point; pick a component, or sum over them with thbcore.dot or an `axis`"
            )
        full = *(probe.count for probe in probes), *frame.pieces.shape
        fits = all(length in (1, whole) for length, whole in zip(values.shape, full, strict=False))
        if not fits or 0 < values.ndim < POINT_AXES:
            self._refuse(
                "its result has the wrong shape; sum and index only over the components, which "
                "come first, as in at.x[0]"
            )
        values = values.astype(float, copy=False).reshape(values.shape or (1,) * POINT_AXES)
        return np.broadcast_to(values, (*full[:2], *values.shape[2:]))

    def _check_finite(self, values: Floats, frame: Frame) -> None:
        """Refuse values [points or 1, pieces or 1] that are NaN or infinite, but at a pole."""
        wrong = ~np.isfinite(values) & (frame.pieces.size.min(axis=0) > TINY_PIECE)
        if wrong.any():
            self._refuse(f"it is NaN or infinite at {frame.place(wrong)}")

    def coefficients(
        self,
        region: Region,
        frame: Frame,
        on_jump: Bools,
        suspect: Bools,
        perturb: Perturb = np.asarray,
    ) -> tuple[FormCoefficients, Floats]:
        """The form's coefficients by ξ at the points of a frame, and [pieces] their size by x.

        Args:
            on_jump: [levels, faces or elements of the region] as `Switches` takes it.
            suspect: [pieces] as `FormPoints` takes it.
        """
        switches = Switches([*on_jump[:, frame.pieces.owner]]) if on_jump.any() else None
        points = FormPoints(
            self._inputs, region, frame, perturb, switches=switches, suspect=suspect
        )
        values = self._call(self._probes(), points, frame)
        sizes = abs(values).sum(axis=(0, 1))
        if not np.isfinite(sizes).all():
            self._check_finite(sizes, frame)
            values, sizes = (np.nan_to_num(v, posinf=0, neginf=0) for v in (values, sizes))
        if values.shape[2] > 1 and not self.varies:
            self._refuse(
                "it takes other branches from call to call; choose by np.where, not by `if`"
            )
        shape = frame.pieces.shape if self.varies else (1, len(frame.pieces))
        physical = {
            (self.slots[0][i], self.slots[1][j]): np.broadcast_to(values[i, j], shape)
            for i, j in np.argwhere(self._nonzero)
        }
        area = None if region.normal is None else face_geometry(frame, region.normal)[2]
        reads_other = any(side for slots in self.slots for side, _ in slots)
        maps = [frame.slopes, points.other._frame.slopes] if reads_other else [frame.slopes]
        symmetric = self._arguments == 2 and is_symmetric(physical)
        with np.errstate(all="ignore"):
            by_xi = _by_xi(physical, maps, area, symmetric)
        if region.problem.degenerate:  # a point may fall where the Jacobian is exactly 0
            by_xi = {pair: np.nan_to_num(c, posinf=0, neginf=0) for pair, c in by_xi.items()}
        return by_xi, sizes.mean(axis=0)
