"""A model bound to a study: a Pyro model, and the likelihood at given values."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyro_sealion._support.autogaussian import allow_float64_in_autogaussian
from pyro_sealion._support.host import on_host
from pyro_sealion._support.pickling import HoldsClosures
from pyro_sealion._support.wording import listing, require_choice, suggest, users_line
from pyro_sealion.engine.alignment import check_occasions, with_earlier_occasions
from pyro_sealion.engine.conventions import bind_conventions
from pyro_sealion.engine.core.latent import TooManyEffects
from pyro_sealion.engine.core.parameters import in_range
from pyro_sealion.engine.core.values import MissingParameter, Quantity, Values
from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.engine.histories import HistoriesTerm
from pyro_sealion.engine.origins import origins
from pyro_sealion.engine.population.numbers import Numbers, bind_population, population_years
from pyro_sealion.engine.population.unmarked import sex_cautions, without_males
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.tensors import Dense, ObservationTensor, Rows, Tensors, TransitionTensor
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.schema import VARIABLE_TABLES


class BoundModel(HoldsClosures, torch.nn.Module):
    """Calling it runs the Pyro model. It holds only constants, which `.to` moves to a device or precision."""

    @on_host()
    def __init__(self, model: Declaration, study: Study, backend: Backend, batch_size: int | None) -> None:
        super().__init__()
        if not isinstance(study, Study):
            raise TypeError(f"Expected a Study, as from sl.read_study(path), not {type(study).__name__}.")
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}.")
        require_choice("backend", backend, ("auto", "kernel", "portable"))
        self._design = study  # which sets the levels and knots
        study, left_out = without_males(model, study) if model.females_only else (study, [])
        self.model, self.study = model, study
        prepared = model.prepared(study)
        for integrates in (model.integrates, False):
            with suppress(TooManyEffects):
                survey = ProcessSetup(model, prepared)
                survey.integrates = integrates
                _bind_parts(model, survey, backend, batch_size)
                self.setup = setup = ProcessSetup(model, prepared, survey)
                self.histories, self.population = _bind_parts(model, setup, backend, batch_size)
                break
        setup.finished = True
        setup.notes[:0] = left_out
        if model.females_only or model.population:
            setup.cautions += sex_cautions(model, study)
        if self.histories is not None:
            self.histories.make_plans(setup)

        # Reported in the order declared, with the long series by year last.
        declared = [*(rate.name for rate in model.rates), *model.parameters, *setup.quantities]
        ordered = sorted(setup.quantities.values(), key=lambda q: (_by_year(q), declared.index(q.name)))
        self.quantities: dict[str, Quantity] = {quantity.name: quantity for quantity in ordered}
        self.terms: dict[str, Any] = ({} if self.histories is None else {"histories": self.histories}) | setup.terms
        self.chunks = 1 if self.histories is None else len(self.histories.batches)
        self.parts = torch.nn.ModuleList([*ordered, *setup.terms.values()])
        self.conventions = torch.nn.ModuleList(bind_conventions(model.conventions, setup))
        unused = [name for name in model.priors if name not in self.quantities or not self.quantities[name].sampled]
        self.notes = setup.notes + [f"The prior for {name!r} is not used: it is no parameter here." for name in unused]
        self.eval()  # training mode turns on any dropout

    def __copy__(self) -> Self:
        """A module's own copy would share the dictionaries that hold its parts."""
        other = object.__new__(type(self))
        vars(other).update({name: copy(each) if isinstance(each, dict) else each for name, each in vars(self).items()})
        return other

    def with_new_levels(self) -> Self:
        """This model, with a variable for the random effect of each new level that it is asked about from now on."""
        other = copy(self)
        other.setup = self.setup.with_new_levels()
        other.quantities = self.quantities | other.setup.quantities
        return other

    @on_host()
    def for_study(self, study: Study, *, batch_size: int | None = None) -> Self:
        """This model of another study's histories, with the levels, knots, centres and scales that it has here.

        So the same values mean the same in both. A level that it has not met is an error, and other data are left out.
        """
        if not isinstance(study, Study):
            raise TypeError(f"Expected a Study, as from sl.read_study(path), not {type(study).__name__}.")
        if self.histories is None or study.animals is None:
            raise ValueError("Only individual histories can be read as those of another study, and one has none.")
        model, other = self.model, copy(self)
        other.study = with_earlier_occasions(
            self.setup, without_males(model, study)[0] if model.females_only else study
        )
        prepared = model.prepared(other.study, self._design)
        check_occasions(self.setup, prepared)
        _check_the_dead(model, prepared)
        other.setup = self.setup.for_study(prepared)
        other.setup.terms, other.setup.effects = {}, {}
        other.histories = HistoriesTerm(other.setup, self.histories.backend, batch_size)
        other.histories.make_plans(other.setup)
        other.histories.use_nodes(self.histories.nodes)
        other.terms, other.chunks = {"histories": other.histories}, len(other.histories.batches)
        other._modules.pop("dense", None)
        other.histories.train(self.training)
        return other

    def forward(self, chunk: int | None = None) -> None:
        """The Pyro model. With `chunk`, the histories' term is estimated from that one of `chunks`."""
        allow_float64_in_autogaussian()
        self.run(chunk)

    def run(self, chunk: int | None = None) -> None:
        """Make the sites of the Pyro model: the parameters, what follows from them, and a factor for each term."""

        def factors(values: Values) -> dict[str, Tensor]:
            histories = {} if self.histories is None else {"histories": self.histories(values, chunk)}
            return histories | {name: term.factor(values) for name, term in self.setup.terms.items()}

        def report(name: str, quantity: Quantity) -> None:
            # A handler such as `poutine.condition` may put in another value, which all that follows must use.
            value = pyro.deterministic(name, values[name], event_dim=len(quantity.shape))
            if value is not values[name] and quantity.settable:
                values.known[name] = torch.as_tensor(value).to(values[name])

        values, waiting = Values(self.quantities, {}), []
        for name, quantity in self.setup.quantities.items():
            if quantity.sampled:
                values.known[name] = quantity(values)
            try:
                if getattr(quantity, "site", None) != name:
                    report(name, quantity)
            except MissingParameter:  # it follows from the population, and so from parameters still to be drawn
                waiting.append(name)
        for name in waiting:
            report(name, self.quantities[name])
        for name, value in values.apply(factors).items():
            pyro.factor(name, value)

    def draw(self, *, from_prior: bool = False) -> Values:
        """Run only the Pyro model's sample statements. Pass `from_prior` for draws that owe nothing to the data."""
        values = Values(self.quantities, {}, from_prior=from_prior)
        for name, quantity in self.setup.quantities.items():
            if quantity.sampled:
                values.known[name] = quantity(values)
        return values

    def start(self) -> dict[str, Tensor]:
        """Starting values of the Pyro sites."""
        return self.setup.start()

    def values(self, params: Mapping[str, Any]) -> Values:
        """Values from numbers on the natural scale: for a vector, a sequence, a mapping by label, or one for all.

        A rate given directly is used in place of the coefficients that it would follow from. Effects that the
        model integrates out are ignored. It warns of estimates from another study that mean something else here.
        """
        for name, fitted in origins(self.model, params).items():
            if fitted not in (self._design, self.study) and name in self.setup.once(
                (origins, fitted.fingerprint), partial(self._misread, fitted)
            ):
                warnings.warn(
                    f"{name} came from a fit to another study, whose levels or knots may not be these. To keep them, "
                    "use fit.bound.for_study(study) in place of model.bind(study).",
                    stacklevel=users_line(),
                )
        return self._by_position(params)

    def _misread(self, fitted: Study) -> set[str]:
        design = BoundModel(self.model, fitted, "auto", None)
        return {name for name in self.quantities if not means_the_same(name, design, self)}

    def _by_position(self, params: Mapping[str, Any]) -> Values:
        """`values`, whichever study they came from."""
        known, like = {}, next(each for each in self.buffers() if each.is_floating_point())
        others = {*self.quantities, *self.model.parameters, *self.setup.effects, *(r.name for r in self.model.rates)}
        for name, value in params.items():
            if name in self.quantities and self.quantities[name].settable:
                known[name] = _checked(self.quantities[name], value).to(like)
            elif name not in others:
                raise ValueError(f"The model has no parameter {name!r}. {suggest(name, self.quantities)}")
        return Values(self.quantities, known)

    def log_likelihood(self, values: Values) -> dict[str, Tensor]:
        """The log-likelihood of each data term."""
        return {name: term(values) for name, term in self.terms.items()}

    def animal_log_likelihood(self, values: Values) -> Tensor:
        """[animal] the log-likelihood of each history, in the order of `study.animals`."""
        if self.histories is None:
            raise ValueError("This study has no individual histories.")
        return self.histories.each(values)

    def tensors(self, values: Values, animals: Rows = slice(None)) -> Tensors:
        """The arguments of `hmm.forward`, which then gives `animal_log_likelihood`; for some rows of `study.animals`.

        >>> import pyro_sealion as sl
        >>> bound = sl.models.cjs().bind(sl.Study.from_histories(pd.DataFrame({"ch": ["101", "011"]})))
        >>> tensors = bound.tensors(bound.values({"survival": 0.8, "detection": 0.5}))
        >>> sl.hmm.forward(*tensors).exp()
        tensor([0.1600, 0.4000], dtype=torch.float64)
        """
        return self._dense()(values, animals)

    @property
    def transition(self) -> TransitionTensor:
        """The module that makes `log_transition` from values."""
        return self._dense().transition

    @property
    def observation(self) -> ObservationTensor:
        """The module that makes `log_emission` from values."""
        return self._dense().observation

    @on_host()
    def _dense(self) -> Dense:
        """Made when first asked for, since a fit never needs it."""
        if self.histories is None:
            raise ValueError("This study has no individual histories.")
        if "dense" not in self._modules:
            like = next(each for each in self.buffers() if each.is_floating_point())
            self.dense = Dense(self.histories, self.setup).to(like)
        return self.dense

    def __repr__(self) -> str:
        study = self.setup.study
        first, last = study.labels([study.years[0], study.years[-1]])
        animals = "no histories" if study.animals is None else f"{len(study.animals):,} animals"
        drawn = (name + str(list(each.shape) or "") for name, each in self.quantities.items() if each.sampled)
        lines = [f"data: {listing(self.terms)}", f"states: {self.model.state_space}", f"parameters: {listing(drawn)}"]
        title = f"BoundModel({self.model.name}; {animals}{', simulated' * study.simulated}; {first} to {last})"
        return "\n  ".join([title, *lines])


