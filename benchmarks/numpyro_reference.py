"""The Edwards-Roberts reference model as a NumPyro expert would write it.

The speed baseline: identical histories pooled, a rescaled forward pass under
`lax.scan`, float64, year effects conditioned on pup mass, and NUTS started at the
mode with the curvature there as its mass matrix, one chain a core.

    python numpyro_reference.py STUDY_FOLDER gradient
    python numpyro_reference.py STUDY_FOLDER nuts [WARMUP DRAWS CHAINS SEED]

Prints one line of JSON.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpyro

numpyro.set_host_device_count(os.cpu_count() or 1)
numpyro.enable_x64()

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import initialize_model
from scipy.optimize import minimize

YEARS = np.arange(1990, 2020)
NO_EFFORT = (1994, 1995, 1996, 1997)
MARKS = ("brand", "chip", "tag", "phantom")
AGE = np.array([0, 1, 2, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8, 8])
BREEDER = np.array([0, 0, 0, 0, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1])
UNSEEN, DEAD, NO_LOOK = 19, 20, 21
STATUS = {"nonbreeder": 0, "breeder": 1, "unknown": 2}
# Only sums by age of the 14 starting numbers matter: the first state of each age, and how many it stands for.
FIRST_OF_AGE, STATES_OF_AGE = np.array([0, 1, 2, 3, 4, 6, 8, 12]), np.array([1.0, 1, 1, 1, 2, 2, 2, 4])
RATES = ("survival", "breeding", "returning", "classified", "tag_loss", "chip_read", "pup_survival")


def read(folder):
    folder = Path(folder)
    animals = pd.read_csv(folder / "animals.csv").set_index("id")
    seen = pd.read_csv(folder / "sightings.csv")
    mark = animals["mark"].map(MARKS.index).to_numpy()
    first = animals["cohort"].to_numpy() - YEARS[0]
    y = np.full((len(animals), len(YEARS)), UNSEEN)
    y[np.ix_(mark < 3, np.isin(YEARS, NO_EFFORT))] = NO_LOOK
    row = animals.index.get_indexer(seen["id"])
    col = seen["year"].to_numpy() - YEARS[0]
    age = np.minimum(col - first[row], 8)
    adult = 4 + 3 * (age - 4) + seen["status"].map(STATUS).fillna(0).to_numpy(int)
    y[row, col] = np.where(seen["status"] == "dead", DEAD, np.where(age < 4, age, adult))
    pooled, weight = np.unique(np.c_[mark, first, y], axis=0, return_counts=True)
    mass = pd.read_csv(folder / "covariates.csv").dropna()
    w = mass["pup_mass"].to_numpy()
    census = pd.read_csv(folder / "census.csv")
    return {
        "mark": pooled[:, 0],
        "first": pooled[:, 1],
        "y": pooled[:, 2:],
        "weight": weight,
        "census": census["count"].to_numpy(),
        "census_start": int(census["year"].min() - YEARS[0]),
        "mass_at": mass["year"].to_numpy() - YEARS[0],
        "mass": (w - w.mean()) / w.var(ddof=1),
        "tags": pd.read_csv(folder / "tag_counts.csv").iloc[:, 1:].to_numpy(),
    }


def tag_shares(first_year, later):
    """Shares with two, one and no tags at ages 1 to 8+, by the report's formula."""
    a = np.arange(1, 19)
    keep0, keep = 1 - first_year, 1 - later
    two = keep0**2 * keep ** (2 * (a - 1))
    one = 2 * first_year * keep0 * keep ** (a - 1)
    one += keep0**2 * (a - 1) * keep ** (2 * (a - 2)) * 2 * later * keep
    shares = jnp.stack([two, one, 1 - two - one], -1)
    return jnp.concatenate([shares[:7], shares[7:].mean(0, keepdims=True)])


