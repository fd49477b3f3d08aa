"""Fits of invented studies that the second release saved, and that it read otherwise than they are read now."""

import pytest
from release import saved

import pyro_sealion as sl
from pyro_sealion.inference.results.migration import migrated_model


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_zero_in_brackets_keeps_the_meaning_that_it_was_fitted_with():
    fit = sl.load(saved.SECOND / "mle_zero_in_brackets.nc")
    assert sl.log_likelihood(fit.model, fit.study, fit.estimates)["histories"] == pytest.approx(-428.90268636402766)


def test_covariates_that_were_read_by_the_wrong_years_are_warned_of():
    fit = sl.load(saved.SECOND / "mle_skipped_year.nc")
    assert fit.deviance == pytest.approx(858.729, abs=1e-3)
    with pytest.warns(sl.FitWarning, match="Fit it again"):
        fit.predict("survival")


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ("~ (0 + sex) + mass", "~ (sex) + mass"),
        ("~ mass * (C(site) - 1)", "~ mass * (C(site))"),
        ("~ (I(age - 1) + sex + 0)", "~ (I(age - 1) + sex)"),
        *((same, same) for same in ("~ 0 + sex", "~ (0 + mass | site)", "~ I(2 * (age - 1))", "~ log(age - 1)")),
    ],
)
def test_only_a_zero_that_was_ignored_is_dropped(then, now):
    header = {"model": {"recipe": {"settings": {"survival": then}}}}
    assert migrated_model(header)["recipe"]["settings"]["survival"] == now
