import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from pyro_sealion import hmm
from pyro_sealion.hmm.plan import Histories, ImpossibleHistories, Plan

BACKENDS = ["kernel", "portable"]
SEEDS = st.integers(0, 10**6)


def sparse(rng, *shape, zeros=0.3):
    return rng.random(shape) * (rng.random(shape) > zeros)


def paths(initial, transition, emission):
    """The chance of every path of one history: [state], [time - 1, from, to], [time, state]."""
    times, size = emission.shape
    found = {}
    for path in itertools.product(range(size), repeat=times):
        moves = [transition[t, path[t], path[t + 1]] for t in range(times - 1)]
        found[path] = initial[path[0]] * np.prod(moves) * np.prod(emission[np.arange(times), path])
    return found


def logs(*arrays):
    return [torch.tensor(array).log() for array in arrays]


@pytest.mark.parametrize("backend", BACKENDS)
@given(SEEDS, st.integers(1, 5), st.integers(1, 3), st.booleans(), st.booleans())
def test_forward_is_the_sum_over_paths(backend, seed, times, size, by_animal, by_time):
    rng = np.random.default_rng(seed)
    zeros = rng.choice([0, 0.3])
    initial, emission = sparse(rng, 3, size, zeros=zeros), sparse(rng, 3, times, size, zeros=zeros)
    transition = sparse(rng, 3 if by_animal else 1, times - 1 if by_time else 1, size, size, zeros=zeros)
    full = np.broadcast_to(transition, (3, times - 1, size, size))
    expected = [sum(paths(*each).values()) for each in zip(initial, full, emission, strict=True)]
    inputs = [x.requires_grad_() for x in logs(initial, transition, emission)]
    found = hmm.forward(*inputs, backend=backend)
    np.testing.assert_allclose(found.exp().detach(), expected, rtol=1e-12)
    grads = torch.autograd.grad(found.sum(), inputs, allow_unused=True)
    assert all(grad.isfinite().all() for grad in grads if grad is not None)


@pytest.mark.parametrize("backend", BACKENDS)
def test_first_and_second_derivatives_match_finite_differences(backend):
    rng = np.random.default_rng(0)
    inputs = [
        x.requires_grad_() for x in logs(rng.random((2, 3)), np.triu(rng.random((1, 3, 3, 3))), rng.random((2, 4, 3)))
    ]
    assert torch.autograd.gradcheck(lambda *x: hmm.forward(*x, backend=backend), inputs)
    assert torch.autograd.gradgradcheck(lambda *x: hmm.forward(*x, backend=backend), inputs)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_path_far_below_the_smallest_float_is_not_lost(backend):
    initial = torch.tensor([[0.0, -900.0]], dtype=torch.float64)
    stay = torch.eye(2, dtype=torch.float64).log()[None, None]
    emission = torch.tensor([[[0.0, 0.0], [-700.0, 0.0], [-700.0, 0.0]]], dtype=torch.float64)
    assert hmm.forward(initial, stay, emission, backend=backend).item() == pytest.approx(-900)


def test_forward_runs_without_data_on_the_meta_device():
    inputs = [torch.empty(shape, device="meta", requires_grad=True) for shape in [(5, 3), (1, 1, 3, 3), (5, 4, 3)]]
    hmm.forward(*inputs).sum().backward()
    assert inputs[1].grad.shape == (1, 1, 3, 3)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match="log_transition must be"):
        hmm.forward(torch.zeros(2, 3), torch.zeros(2, 4, 3, 3), torch.zeros(2, 4, 3))


@given(SEEDS)
def test_decoding_agrees_with_the_list_of_paths(seed):
    rng = np.random.default_rng(seed)
    initial, transition, emission = sparse(rng, 1, 3), sparse(rng, 1, 3, 3, 3), sparse(rng, 1, 4, 3, zeros=0.1)
    chances, inputs = paths(initial[0], transition[0], emission[0]), logs(initial, transition, emission)
    total, drawn = sum(chances.values()), hmm.sample_paths(*inputs, draws=4000, seed=seed)[:, 0]
    if total == 0:
        assert (drawn == -1).all()
        assert (hmm.viterbi(*inputs) == -1).all()
        return
    marginal = [[sum(c for path, c in chances.items() if path[t] == s) / total for s in range(3)] for t in range(4)]
    np.testing.assert_allclose(hmm.smooth(*inputs)[0], marginal, atol=1e-12)
    assert tuple(hmm.viterbi(*inputs)[0].tolist()) == max(chances, key=chances.get)
    for path, count in zip(*np.unique(drawn, axis=0, return_counts=True), strict=True):
        assert chances[tuple(path)] > 0
        assert count / 4000 == pytest.approx(chances[tuple(path)] / total, abs=0.035)


def random_histories(rng, tables):
    """Histories over few table rows, so that they share steps, each with its likelihood."""
    initial, transition, emission = tables
    found = []
    for _ in range(40):
        length = rng.integers(0, 6)
        start, moves, records = rng.integers(2), rng.integers(2, size=length), rng.integers(3, size=length)
        vector = initial[start]
        for move, record in zip(moves, records, strict=True):
            vector = vector @ transition[move] * emission[record]
        found.append((start, length, moves, records, rng.integers(length + 1), vector.sum()))
    return found


def as_histories(found):
    start, length, moves, records, seen, _ = zip(*found, strict=True)
    return Histories(np.array(start), np.array(length), np.concatenate(moves), np.concatenate(records), np.array(seen))


@pytest.mark.parametrize("backend", BACKENDS)
@given(SEEDS)
def test_a_plan_gives_each_history_its_own_likelihood_and_gradient(backend, seed):
    rng = np.random.default_rng(seed)
    arrays = sparse(rng, 2, 3), sparse(rng, 2, 3, 3), sparse(rng, 3, 3, zeros=0.4)
    arrays[0][:, 0] += 0.1
    tables, support = [torch.tensor(array, requires_grad=True) for array in arrays], [array > 0 for array in arrays]
    found = random_histories(rng, tables)
    if impossible := [i for i, history in enumerate(found) if history[-1] == 0]:
        with pytest.raises(ImpossibleHistories) as caught:
            Plan(as_histories(found), *support)
        assert caught.value.histories.tolist() == impossible
    found = [history for history in found if history[-1] > 0]
    plan, expected = Plan(as_histories(found), *support), torch.stack([history[-1] for history in found]).log()
    torch.testing.assert_close(plan.each(*tables, backend), expected)
    grads = [torch.autograd.grad(y, tables, materialize_grads=True) for y in (plan(*tables, backend), expected.sum())]
    for ours, theirs, allowed in zip(*grads, support, strict=True):
        torch.testing.assert_close(ours[allowed], theirs[allowed])


def test_more_copies_of_the_same_histories_add_no_steps():
    rng = np.random.default_rng(1)
    tables = rng.random((2, 3)), rng.random((2, 3, 3)), rng.random((3, 3))
    found, support = random_histories(rng, tables), [table > 0 for table in tables]
    assert Plan(as_histories(found * 10), *support).steps == Plan(as_histories(found), *support).steps