def transitions(pup_survival, survival, breeding):
    """[year, from, to]"""
    follows = np.minimum(AGE + 1, 8)[:, None] == AGE
    pups = jnp.concatenate([jnp.zeros(4), breeding])[AGE]
    moves = follows * jnp.where(BREEDER, pups, 1 - pups)
    lives = jnp.where(AGE == 0, pup_survival[:, None], survival[np.where(AGE < 4, 1, 2)])
    out = jnp.zeros((len(YEARS), 16, 16)).at[:, 14:, 15].set(1.0)
    return out.at[:, :14, :14].set(lives[..., None] * moves).at[:, :14, 14].set(1 - lives)


def observations(returns, classified, chip_read, shares):
    """[mark, class, state]"""
    tagged = jnp.concatenate([jnp.ones(1), 1 - shares[:, 2]])[AGE]
    read = jnp.stack([jnp.ones(14), jnp.full(14, chip_read), tagged])
    seen = read * returns[np.where(AGE < 4, 0, 1 + BREEDER)] * (AGE > 0)
    sure = jnp.where(AGE < 4, 1.0, classified[BREEDER])
    state = np.arange(14)
    own = np.where(AGE < 4, AGE, 4 + 3 * (AGE - 4) + BREEDER)
    out = jnp.zeros((4, 22, 16)).at[:, NO_LOOK].set(1.0).at[:, UNSEEN].set(1.0)
    out = out.at[:3, own, state].set(seen * sure).at[:3, UNSEEN, :14].set(1 - seen)
    out = out.at[:3, 6 + 3 * (AGE[4:] - 4), state[4:]].set((seen * (1 - sure))[:, 4:])
    return out.at[3, UNSEEN, 14].set(0.0).at[3, DEAD, 14].set(1.0)


def histories(move, see, data):
    start = jnp.zeros((len(data["weight"]), 16)).at[:, 0].set(1.0)

    def step(alpha, inputs):
        t, matrix, y = inputs
        ahead = (alpha @ matrix) * see[data["mark"], y]
        ahead = jnp.where((data["first"] < t)[:, None], ahead, alpha)
        total = ahead.sum(-1)
        return ahead / total[:, None], jnp.log(total)

    _, terms = jax.lax.scan(step, start, (np.arange(1, len(YEARS)), move[:-1], data["y"].T[1:]))
    return terms.sum(0) @ data["weight"]


def pups_born(move, initial, start):
    def step(numbers, matrix):
        numbers = numbers @ matrix[:14, :14]
        pups = 0.5 * numbers @ BREEDER
        return numbers.at[0].set(pups), pups

    return jax.lax.scan(step, initial, move[start - 1 : -1])[1]


def ordered(name, size):
    x = numpyro.sample(name + "_logit", dist.ImproperUniform(dist.constraints.ordered_vector, (), (size,)))
    numpyro.factor(name + "_prior", dist.Normal().log_prob(x).sum())
    numpyro.deterministic(name, jax.nn.sigmoid(x))
    return x


def model(data):
    sample, record = numpyro.sample, numpyro.deterministic
    survival, breeding, returns = ordered("survival", 3), ordered("breeding", 5), ordered("returning", 3)
    classified = record("classified", jax.nn.sigmoid(sample("classified_logit", dist.Normal().expand([2]))))
    loss = sample("tag_loss", dist.Uniform().expand([2]))
    chip_read = sample("chip_read", dist.Uniform())
    tau = sample("tau", dist.Uniform())
    eta, beta = sample("eta", dist.Normal()), sample("beta", dist.Normal())
    noise = sample("year_noise", dist.Normal().expand([len(YEARS)]))
    size = sample("initial_size", dist.ImproperUniform(dist.constraints.positive, (), ()))
    share = sample("initial_share", dist.Dirichlet(STATES_OF_AGE))

    at, spread = data["mass_at"], beta**2 * tau + 1 - tau
    given_mass = beta * tau * (data["mass"] - eta) / spread + jnp.sqrt(tau * (1 - tau) / spread) * noise[at]
    effect = (jnp.sqrt(tau) * noise).at[at].set(given_mass)
    initial = jnp.zeros(14).at[FIRST_OF_AGE].set(size * share)
    pup_survival = record("pup_survival", jax.nn.sigmoid(survival[0] + effect))
    shares = tag_shares(*loss)
    move = transitions(pup_survival, jax.nn.sigmoid(survival), jax.nn.sigmoid(breeding))
    see = observations(jax.nn.sigmoid(returns), classified, chip_read, shares)
    pups = record("pups", pups_born(move, initial, data["census_start"]))

    numpyro.factor("histories", histories(move, see, data))
    sample("census", dist.Normal(pups, jnp.sqrt(pups)), obs=data["census"])
    sample("tag_counts", dist.Multinomial(data["tags"].sum(1), shares), obs=data["tags"])
    sample("pup_mass", dist.Normal(eta, jnp.sqrt(spread)), obs=data["mass"])


