"""Mixtures over nodes, on all three back ends, against a forward pass written out for each history and node."""

import math

import numpy as np
import pytest
import torch
from compiler.agreement import assert_agrees

from pyro_sealion.compiler import compile_function
from pyro_sealion.hmm.mixture import MixturePlan
from pyro_sealion.hmm.plan import Histories


def case(seed, nodes, varying):
    """Histories that repeat, drawn from tables with structural zeros; and those tables as a function of 12 numbers."""
    rng = np.random.default_rng(seed)
    shapes = (2, 3), (3, 3, 3), (4, 3)
    present = [rng.random(shape) < 0.6 for shape in shapes]
    present[0][:, 0] = present[1][:, :, 0] = present[2][:, 0] = True
    present[2][0, 1:] = False  # a record that makes the state certain
    kinds = [(rng.integers(2), rng.integers(3, size=n), rng.integers(4, size=n)) for n in rng.integers(20, size=9)]
    start, moves, records = zip(*(kinds[n] for n in rng.integers(9, size=40)), strict=True)
    length = np.array([len(each) for each in moves])
    histories = Histories(np.array(start), length, np.concatenate(moves), np.concatenate(records), length // 2)
    places = [torch.tensor(rng.integers(10, size=shape)) for shape in shapes]
    grid = torch.linspace(-2, 2, nodes, dtype=torch.float64)

    def tables(x):
        shifts = [x[10] * grid if number in varying else x.new_zeros(1) for number in range(3)]
        return [
            (x[place] + shift.view(-1, *[1] * place.dim())).sigmoid() * torch.tensor(mask)
            for place, shift, mask in zip(places, shifts, present, strict=True)
        ] + [(x[11] * grid).log_softmax(0)]

    return MixturePlan(histories, *present), list(zip(start, moves, records, strict=True)), tables


def written_out(histories, initial, transition, emission, log_weights):
    initial, transition, emission = (t.expand(len(log_weights), *t.shape[1:]) for t in (initial, transition, emission))
    rows = []
    for start, moves, records in histories:
        vector = initial[:, start]
        for move, record in zip(moves, records, strict=True):
            vector = (vector[:, None] @ transition[:, move])[:, 0] * emission[:, record]
        rows.append(vector.sum(1).log())
    return torch.stack(rows)


CASES = [(0, 1, [0]), (1, 2, [1]), (2, 8, [2]), (3, 11, [0, 1, 2]), (4, 33, [1, 2]), (5, 3, [])]


@pytest.mark.parametrize("backend", ["kernel", "portable"])
@pytest.mark.parametrize(("seed", "nodes", "varying"), CASES)
def test_each_history_gets_its_own_sum_over_nodes(backend, seed, nodes, varying):
    plan, histories, tables = case(seed, nodes, varying)
    x = torch.tensor(np.random.default_rng(seed).normal(size=12), requires_grad=True)
    *three, log_weights = tables(x)
    given = written_out(histories, *three, log_weights)
    each, total = (given + log_weights).logsumexp(1), plan.mixed(*three, log_weights, backend)
    assert len(plan.frequency) <= 9
    torch.testing.assert_close(plan.by_node(*three, backend).expand_as(given), given)
    torch.testing.assert_close(plan.mixed_each(*three, log_weights, backend), each)
    torch.testing.assert_close(total, each.sum())
    torch.testing.assert_close(*(torch.autograd.grad(y, x, retain_graph=True)[0] for y in (total, each.sum())))
    mapped = torch.vmap(lambda x: plan.mixed_each(*tables(x), backend))(torch.stack([x, x]))
    torch.testing.assert_close(mapped[1], each)


@pytest.mark.parametrize(("seed", "nodes", "varying"), CASES)
def test_the_tape_agrees(seed, nodes, varying):
    plan, _, tables = case(seed, nodes, varying)
    tape = assert_agrees(lambda x: plan.mixed(*tables(x)) * x[0] + plan.mixed(*tables(-x)))
    assert len(tape.stops) == 2


def test_the_sweep_is_laid_out_once_however_many_nodes():
    def instructions(nodes):
        plan, _, tables = case(0, nodes, [2])
        (stop,) = compile_function(lambda x: plan.mixed(*tables(x)), np.ones(12)).stops
        return [way.program.terms for way in stop.call.ways]

    assert instructions(8) == instructions(400)


def test_a_history_far_below_the_smallest_float_keeps_its_likelihood():
    steps, one = np.zeros(300, int), np.ones((1, 1), bool)
    plan = MixturePlan(Histories(np.array([0]), np.array([300]), steps, steps, np.array([0])), one, one[None], one)

    def likelihood(x):
        return plan.mixed(x.new_ones(1, 1, 1), x.new_ones(1, 1, 1, 1), x[:, None, None], x.new_zeros(2))

    tape = compile_function(likelihood, np.array([0.9, 0.9]))
    value, gradient = tape.value_and_gradient([1e-3, 1e-3])
    assert value == pytest.approx(300 * math.log(1e-3) + math.log(2), rel=1e-12)
    assert gradient == pytest.approx(150 / 1e-3, rel=1e-10)
    assert tape.value_and_gradient([0.0, 0.0])[0] == -math.inf
    assert tape.value_and_gradient([0.5, 0.0])[0] == pytest.approx(300 * math.log(0.5))


def test_tables_without_their_axis_of_nodes_are_refused():
    plan, _, tables = case(0, 4, [2])
    initial, *others = tables(torch.zeros(12, dtype=torch.float64))
    with pytest.raises(ValueError, match="leading axis of nodes"):
        plan.mixed(initial[0], *others)
