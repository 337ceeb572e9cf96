"""The places where a user's form jumps: surfaces to cut along, and faces that lie on a jump.

They are the zeros of the *levels* of the form's switches, which `switches.py` describes.
"""

from functools import partial

import numpy as np

from thbcore.geometry.checks import SEAM_GAP
from thbcore.ingredients.regions import Region
from thbcore.ingredients.switches import Switches
from thbcore.ingredients.user_form import UserForm
from thbcore.quadrature.partition import Surface
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Bools, Floats, Ints


def faces_on_jumps(form: UserForm, region: Region) -> Bools:
    """[levels, faces] whether each level vanishes all over each face. On elements, none does.

    It does if it is smaller than the change that a slight move of the points makes in it. That move
    is 10⁻⁶ of the domain, as for the conditions of a case, but far less than a small element.
    """
    if region.faces is None or not form.level_branches:
        return np.zeros((len(form.level_branches), len(region.elements)), dtype=bool)
    geometry, random = region.problem.geometry, np.random.default_rng(0)
    whole = region.whole(gauss((5,) * region.mesh.dim, region.normal))
    frame = geometry.chart(region.mesh, region.elements).at(whole, hessian=True)
    shortest = np.linalg.norm(frame.stacked(frame.jacobian), axis=0).min(axis=(0, 1))
    reach = np.maximum(
        np.minimum(1e-3 * shortest, SEAM_GAP * geometry.size), 4 * geometry.round_off
    )

    def moved(values: Floats, name: str) -> Floats:
        shares = random.choice([-1, 1], values.shape) * random.uniform(0.5, 1, values.shape)
        return values + shares * (reach if name == "x" else SEAM_GAP)

    levels, beside = (form.levels(region, frame, Switches(move=move)) for move in (None, moved))
    return np.asarray(abs(levels).max(axis=1) <= abs(beside - levels).max(axis=1))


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
