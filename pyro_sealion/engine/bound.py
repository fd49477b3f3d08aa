"""A model bound to a study: a Pyro model, and the likelihood at given values."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyro_sealion._support.autogaussian import allow_float64_in_autogaussian
from pyro_sealion._support.diagnostics import Diagnostic, note, warn, warning
from pyro_sealion._support.host import on_host
from pyro_sealion._support.pickling import HoldsClosures
from pyro_sealion._support.wording import listing, require_choice
from pyro_sealion.engine.alignment import check_occasions, with_earlier_occasions
from pyro_sealion.engine.conventions import bind_conventions
from pyro_sealion.engine.core.design import Design, Memory
from pyro_sealion.engine.core.estimates import design_of
from pyro_sealion.engine.core.latent import LatentAxes, TooManyEffects
from pyro_sealion.engine.core.survey import Survey
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import MissingParameter, Quantity, Values
from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.engine.histories import HistoriesTerm
from pyro_sealion.engine.params import read_params, refuse_partial_use, warn_of_bare_numbers
from pyro_sealion.engine.population.numbers import Numbers, bind_population, population_span
from pyro_sealion.engine.population.unmarked import sex_cautions, without_males
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.tensors import Dense, ObservationTensor, Rows, Tensors, TransitionTensor
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.engine.time_remarks import time_remarks
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.schema import SUPPORTING_TABLES, VARIABLE_TABLES
from pyro_sealion.study.study import extent, period_covered, schemas

HISTORIES = "histories"  # the name of their term


class BoundModel(HoldsClosures, torch.nn.Module):
    """Calling it runs the Pyro model. It holds only constants, which `.to` moves to a device or precision."""

    @on_host()
    def __init__(
        self, model: Declaration, study: Study, backend: Backend, batch_size: int | None, design: Design | None = None
    ) -> None:
        """Its levels, knots and scales come from `design` where that has them, and otherwise from `study`."""
        super().__init__()
        require_study(study)
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}.")
        require_choice("backend", backend, ("auto", "kernel", "portable"))
        females, left_out = without_males(model, study) if model.females_only else (study, [])
        self.model, self.study = model, females
        self.setup, self.histories, self.population = _bind(
            model, females, design or Design(study), backend, batch_size
        )
        setup = self.setup
        setup.quantities.finished = True
        setup.notes[:0] = left_out
        setup.remarks.add(time_remarks(model.rates, setup))
        if model.females_only or model.population:
            setup.cautions.extend(sex_cautions(model, females))
        if self.histories is not None:
            self.histories.make_plans(setup)
        self._design_was_given, self._is_of_another_study = design is not None, False

        # Reported in the order declared, with the long series by year last.
        declared = [*(rate.name for rate in model.rates), *model.parameters, *setup.quantities]
        ordered = sorted(setup.quantities.values(), key=lambda each: (each.by_year, declared.index(each.name)))
        self.quantities: dict[str, Quantity] = {quantity.name: quantity for quantity in ordered}
        self.design = setup.memory.to_design(study, model.signatures, self.quantities)
        self.parts = torch.nn.ModuleList([*ordered, *setup.terms.values()])
        self.conventions = torch.nn.ModuleList(bind_conventions(model.conventions, setup))
        unused = [name for name in model.priors if name not in self.quantities or not self.quantities[name].sampled]
        setup.notes.extend(_unused_prior(name) for name in unused)
        setup.notes.extend(_unused_tables(model, setup))
        self.eval()  # training mode turns on any dropout

    @property
    def notes(self) -> list[Diagnostic]:
        """How the study was read."""
        return self.setup.notes

    @property
    def prepared(self) -> Study:
        """The study as the model reads it, after its own checks and recoding."""
        return self.setup.study

    @property
    def terms(self) -> dict[str, Any]:
        """Each term of the likelihood, by name."""
        return ({} if self.histories is None else {HISTORIES: self.histories}) | self.other_terms

    @property
    def other_terms(self) -> dict[str, Term]:
        """The terms besides the histories."""
        return self.setup.terms

    @property
    def chunks(self) -> int:
        """How many minibatches the histories are dealt into."""
        return 1 if self.histories is None else len(self.histories.batches)

    @property
    def scored_term(self) -> str | None:
        """The term whose units are left out to score a fit: the histories, or else the first that has units."""
        return next((name for name, term in self.terms.items() if term.independent_units is not None), None)

    @property
    def units(self) -> pd.Index:
        """The independent units of the `scored_term`, such as animals or sites. Its name is their column's."""
        if self.scored_term is None:
            raise ValueError("This study has no individual histories, nor other data with units to score apart.")
        return self.terms[self.scored_term].independent_units

    @property
    def steps(self) -> int:
        """A measure of the work of scoring the `units` once."""
        return len(self.other_terms[str(self.scored_term)].rows) if self.histories is None else self.histories.steps

    @property
    def abundance_rows(self) -> Any:
        """The `AbundanceRows`, if the model estimates abundance from the animals caught."""
        return next(
            (term.abundance_rows for term in self.other_terms.values() if term.abundance_rows is not None), None
        )

    def at_site(self, site: str) -> Quantity:
        """The quantity that is drawn at one of the Pyro model's sites."""
        return next(quantity for quantity in self.quantities.values() if quantity.site == site)

    def covers(self, rate: Rate) -> bool:
        """Whether anything in the study needs this named rate."""
        return self.setup.covers(rate)

    def __copy__(self) -> Self:
        """A module's own copy would share the dictionaries that hold its parts."""
        other = object.__new__(type(self))
        vars(other).update({name: copy(each) if isinstance(each, dict) else each for name, each in vars(self).items()})
        return other

    def with_new_levels(self) -> Self:
        """This model, with a variable for the random effect of each new level that it is asked about from now on."""
        other = copy(self)
        other.setup = self.setup.with_new_levels()
        other.quantities = self.quantities | dict(other.setup.quantities)
        return other

    @on_host()
    def for_study(self, study: Study, *, batch_size: int | None = None) -> Self:
        """This model of another study's histories, with the levels, knots, centres and scales that it has here.

        So the same values mean the same in both. A level that it has not met is an error, and other data are left out.
        A model without histories reads the other study's `scored_term` in their place.
        """
        require_study(study)
        model, other, scored = self.model, copy(self), self.scored_term
        data = next((term for term in model.terms if term.name == scored), None)
        if scored is None or (study.animals is None if data is None else not data.applies(study)):
            what = "individual histories" if data is None else data.table_name
            raise ValueError(f"Only {what} can be read as those of another study, and one has none.")
        other.study = with_earlier_occasions(
            self.setup, without_males(model, study)[0] if model.females_only else study
        )
        prepared = model.prepared(other.study, self.design.study)
        check_occasions(self.setup, prepared)
        other.setup, other._is_of_another_study = replace(self.setup.for_study(prepared), terms={}), True
        other._modules.pop("dense", None)
        if data is not None:
            other.setup.terms[data.name] = other.scored = data.bind(other.setup, None).train(self.training)
            return other
        assert self.histories is not None
        _check_the_dead(model, prepared)
        other.histories = HistoriesTerm(other.setup, self.histories.backend, batch_size)
        other.histories.make_plans(other.setup)
        other.histories.use_nodes(self.histories.nodes)
        other.histories.train(self.training)
        return other

    def forward(self, chunk: int | None = None) -> None:
        """The Pyro model. With `chunk`, the histories' term is estimated from that one of `chunks`."""
        allow_float64_in_autogaussian()
        self.run(chunk)

    def run(self, chunk: int | None = None) -> None:
        """Make the sites of the Pyro model: the parameters, what follows from them, and a factor for each term."""

        def factors(values: Values) -> dict[str, Tensor]:
            histories = {} if self.histories is None else {HISTORIES: self.histories(values, chunk)}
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
                if quantity.site != name:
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
        return self.setup.quantities.start()

    def values(self, params: Mapping[str, Any]) -> Values:
        """Values from numbers on the natural scale: for a vector, a sequence, a mapping by label, or one for all.

        A rate given directly is used in place of the coefficients that it would follow from, or else is refused.
        Effects that the model integrates out are ignored. It warns of estimates that may mean something else here.
        """
        for name in self.mismatched(params):
            problem = f"{name} came from a fit to another study, whose levels or knots may not be these."
            remedy = "To keep them, use fit.bound.for_study(study) in place of model.bind(study)."
            warn(warning("design_mismatch", problem, remedy, [name]))
        return self.values_by_position(params)

    def values_by_position(self, params: Mapping[str, Any]) -> Values:
        """`values`, whichever design they came with."""
        if not self._design_was_given:
            warn_of_bare_numbers(params, self.quantities)
        like = next(each for each in self.buffers() if each.is_floating_point())
        known = read_params(params, self.model, self.setup, self.quantities)
        values = Values(self.quantities, {name: value.to(like) for name, value in known.items()})
        if self._is_of_another_study:
            refuse_partial_use(params, values, self.model, self.log_likelihood)
        return values

    def mismatched(self, params: Mapping[str, Any]) -> list[str]:
        """Those of `params` that were estimated in another study, with labels or knots that differ here."""
        names = []
        for name, estimate in params.items():
            design, quantity = design_of(estimate), self.quantities.get(name)
            if design is None or quantity is None or design.study in (self.design.study, self.study):
                continue
            is_comparable = quantity.basis or design.is_for(quantity.owner, self.model.signatures)
            if is_comparable and not self.design.agrees(design, quantity):
                names.append(name)
        return names

    def log_likelihood(self, values: Values) -> dict[str, Tensor]:
        """The log-likelihood of each data term."""
        return {name: term(values) for name, term in self.terms.items()}

    def animal_log_likelihood(self, values: Values) -> Tensor:
        """[animal] the log-likelihood of each history, in the order of `study.animals`."""
        if self.histories is None:
            raise ValueError("This study has no individual histories.")
        return self.histories.each(values)

    def unit_log_likelihood(self, values: Values) -> Tensor:
        """[unit] the log-likelihood of each of the `units`."""
        return self.terms[str(self.scored_term)].each(values)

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
        study = self.prepared
        about = [self.model.name, extent(study) + (", simulated" if study.simulated else ""), period_covered(study)]
        drawn = (name + str(list(each.shape) or "") for name, each in self.quantities.items() if each.sampled)
        states = [f"states: {self.model.state_space}"] if self.model.transition else []
        lines = [f"data: {listing(self.terms)}", *states, f"parameters: {listing(drawn)}"]
        return "\n  ".join([f"BoundModel({'; '.join(filter(None, about))})", *lines])


