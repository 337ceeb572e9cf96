"""Sum factorisation against numpy's Kronecker product."""

from functools import reduce

import numpy as np
import pytest

from thbcore.splines import tensor

LAYOUTS = {
    "rows": lambda x: x,
    "columns": np.asfortranarray,
    "part": lambda x: np.pad(x, 3)[3:-3, 3:-3],
    "reversed": lambda x: x[::-1].copy()[::-1],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_shapes_choices_and_number_of_cells(layout):
    random = np.random.default_rng(0)
    for cells in (0, 1, 31, 32, 33, 64, 100) * 4:
        shapes = random.integers(1, 5, (random.integers(1, 5), 2))
        tables = [random.normal(size=(3, *shape)) for shape in shapes]
        # Runs of one choice, so that some blocks are uniform and some are not.
        choices = [np.sort(random.integers(random.integers(1, 4), size=cells)) for _ in shapes]
        x = random.normal(size=(shapes[:, 1].prod(), cells))
        found = tensor.apply(list(zip(tables, choices, strict=True)), LAYOUTS[layout](x))
        assert found.shape == (shapes[:, 0].prod(), cells)
        for n in range(cells):
            factors = [table[choice[n]] for table, choice in zip(tables, choices, strict=True)]
            whole = reduce(np.kron, factors[::-1])
            np.testing.assert_allclose(found[:, n], whole @ x[:, n], atol=1e-11)


def test_few_cells_of_many_points():
    random = np.random.default_rng(0)
    tables = [
        random.normal(size=(2, rows, columns)) for rows, columns in [(30, 2), (20, 3), (25, 4)]
    ]
    choices, x = random.integers(2, size=(3, 5)), random.normal(size=(24, 5))
    own = [table[choice] for table, choice in zip(tables, choices, strict=True)]
    np.testing.assert_allclose(
        tensor.apply(list(zip(tables, choices, strict=True)), x),
        np.einsum("nia,njb,nkc,cban->kjin", *own, x.reshape(4, 3, 2, 5)).reshape(-1, 5),
        atol=1e-12,
    )
