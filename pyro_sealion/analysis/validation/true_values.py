"""Studies simulated from known values, for validation and calibration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion._support.messages import advice
from pyro_sealion._support.seeding import seeded
from pyro_sealion._support.wording import listing
from pyro_sealion.analysis.refitting import TaskResult, digest, model_digest
from pyro_sealion.engine import BoundModel, Model
from pyro_sealion.engine.core.design import Design
from pyro_sealion.engine.core.values import MissingParameter, Values
from pyro_sealion.engine.simulation.histories import known_fates
from pyro_sealion.engine.simulation.simulate import replicate
from pyro_sealion.inference import Fit
from pyro_sealion.inference.workers import EXCLUSIVE
from pyro_sealion.study import Study


def seeds(seed: int, number: int) -> list[int]:
    """A replicate's own seeds: for its true values, its data and its fit."""
    return np.random.SeedSequence([seed, number]).generate_state(3).tolist()


def _design(fit: Fit, source: Model | Fit | None) -> tuple[BoundModel, list[Diagnostic]]:
    """The model to simulate from, bound to the fit's study less any animals whose fate only one model knows."""
    model = fit.model if source is None else source.model if isinstance(source, Fit) else source
    if not isinstance(model, Model):
        raise TypeError(f"simulate_from must be a model or a fit, not {type(model).__name__}.")
    study = fit.study
    remarks: list[Diagnostic] = []
    if source is not None:
        remarks.append(note("other_true_model", "The studies are simulated from another model than the one fitted."))
    if fit.bound.histories is not None:
        prepared = fit.bound.prepared
        fated = prepared.animals["id"][known_fates(fit.model, prepared) != known_fates(model, prepared)]
        if len(fated):
            study = study.replace(**{name: t[~t["id"].isin(fated)] for name, t in study.tables.items() if "id" in t})
            problem = f"{len(fated)} animals are left out, since only one of the two models knows their fate."
            remarks.append(note("animals_left_out", problem))
        # Another model may record what this study did not, such as the tags left.
        unrecorded = {column for block in model.observation for column in block.columns} - set(study.sightings)
        if unrecorded and source is not None:
            study = study.replace(sightings=study.sightings.assign(**dict.fromkeys(sorted(unrecorded), np.nan)))
    return fit.bound if study is fit.study and model is fit.model else model.bind(study, design=Design(study)), remarks


@dataclass(frozen=True)
class TrueValues:
    """A bound model, the values that every replicate shares, and the names of those that each draws for itself."""

    bound: BoundModel
    known: dict[str, Tensor]
    drawn: tuple[str, ...]
    remarks: tuple[Diagnostic, ...]

    @classmethod
    def estimated(cls, fit: Fit, source: Model | Fit | None, params: Mapping[str, Any], redraw: bool) -> Self:
        """`params`, and from the estimates whatever else the simulation reads."""
        with EXCLUSIVE, torch.no_grad():
            bound, remarks = _design(fit, source)
            origin = source if isinstance(source, Fit) else fit
            estimates, values, drawn = origin.estimates, bound.values(params), []
            # Taking only what is read keeps a coefficient from being called true when its rate is given directly.
            while (name := _missing(bound, values)) is not None:
                quantity = bound.quantities[name]
                if redraw and quantity.role == "random":
                    drawn.append(name)
                    value: Any = 0.0
                elif name not in estimates:
                    raise ValueError(
                        advice("The fit has no estimate of {!r} to simulate from. Give it in <params=>.", name)
                    )
                else:
                    labels = origin.bound.quantities[name].labels
                    value = estimates[name] if labels is None else dict(zip(labels, estimates[name], strict=True))
                    if labels is not None and quantity.labels is None:
                        raise ValueError(
                            advice("The fit has several values of {!r}. Give the true one in <params=>.", name)
                        )
                values = values.fresh(values.known | bound.values({name: value}).known)
        if edges := origin.diagnostics.get("boundary"):
            problem = f"The estimates of {listing(edges)} are on a boundary, where a refit can err only one way."
            remarks.append(note("true_value_on_boundary", problem, quantities=edges))
        if drawn:
            problem = "Random effects are drawn anew in each replicate, so what follows from them has no one truth."
            remarks.append(note("effects_redrawn", problem, quantities=drawn))
        return cls(bound, values.known, tuple(drawn), tuple(remarks))

    @classmethod
    def from_prior(cls, fit: Fit, source: Model | None) -> Self:
        with EXCLUSIVE:
            bound, remarks = _design(fit, source)
        sampled = {name: quantity for name, quantity in bound.quantities.items() if quantity.sampled}
        if "never_seen" in sampled:
            refusal = advice(
                "Calibration draws from the priors, but that of never_seen is for a number that depends on the data. "
                'Use <sl.validate|sealion validate>, which checks the coverage of abundance, or <likelihood="huggins">.'
            )
            raise ValueError(refusal)
        if improper := [name for name, quantity in sampled.items() if not quantity.has_proper_prior]:
            problem = f"Calibration draws from the priors, and there is no proper one for {listing(improper)}. "
            raise ValueError(problem + advice("Fit with one in <priors=>, or use <sl.validate|sealion validate>."))
        return cls(bound, {}, tuple(sampled), tuple(remarks))

    @property
    def identity(self) -> TaskResult:
        with EXCLUSIVE, torch.no_grad():
            values = self.values(0)
            probe = float(sum(self.bound.log_likelihood(values).values()))  # it changes with a model's own code
        truths = [f"{value:.9g}" for value in (probe, *by_element(values).values())]
        return {"model to simulate from": model_digest(self.bound.model), "true values": digest(truths, self.drawn)}

    def values(self, seed: int) -> Values:
        values = Values(self.bound.quantities, self.known, from_prior=bool(self.drawn))
        with seeded(seed), torch.no_grad():
            for name, quantity in self.bound.setup.quantities.items():
                if name in self.drawn:
                    values.known[name] = quantity(values)
        return values

    def study(self, values: Values, seed: int) -> Study:
        return replicate(self.bound, values, seed)


def _missing(bound: BoundModel, values: Values) -> str | None:
    try:
        bound.log_likelihood(values)
    except MissingParameter as error:
        return error.names[-1]
    return None


def by_element(values: Values) -> dict[str, float]:
    """Each value that is known or follows, under a summary's names, such as "survival[pup]"."""
    found: dict[str, float] = {}
    for name, quantity in values.quantities.items():
        try:
            with torch.no_grad():
                numbers = values[name].reshape(-1).tolist()
        except MissingParameter:
            continue
        found |= zip(quantity.elements, numbers, strict=True)
    return found