def require_study(study: object) -> None:
    if not isinstance(study, Study):
        raise TypeError(f"Expected a Study, as from sl.read_study(path), not {type(study).__name__}.")


def _unused_tables(model: Declaration, setup: ProcessSetup) -> list[Diagnostic]:
    """A note for each table of observations that no term explains and no rate reads."""
    supporting = {*SUPPORTING_TABLES, "sightings"}
    explained = {term.table_name for term in model.terms if term.name in setup.terms}
    others = [name for name in schemas(setup.study) if name not in supporting | explained]
    rates = [rate for rate in model.rates if others and setup.covers(rate)]
    read = {variable.table for rate in rates for variable in setup.resolved_for(rate).values()}
    return [
        note("unused_table", f"The study's {name} is not fitted by this model.", quantities=[name])
        for name in others
        if name not in read
    ]


def _unused_prior(name: str) -> Diagnostic:
    return note("unused_prior", f"The prior for {name!r} is not used: it is no parameter here.", quantities=[name])


_Parts = tuple[ProcessSetup, HistoriesTerm | None, Numbers | None]


def _bind(model: Declaration, study: Study, design: Design, backend: Backend, batch_size: int | None) -> _Parts:
    """Survey the study, and then bind to it. Effects too many to integrate out become parameters."""
    prepared = model.prepared(study)

    def attempt(integrates: bool) -> _Parts:
        survey = Survey()
        for surveying in (True, False):
            memory = Memory.of_design(design, model.signatures)
            setup = ProcessSetup(model, prepared, survey, surveying, LatentAxes(integrates), memory)
            parts = _bind_parts(model, setup, backend, batch_size)
        return parts

    try:
        return attempt(model.integrates)
    except TooManyEffects:
        return attempt(False)