def _bind_parts(
    model: Declaration, setup: ProcessSetup, backend: Backend, batch_size: int | None
) -> tuple[HistoriesTerm | None, Numbers | None]:
    study = setup.study
    data = [term for term in model.terms if term.applies(study)]
    if study.animals is None and not any(term.name == "resight_totals" for term in data):
        raise StudyError(f"{model.name} needs individual histories. Add a `sightings` table to the study.")
    if study.animals is not None and setup.surveying:
        _check_the_dead(model, study)
    for factor in model.hidden:
        if tables := [name for name in VARIABLE_TABLES if factor.name in study.tables.get(name, ())]:
            raise StudyError(
                f"{factor.name!r} is hidden in this model, but is also a column of {tables[0]}. Rename it."
            )
    years = population_years([year for term in data for year in term.population_years(study)], setup)
    histories = None if study.animals is None else HistoriesTerm(setup, backend, batch_size)
    counted = any(term.counts_animals for term in data if term.population_years(study))
    population = bind_population(years, counted, [rate for term in data for rate in term.rates], setup)
    for term in data:
        setup.terms[term.name] = term.bind(setup, population)
    return histories, population


def _check_the_dead(model: Declaration, study: Study) -> None:
    """Refuse what would count a dead animal as alive."""
    sightings, dead = study.sightings, np.flatnonzero(study.sightings["status"] == "dead")
    if not any("status" in block.columns for block in model.observation):
        if len(model.state_space.dead) > 1:
            raise ValueError("A model with recoveries needs a Record('status', ...), to tell the dead from the living.")
        if len(dead):
            raise StudyError(
                f"{study.where('sightings', dead[0])}: this and {len(dead) - 1} other sightings are 'dead', which the "
                "model would count as alive. Remove them, or give it a recovery rate and a Record('status', ...)."
            )
    marked = study.animals.set_index("id")["marked"][sightings["id"].iloc[dead]].to_numpy()
    if problems := [
        f"{study.where('sightings', row)}: {sightings['id'].iloc[row]} is 'dead' in the year of its marking. Record a "
        "death at the next occasion, and give the year that it was marked alive in animals."
        for row in dead[sightings["year"].to_numpy()[dead] == marked]
    ]:
        raise StudyError(problems)


