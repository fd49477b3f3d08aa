"""A model bound to a study: a Pyro model, and the likelihood at given values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.model.histories import HistoriesTerm
from pyro_sealion.model.parameters import in_range
from pyro_sealion.model.population import Numbers
from pyro_sealion.model.setup import Setup
from pyro_sealion.model.values import Quantity, Values
from pyro_sealion.model.wording import listing, require_choice, suggest
from pyro_sealion.study import Study, StudyError

if TYPE_CHECKING:
    from pyro_sealion.model.declaration import Model


class BoundModel(torch.nn.Module):
    """Calling it runs the Pyro model. It holds only constants, which `.to` moves to a device or precision."""

    def __init__(self, model: "Model", study: Study, backend: Backend, batch_size: int | None) -> None:
        super().__init__()
        if not isinstance(study, Study):
            raise TypeError(f"Expected a Study, as from sl.read_study(path), not {type(study).__name__}.")
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}.")
        require_choice("backend", backend, ("auto", "kernel", "portable"))
        self.model, self.study = model, study
        survey = Setup(model, model.prepare(study) if model.prepare else study)
        _bind_parts(survey, backend, batch_size)
        self.setup = setup = Setup(model, survey.study, survey)
        self.histories, self.population = _bind_parts(setup, backend, batch_size)
        setup.finished = True
        if self.histories is not None:
            for chunk in self.histories.parts:
                with torch.no_grad():
                    chunk.make_plan(setup)

        # Reported in the order declared, with the long series by year last.
        declared = [*(rate.name for rate in model.rates), *model.parameters, *setup.quantities]
        ordered = sorted(setup.quantities.values(), key=lambda q: (_by_year(q), declared.index(q.name)))
        self.quantities: dict[str, Quantity] = {quantity.name: quantity for quantity in ordered}
        self.terms: dict[str, Any] = ({} if self.histories is None else {"histories": self.histories}) | setup.terms
        self.chunks = 1 if self.histories is None else len(self.histories.parts)
        self.parts = torch.nn.ModuleList([*ordered, *setup.terms.values()])
        unused = [name for name in model.priors if name not in self.quantities or not self.quantities[name].sampled]
        self.notes = setup.notes + [f"The prior for {name!r} is not used: it is no parameter here." for name in unused]

    def forward(self, chunk: int | None = None) -> None:
        """The Pyro model. With `chunk`, the histories' term is estimated from that one of `chunks`."""

        def rest(values: Values) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
            derived = {name: values[name] for name, q in self.quantities.items() if getattr(q, "site", None) != name}
            factors = {name: term.factor(values) for name, term in self.setup.terms.items()}
            return derived, factors if self.histories is None else {
                "histories": self.histories(values, chunk),
                **factors,
            }

        derived, factors = self.draw().apply(rest)
        for name, value in derived.items():
            pyro.deterministic(name, value, event_dim=len(self.quantities[name].shape))
        for name, value in factors.items():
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

        A rate given directly is used in place of the coefficients that it would follow from.
        """
        known, like = {}, next(each for each in self.buffers() if each.is_floating_point())
        for name, value in params.items():
            if name in self.quantities and self.quantities[name].settable:
                known[name] = _checked(self.quantities[name], value).to(like)
            elif name not in (*self.quantities, *self.model.parameters, *(rate.name for rate in self.model.rates)):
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


def _bind_parts(setup: Setup, backend: Backend, batch_size: int | None) -> tuple[HistoriesTerm | None, Numbers | None]:
    model, study = setup.model, setup.study
    data = [term for term in model.terms if term.applies(study)]
    if study.animals is None and not any(term.name == "resight_totals" for term in data):
        raise StudyError(f"{model.name} needs individual histories. Add a `sightings` table to the study.")
    if study.animals is not None and not any("status" in block.columns for block in model.observation):
        _require_all_alive(model, study)
    histories = None if study.animals is None else HistoriesTerm(setup, backend, batch_size)
    population = None
    if years := [year for term in data for year in term.population_years(study)]:
        if model.population is None:
            raise ValueError("Counts of the population need the model to have one. Give it population=Population(...).")
        population = Numbers(model.population, years, setup)
    for term in data:
        setup.terms[term.name] = term.bind(setup, population)
    return histories, population


def _require_all_alive(model: "Model", study: Study) -> None:
    """A model that does not read `status` takes every sighting to be of a live animal."""
    if len(model.state_space.dead) > 1:
        raise ValueError("A model with recoveries needs a Record('status', ...), to tell the dead from the living.")
    if len(dead := np.flatnonzero(study.sightings["status"] == "dead")):
        raise StudyError(
            f"{study.where('sightings', dead[0])}: this and {len(dead) - 1} other sightings are 'dead', which "
            "the model would count as alive. Remove them, or give it a recovery rate and a Record('status', ...)."
        )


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


def log_likelihood(
    model: "Model", study: Study, params: Mapping[str, Any], *, backend: Backend = "auto"
) -> dict[str, float]:
    """The log-likelihood of each data term, constants included, at parameters on the natural scale.

    >>> import pyro_sealion as sl
    >>> from pyro_sealion.blocks import Constant, Detect, Model, Survive
    >>> model = Model(transition=Survive(Constant("survival")), observation=Detect(0.5))
    >>> study = sl.Study(sightings=pd.DataFrame({"id": "A", "year": [2000, 2001]}))
    >>> round(sl.log_likelihood(model, study, {"survival": 0.8})["histories"], 4)  # log(0.8 × 0.5)
    -0.9163
    """
    bound = model.bind(study, backend=backend)
    with torch.no_grad():
        return {name: float(value) for name, value in bound.log_likelihood(bound.values(params)).items()}
