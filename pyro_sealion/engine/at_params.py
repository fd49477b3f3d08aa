"""A model at a user's `params`, which may be estimates from another study."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import message_of
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.bound import BoundModel, require_study
from pyro_sealion.engine.core.design import Design
from pyro_sealion.engine.core.estimates import designs_in
from pyro_sealion.engine.core.latent import effect_names
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.individuals import inaccuracy, refine
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.params import warn_of_overruling
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.study import Study, StudyError

_TAKEN_ANEW = "A model with other data than histories takes its classes from each study anew."


def bind_at(
    model: Model, study: Study, params: Mapping[str, Any], backend: Backend = "auto", *, strict: bool = True
) -> tuple[BoundModel, Values]:
    """A model bound to a study, and a user's `params`. If those give each animal's own effects, they are used.

    Estimates from another study keep its design. Where they cannot, that is an error if `strict`, and else a warning.
    """
    require_study(study)
    model = model.for_values(params)
    design = _design_for(model, params)
    if design is None or design.study == study:
        bound = model.bind(study, backend=backend, design=design)
    else:
        bound = _in_another_study(model, design, study, params, backend, strict)
    if model.for_values(()).integrates and not bound.model.integrates:
        params = _conditional(bound, params)
    values = bound.values_by_position(params)
    warn_of_overruling(values)
    for caution in bound.setup.remarks.out_of_range([values], len(bound.setup.axes)):
        warn(caution)
    return bound, values


def _design_for(model: Model, params: Mapping[str, Any]) -> Design | None:
    """The design that some estimates carry, if it shares an estimated rate with this model, or they need its knots."""
    estimated = [rate.name for rate in model.rates if rate.name and rate.parameters]
    weights = {name for name, parameter in model.parameters.items() if parameter.meaning == "weight"}
    for name, design in designs_in(params).items():
        if name in weights or any(design.is_for(rate, model.signatures) for rate in estimated):
            return design
    return None


def _in_another_study(
    model: Model, design: Design, study: Study, params: Mapping[str, Any], backend: Backend, strict: bool
) -> BoundModel:
    """The model bound to a study with another's design; or, if that fails and need not be refused, with its own."""
    try:
        return _with_design(model, design, study, params, backend)
    except ValueError as error:
        bound = model.bind(study, backend=backend)
        if changed := bound.mismatched(params):
            problem = f"{listing(changed)} came from a fit to another study, and would mean something else here"
            reason = message_of(error)
            if strict and design.is_for_all(model.signatures):
                remedy = "For new years or sites, use sl.score(fit, study)."
                raise StudyError(f"{problem}. " + reason + f" {remedy}") from error
            warn(warning("design_mismatch", f"{problem}, yet are taken by position. " + reason, quantities=changed))
        return bound


def _with_design(model: Model, design: Design, study: Study, params: Mapping[str, Any], backend: Backend) -> BoundModel:
    """Other data can only be bound afresh, which must then give the scored units the likelihood that `design` does."""
    fitted = model.bind(design.study, backend=backend, design=design)
    kept = fitted.for_study(study)
    values = kept.values_by_position(params)
    if set(fitted.terms) | {term.name for term in model.terms if term.applies(study)} == set(kept.terms):
        return kept
    afresh = BoundModel(model, study, backend, None, fitted.design)
    if any(afresh.quantities[name].sampled for name in afresh.mismatched(params)):
        raise ValueError(_TAKEN_ANEW)
    with torch.no_grad():
        ours, theirs = kept.unit_log_likelihood(values), afresh.unit_log_likelihood(afresh.values_by_position(params))
    if not torch.allclose(ours, theirs, rtol=1e-6, atol=1e-6):
        raise ValueError(_TAKEN_ANEW)
    return afresh


def _conditional(bound: BoundModel, params: Mapping[str, Any]) -> dict[str, Any]:
    """A posterior has effects for all animals, beside the median animal's rate, which would overrule them."""
    ids, kept = bound.prepared.animals["id"], dict(params)
    for rate in (rate for rate in bound.model.rates if rate.own_effects):
        for name in (name for stem in rate.own_effects for name in effect_names(stem)):
            if np.shape(params.get(name, 0)) == ids.shape and not isinstance(params[name], pd.Series):
                kept[name] = dict(zip(ids, np.asarray(params[name]), strict=True))
        own, given = bound.quantities.get(str(rate.name)), params.get(str(rate.name), 0)
        if own and not isinstance(given, Mapping | pd.Series) and np.shape(given) != own.shape:
            kept.pop(own.name, None)
    return kept


@on_host()
def log_likelihood(
    model: Model, study: Study, params: Mapping[str, Any], *, backend: Backend = "auto"
) -> dict[str, float]:
    """The log-likelihood of each data term, constants included, at parameters on the natural scale.

    A fit's `estimates` are read with the levels and knots of the study that they came from.

    >>> import pyro_sealion as sl
    >>> from pyro_sealion.blocks import Constant, Detect, Model, Survive
    >>> model = Model(transition=Survive(Constant("survival")), observation=Detect(0.5))
    >>> study = sl.Study(sightings=pd.DataFrame({"id": "A", "year": [2000, 2001]}))
    >>> round(sl.log_likelihood(model, study, {"survival": 0.8})["histories"], 4)  # log(0.8 × 0.5)
    -0.9163
    """
    bound, values = bind_at(model, study, params, backend)
    for caution in inaccuracy(bound, refine(bound, [values])):
        warn(caution)
    with torch.no_grad():
        terms = {name: float(value) for name, value in bound.log_likelihood(values).items()}
    if undefined := [name for name, value in terms.items() if np.isnan(value)]:
        raise ValueError(f"These params leave {listing(undefined)} with no spread. Keep rates away from 0 and 1.")
    return terms
