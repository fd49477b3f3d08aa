"""What ArviZ needs besides the draws: each unit's log-likelihood, the data, and replicates of them."""

from collections import defaultdict

import numpy as np
import torch
import xarray as xr

from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.messages import advice, message_of
from pyro_sealion._support.progress import progress_bar
from pyro_sealion._support.seeding import seeded
from pyro_sealion._support.wording import unit_noun, unit_words
from pyro_sealion.engine import BoundModel
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.simulation.histories import Replicate, Simulator
from pyro_sealion.engine.simulation.trap_dependence import at_values
from pyro_sealion.inference.results.diagnostics import FitWarning
from pyro_sealion.inference.results.draws import evenly, in_batches
from pyro_sealion.inference.workers import EXCLUSIVE

MOST_NUMBERS = 50_000_000  # draws times animals: 400 MB, which ArviZ copies several times over
_JITTER = 1e-9
_LONG = 3.0  # seconds after which a progress bar shows


def data_groups(bound: BoundModel, posterior: xr.Dataset, replicates: int, seed: int) -> dict[str, xr.Dataset]:
    """`log_likelihood` at every draw, `observed_data`, and `posterior_predictive` at about `replicates` draws."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    units = 0 if bound.scored_term is None else len(bound.units)
    if chains * draws * units > MOST_NUMBERS:
        problem = (
            f"{chains * draws:,} draws for {units:,} {unit_words(bound.units)} are over the limit of "
            f"{MOST_NUMBERS:,} numbers, so there is no log_likelihood or posterior_predictive."
        )
        most = max(MOST_NUMBERS // units // chains, 1)
        warn(
            warning("too_large", problem, advice("Ask for <draws={}> from each chain, or use sl.rank.", most)),
            FitWarning,
        )
        return {}
    groups = {"log_likelihood": _log_likelihood(bound, posterior)} if units else {}
    if replicates:
        some = posterior.isel(draw=evenly(draws, -(-replicates // chains)))
        with EXCLUSIVE, seeded(seed), torch.no_grad():
            groups |= _replicated(bound, some)
    return groups


def _flat(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): each.values.reshape(-1, *each.shape[2:]) for name, each in posterior.data_vars.items()}


def _log_likelihood(bound: BoundModel, posterior: xr.Dataset) -> xr.Dataset:
    ids, shape = bound.units.tolist(), (posterior.sizes["chain"], posterior.sizes["draw"])
    each, done = np.empty((shape[0] * shape[1], len(ids))), 0
    with progress_bar(
        total=len(each), desc=f"Each {unit_noun(bound.units)}'s likelihood", delay=_LONG, leave=False
    ) as bar:
        for logs in in_batches(bound, bound.unit_log_likelihood, _flat(posterior), bound.steps):
            each[done : (done := done + len(logs))] = logs
            bar.update(len(logs))
    # ArviZ cannot smooth weights that are all equal, as they are for an animal marked at the last occasion.
    each[:, np.ptp(each, axis=0) < _JITTER] += np.linspace(-_JITTER, _JITTER, len(each))[:, None]
    coordinates = {"chain": posterior["chain"], "draw": posterior["draw"], str(bound.units.name): ids}
    return xr.Dataset({bound.scored_term: (tuple(coordinates), each.reshape(*shape, -1))}, coordinates)


def _replicated(bound: BoundModel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    study, simulator = bound.prepared, None
    terms = {name: term for name, term in bound.other_terms.items() if term.replicated}
    dims: dict[str, tuple[str, ...]] = {
        name: (f"{name}_row", f"{name}_column")[: term.observed.dim()] for name, term in terms.items()
    }
    coordinates = {f"{n}_row": t.rows["year"].tolist() for n, t in terms.items() if list(t.rows) == ["year"]}
    if bound.histories is not None:
        try:
            simulator = Simulator(bound, ["mark"] * ("mark" in study.animals))
        except ValueError as error:
            warn(warning("not_simulated", "The histories cannot be replicated. " + message_of(error)), FitWarning)
        else:
            dims |= {"resightings": ("id",), "animals_seen": ("year",)}
            order = np.argsort(simulator.animals)
            coordinates |= {"id": study.animals["id"][simulator.animals[order]].tolist(), "year": list(study.years[1:])}

    def counts(sample: Replicate) -> dict[str, np.ndarray]:
        assert simulator is not None
        at = sample.resightings.at
        return {
            "resightings": np.bincount(simulator.owner[at], minlength=len(order))[order],
            "animals_seen": np.bincount(simulator.cells.year[at] - study.years[1], minlength=len(study.years) - 1),
        }

    def replicate(values: Values) -> dict[str, np.ndarray]:
        drawn = {name: term.replicate(values).numpy() for name, term in terms.items()}
        return drawn | (counts(at_values(simulator, values).draw()) if simulator else {})

    observed = {name: term.observed.numpy().copy() for name, term in terms.items()}
    observed |= counts(simulator.observed) if simulator else {}
    flat, shape, drawn = _flat(posterior), (posterior.sizes["chain"], posterior.sizes["draw"]), defaultdict(list)
    for row in progress_bar(range(shape[0] * shape[1]), desc="Replicating", delay=_LONG, leave=False):
        for name, each in replicate(bound.values({name: each[row] for name, each in flat.items()})).items():
            drawn[name].append(each)
    copies = {n: (("chain", "draw", *dims[n]), np.reshape(drawn[n], (*shape, *observed[n].shape))) for n in observed}
    places = {"chain": posterior["chain"], "draw": posterior["draw"]}
    groups = {
        "observed_data": xr.Dataset({name: (dims[name], each) for name, each in observed.items()}, coordinates),
        "posterior_predictive": xr.Dataset(copies, coordinates | places),
    }
    return groups if observed else {}
