"""Own tables and carried estimates read the columns and classes that a user means. The data are invented."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import pyro_sealion as sl
from pyro_sealion.blocks import Column, Data, Formula, Schema, TableRows

YEARS, X = np.arange(2000, 2008), np.array([1.0, 2, 3, 4, 2.5, 3.5, 1.5, 5])
NESTS = np.array([10, 21, 29, 41, 24, 36, 16, 49])
MARKED = pd.DataFrame({"ch": ["11011010", "01101000", "00111011", "00011000", "10100000"], "a": [1, 4, 2, 5, 0]})
pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


@pytest.fixture(scope="module")
def counts(example):
    """Models of a table that is forgotten with the example's."""

    class NestCounts(Data):
        table = Schema("nest_counts", ("year",), {"year": Column("year", needed=True, filled=True)})

        def __init__(self, formula):
            self.rates = (Formula("nests", formula, kind="positive"),)

        def bind(self, setup, population):
            rows = TableRows(self, setup, observed="n")
            return rows.term(torch.distributions.Poisson, rows.rate(self.rates[0]))

    return lambda formula: sl.Model(terms=[NestCounts(formula)])


def counted(column, **tables):
    return sl.Study(nest_counts=pd.DataFrame({"year": YEARS, "n": NESTS, column: X}), **tables)


def quick(model, study):
    return sl.fit(model, study, "mle", draws=20, progress=False)


@pytest.mark.parametrize("column", ["Time", "Effort", "Wind"])
def test_a_tables_own_column_comes_first_however_it_is_spelt(counts, column):
    effort, covariates = pd.DataFrame({"year": YEARS, "effort": 9}), pd.DataFrame({"year": YEARS, "wind": -X})
    others = {"effort": effort, "covariates": covariates}
    got = sl.log_likelihood(counts(f"~ {column.lower()}"), counted(column, **others), {"nests_coef": [2, 0.3]})
    assert got["nest_counts"] == pytest.approx(stats.poisson.logpmf(NESTS, np.exp(2 + 0.3 * X)).sum())


def test_a_column_that_a_built_in_variable_hides_is_warned_of_however_it_is_spelt():
    study = sl.Study.from_histories(MARKED, first_year=2000, covariates=pd.DataFrame({"year": YEARS, "Time": X}))
    assert [each.code for each in sl.models.cjs("~ time").bind(study).setup.cautions] == ["ambiguous_variable"]


@pytest.mark.parametrize("column", ["effort", "hours"])
def test_an_average_is_over_the_tables_own_column(counts, column):
    fit = quick(counts(f"~ log({column})"), counted(column, effort=pd.DataFrame({"year": YEARS, "effort": 20})))
    assert fit.predict("nests", average=True)["estimate"].item() == pytest.approx(NESTS.mean(), rel=1e-4)


def test_a_rate_cannot_read_what_it_explains(counts):
    with pytest.raises(ValueError, match="which it is to explain"):
        counts("~ lag(n, 1)").bind(counted("x"))


def test_an_edited_coefficient_is_not_overruled_in_silence(counts):
    model, study = counts("~ x"), counted("x")
    estimates = dict(quick(model, study).estimates)
    with pytest.warns(UserWarning, match="used as given"):
        sl.log_likelihood(model, study, estimates | {"nests_coef": [2.0, 0.0]})


def test_a_rate_of_other_data_follows_the_covariates_of_the_new_study():
    def study(food):
        productivity = pd.DataFrame({"year": YEARS, "mothers": 100, "young": NESTS})
        covariates = pd.DataFrame({"year": YEARS, "food": food})
        return sl.Study.from_histories(MARKED, first_year=2000, covariates=covariates, productivity=productivity)

    model = sl.models.cjs(fecundity="~ food", population={"mature": 2})
    estimates = quick(model, study(X)).estimates
    intercept, slope = estimates["fecundity_coef"]
    expected = stats.poisson.logpmf(NESTS, 100 * np.exp(intercept + slope * (X + 4))).sum()
    assert sl.log_likelihood(model, study(X + 4), estimates)["productivity"] == pytest.approx(expected)


def test_coefficients_go_by_their_labels_in_a_formula_of_another_order():
    study = sl.Study.from_histories(MARKED.assign(b=[3, 1, 1, 2, 7], c=[0, 2, 9, 1, 4]))
    estimates = sl.fit(sl.models.cjs("~ a + b"), study, "map", draws=20, progress=False).estimates
    same = [sl.log_likelihood(sl.models.cjs(formula), study, estimates) for formula in ("~ a + b", "~ b + a")]
    assert same[1] == pytest.approx(same[0])
    with pytest.warns(UserWarning, match="stands here for"):
        sl.log_likelihood(sl.models.cjs("~ a + c"), study, estimates)


def test_a_typical_value_may_have_any_spelling():
    study = sl.Study.from_histories(MARKED.rename(columns={"a": "Mass (kg)"}))
    fit = sl.fit(sl.models.cjs("~ mass_kg"), study, "map", draws=20, progress=False)
    yearly = fit.predict("survival", mass_kg=2)["estimate"].item()
    for name in ("Mass (kg)", "mass_kg"):
        assert sl.cohort_survival(fit, 2, typical={name: 2})["estimate"].iloc[0] == pytest.approx(yearly**2)
