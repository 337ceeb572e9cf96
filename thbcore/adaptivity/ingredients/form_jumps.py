"""The places where a user's form jumps: surfaces to cut along, and faces that lie on a jump.

They are the zeros of the *levels* of the form's switches, which `switches.py` describes.
"""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np

from thbcore.adaptivity.ingredients.regions import Region
from thbcore.adaptivity.ingredients.switches import Switches
from thbcore.adaptivity.ingredients.user_form import UserForm
from thbcore.splines.geometry.checks import SEAM_GAP
from thbcore.splines.geometry.maps import Frame
from thbcore.splines.quadrature.partition import Surface
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import InputError


def _frame_on(region: Region) -> Frame:
    """The map at five points per direction of each face."""
    whole = region.whole(gauss((5,) * region.mesh.dim, region.normal))
    return region.problem.geometry.chart(region.mesh, region.elements).at(whole, hessian=True)


def faces_on_jumps(form: UserForm, region: Region) -> Bools:
    """[levels, faces] whether each level vanishes all over each face. On elements, none does.

    It does if it is smaller than the change that a slight move of the points makes in it. For an
    equality that move is 10⁻⁶ of the domain, as for the conditions of a case, but far less than a
    small element. Else it is round-off, since an inequality may bring a tolerance of its own.
    """
    if region.faces is None or not form.level_branches:
        return np.zeros((len(form.level_branches), len(region.elements)), dtype=bool)
    geometry, random, frame = region.problem.geometry, np.random.default_rng(0), _frame_on(region)
    levels = form.levels(region, frame, switches := Switches())

    def vanish(of_x: Floats | float, of_normal: float) -> Bools:
        def moved(values: Floats, name: str) -> Floats:
            shares = random.choice([-1, 1], values.shape) * random.uniform(0.5, 1, values.shape)
            return values + shares * (of_x if name == "x" else of_normal)

        beside = form.levels(region, frame, Switches(move=moved))
        return np.asarray(abs(levels).max(axis=1) <= abs(beside - levels).max(axis=1))

    shortest = np.linalg.norm(frame.stacked(frame.jacobian), axis=0).min(axis=(0, 1))
    noise, gap = 4 * geometry.round_off, np.minimum(1e-3 * shortest, SEAM_GAP * geometry.size)
    on_jump = vanish(noise, 100 * noise / geometry.size)
    if any(switches.equalities):
        on_jump |= np.array(switches.equalities)[:, None] & vanish(gap, SEAM_GAP)
    return on_jump


def warn_if_round_off_decides(form: UserForm, region: Region, on_jump: Bools) -> None:
    """Warn if a jump that the switches have not seen lies on a face, as for np.isin(x, [0, 1]).

    The coordinates are moved by their round-off, to a short decimal if one is that near. The change
    at a jump is then as large as it is for a far longer move.
    """
    frame, noise = _frame_on(region), 4 * region.problem.geometry.round_off

    def result(factor: float) -> Floats:
        def moved(values: Floats, name: str) -> Floats:
            steps = values.round(8) - values
            others = noise * np.random.default_rng(0).choice([-1, 1], values.shape)
            return values + (name == "x") * factor * np.where(abs(steps) <= noise, steps, others)

        return form.watched(region, frame, Switches([*on_jump], moved))

    with suppress(InputError), np.errstate(invalid="ignore"):  # the form may take no subclass
        plain = result(0)
        near, far = (abs(result(factor) - plain).sum(axis=(0, 1)) for factor in (1, 1e6))
        jumps = near > far / 2 + 1e-6 * abs(plain).max()
        # One point in five may lie on a jump that merely crosses the face.
        if (jumps.mean(axis=0) > 0.3).any():
            warnings.warn(
                "round-off decides a condition of the form on some faces, so its integral may be "
                "wrong; compare coordinates with a tolerance, as np.isclose does",
                stacklevel=2,
            )


def surfaces_of(form: UserForm, region: Region, on_jump: Bools) -> list[Surface]:
    """The levels as functions on a region. Each is 1 on the faces where it is `on_jump`."""
    chart = region.problem.geometry.chart(region.mesh, region.elements)
    rule = gauss((1,) * region.mesh.dim, region.normal)

    def surface(number: int, branches: tuple[bool, ...], owner: Ints, points: Floats) -> Floats:
        pieces = Pieces(rule, owner, points.copy(), np.zeros(points.shape))
        if region.faces is not None:  # the form exists only on the faces themselves
            pieces.low[region.normal] = region.faces.side[owner]
        frame = chart.at(pieces, hessian=True)
        level = form.levels(region, frame, Switches(branches=branches))[number, 0]
        return np.where(on_jump[number, owner], 1.0, level)

    return [partial(surface, n, one) for n, some in enumerate(form.level_branches) for one in some]
