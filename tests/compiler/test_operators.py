"""Each operator, distribution and transform against torch's own value and autograd."""

import math

import pyro.distributions as dist
import pytest
import torch
from compiler.agreement import assert_agrees
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from torch import nn
from torch.distributions import biject_to, constraints
from torch.nn import functional as F

INDEX = torch.tensor([2, 0, 2, 1])
MASK = torch.tensor([True, False, True, True])
COUNTS = torch.tensor([0.0, 3.0, 1.0, 6.0], dtype=torch.float64)
SHARES = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)


def written_through_a_view(a):
    out = torch.ones(4, 4, dtype=a.dtype)
    out.T[:, 1:] += a.T
    row = out[1]
    row.sub_(a[0])
    out.diagonal()[:2] = a[2, 0]
    out[3, MASK] = 2.0
    out[0].zero_()
    return out[1:] + row


def written_over_its_source(a):
    b = a.clone()
    earlier = b[0] + 0
    b[INDEX[:2]] = a[1:].sin()
    b[1, :2].fill_(3)
    b[a[:, 0] > 1.1] = 0.25
    return b.unsqueeze_(0).squeeze_(0) + earlier


# Each takes a [3, 4] matrix to another, keeps it finite, and has no ties, so that they can be chained at random.
CHAINABLE = {
    "arithmetic": lambda a: (2 - a) * a.flip(0) / (3 + a**2) - torch.sub(a, a[0], alpha=0.5),
    "exp": lambda a: a.tanh().exp() + a.sin().expm1() + a.cos() + a.atan(),
    "log": lambda a: (1 + a * a).log() + a.square().log1p() + (2 + a.sin()).log2() + (2 + a.cos()).log10(),
    "roots": lambda a: (1 + a.abs()).sqrt() + (1 + a * a).rsqrt() + (1 + a * a).reciprocal(),
    "pow": lambda a: (1.5 + a.sin()) ** a.cos() + 2 ** a.tanh() + a.sin() ** 3 + a**0 + a**1,
    "logistic": lambda a: a.sigmoid() + F.logsigmoid(a) + torch.logit(0.5 + 0.4 * a.sin(), eps=0.2),
    "softplus": lambda a: F.softplus(a) + F.softplus(a, beta=3, threshold=2),
    "activations": lambda a: F.relu(a - 0.1) + F.gelu(a) + F.gelu(a, approximate="tanh") + F.silu(a),
    "special": lambda a: (0.1 + a.abs()).lgamma() + a.erf() + torch.erfc(2 * a) + torch.special.ndtr(a),
    "xlogy": lambda a: torch.xlogy(COUNTS, a.sigmoid()) + torch.special.xlog1py(a.exp().tanh() + 1, a * a),
    "clamp": lambda a: a.clamp(-0.51, 0.73) + a.clamp(min=0.11) + a.clamp_max(0.21) + torch.maximum(a, SHARES + 0.013),
    "where": lambda a: torch.where((a > 0.11) & ~(a >= 1.3) | (a < -1.1), a.sin(), 2 * a).masked_fill(a <= -2.1, 0.5),
    "constant mask": lambda a: torch.where(MASK, a, 0.3).masked_fill(~MASK, 0.7) * MASK + a,
    "sums": lambda a: a.sum(0) + a.mean(-1, keepdim=True) + a.sum() / 9 + a.cumsum(1) / 2,
    "products": lambda a: a.sin().prod(0) + a.cos().cumprod(-1) + a.tanh().prod(),
    "logsumexp": lambda a: a.logsumexp(0) - torch.logaddexp(a, a.flip(1)) + a.logcumsumexp(1),
    "softmax": lambda a: a.softmax(0) + a.log_softmax(-1),
    "matmul": lambda a: (a @ a.T).tanh() @ a + a.T.mv(a[:, 0].sin()) + a[0].dot(SHARES),
    "addmm": lambda a: torch.addmm(a[0], a[:, :3].sin(), a, beta=0.5, alpha=2) + F.linear(a, SHARES.diag(), a[1]),
    "einsum": lambda a: torch.einsum("ij,ik,lk->lj", a.sin(), a.cos(), a) / 4,
    "index": lambda a: a[INDEX[1:]] + a[:, INDEX] + a[INDEX, INDEX] + a.index_select(1, INDEX),
    "gather": lambda a: a.gather(0, INDEX.expand(3, 4)) + a.take(INDEX) + F.embedding(INDEX[:3], a),
    "join": lambda a: torch.cat([a[1:], SHARES[None]]) + torch.stack(a.unbind(1)[::-1], 1) + a[0, :2].repeat(3, 2),
    "pad": lambda a: F.pad(a[:, 1:], (1, 0), value=2.5) + a.roll(1, 1) + a.tril() + a.triu(1),
    "scatter": lambda a: (
        a.scatter(0, INDEX[None], a[:1].sin()).scatter(1, INDEX[:3, None], 0.5).index_fill(0, INDEX[:1], 2)
    ),
    "index_add": lambda a: a.index_add(1, INDEX, a.sin(), alpha=2) + a.scatter_add(1, INDEX.expand(2, 4), a[1:].cos()),
    "index_put": lambda a: a.index_put((INDEX, INDEX), a[0], accumulate=True).index_copy(0, INDEX[:1], a[:1]),
    "views": lambda a: a.T.reshape(3, 4) + a.reshape(-1).unfold(0, 4, 3) + torch.cat(a.split(2, 1)[::-1], 1),
    "detach": lambda a: a * a.detach().sin() + torch.ones_like(a) + a.new_zeros(4),
    "view writes": written_through_a_view,
    "overwrites": written_over_its_source,
}

