"""Tables that a user declares: beside histories, joined to others, and by year. The data are made up."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import poisson

import pyro_sealion as sl
from pyro_sealion.blocks import Column, Data, Detect, Formula, Schema, Survive, TableRows

KEY = {"needed": True, "filled": True}
COUNTS = pd.DataFrame({"beach": ["a", "a", "b", "b"], "year": [2001, 2002] * 2, "count": [3, 5, 0, 2]})
COVARIATES = pd.DataFrame({"year": [2000, 2001, 2002], "Sea temp": [0.5, -1.0, 2.0]})


@pytest.fixture(scope="module")
def kinds(example):
    class Beaches(Data):
        table = Schema("beaches", ("beach",), {"beach": Column("text", **KEY)}, stands_alone=False)

    class Strandings(Data):
        columns = {"beach": Column("text", **KEY), "year": Column("year", **KEY), "count": Column("whole", True)}  # noqa: RUF012
        table = Schema("strandings", ("beach", "year"), columns)

        def __init__(self, mean):
            self.rates = (mean,)

        def bind(self, setup, population):
            rows = TableRows(self, setup, "count")
            return rows.term(lambda mean: torch.distributions.Poisson(mean, False), rows.rate(self.rates[0]))

    return Strandings


def alone(kinds, formula):
    return sl.Model(terms=[kinds(Formula("mean", formula, kind="positive"))])


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("~ `Sea temp`", [-1, 2, -1, 2]),
        ("~ lag(sea_temp)", [0.5, -1, 0.5, -1]),
        ("~ length", [4, 4, 1, 1]),
        ("~ time", [0, 1, 0, 1]),
    ],
)
def test_a_rate_reads_every_table_whose_key_its_rows_hold(kinds, formula, column):
    beaches = pd.DataFrame({"beach": ["b", "a"], "Length": [1, 4]})
    study = sl.Study(strandings=COUNTS, covariates=COVARIATES, beaches=beaches)
    expected = poisson(np.exp(0.3 + 0.2 * np.array(column))).logpmf(COUNTS["count"]).sum()
    found = sl.log_likelihood(alone(kinds, formula), study, {"mean_coef": [0.3, 0.2]})
    assert found == {"strandings": pytest.approx(expected)}
    assert study.years == range(2001, 2003)


def test_a_blank_count_is_left_out_with_a_note(kinds):
    bound = alone(kinds, "~ 1").bind(sl.Study(strandings=COUNTS.assign(count=[3, None, 0, 2])))
    assert bound.notes == ["1 rows of strandings have no count, and are left out."]
    assert bound.log_likelihood(bound.values({"mean": 2.0}))["strandings"] == pytest.approx(
        poisson(2).logpmf([3, 0, 2]).sum()
    )


def test_a_term_shares_a_rate_with_the_histories(kinds):
    survival = Formula("survival", "~ sea_temp")
    model = sl.Model(transition=Survive(survival), observation=Detect(1.0), terms=[kinds(10 * (1 - survival))])
    sightings = pd.DataFrame({"id": ["A", "A", "A", "B"], "year": [2000, 2001, 2002, 2000]})
    study = sl.Study(sightings, covariates=COVARIATES, strandings=COUNTS)
    first, second, third = 1 / (1 + np.exp(-COVARIATES["Sea temp"]))
    expected = {
        "histories": np.log(first * second * (1 - first)),
        "strandings": poisson(10 * (1 - np.array([second, third] * 2))).logpmf(COUNTS["count"]).sum(),
    }
    assert sl.log_likelihood(model, study, {"survival_coef": [0, 1]}) == pytest.approx(expected)


def test_rows_are_the_units_of_a_table_that_names_none(kinds):
    result = sl.cross_validate(
        alone(kinds, "~ 1"), sl.Study(strandings=COUNTS), 4, method="mle", workers=1, progress=False
    )
    others = (COUNTS["count"].sum() - COUNTS["count"]) / 3
    assert list(result.scores) == pytest.approx(poisson(others).logpmf(COUNTS["count"]), abs=1e-3)


def test_what_cannot_be_declared_or_fitted_is_refused(kinds):
    with pytest.raises(ValueError, match="'census' already has a meaning"):
        type("Other", (Data,), {"table": Schema("census", (), {})})
    with pytest.raises(ValueError, match="must be needed and filled"):
        Schema("nests", ("nest",), {"nest": Column("text")})
    with pytest.raises(sl.StudyError, match=r"There is no table 'stranding'\. Did you mean 'strandings'"):
        sl.Study(stranding=COUNTS)
    with pytest.raises(sl.StudyError, match="needs the table strandings"):
        alone(kinds, "~ 1").bind(sl.datasets.recruitment())
    with pytest.raises(sl.StudyError, match="needs individual histories"):
        sl.models.cjs().bind(sl.Study(strandings=COUNTS))
