"""Gathers of gathers become one, and give what each in turn would."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from pyro_sealion.engine.core.values import Gather, Values
from pyro_sealion.engine.rates.base import constant_table

NONE = Values({}, {})


def nested(rng, depth):
    """A table, and its numbers by NumPy's indexing."""
    if not depth or rng.random() < 0.2:
        numbers = rng.random(rng.integers(1, 6))
        return constant_table(numbers), numbers
    parts = [nested(rng, depth - 1) for _ in range(rng.integers(1, 4))]
    rows = [rng.integers(len(numbers), size=rng.integers(1, 5)) for _, numbers in parts]
    expected = np.concatenate([numbers[some] for (_, numbers), some in zip(parts, rows, strict=True)])
    return Gather(*((table, some) for (table, _), some in zip(parts, rows, strict=True))), expected


@given(st.integers(0, 10**6))
def test_they_give_the_same_rows_in_any_shape(seed):
    table, numbers = nested(rng := np.random.default_rng(seed), 3)
    rows = rng.integers(len(numbers), size=(2, 3))
    gather = Gather((table, rows))
    assert not any(isinstance(part, Gather) for part in gather.tables)
    np.testing.assert_array_equal(gather(NONE), numbers[rows])


@pytest.mark.parametrize("row", [-1, 2])
@pytest.mark.parametrize("gathered", [False, True])
def test_a_row_that_a_table_lacks_is_never_its_neighbours(row, gathered):
    table = Gather((constant_table([1, 2, 3]), np.arange(2))) if gathered else constant_table([1, 2])
    neighbour = constant_table([7, 8]), np.arange(2)
    with pytest.raises((IndexError, RuntimeError)):
        Gather(neighbour, (table, np.array([row])), neighbour)(NONE)
