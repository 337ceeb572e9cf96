"""Element matrices."""

import numpy as np
import pytest

import thbcore
from thbcore.galerkin.assembly import element_matrices
from thbcore.galerkin.forms.pull_back import Product
from thbcore.splines.quadrature.pieces import Pieces, gauss


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("degree", [[3], [2, 4], [3, 2, 2], [2, 2, 3, 2]], ids=str)
def test_constant_coefficients_give_what_the_same_at_every_point_does(degree, symmetric):
    dim, random = len(degree), np.random.default_rng(0)
    mesh = thbcore.first_mesh(thbcore.make_case(problem="sine", dim=dim, degree=degree, elements=2))
    space, pieces = thbcore.Space(mesh), Pieces.whole(gauss((5,) * dim), len(mesh))
    pieces.low[:], pieces.size[:] = random.uniform(0.1, 0.5, (2, *pieces.low.shape))
    orders = [(), *((k,) for k in range(dim))]
    form = [Product(random.normal(size=(1, len(mesh))), a, b) for a in orders for b in orders]
    spread = [Product(pieces.spread(c), a, b) for c, a, b in form]
    np.testing.assert_allclose(
        element_matrices.matrices(space, mesh.cells, pieces, form, symmetric),
        element_matrices.matrices(space, mesh.cells, pieces, spread, symmetric),
        atol=1e-13,
    )
