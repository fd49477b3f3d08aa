"""`Model`: a declaration that can be bound to a study."""

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.bound import BoundModel, require_study
from pyro_sealion.engine.core.design import Design
from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.study import Study, StudyError


class Model(Declaration):
    """One declaration for fitting, simulating, checking and projecting.

    Args:
        states: the live states, or several factors such as `{"state": [...], "tags": [2, 1, 0]}`.
        transition: the steps of a year, joined by `>>`. A model of other data alone has none, and no `observation`.
        observation: what decides whether an animal is seen, then what a sighting records.
        start: its state at marking. A factor that is not named starts at its first level.
        population: how the animals make up a population, for a census and for projections.
        terms: other data, each used where the study has its table.
        prepare: checks or recodes a study before use. An argument `design` gets the fitted study, to score another.
        known_fate: a condition for animals that were marked because of their fate. Simulation keeps their histories.
        females_only: whether to leave out animals whose `sex` is male, unless a rate reads it.
        conditions_on: the event that the likelihood takes as given. Fits are ranked together only if it is the same.
        sample_size: AICc's, from the study. By default it counts releases, and the rows of any other data.
        conventions: which label each state takes, where the likelihood would be the same with some swapped.
        mixture: the number of hidden classes, which rates read as `mixture`, and whose shares are `mixture_share`.
        changing: columns of `sightings` that change between measurements, each with the edges of its bins.
        description: its citation and its own words, for the report.

    >>> from pyro_sealion.blocks import Constant, Detect, Survive
    >>> model = Model(transition=Survive(Constant("survival")), observation=Detect(Constant("detection")))
    >>> list(model.with_priors({"survival": "Beta(8, 2)"}).parameters)
    ['survival', 'detection']
    """

    def bind(
        self, study: Study, *, backend: Backend = "auto", batch_size: int | None = None, design: Design | None = None
    ) -> BoundModel:
        """An ordinary Pyro model of this study. `batch_size` deals the animals into chunks for minibatches.

        With a `design`, such as a fit's, it has that design's levels, knots and scales, so that the fit's values
        mean the same here.
        """
        require_study(study)
        if design is None or design.study is study or design.study == study:
            return BoundModel(self, study, backend, batch_size, design)
        fitted = BoundModel(self, design.study, backend, None, design)
        if all(term.name == fitted.scored_term for term in self.terms if term.applies(study)):
            return fitted.for_study(study, batch_size=batch_size)
        # `for_study` would leave out the other data.
        bound = BoundModel(self, study, backend, batch_size, fitted.design)
        sampled = [quantity for quantity in bound.quantities.values() if quantity.sampled]
        changed = [quantity.name for quantity in sampled if not bound.design.agrees(fitted.design, quantity)]
        if changed:
            raise StudyError(
                f"{listing(changed)} would have other elements in this study than in the design's. For the likelihood "
                "of its histories alone, use fit.bound.for_study(study)."
            )
        return bound

    def design(self, study: Study) -> Design:
        """The levels, knots, centres and scales that this model takes from a study."""
        return self.bind(study).design
