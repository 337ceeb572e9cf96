"""The incomplete factorisation against its definition, on generated matrices."""

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array

from thbcore.galerkin.solvers.incomplete import incomplete_inverse


def by_definition(matrix, least):
    size = len(matrix)
    lower, pivots = np.eye(size), np.zeros(size)
    for i in range(size):
        row = np.zeros(size)
        for k in np.flatnonzero(matrix[i, :i]):
            row[k] = matrix[i, k] - row[:k] @ lower[k, :k]
        shares = row[:i] / pivots[:i]
        pivots[i] = matrix[i, i] - row[:i] @ shares
        lower[i, :i] = shares * (row[:i] * shares > least**2 * pivots[i])
    return lower * pivots @ lower.T


@pytest.mark.parametrize("least", [0, 0.03])
@pytest.mark.parametrize("size", [1, 7, 8, 9, 64, 65, 200])
def test_it_inverts_what_the_definition_gives(size, least):
    random = np.random.default_rng(size)
    below = np.tril(random.normal(size=(size, size)) * (random.random((size, size)) < 0.2), -1)
    diagonal, free = abs(below + below.T).sum(axis=1) + 0.1, random.random(size) < 0.9
    matrix, right = below + below.T + np.diag(diagonal), random.normal(size=size) * free
    found = incomplete_inverse(csr_array(below), diagonal, free, least)(right)
    expected = np.linalg.solve(by_definition(matrix[free][:, free], least), right[free])
    np.testing.assert_allclose(found[free], expected, atol=1e-6)
    assert not found[~free].any()


@pytest.mark.parametrize("threads", ["2", "7"])
def test_threads_share_the_rows_and_a_failure(monkeypatch, threads):
    random, size = np.random.default_rng(0), 5000
    offsets = -np.append(np.arange(1, 10), random.choice(np.arange(10, 900), 50, replace=False))
    bands = [random.uniform(-1, 1, size + offset) for offset in offsets]
    below = diags_array(bands, offsets=offsets, shape=(size, size)).tocsr()
    diagonal, free, right = np.full(size, 40.0), np.ones(size, dtype=bool), random.random(size)
    monkeypatch.setenv("THBCORE_THREADS", "1")
    alone = incomplete_inverse(below, diagonal, free, 0.01)(right)
    monkeypatch.setenv("THBCORE_THREADS", threads)
    for row in (0, 1234, size - 1):
        np.testing.assert_array_equal(incomplete_inverse(below, diagonal, free, 0.01)(right), alone)
        spoilt = np.where(np.arange(size) == row, -1, diagonal)
        assert incomplete_inverse(below, spoilt, free, 0.01) is None
