"""A rate written as a formula."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing, require_choice
from pyro_sealion.engine.core.contexts import distinct, group, require
from pyro_sealion.engine.core.latent import TYPICAL
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import MIXTURE
from pyro_sealion.engine.core.values import Derived, Kind, Table
from pyro_sealion.engine.rates.base import Encoder, Estimated, Fixed, Rate, combine, interior, stack
from pyro_sealion.engine.rates.formulas.classes import Keys
from pyro_sealion.engine.rates.formulas.density import Density
from pyro_sealion.engine.rates.formulas.factors import TREND, Factor, case, is_category, no_estimate
from pyro_sealion.engine.rates.formulas.idle_terms import idle_terms
from pyro_sealion.engine.rates.formulas.individual import Gaps, OwnEffect, shifted
from pyro_sealion.engine.rates.formulas.measured import TRUE, Measured
from pyro_sealion.engine.rates.formulas.mixtures import ordered_coefficients, ordered_values
from pyro_sealion.engine.rates.formulas.model_matrix import Standardised
from pyro_sealion.engine.rates.formulas.predictor import FROM_LINK, Predictor
from pyro_sealion.engine.rates.formulas.random_effects import RandomEffect
from pyro_sealion.engine.rates.formulas.structured import Groups, Structure
from pyro_sealion.engine.rates.formulas.syntax import Terms, is_own, parse
from pyro_sealion.study import StudyError

CLASS_PRIORS = {"probability": "Uniform(0, 1)", "positive": "LogNormal(0, 3)", "real": "Normal(0, 3)"}
CLASS_STARTS = {"probability": 0.5, "positive": 1.0, "real": 0.0}
_COEF_PRIORS = {"probability": "Normal(0, 2)", "positive": "Normal(0, 3)", "real": "Normal(0, 3)"}
_SCALES = {"probability": ", on the logit scale", "positive": ", on the log scale", "real": ""}
# A rate's own values are reported while there are no more than these: in all, and where a measurement sets them.
_MOST_CLASSES, _MOST_MEASUREMENTS, _MOST_KEYS = 400, 60, 20_000


class Formula(Estimated):
    """A rate that is linear in some terms: on the logit scale, or by `kind` on the log ("positive") or its own.

    >>> print(Formula("survival", "~ bins(age, [0, 1, 4]) + (1 | year)").definition())
    ~ bins(age, [0, 1, 4]) + (1 | year), on the logit scale
    """

    can_order_classes = True
    is_written_out = True

    def __init__(self, name: str, text: str, *, kind: Kind = "probability") -> None:
        require_choice("kind", kind, FROM_LINK)
        self.name, self.text, self.kind, self._terms = name, text.strip(), kind, parse(text)
        terms = self._terms
        self.reads = frozenset().union(*(factor.variables for factor in terms.factors))
        self.imputed = {factor.text: factor.imputed for factor in terms.factors if factor.imputed is not None}
        self.reads = self.reads.union(*self.imputed.values())
        self.measured = tuple(structure for structure, _ in terms.structured if isinstance(structure, Measured))
        self.reads_density = any(isinstance(structure, Density) for structure, _ in terms.structured)
        self._examples = _Examples(name, self.reads)
        self._stems: dict[str, tuple[Structure, tuple[Factor, ...]]] = {}
        for structure, crossed in sorted(terms.structured, key=lambda term: bool(term[1])):
            self._stems[self._stem(structure, crossed)] = structure, crossed
        self.own_effects = tuple(stem for stem, (structure, _) in self._stems.items() if is_own(structure))
        effects = (each for each, _ in terms.structured if isinstance(each, RandomEffect))
        self.grouped_by = frozenset().union(*(factor.variables for effect in effects for factor in effect.factors))
        self.links = tuple(each.link for each, _ in terms.structured if is_own(each) and each.link)

        # A full cross of categories has a free value for each combination. Only a study shows what a column holds.
        crossed_fully = any(set(term) == set(terms.factors) for term in terms.plain)
        self._may_be_free = (
            crossed_fully
            and not (terms.structured or terms.offsets)
            and all(factor.categorical is not False for factor in terms.factors)
        )
        unsure = [f.text for f in terms.factors if f.categorical is None] if self._may_be_free else []
        classes = [factor for factor in terms.factors if MIXTURE in factor.variables]
        self.sets_classes_apart = self._may_be_free or any((factor,) in terms.plain for factor in classes)
        self.with_classes = next((term for term in terms.plain if set(term) & set(classes)), ())
        self._free = Parameter(name, CLASS_PRIORS[kind], kind=kind, start=CLASS_STARTS[kind], meaning="rate")
        self._coef = Parameter(
            f"{name}_coef", f"{_COEF_PRIORS[kind]} on standardised columns", kind="real", meaning="coefficient"
        )
        own = [self._free] if self._may_be_free else [self._coef] * bool(terms.plain)
        if unsure:
            own = [
                replace(self._free, prior=f"{self._free.prior}, if each level of {listing(unsure)} has its own value"),
                replace(self._coef, prior=f"{self._coef.prior}, if not (as for a number)"),
            ]
        for stem, (structure, crossed) in self._stems.items():
            own += structure.parameters(stem, not all(factor.categorical for factor in crossed))
        self.parameters = tuple(own)

    @property
    def needs_ids(self) -> bool:
        crossed = (factor for each, factors in self._terms.structured for factor in factors)
        return any("id" in factor.variables for factor in (*self._terms.typical().factors, *crossed))

    @property
    def numeric_variables(self) -> frozenset[str]:
        """The variables that it reads as numbers: in plain terms, splines, multipliers and offsets."""
        terms = self._terms
        parts = [*terms.plain, terms.offsets, *(crossed for _, crossed in terms.structured)]
        return frozenset().union(*(factor.variables for part in parts for factor in part if factor.is_number))

    numbers = numeric_variables  # its released name

    @property
    def binned(self) -> list[Factor]:
        """Its factors that are cut into classes."""
        return [factor for factor in self._terms.factors if factor.edges]

    def treats_alike(self, factors: Collection[str]) -> bool:
        return all(factor.treats_alike(factors) for factor in self._terms.factors)

    def encode_with_trends_at(self, dates: Mapping[str, float], frame: pd.DataFrame, setup: Setup) -> Encoded:
        imposed = {TREND + name: date for name, date in dates.items()}
        return self._encode_afresh(frame.assign(**imposed), setup, set(imposed))

    def definition(self) -> str:
        return self.text + ("" if self._coef.name not in (p.name for p in self.parameters) else _SCALES[self.kind])

    def rate_signature(self) -> Hashable:
        terms = self._terms
        return self.kind, tuple(terms.plain), tuple(terms.structured), tuple(terms.offsets)

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        self._check_columns(setup)
        predictor = self._predictor(setup)
        keys = Keys(predictor.terms.factors, frame := predictor.frame, setup.study, setup.memory.part(self.name))
        setup.remarks.add(idle_terms(self.name, predictor.terms, frame, setup.resolved_for(self)))
        if self._may_be_free and keys.discrete:
            if all(is_category(column) for _, column in keys.columns.items()):
                return self._build_free(keys, np.arange(len(keys.rows)), setup)
            classes = keys.merged(predictor.signature)
            if predictor.matrix and len(predictor.matrix.labels) == classes.max() + 1:
                return self._build_free(keys, classes, setup)
        self._draw_coefficients(predictor, setup)
        self._bind_structured(predictor, setup)

        classes = keys.merged(predictor.signature) if len(keys.rows) <= _MOST_KEYS else np.arange(len(keys.rows))
        if classes.max() >= _MOST_CLASSES or _measurements(keys) > _MOST_MEASUREMENTS:
            for name in filter(None, (bound.by_year for _, bound in predictor.structured)):
                setup.quantities[name].listed = True
            return lambda rows: Encoded(np.arange(len(rows)), predictor.table(rows))
        labels, each = keys.labels(classes), predictor.table(keys.rows.iloc[np.unique(classes, True)[1]])
        table = each if labels else Table(lambda values, only: only[0], each)
        setup.add(Derived(self.name, table, self.kind, labels, _dim(keys, labels), meaning="rate"))

        def encode(rows: pd.DataFrame) -> Encoded:
            place = keys.find(rows)
            new = np.flatnonzero(place < 0)
            if not len(new):
                return self._reading(classes[place])
            parts = [Encoded(np.arange(len(new)), predictor.table(rows.iloc[new]))]
            indices, table = stack([*parts, self._reading(classes[place[place >= 0]])])
            place[place >= 0], place[new] = indices[1], indices[0]
            return Encoded(place, table)

        return encode

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        own, gaps = bool(self.own_effects) and setup.axes.integrates, self._gaps(setup)
        if not (own or gaps):
            return self._encode_typical(frame, setup)
        require(frame, self.reads - set(self.imputed) if setup.has_effects else self.reads)
        place, rows = distinct(frame, setup.variables(self) | {name for name in frame if str(name).startswith(TRUE)})
        typical = self._encode_typical(self._typical(rows, setup), setup)
        shifts = []
        if not setup.surveying:
            shifts += [effect(rows, setup) for effect in self._predictor(setup).own_effects]
            shifts += [each.shift(rows, partial(self._slope, each, setup), setup) for each in gaps]
        parts = [typical, *filter(None, shifts)]
        index, table = combine(partial(shifted, self.kind), parts) if len(parts) > 1 else typical
        return Encoded(index[place], table)

    def _gaps(self, setup: Setup) -> list[Gaps]:
        gaps = [setup.once((Gaps, x), partial(Gaps, x, by, setup)) for x, by in self.imputed.items()]
        if different := [each.column for each in gaps if tuple(each.by) != self.imputed[each.column]]:
            raise ValueError(f"Every imputed({different[0]}) in a model must have the same `by`.")
        return gaps

    def _typical(self, rows: pd.DataFrame, setup: Setup) -> pd.DataFrame:
        """Rows with nothing of what is latent."""
        for gaps in self._gaps(setup):
            rows = gaps.filled(rows)
        return rows.assign(id=TYPICAL) if self.own_effects and setup.axes.integrates else rows

    def _slope(self, gaps: Gaps, setup: Setup, rows: pd.DataFrame) -> Encoded:
        """The predictor is linear in an imputed covariate, so a difference gives its slope."""
        place, rows = distinct(rows.assign(id=TYPICAL) if setup.axes.integrates else rows, self.reads)
        filled = (self._typical(gaps.filled(rows, by), setup) for by in (1, 0))
        ends = (self._predictor(setup).table(each, "real", setup) for each in filled)
        return Encoded(place, Table(lambda values, high, low: high - low, *ends))

    def _encode_typical(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        if setup.surveying and self.reads:
            require(frame, self.reads)
            levels = (column for factor in self._terms.factors if (column := factor(frame)).dtype.kind != "f")
            setup.encode(self._examples, frame.iloc[group((pd.factorize(c)[0] for c in levels), len(frame))[1]])
        imposed = {TRUE + each.label for each in self.measured} & set(frame)
        if imposed or (setup.new_levels and any(bound.extended for _, bound in self._predictor(setup).structured)):
            return self._encode_afresh(frame, setup, imposed)
        return super().encode(frame, setup)

    def _encode_afresh(self, frame: pd.DataFrame, setup: Setup, imposed: set[str]) -> Encoded:
        """From the coefficients and effects, and not from the values that it reports."""
        require(frame, self.reads)
        place, rows = distinct(frame, self.reads | imposed)
        predictor = self._predictor(setup)
        _, first, same = np.unique(predictor.signature(rows, setup), True, True, axis=0)
        table = predictor.table(rows.iloc[first], setup=setup)
        return Encoded(same.ravel()[place], interior(table) if self.kind == "probability" else table)

    def _predictor(self, setup: Setup) -> Predictor:
        def make() -> Predictor:
            frames = [setup.frame(self), *([setup.frame(self._examples)] if self.reads else [])]
            frame = distinct(self._typical(pd.concat(frames), setup), self.reads)[1]
            terms = self._terms.typical() if setup.axes.integrates else self._terms
            return Predictor(self.name, self.kind, terms, frame, setup)

        return setup.once((self, Predictor), make)

    def _check_columns(self, setup: Setup) -> None:
        """Refuse a column that cannot be what it is taken for, and warn of one that a variable of ours hides."""
        study, variables = setup.study, setup.resolved_for(self)
        for factor in (term[0] for term in self._terms.plain if len(term) == 1):
            variable = None if factor.forced else variables.get(factor.text)
            if variable and (reason := study.unusable.get(variable.column)):
                raise StudyError(reason)
        setup.warn_of_other_meanings(self)

    def _stem(self, structure: Structure, crossed: tuple[Factor, ...]) -> str:
        stem = f"{self.name}_{structure.label}"
        longer = "_".join([stem, *(name for factor in crossed for name in sorted(factor.variables))])
        return next(each for each in (stem, longer, f"{longer}_{len(self._stems) + 1}") if each not in self._stems)

    def _reading(self, index: np.ndarray) -> Encoded:
        name = self.name
        return Encoded(index, Table(lambda values: values[name].reshape(-1)))

    def _refuse_prior(self, wrong: Parameter, right: Parameter, why: str, setup: Setup) -> None:
        if wrong.name in setup.model.priors:
            raise ValueError(
                f"{wrong.name!r} has a prior, but it is no parameter in this study, where {self.text} {why}. "
                f"Give the prior to {right.name!r}."
            )

    def _build_free(self, keys: Keys, classes: np.ndarray, setup: Setup) -> Encoder:
        self._refuse_prior(self._coef, self._free, "has a free value for each level", setup)
        labels = keys.labels(classes)
        free = replace(self._free, labels=labels, dim=_dim(keys, labels))
        setup.draw(ordered_values(free, keys, classes, setup) if setup.model.orders_classes is self else free)

        def encode(rows: pd.DataFrame) -> Encoded:
            place = keys.find(rows)
            if (place < 0).any():
                raise no_estimate(self.name, case(rows, place.argmin(), self.reads), labels or [])
            return self._reading(classes[place])

        return encode

    def _draw_coefficients(self, predictor: Predictor, setup: Setup) -> None:
        self._refuse_prior(self._free, self._coef, f"has coefficients{_SCALES[self.kind]}", setup)
        if (matrix := predictor.matrix) is None:
            return
        coef = replace(self._coef, labels=matrix.labels)
        coef = ordered_coefficients(self.name, coef, setup) if setup.model.orders_classes is self else coef
        if coef.name in setup.model.priors:
            setup.draw(coef)
        else:
            setup.add(Standardised(coef, _COEF_PRIORS[self.kind], matrix.to_raw))
        if matrix.lost:
            problem = (
                f"{self.name} leaves out {listing(matrix.lost)}, which this study cannot tell from its other terms."
            )
            setup.note("aliased_terms", problem, quantities=[self.name])

    def _bind_structured(self, predictor: Predictor, setup: Setup) -> None:
        for stem, (structure, crossed) in self._stems.items():
            groups = Groups(setup.memory.part(self.name, stem), crossed, predictor.frame)
            if setup.axes.integrates and is_own(structure):
                predictor.own_effects.append(OwnEffect(stem, structure, groups, setup))
            else:
                predictor.structured.append((groups, structure.bind(stem, groups, setup)))
        if predictor.own_effects:
            text = f"{self.name} is given for the median animal, whose own effect is 0."
            setup.note("median_animal", text, quantities=[self.name])


class Penalised(Estimated):
    """One random effect or spline on its own scale, for a model that adds up its own terms. It must have an `sd`."""

    kind = "real"
    is_effect = True

    def __init__(self, name: str, term: Structure) -> None:
        self.name, self.term, self.reads = name, term, frozenset().union(*(each.variables for each in term.factors))
        self.parameters = (term.sd,) if term.sd else ()

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        predictor = setup.once(
            (self, Predictor), lambda: Predictor(self.name, "real", Terms([], [], [], []), frame, setup)
        )
        groups = Groups(setup.memory.part(self.name), (), frame)
        predictor.structured.append((groups, self.term.bind(self.name, groups, setup)))
        return lambda rows: Encoded(np.arange(len(rows)), predictor.table(rows))

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        if not (setup.new_levels and setup.covers(self)):
            return super().encode(frame, setup)
        require(frame, self.reads)
        place, rows = distinct(frame, self.reads)
        return Encoded(place, setup.made((self, Predictor)).table(rows, setup=setup))

    def definition(self) -> str:
        return str(self.term)


class _Examples(Rate):
    """Has the survey keep a row of each combination of levels, which thinning a large study's rows could lose."""

    def __init__(self, name: str, reads: frozenset[str]) -> None:
        self.name, self.reads = name, reads

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        return Fixed(0.5).encode(frame, setup)


def _measurements(keys: Keys) -> int:
    """How many distinct combinations the numbers with fractions take."""
    names = [name for name, column in keys.columns.items() if column.dtype.kind == "f" and (column % 1).any()]
    return len(distinct(keys.columns, map(str, names))[1]) if names else 0


def _dim(keys: Keys, labels: list[Any] | None) -> str | None:
    """A rate by one variable of whole numbers has it as its dimension."""
    whole = labels and len(keys.factors) == 1 and all(type(label) is int for label in labels)
    return keys.factors[0].text if whole and keys.factors[0].text in ("year", "age", "cohort") else None
