"""`fit`: a model and a study in, a `Fit` out."""

import os
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any, cast

import numpy as np
import pyro
import torch
import xarray as xr
from tqdm.auto import tqdm

from pyro_sealion import __version__
from pyro_sealion._support.diagnostics import Diagnostic, as_diagnostics, note, warn, warning, warnings_in
from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import advice
from pyro_sealion._support.native import JIT_DISABLED
from pyro_sealion._support.progress import progress_bar
from pyro_sealion._support.torch_internals import missing_for_tracing
from pyro_sealion._support.wording import listing
from pyro_sealion.engine import BoundModel, Model
from pyro_sealion.engine.core.design import Design
from pyro_sealion.inference import quadrature
from pyro_sealion.inference.coordinates.centring import scaling
from pyro_sealion.inference.density import devices, workloads
from pyro_sealion.inference.density.objective import Objective, Target
from pyro_sealion.inference.density.potentials import Compiled
from pyro_sealion.inference.limits import check_size
from pyro_sealion.inference.nuts.checkpoint import Checkpoint, Run
from pyro_sealion.inference.nuts.sampler import Sampler
from pyro_sealion.inference.optimisation.minimise import Optimum
from pyro_sealion.inference.optimisation.modes import Tick, hold_weights, posterior_modes, weights_to_hold
from pyro_sealion.inference.optimisation.point import point_fit
from pyro_sealion.inference.optimisation.several_modes import Landscape
from pyro_sealion.inference.outcome import Outcome
from pyro_sealion.inference.results.diagnostics import R_HAT, FitWarning, warnings_for
from pyro_sealion.inference.results.draws import draws as some_draws
from pyro_sealion.inference.results.fit import Fit
from pyro_sealion.inference.results.labels import labelled
from pyro_sealion.inference.results.rivals import described
from pyro_sealion.inference.settings import SETTINGS, default_target_accept, resolve, whole_number
from pyro_sealion.inference.variational import svi
from pyro_sealion.inference.workers import EXCLUSIVE
from pyro_sealion.models.registry import is_bundled
from pyro_sealion.study import Study

Settings = dict[str, Any]
TARGETS: dict[str, Target] = {"nuts": "posterior", "svi": "posterior", "map": "map", "mle": "likelihood"}