def means_the_same(name: str, design: BoundModel, bound: BoundModel) -> bool:
    """The labels of a spline's weights, or a network's, do not show what they multiply."""
    ours, theirs = (each.quantities.get(name) for each in (design, bound))
    return not (ours and theirs) or (ours.labels == theirs.labels and not re.search("_spline_|_weights$", name))


def _by_year(quantity: Quantity) -> bool:
    return (quantity.dim or "").endswith("year")


def _checked(quantity: Quantity, value: Any) -> Tensor:
    name, labels = quantity.name, quantity.labels
    if labels is not None and isinstance(value, Mapping | pd.Series):
        by_label = {str(label): number for label, number in value.items()}
        if missing := [label for label in labels if str(label) not in by_label]:
            raise ValueError(f"params[{name!r}] has no value for {listing(missing)}.")
        value = [by_label[str(label)] for label in labels]
    tensor = value if isinstance(value, Tensor) else torch.tensor(np.asarray(value, float))
    if tuple(tensor.shape) not in ((), quantity.shape):
        wanted = f"{len(labels)} values, for {listing(labels)}" if labels else "one value"
        raise ValueError(f"params[{name!r}] must have {wanted}; it has shape {list(tensor.shape)}.")
    if not in_range(tensor, quantity.kind):
        wanted = {"probability": "between 0 and 1", "positive": "finite and not negative", "real": "finite"}[
            quantity.kind
        ]
        raise ValueError(f"params[{name!r}] must be {wanted}: values are on the natural scale.")
    quantity.check(tensor.expand(quantity.shape))
    return tensor.expand(quantity.shape)


def given_values(bound: BoundModel, params: Mapping[str, Any]) -> Values:
    """A user's `params`, with a warning if a rate among them overrules others that imply something else."""
    values = bound._by_position(params)
    for name, given in values.known.items():
        if not bound.quantities[name].sampled and bound.quantities[name].kind == "probability":
            with suppress(MissingParameter), torch.no_grad():
                implied = values.fresh({key: value for key, value in values.known.items() if key != name})[name]
                # Posterior means disagree a little, since the mean of a function is not the function of the means.
                if (gap := float((implied - given).abs().max())) > 0.05:
                    warnings.warn(
                        f"{name!r} is used as given, though the other params imply values up to {gap:.2f} away. "
                        f"Leave {name!r} out for them to take effect.",
                        stacklevel=users_line(),
                    )
    return values
