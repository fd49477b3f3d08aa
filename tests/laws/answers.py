"""A model's answer without a fit: its likelihood, and all that it derives, at arbitrary values of its parameters."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import torch
from laws.field import MORPHS
from laws.subjects import listening, with_animals

import pyro_sealion as sl

TERMS = ("morph", "food", "lag(food, 1)", "mass", "age")


@dataclass(frozen=True)
class Answer:
    point: dict  # the unconstrained parameters
    numbers: dict
    said: list  # the notes and warnings

    def differences(self, other):
        """The names of the numbers that are not the same in both."""
        names = sorted({*self.numbers, *other.numbers})
        return [name for name in names if not same(self.numbers.get(name, ()), other.numbers.get(name, ()))]


def same(ours, theirs):
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=1e-9, atol=1e-9, equal_nan=True)


def answer(model, make_study, like=None):
    """The answer for the study that `make_study` returns; at the parameters of `like`, wherever it has them."""
    generator = torch.Generator().manual_seed(0)
    with listening() as warned, torch.no_grad():
        study = make_study()
        likelihood = sl.Likelihood(model, study)
        point = dict(likelihood.unconstrained.items())
        for name, value in point.items():
            if like is not None and name in like.point and like.point[name].shape == value.shape:
                value.copy_(like.point[name])
            else:
                value.add_(0.2 * torch.randn(value.shape, generator=generator, dtype=value.dtype))
        numbers = {"log-likelihood": likelihood().item(), "log density": likelihood(priors=True).item()}
        numbers |= {name: np.sort(np.ravel(value)) for name, value in likelihood.estimates().items()}
    remarks = [*likelihood.bound.notes, *likelihood.bound.setup.cautions]
    return Answer(point, numbers, [*warned, *study.notes, *map(str, remarks)])


@dataclass(frozen=True)
class Example:
    """A model's example, with covariates of every kind that it allows in its first rate."""

    subject: object
    settings: dict
    study: sl.Study
    rate: str
    answer: Answer

    def reads(self, variable):
        return variable in self.settings[self.rate]

    def model(self, **changes):
        return self.subject.model(**self.settings | changes)


def study_of(tables):
    return sl.Study(**tables)


@cache
def example(subject):
    settings, study = subject.example
    with listening():
        study = with_animals(study, study.animals["id"].sample(frac=1, random_state=0).head(200))
    tables = {name: table.drop(columns="note", errors="ignore") for name, table in study.tables.items()}
    rng = np.random.default_rng(0)
    animals = tables["animals"].drop(columns="sex", errors="ignore")
    traits = {"morph": rng.choice(MORPHS, len(animals)), "mass": rng.normal(10, 2, len(animals)).round()}
    years = range(study.years[0] - 3, study.years[-1] + 2)
    food = pd.DataFrame({"year": years, "food": rng.normal(size=len(years)).round(2)})
    tables["animals"] = animals.assign(**traits)
    tables["covariates"] = food.merge(tables["covariates"], "left") if "covariates" in tables else food
    with listening():
        study = study_of(tables)

    rate = next(
        name for name in subject.field_settings(subject.field) if name in ("survival", "mean_lifetime", "detection")
    )
    allowing = {"likelihood": "huggins", "typical": {"morph": MORPHS[0], "mass": 10}, "variant": "base"}
    settings = settings | {name: value for name, value in allowing.items() if subject.takes(name)}
    for terms in (TERMS, TERMS[:-1], (*TERMS[1:3], "age"), TERMS[1:3]):
        chosen = settings | {rate: "~ " + " + ".join(terms)}
        try:
            return Example(subject, chosen, study, rate, answer(subject.model(**chosen), lambda: study))
        except ValueError as error:
            refusal = error
    raise refusal