START = init_to_value(
    values={
        "survival_logit": jnp.array([0.0, 1.5, 2.0]),
        "breeding_logit": jnp.array([-2.0, -1.0, 0.0, 0.5, 1.0]),
        "returning_logit": jnp.array([-1.5, 0.0, 2.0]),
        "tag_loss": jnp.array([0.1, 0.05]),
        "tau": 0.5,
        "year_noise": jnp.zeros(len(YEARS)),
        "initial_size": 8000.0,
        "initial_share": STATES_OF_AGE / 14,
    }
)


def time_gradient(data):
    found = initialize_model(jax.random.key(0), lambda: model(data), init_strategy=START)
    gradient = jax.jit(jax.value_and_grad(found.potential_fn))
    times = []
    for _ in range(200):
        begun = time.perf_counter()
        jax.block_until_ready(gradient(found.param_info.z))
        times.append(time.perf_counter() - begun)
    return {"gradient_ms": 1e3 * float(np.median(times))}


def mode_and_covariance(potential, start):
    gradient = jax.jit(jax.value_and_grad(potential))
    mode = minimize(lambda z: tuple(map(np.asarray, gradient(z))), start, jac=True, method="BFGS").x
    hessian = np.stack([(gradient(mode + d)[1] - gradient(mode - d)[1]) / 2e-5 for d in 1e-5 * np.eye(len(mode))])
    return mode, np.linalg.inv((hessian + hessian.T) / 2)


def time_nuts(data, warmup=150, draws=500, chains=2, seed=0):
    begun = time.perf_counter()
    found = initialize_model(jax.random.key(0), lambda: model(data), init_strategy=START)
    start, unravel = ravel_pytree(found.param_info.z)

    def potential(z):
        return found.potential_fn(unravel(z))

    mode, covariance = mode_and_covariance(potential, start)
    kernel = NUTS(potential_fn=potential, inverse_mass_matrix=covariance, dense_mass=True, adapt_mass_matrix=False)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False)
    starts = np.random.default_rng(seed).multivariate_normal(mode, 0.1 * covariance, chains)
    mcmc.run(jax.random.key(seed), init_params=starts, extra_fields=("num_steps", "diverging"))
    natural = jax.jit(jax.vmap(jax.vmap(lambda z: found.postprocess_fn(unravel(z)))))
    draws_by_chain = jax.block_until_ready(natural(mcmc.get_samples(group_by_chain=True)))
    seconds = time.perf_counter() - begun
    table = summary({name: draws_by_chain[name] for name in RATES})
    least = min(float(np.min(row["n_eff"])) for row in table.values())
    extra = mcmc.get_extra_fields()
    return {
        "seconds": seconds,
        "min_ess": least,
        "min_ess_per_second": least / seconds,
        "max_r_hat": max(float(np.max(row["r_hat"])) for row in table.values()),
        "gradients_per_draw": float(extra["num_steps"].mean()),
        "divergences": int(extra["diverging"].sum()),
        "means": {name: np.round(row["mean"], 4).tolist() for name, row in table.items()},
    }


if __name__ == "__main__":
    folder, job, *sizes = sys.argv[1:]
    print(json.dumps({"gradient": time_gradient, "nuts": time_nuts}[job](read(folder), *map(int, sizes))))