def fit(
    model: Model,
    study: Study,
    method: str = "nuts",
    *,
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    max_tree_depth: int | None = None,
    guide: str | None = None,
    steps: int | None = None,
    particles: int | None = None,
    refine: int | None = None,
    batch_size: int | None = None,
    starts: int | None = None,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float64",
    compile: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a model to a study by "nuts", "svi", "map" or "mle". Anything doubtful raises a `FitWarning`.

    Args:
        priors: replacements for the model's priors, by name.
        seed: the same seed repeats a fit, on any number of workers.
        chains, warmup, max_tree_depth: for NUTS; by default 4, 400 and 10.
        target_accept: for NUTS; by default 0.95, or 0.99 for a model with 1 to 20 random effects; but 0.8 where
            the gradient is dear and warm-up finds the posterior nearly normal.
        draws: from each chain (1,500), the guide (4,000), or a point fit's normal approximation (1,000).
        guide: for SVI: "full_rank" (the default), "low_rank" (that for over 500 parameters), "mean_field" or "flow".
        steps, particles: the most steps that SVI may take (10,000), and the draws in each (8).
        refine: the most steps of the Hamiltonian chains that mend a guide's draws (4,000); 0 keeps the guide's own.
        batch_size: the animals in each step of SVI; by default all.
        starts: the starting points of the search for other modes; by default as many as the model calls for.
        device: "cpu", "cuda", or "auto" for whichever does this fit's work sooner, and the CPU if the GPU fails.
        dtype: "float32" is allowed for SVI.
        compile: False runs the model eagerly in torch, as happens anyway where it cannot be compiled.
        workers, executor: chains run in so many local processes, or on any `concurrent.futures.Executor`.
        checkpoint: a file in which NUTS keeps its progress. The same call resumes from it, on any device.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts(variant="base")
    >>> fit = sl.fit(model, sl.datasets.auckland(), method="svi", progress=False)  # doctest: +SKIP
    """
    given = {name: value for name, value in locals().items() if name in SETTINGS}
    if not isinstance(model, Model) or not isinstance(study, Study):
        raise TypeError(
            f"fit takes a model and then a study, not {type(model).__name__} and {type(study).__name__}. "
            "Make them with, for instance, sl.models.cjs() and sl.read_study(path)."
        )
    model = model.with_priors(priors) if priors else model
    result = _run(model, study, method, resolve(method, given), seed, progress, workers, executor, checkpoint)
    for each in warnings_in(result.remarks):
        warn(each, FitWarning)
    return result


def refit(
    fit: Fit,
    *,
    model: Model | None = None,
    study: Study | None = None,
    method: str | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Fit:
    """Repeat a fit with something changed, in this process and in silence: see its `remarks`."""
    method = method or fit.method
    kept = fit.settings if method == fit.method else {name: fit.settings[name] for name in ("device", "compile")}
    moved = settings.get("device") is None and not devices.is_present(kept["device"])
    result = _run(
        fit.model if model is None else model,
        fit.study if study is None else study,
        method,
        resolve(method, {**kept, **settings, **({"device": "auto"} if moved else {})}),
        fit.seed if seed is None else seed,
    )
    if moved:
        lacking = note("device_changed", f"The earlier fit ran on {kept['device']}, which this machine lacks.")
        result._diagnostics["notes"].append(lacking)
    return result


@on_host()
@torch.enable_grad()
def _run(
    model: Model,
    study: Study,
    method: str,
    settings: Settings,
    seed: int,
    progress: bool = False,
    workers: int | None = 1,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    began, seed = time.perf_counter(), whole_number("seed", seed, 0)
    if checkpoint is not None and method != "nuts":
        raise ValueError(advice("<checkpoint=> is for <method='nuts'>, not {!r}.", method))
    with EXCLUSIVE:
        bound = model.for_values(()).bind(study, batch_size=settings.get("batch_size"), design=Design(study))
    choice = devices.DeviceChoice(settings["device"])
    while True:
        store = Checkpoint(checkpoint)
        result = choice.run(partial(_fit, bound, method, settings, seed, progress, workers, executor, store, choice))
        settings = dict(result._settings)
        with EXCLUSIVE:
            if not quadrature.must_repeat(result, may=checkpoint is None):
                break
    result._diagnostics["notes"] += choice.notes
    result._diagnostics["seconds"] = time.perf_counter() - began
    return result


def _fit(
    bound: BoundModel,
    method: str,
    settings: Settings,
    seed: int,
    progress: bool,
    workers: int | None,
    executor: Executor | None,
    store: Checkpoint,
    choice: devices.DeviceChoice,
) -> Fit:
    model, study, target, settings = cast(Model, bound.model), bound.study, TARGETS[method], dict(settings)
    with EXCLUSIVE, progress_bar(desc="Optimising", unit=" steps", disable=not progress, leave=False) as bar:
        objective = Objective(bound, compile=settings["compile"])
        if not objective.start.size:
            raise ValueError(
                advice("This model has nothing to estimate.< sl.log_likelihood evaluates it as it stands.|>")
            )
        check_size(objective, method, settings)
        if target == "posterior":
            objective = quadrature.settled(objective, bar.update)
        if method == "nuts":
            if may_relax := settings["target_accept"] is None:
                settings["target_accept"] = default_target_accept(objective.positions("random").size)
            size = objective.start.size - objective.positions("point").size
            store.identity = {"study": study.fingerprint, "model": size, "seed": seed, "version": __version__}
            store.identity |= {name: value for name, value in settings.items() if name not in ("device", "compile")}
        earlier = store.read()
        objective = _with_trained_weights(objective, target, earlier, store, choice, seed, bar.update)
        if target == "posterior" and not objective.start.size:
            raise ValueError(f"{method!r} has nothing to sample: give the network's weights priors, or use 'mle'.")
        timed = settings | {"particles": settings.get("particles") or svi.particles(objective)}
        objective = choice.place(objective, partial(workloads.fitting, target=target, settings=timed, workers=workers))
        potential = objective.potential(target)
        if target != "posterior":
            outcome = point_fit(objective, target, settings, seed, bar.update)
        else:
            settings |= svi.defaults(objective, settings) if method == "svi" else {}
            if (modes := earlier.modes if earlier else None) is None:
                dense = svi.needs_mode(objective, settings)
                modes = posterior_modes(objective, settings["starts"], bar.update) if dense else []
            landscape = Landscape(objective, modes)
            start = landscape.marginal(bar.update) if method == "svi" and svi.can_integrate(objective) else None
        gradients = potential.gradients
        if method == "nuts":
            potential = landscape.objective.potential(target)
            run = earlier or _first_run(objective, landscape.best, settings["chains"], seed, bar)
            run.modes, run.held = modes, {name: weights.cpu().numpy() for name, weights in objective.held.items()}
            run.remarks = as_diagnostics(bound.notes, "note") + as_diagnostics(bound.setup.cautions, "warning")
            store.use(potential, run)
            owners = scaling(landscape.objective, run.mode)
    if method == "nuts":
        sampler = Sampler(potential, run, settings, seed, owners, may_relax=may_relax)
        outcome = sampler.sample(store, workers, executor, progress)
        settings["target_accept"] = sampler.target_accept
    with EXCLUSIVE:
        if method == "svi":
            outcome = svi.svi(landscape.objective, start or landscape.best, settings, seed, progress)
        if target == "posterior":
            outcome = landscape.restored(outcome, seed)
        facts = {"compiled": isinstance(potential, Compiled), **outcome.diagnostics}
        if not facts["compiled"]:
            facts["not_compiled"] = objective.not_compiled or "minibatches and float32 run in torch"
        facts["gradients"] = gradients + facts.get("gradients", 0)
        return _assemble(model, bound, objective, replace(outcome, diagnostics=facts), method, settings, seed)


def _with_trained_weights(
    objective: Objective,
    target: Target,
    run: Run | None,
    store: Checkpoint,
    choice: devices.DeviceChoice,
    seed: int,
    tick: Tick,
) -> Objective:
    """Any point-valued weights held: as a run that is being resumed had them, or else as training leaves them."""
    if not (sites := weights_to_hold(objective, target)):
        return objective
    if run is None or not run.held:
        return hold_weights(choice.place(objective, partial(workloads.training, target=target)), target, tick, seed)
    if {site.name: site.shape for site in sites} != {name: weights.shape for name, weights in run.held.items()}:
        raise store.refusal("model")
    for remark in run.remarks:
        kept = objective.bound.notes if remark.severity == "note" else objective.bound.setup.cautions
        if remark not in kept:
            kept.append(remark)
    x = objective.start.copy()
    for site in sites:
        x[site.span] = run.held[site.name].ravel()
    return objective.holding(sites, x)


def _first_run(objective: Objective, mode: Optimum | None, chains: int, seed: int, bar: tqdm) -> Run:
    """NUTS begins about the mode, or in a model too large for a Hessian, about the mean of a guide."""
    if mode is not None:
        return Run.at(mode, chains)
    guide = svi.rough_posterior(objective, seed, bar)
    return Run(guide.draws.mean(axis=0), guide.scale, [[] for _ in range(chains)])


def _remarks(
    model: Model, bound: BoundModel, objective: Objective, outcome: Outcome, method: str, settings: Settings
) -> Iterator[Diagnostic]:
    """What there is to say of the way that the fit ran."""
    if settings["compile"] and JIT_DISABLED:
        yield note(
            "not_compiled",
            "The fit ran eagerly in torch, which is far slower, since NUMBA_DISABLE_JIT is set.",
            "For speed, unset it.",
        )
    elif settings["compile"] and missing_for_tracing():
        yield note(
            "not_compiled",
            f"The fit ran eagerly in torch, which is far slower, since the compiler cannot use PyTorch "
            f"{torch.__version__}. Its results are the same.",
            "For speed, install an earlier PyTorch.",
        )
    if method == "mle" and model.priors:
        yield note(
            "priors_ignored",
            "Maximum likelihood ignores priors, except that an estimate stays within its prior's range.",
            quantities=model.priors,
        )
    if unasked := [name for name in objective.held if bound.at_site(name).role != "point"]:
        yield warning(
            "weights_held",
            f"There are too many {listing(unasked)} for standard errors, so they are held at their estimates, and "
            "intervals leave out the uncertainty in them.",
            advice("For that, use <method='svi'>."),
            unasked,
        )
    elif objective.held:
        problem = "Network weights are point values, so intervals leave out the uncertainty in them."
        yield note("weights_held", problem, quantities=objective.held)
    if long_tailed := outcome.diagnostics.get("long_tailed"):
        problem = f"A long tail makes the sd of {listing(long_tailed)} rough."
        yield note("long_tail", problem, "Go by the interval.", long_tailed)
    if outcome.diagnostics.get("pareto_k", 0) is None:
        yield note("no_pareto_k", "Pareto k was not computed: it would take hundreds of passes over the whole study.")


def _assemble(
    model: Model, bound: BoundModel, objective: Objective, outcome: Outcome, method: str, settings: Settings, seed: int
) -> Fit:
    chains, draws, size = outcome.draws.shape
    flat = objective.quantities(outcome.draws.reshape(chains * draws, size)).reshape(chains, draws, -1)
    groups = {"posterior": labelled(flat, bound.quantities, ("chain", "draw"))}
    if outcome.statistics:
        statistics = {name: (("chain", "draw"), values) for name, values in outcome.statistics.items()}
        groups["sample_stats"] = xr.Dataset(statistics, {"chain": np.arange(chains), "draw": np.arange(draws)})
    if outcome.elbo is not None:
        groups["training"] = xr.Dataset({"elbo": ("step", outcome.elbo)})
    if outcome.perturbed is not None and outcome.axes is not None:
        groups["nudged"] = labelled(objective.quantities(outcome.perturbed), bound.quantities, ("nudge",))
        groups["axes"] = xr.Dataset({"spread": ("axis", outcome.axes.spread), "flat": ("axis", outcome.axes.flat)})
        groups["axes"]["bent"] = True

    remarks = list(_remarks(model, bound, objective, outcome, method, settings))
    notes = as_diagnostics(bound.notes, "note") + [each for each in remarks if each.severity == "note"]
    cautions = as_diagnostics(bound.setup.cautions, "warning") + warnings_in(remarks)
    facts = {"complete": True, "device": str(objective.device), "chains": chains, "draws": draws}
    facts |= {"notes": notes, "warnings": cautions} | outcome.diagnostics
    versions = {"pyro_sealion": __version__, "torch": str(torch.__version__), "pyro": pyro.__version__}
    versions |= {name: version(name) for name in ("numpy", "numba")}
    result = Fit(model, bound.study, method, seed, settings, versions, groups, facts, bound.design.to_plain())
    vars(result)["bound"] = bound

    table = result._table
    if method == "nuts":
        facts |= {"r_hat": float(table.r_hat.max())} | {n: float(table[n].min()) for n in ("ess_bulk", "ess_tail")}
        facts["converged"] = bool(facts["r_hat"] <= R_HAT)
    elif method != "svi":
        for flag in ("confounded", "boundary"):
            flagged = table[table[flag]]
            named = flagged[flagged.listed] if flagged.listed.any() else flagged
            facts[flag] = list(dict.fromkeys([*named.index, *facts.get(flag, [])]))
        spreads = [name for name, quantity in bound.quantities.items() if quantity.meaning == "sd"]
        if len(vague := table.index[table["quantity"].isin(spreads) & (table["sd"] > table["estimate"])]):
            problem = (
                f"The upper limit of {listing(vague)} is rough, and with few levels is too low, so rates and "
                "forecasts may vary more than this fit says."
            )
            remedy = advice("Use <sl.profile|a profile from sealion check>, or <method='nuts'>.")
            notes.append(note("rough_limit", problem, remedy, vague))
    if outcome.modes is not None:
        facts["modes"] = described(facts["modes"], objective.quantities(outcome.modes), table)
    if model.recipe is None or not is_bundled(model.made_by):
        groups["check"] = xr.Dataset({"log_likelihood": result._check()})
    if bound.setup.remarks.watched:
        point = method in ("mle", "map")
        chosen = [bound.values(result.estimates)] if point else some_draws(result, 21)
        cautions += as_diagnostics(bound.setup.remarks.out_of_range(chosen, len(bound.setup.axes)), "warning")
    cautions += warnings_for(method, facts, settings, table)
    return result