OTHERS = {
    "extremes": lambda a: (
        a.amax(0) + a.amin() + a.max(1, keepdim=True).values + a.min(0)[0] + a.max() + a.minimum(a[0])
    ),
    "tails": lambda a: torch.special.log_ndtr(20 * a) + a.lgamma() + F.logsigmoid(500 * a) + (500 * a).sigmoid(),
    "rounding": lambda a: a.floor() + a.ceil() * a.sign() + a.trunc() + (3 * a).long() + a.tan(),
    "logic": lambda a: (a > 0).any(0) * a + (a > -1).all() + ((a > 0) ^ (a != a[0])) + ((a > 0) + (a > 1)) + a.bool(),
    "counting": lambda a: (a > 0).sum(0) * a + (a < 1).float() + ((a > 0) * 0.5) * (a == a[1]),
    "not finite": lambda a: a * a.log().isnan() + (900 * a).exp().isinf() + (1 / a.relu()).isfinite(),
    "nan_to_num": lambda a: torch.where(a > 1, math.nan, a).masked_fill(a < -1, -math.inf).nan_to_num(2.0, neginf=3.0),
    "log zeros": lambda a: (a + COUNTS.log()).logsumexp(1) + (a + COUNTS.log()).softmax(1)[:, 0],
    "spread": lambda a: a.var(0) + a.std() + a.var(1, correction=0, keepdim=True) + a.norm(dim=0),
    "mixes": lambda a: torch.lerp(a, a[0], 0.3) + torch.addcmul(a, a, a[1], value=2) + torch.outer(a[:, 0], a[0]),
    "batches": lambda a: torch.baddbmm(a[0, 0], a.view(3, 2, 2), a.view(3, 2, 2).mT),
    "addmv": lambda a: a[:, 0].addmv(a, a[0], alpha=3),
    "vmap": lambda a: torch.func.vmap(lambda row: row.softmax(0) @ a.T)(a),
    "decomposed": lambda a: (
        F.elu(a) + F.leaky_relu(a) + F.hardtanh(a) + F.mish(a) + F.layer_norm(a, [4], a[0], a[1]) + a.diff()[0, 0]
    ),
    "hyperbolic": lambda a: a.sinh() + a.cosh(),
    "diagonals": lambda a: torch.diag_embed(a) + torch.block_diag(a[:2, :2], a[1:, 2:]) + a[:, :3].trace(),
    "masked": lambda a: a[:, MASK].sum() + a.masked_select(MASK).sum() + a.masked_scatter(MASK, a.sin()),
    "repeats": lambda a: a.repeat_interleave(torch.tensor([2, 0, 1]), 0) + a.repeat_interleave(2, 1)[:, :4],
    "empty": lambda a: a[:0].sum(0) + a[:0].prod(0) + torch.cat([a[:0], a]) + a[:, :0] @ a[:0],
    "scalars": lambda a: a[0, 0].sum(0) + a[0, 1].cumsum(0) + a[0, 2].logsumexp(0) + a[0, 3].softmax(-1),
    "solve": lambda a: torch.linalg.solve_triangular(a[:, :3].exp(), a[:2, :3], upper=True, left=False),
}

