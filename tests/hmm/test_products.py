"""The two sweeps that a GPU runs: products of logarithmic depth, and one level at a time for plans too large."""

from unittest import mock

import numpy as np
import pytest
import torch
from devices.test_devices import Operators
from hmm.test_mixture import case, written_out
from hypothesis import given, strategies as st

from pyro_sealion.hmm import products
from pyro_sealion.hmm.plan import Histories, Plan


@pytest.mark.parametrize("most_work", [0, products.MOST_WORK])
@given(st.integers(0, 10**6))
def test_both_agree_with_each_history_written_out(most_work, seed):
    with mock.patch.object(products, "MOST_WORK", most_work):
        plan, histories, tables = case(seed, 1, [])
    x = torch.tensor(np.random.default_rng(seed).normal(size=12), requires_grad=True)
    *three, log_weights = tables(x)
    ours, theirs = plan.each(*(table[0] for table in three), "portable"), written_out(histories, *three, log_weights)
    assert (plan.products is not None) == (most_work > 0)
    torch.testing.assert_close(ours, theirs[:, 0])
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), x, retain_graph=True) for each in (ours, theirs)))


def one_history(length):
    """Never certain of its state, and with a record of probability 1e-6 at every step."""
    histories = Histories(np.zeros(1, int), np.array([length]), *np.zeros((2, length), int), np.array([length // 3]))
    tables = torch.full((1, 2), 0.5), torch.full((1, 2, 2), 0.5), torch.full((1, 2), 1e-6)
    return Plan(histories, *(table.numpy() > 0 for table in tables)), tables


def test_each_doubling_of_a_history_adds_the_same_launches_and_nothing_underflows():
    launches = []
    for length in (16, 32, 256):
        plan, tables = one_history(length)
        assert float(plan(*tables, "portable")) == pytest.approx(length * np.log(1e-6), rel=1e-5)
        with Operators() as watch:
            plan(*tables, "portable")
        launches.append(watch.counts.total())
    assert launches[2] - launches[1] == 3 * (launches[1] - launches[0]) > 0


def test_a_history_that_the_values_rule_out_has_no_likelihood_and_a_finite_gradient():
    plan, (initial, transition, emission) = one_history(9)
    emission = (0 * emission).requires_grad_()
    total = plan(initial, transition, emission, "portable")
    assert total == -torch.inf
    assert torch.autograd.grad(total, emission)[0].isfinite().all()
