"""Finding where a user's form jumps, from the comparisons that it makes of the coordinates.

A *switch* is an operation whose result jumps, such as `<` or `np.floor`. Its *level* is a smooth
function that vanishes at the jump: for a < b it is a - b. The form gets its coordinates as an array
that reports each switch. Elements can then be cut along the zeros of the levels, as they are along
those of a case's formulas. A level with a *kink*, as from abs or maximum, is not smooth. So it is
evaluated once for each choice of their branches.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from thbcore.adaptivity.ingredients.regions import Region
from thbcore.galerkin.forms.fields import POINT_AXES
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.map_checks import SEAM_GAP
from thbcore.splines.quadrature.partition import Surface
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import InputError

Perturb = Callable[[Floats], Floats]  # adds made-up round-off to an array that a form gets

MOST_KINKS = 4  # with more, the levels of a form keep their kinks
_EQUALITIES = (np.equal, np.not_equal)
_INEQUALITIES = (np.less, np.less_equal, np.greater, np.greater_equal)
_COMPARISONS = (*_EQUALITIES, *_INEQUALITIES)
_REMAINDERS = (np.remainder, np.fmod)
# For each switch, a function of its arguments that gives the first argument at the nearest jump.
_NEAREST_JUMP: dict[np.ufunc, Callable[..., Any]] = {
    **dict.fromkeys(_COMPARISONS, lambda a, b: b),
    **dict.fromkeys((np.sign, np.heaviside), lambda a, *_: 0.0),
    **dict.fromkeys((np.floor, np.ceil, np.trunc), np.rint),
    **dict.fromkeys((np.floor_divide, *_REMAINDERS), lambda a, b: b * np.rint(a / b)),
}
# For each kink, a function of its arguments that gives its two branches.
_BRANCHES: dict[np.ufunc, Callable[..., Any]] = {
    **dict.fromkeys((np.absolute, np.fabs), lambda a: (a, -a)),
    **dict.fromkeys((np.maximum, np.minimum, np.fmax, np.fmin), lambda a, b: (a, b)),
}


def _level(switch: np.ufunc, a: Floats, *others: Floats) -> Floats:
    if switch in (*_COMPARISONS, np.sign, np.heaviside):
        return a - _NEAREST_JUMP[switch](a, *others)
    return np.sin(np.pi * a / (others[0] if others else 1))


def _without_tolerance(a: Floats, bound: Floats) -> Floats:
    """What a is taken to be in a < bound and the like, on a face where only round-off parts them.

    That is the bound itself, unless it holds a tiny tolerance: in x > 1 - 1e-15, x counts as 1.
    """
    gap = abs((short := np.round(bound * 1.0, 6)) - bound)
    is_tiny = gap <= 1e-12 * abs(bound) + 1e3 * abs(a - bound)
    return np.where(is_tiny & (np.spacing(abs(bound)) < gap), short, bound)


class Switches:
    """The switches of one call of a form.

    Args:
        on_jump: for each level, flags [pieces] where it vanishes all over a face. The switch then
            acts as if exactly so, and round-off does not decide whether x == 1 holds on a side.
        move: is applied to the coordinates and the normal before the form gets them.
        branches: if given, the branch that each kink is to take at all points.

    Attributes:
        levels: those that the form has met, each [points or 1, pieces or 1].
        equalities: for each level, whether it is that of == or !=.
        kinks: the number of kinks that it has met.
    """

    def __init__(
        self,
        on_jump: Sequence[Bools] = (),
        move: Callable[[Floats, str], Floats] | None = None,
        branches: Sequence[bool] = (),
    ) -> None:
        self.levels: list[Floats] = []
        self.equalities: list[bool] = []
        self._on_jump, self._move, self._branches, self.kinks = on_jump, move, branches, 0

    def watched(self, values: Floats, name: str = "") -> Floats:
        """An array that reports its switches. `name` is "x" or "normal" if it is one of these."""
        array = (self._move(values, name) if name and self._move else values).view(_Watched)
        array.switches = self
        return array

    def branch(self, kink: np.ufunc, *given: Any) -> Floats | None:
        """Count a kink for each component, and return its prescribed branch if there is one."""
        one, other = np.broadcast_arrays(*_BRANCHES[kink](*map(np.asarray, given)))
        components, count = one.shape[:-POINT_AXES], self.kinks
        self.kinks += prod(components)
        if len(self._branches) < self.kinks or one.ndim < POINT_AXES:
            return None
        shape = (*components, *(1,) * POINT_AXES)
        return np.where(np.reshape(self._branches[count : self.kinks], shape), one, other)

    def arguments(self, switch: np.ufunc, *given: Any) -> list[Any]:
        """Note the levels of a switch, and return the arguments with which it is to be applied."""
        first, *others = (np.asarray(one) for one in given)
        level, count = _level(switch, first, *others), len(self.levels)
        if level.ndim < POINT_AXES or level.shape[-4:-2] != (1, 1):  # it is about u or v
            return list(given)
        self.levels += list(level.reshape(-1, *level.shape[-2:]))
        self.equalities += [switch in _EQUALITIES] * (len(self.levels) - count)
        if not np.any(flags := self._on_jump[count : len(self.levels)]):
            return list(given)
        where = np.reshape(flags, (*level.shape[:-2], 1, -1))
        at_jump = _without_tolerance if switch in _INEQUALITIES else _NEAREST_JUMP[switch]
        return [np.where(where, at_jump(first, *others), first), *others]


def _plain(given: Any) -> Any:
    """Some nested arguments, with plain arrays in place of watched ones."""
    if type(given) in (list, tuple):
        return type(given)(map(_plain, given))
    if isinstance(given, dict):
        return {name: _plain(value) for name, value in given.items()}
    return given.view(np.ndarray) if isinstance(given, _Watched) else given


class _Watched(np.ndarray):
    """An array that depends on the point. All that numpy computes from it is watched too."""

    switches: Switches

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, _Watched):
            self.switches = source.switches

    def _watched(self, result: Any) -> Any:
        if type(result) in (list, tuple):
            return type(result)(map(self._watched, result))
        is_real = isinstance(result, np.ndarray) and result.dtype.kind in "fc"
        return self.switches.watched(result) if is_real else result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_kink = method == "__call__" and ufunc in _BRANCHES
        if is_kink and (branch := self.switches.branch(ufunc, *inputs)) is not None:
            return self._watched(branch)
        is_switch = method == "__call__" and ufunc in _NEAREST_JUMP
        arguments = self.switches.arguments(ufunc, *inputs) if is_switch else inputs
        result = getattr(ufunc, method)(*_plain(arguments), **_plain(options))
        # What is constant between its jumps can make no new ones.
        return result if is_switch and ufunc not in _REMAINDERS else self._watched(result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._watched(function(*_plain(arguments), **_plain(options)))


def _frame_on(region: Region) -> Frame:
    """The map at five points per direction of each face."""
    return region.frame(region.whole(gauss((5,) * region.mesh.dim, region.normal)))


class Jumps:
    """The places where a form jumps: surfaces to cut elements along, and faces that lie on a jump.

    Args:
        call: gives the form's result at the points of a frame, while some switches watch it.
        frame: the points of the region at which the form is tried, to find its switches.
    """

    def __init__(
        self, call: Callable[[Region, Frame, Switches], Floats], region: Region, frame: Frame
    ) -> None:
        self._call, self._branches = call, list[list[tuple[bool, ...]]]()
        with suppress(InputError):  # the form may pass its arrays to code that takes no subclass
            self._branches = self._distinct_branches(region, frame)

    def _levels(self, region: Region, frame: Frame, switches: Switches) -> Floats:
        """[levels, points, pieces] the levels of the form's switches at the points of a frame."""
        self._call(region, frame, switches)
        shape = frame.pieces.shape
        return np.array([np.broadcast_to(level, shape) for level in switches.levels], dtype=float)

    def _distinct_branches(self, region: Region, frame: Frame) -> list[list[tuple[bool, ...]]]:
        """For each level, the choices of branches at the kinks that give it different values."""
        count = len(self._levels(region, frame, switches := Switches()))
        kinks = switches.kinks if switches.kinks <= MOST_KINKS else 0
        variants: list[dict[bytes, tuple[bool, ...]]] = [{} for _ in range(count)]
        for choice in product((True, False), repeat=kinks) if count else ():
            levels = self._levels(region, frame, Switches(branches=choice))
            for known, level in zip(variants, levels, strict=False):
                known.setdefault(level.tobytes(), choice if np.isfinite(level).all() else ())
        return [[()] if () in known.values() else [*known.values()] for known in variants]

    def on_faces(self, region: Region) -> Bools:
        """[levels, faces] whether each level vanishes all over each face. On elements, none does.

        It does if it is smaller than the change that a slight move of the points makes in it. For
        an equality that move is 10⁻⁶ of the domain, as for the conditions of a case, but far less
        than a small element. Else it is round-off, since an inequality may bring its own tolerance.
        """
        if region.faces is None or not self._branches:
            return np.zeros((len(self._branches), len(region.elements)), dtype=bool)
        geometry, frame = region.problem.geometry, _frame_on(region)
        random = np.random.default_rng(0)
        levels = self._levels(region, frame, switches := Switches())

        def vanish(of_x: Floats | float, of_normal: float) -> Bools:
            def moved(values: Floats, name: str) -> Floats:
                shares = random.choice([-1, 1], values.shape) * random.uniform(0.5, 1, values.shape)
                return values + shares * (of_x if name == "x" else of_normal)

            beside = self._levels(region, frame, Switches(move=moved))
            return np.asarray(abs(levels).max(axis=1) <= abs(beside - levels).max(axis=1))

        shortest = np.linalg.norm(frame.stacked(frame.jacobian), axis=0).min(axis=(0, 1))
        noise, gap = 4 * geometry.round_off, np.minimum(1e-3 * shortest, SEAM_GAP * geometry.size)
        on_jump = vanish(noise, 100 * noise / geometry.size)
        if any(switches.equalities):
            on_jump |= np.array(switches.equalities)[:, None] & vanish(gap, SEAM_GAP)
        return on_jump

    def warn_if_round_off_decides(self, region: Region, on_jump: Bools) -> None:
        """Warn if a face lies on a jump that no switch has seen, as that of np.isin(x, [0, 1]).

        The coordinates are moved by their round-off, to a short decimal if one is that near. The
        change at a jump is then as large as it is for a far longer move.
        """
        frame, noise = _frame_on(region), 4 * region.problem.geometry.round_off

        def result(factor: float) -> Floats:
            def moved(values: Floats, name: str) -> Floats:
                steps = values.round(8) - values
                others = noise * np.random.default_rng(0).choice([-1, 1], values.shape)
                steps = np.where(abs(steps) <= noise, steps, others)
                return values + factor * steps if name == "x" else values

            return self._call(region, frame, Switches([*on_jump], moved))

        with suppress(InputError), np.errstate(invalid="ignore"):  # it may take no subclass
            plain = result(0)
            near, far = (abs(result(factor) - plain).sum(axis=(0, 1)) for factor in (1, 1e6))
            jumps = near > far / 2 + 1e-6 * abs(plain).max()
            # One point in five may lie on a jump that merely crosses the face.
            if (jumps.mean(axis=0) > 0.3).any():
                warnings.warn(
                    "round-off decides a condition of the form on some faces, so its integral may "
                    "be wrong; compare coordinates with a tolerance, as np.isclose does",
                    stacklevel=2,
                )

    def surfaces(self, region: Region, on_jump: Bools) -> list[Surface]:
        """The functions along whose zeros a region is cut. Each is 1 on faces that lie on them."""
        rule = gauss((1,) * region.mesh.dim, region.normal)

        def surface(number: int, branches: tuple[bool, ...], owner: Ints, points: Floats) -> Floats:
            pieces = Pieces(rule, owner, points.copy(), np.zeros(points.shape))
            if region.faces is not None:  # the form exists only on the faces themselves
                pieces.low[region.normal] = region.faces.side[owner]
            levels = self._levels(region, region.frame(pieces), Switches(branches=branches))
            return np.where(on_jump[number, owner], 1.0, levels[number, 0])

        return [partial(surface, n, one) for n, some in enumerate(self._branches) for one in some]
