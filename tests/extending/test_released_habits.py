"""What users' own subclasses could do in the releases, they still can."""

import math

import pandas as pd
import pytest
import torch

import pyro_sealion as sl
from pyro_sealion.blocks import Column, Constant, Data, Detect, Schema, Survive, Table, Term

STUDY = sl.Study.from_histories(pd.DataFrame({"ch": ["110", "101", "011", "100"]}))


class Eggs(Term):
    def __init__(self, rate):
        super().__init__(pd.DataFrame({"year": [1, 2]}), [3, 4])
        self.rate = rate
        self.counts, self.units, self.quantity, self.sample_size = [3, 4], "eggs", 7, "small"

    def distribution(self, values):
        return torch.distributions.Poisson(10 * self.rate(values))


class EggCounts(Data):
    name = "eggs"

    def applies(self, study):
        return True

    def bind(self, setup, population):
        assert setup.variables(setup.model.rate("survival")) == frozenset()
        return Eggs(Table(lambda values: values["survival"]))


class Annotated(sl.Model):
    def __init__(self, source, terms):
        super().__init__(transition=Survive(Constant("survival")), observation=Detect(0.5), terms=terms)
        self.source = source
        self.name = "annotated"


def test_subclasses_keep_attributes_of_their_own():
    model = Annotated("a notebook", [EggCounts()])
    assert (model.source, model.name) == ("a notebook", "annotated")
    expected = 7 * math.log(5) - 10 - math.log(6 * 24)
    assert sl.log_likelihood(model, STUDY, {"survival": 0.5})["eggs"] == pytest.approx(expected)
    assert model.bind(STUDY).abundance_rows is None


def test_a_unit_that_the_term_would_ignore_is_refused():
    class ByNest(EggCounts):
        unit = "nest"

    with pytest.raises(TypeError, match="declares a unit"):
        Annotated("a notebook", [ByNest()]).bind(STUDY)


def test_a_table_cannot_take_the_name_of_a_setting():
    with pytest.raises(ValueError, match="already has a meaning"):

        class Surveys(Data):
            table = Schema("surveys", (), {"birds": Column("whole")})
