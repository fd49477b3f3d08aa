"""The lowered sweep against the operator itself and against closed forms."""

import math

import numpy as np
import pytest
import torch
from compiler.agreement import assert_agrees
from hypothesis import given, strategies as st

from pyro_sealion.compiler import compile_function
from pyro_sealion.hmm.kernel import sweep


def table(rows, columns=3):
    return torch.tensor(np.array(rows), dtype=torch.int32).reshape(-1, columns)


def random_tree(random, roots, depth):
    rows, level = [], range(roots)
    for _ in range(depth):
        start = roots + len(rows)
        rows += [(random.choice(level), *random.integers(3, size=2)) for _ in range(random.integers(1, 4))]
        level = range(start, roots + len(rows))
    return table(rows)


@given(seed=st.integers(0, 10**6), states=st.integers(1, 4), ahead=st.integers(0, 20), behind=st.integers(0, 20))
def test_random_trees_with_structural_zeros(seed, states, ahead, behind):
    random = np.random.default_rng(seed)
    shapes = (2, states), (3, states, states), (3, states)
    places = [torch.tensor(random.integers(12, size=shape)) for shape in shapes]
    present = [torch.tensor(random.random(shape) < 0.8) for shape in shapes]
    ahead, behind = random_tree(random, 2 + states, ahead), random_tree(random, states + 1, behind)
    pieces = table(random.integers([2 + states + len(ahead), states + 1 + len(behind)], size=(30, 2)), 2)

    def likelihoods(x):
        tables = [x.sigmoid()[place] * mask for place, mask in zip(places, present, strict=True)]
        return sweep(*tables, ahead, behind, pieces)

    assert_agrees(likelihoods)


def chain(x, length):
    """One state; `length` steps forwards and as many backwards, each of probability x[0] * x[1]."""
    steps = table([(0 if i == 0 else 1 + i, 0, 0) for i in range(length)])
    return sweep(x.new_ones(1, 1), x[:1, None, None], x[1:, None], steps, steps, table([length + 1, length + 1], 2))


@pytest.mark.parametrize("length", [7, 15, 200])
def test_long_unlikely_histories_do_not_underflow(length):
    tape = compile_function(lambda x: chain(x, length), np.array([0.5, 0.5]))
    value, gradient = tape.value_and_gradient([1e-10, 1e-10])
    assert value == pytest.approx(2 * length * math.log(1e-20), rel=1e-12)
    assert gradient == pytest.approx(2 * length * 1e10, rel=1e-10)


def test_an_impossible_piece_is_minus_infinity():
    tape = compile_function(lambda x: chain(x, 20), np.array([0.5, 0.5]))
    assert tape.value_and_gradient([0.5, 0.0])[0] == -math.inf