DISTRIBUTIONS = {
    "Normal": lambda a: dist.Normal(a[0], a[1].exp()).log_prob(a[2]) + dist.Normal(a[0], 2.0).cdf(a[1]),
    "LogNormal": lambda a: dist.LogNormal(a[0], a[1].exp()).log_prob(a[2].exp()),
    "HalfNormal": lambda a: dist.HalfNormal(a[0].exp()).log_prob(a[1].exp()),
    "HalfCauchy": lambda a: dist.HalfCauchy(a[0].exp()).log_prob(a[1].exp()),
    "StudentT": lambda a: dist.StudentT(1 + a[0].exp(), a[1], 2.0).log_prob(a[2]),
    "Laplace": lambda a: dist.Laplace(a[0], a[1].exp()).log_prob(a[2]),
    "Logistic": lambda a: dist.Logistic(a[0], a[1].exp()).log_prob(a[2]),
    "Gamma": lambda a: dist.Gamma(a[0].exp(), a[1].exp()).log_prob(a[2].exp()),
    "InverseGamma": lambda a: dist.InverseGamma(a[0].exp(), a[1].exp()).log_prob(a[2].exp()),
    "Exponential": lambda a: dist.Exponential(a[0].exp()).log_prob(a[1].exp()),
    "Weibull": lambda a: dist.Weibull(a[0].exp(), 1 + a[1].sigmoid()).log_prob(a[2].exp()),
    "Beta": lambda a: dist.Beta(a[0].exp(), a[1].exp()).log_prob(a[2].sigmoid()),
    "Uniform": lambda a: dist.Uniform(-a[0].exp(), a[1].exp()).log_prob(0 * COUNTS),
    "Dirichlet": lambda a: dist.Dirichlet(a[0].exp()).log_prob(a[1].softmax(0)),
    "Bernoulli": lambda a: dist.Bernoulli(a.sigmoid()).log_prob(MASK.double()),
    "Binomial": lambda a: dist.Binomial(9, a.sigmoid()).log_prob(COUNTS),
    "BetaBinomial": lambda a: dist.BetaBinomial(a[0].exp(), a[1].exp(), 9).log_prob(COUNTS),
    "Poisson": lambda a: dist.Poisson(a.exp()).log_prob(COUNTS),
    "NegativeBinomial": lambda a: dist.NegativeBinomial(a[0].exp(), logits=a[1]).log_prob(COUNTS),
    "GammaPoisson": lambda a: dist.GammaPoisson(a[0].exp(), a[1].exp()).log_prob(COUNTS),
    "Geometric": lambda a: dist.Geometric(a[0].sigmoid()).log_prob(COUNTS),
    "ZeroInflatedPoisson": lambda a: dist.ZeroInflatedPoisson(a[0].exp(), gate=a[1].sigmoid()).log_prob(COUNTS),
    "Categorical": lambda a: dist.Categorical(logits=a).log_prob(INDEX[:3]),
    "Multinomial": lambda a: dist.Multinomial(10, a.exp()).log_prob(COUNTS),
    "DirichletMultinomial": lambda a: dist.DirichletMultinomial(a.exp(), 10).log_prob(COUNTS),
    "MultivariateNormal": lambda a: dist.MultivariateNormal(a[0], scale_tril=(a.T @ a).sigmoid().tril()).log_prob(a),
    "covariance": lambda a: dist.MultivariateNormal(a[0], a.T @ a + SHARES.diag()).log_prob(a),
    "LKJCholesky": lambda a: dist.LKJCholesky(3, a[0, 0].exp()).log_prob(
        biject_to(constraints.corr_cholesky)(a[1, :3])
    ),
}

SUPPORTS = [
    constraints.positive,
    constraints.interval(-1.0, 3.0),
    constraints.simplex,
    dist.constraints.ordered_vector,
    dist.constraints.positive_ordered_vector,
    dist.constraints.softplus_positive,
]
CASES = CHAINABLE | OTHERS | DISTRIBUTIONS


@pytest.mark.parametrize("name", CASES)
def test_operator(name):
    assert_agrees(lambda x: CASES[name](x.view(3, 4)))


@pytest.mark.parametrize("support", SUPPORTS, ids=str)
def test_transform_and_its_jacobian(support):
    def both(x):
        transform = biject_to(support)
        return transform(x) + transform.log_abs_det_jacobian(x, transform(x)).sum()

    assert_agrees(both)


@settings(max_examples=100)
@given(
    shapes=mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=3),
    pair=st.sampled_from([torch.add, torch.mul, torch.div, torch.logaddexp, torch.maximum]),
    name=st.sampled_from(["sum", "mean", "prod", "amax", "logsumexp", "cumsum", "cumprod", "softmax", "log_softmax"]),
    data=st.data(),
)
def test_random_shapes_and_axes(shapes, pair, name, data):
    first, second = shapes.input_shapes
    axes = max(len(shapes.result_shape), 1)
    dim = data.draw(st.integers(-axes, axes - 1))
    keepdim = [] if "cum" in name or "softmax" in name else [data.draw(st.booleans())]

    def fn(x):
        a, b = x[: math.prod(first)].view(first), x[27 : 27 + math.prod(second)].view(second[::-1])
        return getattr(torch, name)(pair(a, b.permute(list(range(b.ndim))[::-1])), dim, *keepdim)

    assert_agrees(fn, size=54)


def test_network_with_traced_weights():
    with torch.random.fork_rng():
        network = nn.Sequential(nn.Linear(1, 4), nn.GELU(), nn.Dropout(), nn.Linear(4, 1)).double().eval()

    def predict(x):
        weights = {"0.weight": x[:4, None], "0.bias": x[4:8], "3.weight": x[None, 8:]}
        return torch.func.functional_call(network, weights, SHARES[:, None])

    assert_agrees(predict)


@pytest.mark.long
@settings(max_examples=100)
@given(
    steps=st.lists(
        st.tuples(st.sampled_from(list(CHAINABLE)), st.integers(0, 9), st.booleans()), min_size=1, max_size=6
    ),
    seed=st.integers(0, 1000),
)
def test_random_programs(steps, seed):
    def program(x):
        values = [x.view(3, 4)]
        for name, earlier, in_place in steps:
            result = 3 * torch.tanh(CHAINABLE[name](values[-1]) / 5)
            other = values[earlier % len(values)]
            values.append(result.add_(other) if in_place else result * other.cos())
        return values[-1]

    assert_agrees(program, seed=seed)
