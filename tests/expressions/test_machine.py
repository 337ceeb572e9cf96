"""The machine against numpy, on generated expressions and arrays."""

import numpy as np
import pytest

from thbcore.expressions.graph import OPERATIONS, coordinate, number, operate
from thbcore.expressions.program import Program, is_large
from thbcore.expressions.tracing import traced
from thbcore.splines.quadrature.pieces import Pieces, gauss, legendre, powers
from thbcore.support.arrays import Polynomial

ARITY = {"where": 3, "exp": 1, "sin": 1, "floor": 1}
NAMES = [*"+-*/+-*", "<", "<=", "chain", "**", *ARITY]


def random_outputs(random, variables):
    nodes = [*map(coordinate, range(variables)), *map(number, (2, -0.5, 3))]
    for name in random.choice(NAMES, random.integers(1, 150)).tolist():
        places = random.integers(len(nodes), size=ARITY.get(name, 2))
        arguments = [nodes[n] for n in places]
        if name == "**" and random.random() < 0.7:
            arguments[1] = number(2)
        nodes.append(operate(name, *arguments))
    return list(dict.fromkeys(nodes[n] for n in [-1, *random.integers(len(nodes), size=8)]))


def random_array(random, shape):
    """With any axes missing, in any layout, and with the values that round-off cannot hide."""
    own = [size if random.random() < 0.7 else 1 for size in shape][random.integers(2) :]
    values = random.normal(size=own)
    special = random.random(own) < 0.1
    values[special] = random.choice([0, 1, np.inf, np.nan], special.sum())
    inner = (slice(1, -1),) * len(own)
    return (values, np.asfortranarray(values), np.pad(values, 1)[inner])[random.integers(3)]


@pytest.mark.parametrize("shape", [(5000,), (300, 17), (9, 8, 64), (3, 4, 5, 129)], ids=str)
def test_every_bit_is_numpys(shape):
    assert is_large(shape)
    random = np.random.default_rng(len(shape))
    for _ in range(50):
        x = [random.normal(size=shape), *(random_array(random, shape) for _ in range(3))]
        program = Program(random_outputs(random, len(x)))
        expected = program.run(
            lambda node, x=x: node.value if node.constant else x[int(node.value)],
            lambda node, *arguments: OPERATIONS[node.operation](*arguments),
        )
        for found, right in zip(program.plain(x), expected, strict=True):
            assert np.shape(found) == np.shape(right)
            np.testing.assert_array_equal(found, right)


def formula(first, second, weights):
    return {"sum": sum(a * b * w for a, b, w in zip(first, second, weights, strict=True))}


@pytest.mark.parametrize("family", [legendre, powers])
@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_polynomials_are_summed_as_they_are_read(dim, family):
    random, fast = np.random.default_rng(dim), traced(formula)
    for _ in range(10):
        degree, rule = random.integers(0, 4, dim).tolist(), gauss((*random.integers(2, 6, dim),))
        count = 2**12 // len(rule.product) + int(random.integers(16, 100))
        pieces = Pieces.whole(rule, count)
        cut = random.random(pieces.low.shape) < 0.3
        pieces.low[cut], pieces.size[cut] = random.uniform(0.1, 0.5, (2, cut.sum()))
        own = list(random.normal(size=(2, np.prod(np.add(degree, 1)), count)))
        orders = [random.integers(dim, size=random.integers(3)).tolist() for _ in range(4)]
        evaluate = pieces.evaluator(degree, family)
        lazy = [[evaluate(c, *along) for along in orders] for c in own]
        stored = [[pieces.evaluate(c, degree, *a, family=family) for a in orders] for c in own]
        weights = [2.0, random.normal(size=(1, count)), *random.normal(size=(2, *lazy[0][0].shape))]
        assert isinstance(lazy[0][0], Polynomial)
        np.testing.assert_allclose(
            fast(*lazy, weights)["sum"], formula(*stored, weights)["sum"], rtol=1e-12, atol=1e-9
        )


def test_a_trace_is_not_reused_for_other_numbers_or_other_sharing():
    fast, (a, b) = traced(formula), np.random.default_rng(0).normal(size=(2, 5000))
    for arguments in [([a], [a], [1.0]), ([a], [b], [1.0]), ([a], [b], [3.0]), ([a], [b], [b])]:
        np.testing.assert_array_equal(fast(*arguments)["sum"], formula(*arguments)["sum"])