def _bind_parts(model: Declaration, setup: ProcessSetup, backend: Backend, batch_size: int | None) -> _Parts:
    study = setup.study
    data = [term for term in model.terms if term.applies(study)]
    follows_animals = model.has_histories and study.animals is not None
    if not follows_animals:
        _require_other_records(model, data, setup)
    elif setup.surveying:
        _check_the_dead(model, study)
    for factor in model.hidden:
        if tables := [name for name in VARIABLE_TABLES if factor.name in study.tables.get(name, ())]:
            raise StudyError(
                f"{factor.name!r} is hidden in this model, but is also a column of {tables[0]}. Rename it."
            )
    years = [year for term in data for year in term.population_years(study)]
    setup = replace(setup, densities=population_span(years, setup))
    histories = HistoriesTerm(setup, backend, batch_size) if follows_animals else None
    counted = any(term.counts_animals for term in data if term.population_years(study))
    population = bind_population(counted, [rate for term in data for rate in term.rates], setup)
    for term in data:
        with setup.quantities.owned_by(term.name):
            setup.terms[term.name] = term.bind(setup, population)
        term.check_binding(setup.terms[term.name], study)
    return setup, histories, population


def _require_other_records(model: Declaration, data: list[Data], setup: ProcessSetup) -> None:
    """Where there are no histories to fit, some other data must be able to stand alone."""
    study, declared = setup.study, schemas(setup.study)
    if not model.has_histories:
        if not data:
            tables = " or ".join(term.table_name for term in model.terms)
            raise StudyError(f"{model.name} needs the table {tables}, and the study has {listing(declared)}.")
        if study.animals is not None:
            problem = f"{model.name} does not explain histories, so the sightings are not used."
            setup.note("unused_table", problem, quantities=["sightings"])
    elif not any(declared[term.table_name].stands_alone for term in data if term.table_name in declared):
        raise StudyError(f"{model.name} needs individual histories. Add a `sightings` table to the study.")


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
