"""Validation and calibration pass on a right model and fail on a wrong one."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from analysis.small_studies import HERE, constant, design, fitted, plain_fit
from scipy import special, stats

import pyro_sealion as sl
from pyro_sealion.analysis.refitting import Refitter
from pyro_sealion.analysis.validation import bias, calibration
from pyro_sealion.analysis.validation.true_values import TrueValues, by_element
from pyro_sealion.inference.results.draws import stacked

cjs = sl.models.cjs
PRIORS = {"survival": "Beta(14, 6)", "detection": "Beta(12, 8)"}
SHORT = {"chains": 1, "warmup": 100, "draws": 300}
METHODS = [("nuts", SHORT), ("svi", {"draws": 200})]


@pytest.fixture(autouse=True)
def _close_plots():
    yield
    plt.close("all")


@pytest.mark.long
def test_a_right_model_is_unbiased_and_its_spread_is_the_standard_error():
    fit = plain_fit()
    result = sl.validate(fit, 30, **HERE)
    assert result.passed
    np.testing.assert_allclose(result.table["truth"], fit.summary()["estimate"])
    np.testing.assert_allclose(result.table["sd"], fit.summary()["sd"], rtol=0.4)  # 3 SEs of an SD from 30
    rows = result.replicates.query("parameter == 'survival'")
    assert result.table["coverage"]["survival"] == rows["truth"].between(rows["lower"], rows["upper"]).mean()
    assert rows["estimate"].nunique() == 30
    assert "simulated data" in repr(result)
    assert result.plot()[1].get_title("right") == "simulated data"


def test_ignored_tag_loss_biases_survival_by_the_share_that_is_lost():
    losing = cjs(tag_loss="~ 1", tags=1)
    result = sl.validate(plain_fit(), 12, simulate_from=losing, params={"tag_loss": 0.2, "survival": 0.8}, **HERE)
    row = result.table.loc["survival"]
    assert not result.passed
    assert result.table["verdict"].tolist() == ["biased", "no sign of a fault"]
    assert row["bias"] == pytest.approx(-0.8 * 0.2, abs=3 * row["bias_se"])
    assert row["coverage"] == 0


@pytest.mark.parametrize(
    ("shift", "width", "count", "verdict"),
    [
        (0, 1.96, 200, "no sign of a fault"),
        (0.7, 1.96, 200, "biased"),
        (0, 1.0, 200, "intervals miss too often"),
        (0, np.nan, 200, "often no interval"),
        (0, 1.96, 5, "too few replicates"),
    ],
)
def test_the_verdicts_of_validation(shift, width, count, verdict):
    estimate = np.random.default_rng(0).normal(shift, 1, count)
    rows = {"parameter": "x", "truth": 0.0, "estimate": estimate, "lower": estimate - width, "upper": estimate + width}
    assert bias._summary(pd.DataFrame(rows))["verdict"]["x"] == verdict


def test_what_the_truth_lacks_is_asked_for_and_never_made_up():
    with pytest.raises(ValueError, match=r"no estimate of 'tag_loss'.*params="):
        sl.validate(plain_fit(), 2, simulate_from=cjs(tag_loss="~ 1"), **HERE)
    with pytest.raises(ValueError, match="replicates must be"):
        sl.validate(plain_fit(), 0)
    with pytest.raises(TypeError, match="Unknown settings: replicate"):
        sl.validate(plain_fit(), replicate=3)
    trend = fitted(cjs("~ year"), constant())
    result = sl.validate(trend, 2, params={"survival": 0.7}, **HERE)
    assert not result.table.index.str.contains("coef").any()
    assert "no true value for survival_coef" in repr(result).replace("'", "")


def test_random_effects_are_drawn_anew_unless_kept():
    fit = fitted(cjs("~ (1 | year)"), constant(), "map")
    params = {"survival_year_sd": 0.5}
    anew, kept = (TrueValues.estimated(fit, None, params, redraw) for redraw in (True, False))
    logits = np.array([anew.values(seed)["survival"].logit().numpy() for seed in range(200)])
    assert logits.std() == pytest.approx(0.5, rel=0.1)
    assert by_element(kept.values(0)) == by_element(kept.values(1))


@pytest.fixture(scope="module")
def calibrated():
    """Calibrate NUTS with its logits spread by some factor about their mean. The 50 fits are made once, and shared."""
    fit, fits, refit = fitted(cjs(priors=PRIORS), constant(100), "map"), {}, Refitter.__call__

    def refit_once(refitter, study, seed):
        if seed not in fits:
            fits[seed] = refit(refitter, study=study, seed=seed)
        return fits[seed]

    def calibrate(width):
        def spread(fit, count):
            logits = {name: special.logit(draws) for name, draws in stacked(fit, count).items()}
            return {name: special.expit(x.mean(0) + width * (x - x.mean(0))) for name, x in logits.items()}

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Refitter, "__call__", refit_once)
            patch.setattr(calibration, "stacked", spread)
            return sl.calibrate(fit, 50, method="nuts", seed=1, **SHORT, **HERE)

    return calibrate


@pytest.mark.long
@pytest.mark.parametrize(("width", "verdict"), [(0.5, "posterior too narrow"), (2, "posterior too wide")])
def test_a_posterior_of_the_wrong_width_is_not_calibrated(calibrated, width, verdict):
    result = calibrated(width)
    assert not result.passed
    assert result.table["verdict"][["survival", "detection"]].tolist() == [verdict] * 2


@pytest.mark.long
def test_the_posterior_of_nuts_is_calibrated(calibrated):
    result = calibrated(1)
    assert result.passed
    assert result.table.index.tolist() == ["survival", "detection", "log_likelihood"]
    assert stats.kstest(result.replicates.query("parameter == 'survival'")["truth"], "beta", (14, 6)).pvalue > 0.01
    assert len(result.plot()) == 3


@pytest.mark.long
def test_the_posterior_of_svi_is_calibrated():
    fit = fitted(cjs(priors=PRIORS), constant(100), "map")
    assert sl.calibrate(fit, 12, method="svi", draws=200, **HERE).passed


@pytest.mark.long
@pytest.mark.parametrize(("method", "settings"), METHODS)
def test_a_wrong_model_is_not_calibrated(method, settings):
    fit = fitted(cjs(priors=PRIORS), constant(), "map")
    losing = cjs(tag_loss=0.2, tags=1, priors=PRIORS)
    result = sl.calibrate(fit, 10, simulate_from=losing, method=method, **settings, **HERE)
    assert not result.passed
    assert result.table["verdict"]["survival"] == "posterior too low"


@pytest.mark.parametrize(
    ("mean", "sd", "verdict"),
    [
        (0, 1, "no sign of a fault"),
        (0.5, 1, "too high"),
        (-0.5, 1, "too low"),
        (-5, 1, "too low"),
        (0, 0.6, "narrow"),
        (0, 1.6, "wide"),
    ],
)
def test_the_verdicts_of_calibration(mean, sd, verdict):
    ranks = stats.norm.cdf(np.random.default_rng(0).normal(size=200), mean, sd)
    assert calibration._summary(pd.DataFrame({"parameter": "x", "rank": ranks}))["verdict"]["x"].endswith(verdict)


def test_calibration_needs_a_posterior_and_proper_priors():
    with pytest.raises(ValueError, match="method='nuts'"):
        sl.calibrate(plain_fit())
    with pytest.raises(ValueError, match=r"no proper one for .?survival"):
        sl.calibrate(fitted(cjs(priors={"survival": "Flat()"}), constant()), method="svi")


@pytest.mark.slow
def test_the_sea_lion_model_is_validated_with_its_phantoms():
    fit = fitted(sl.models.edwards_roberts("base"), sl.datasets.auckland(), "map")
    truth = TrueValues.estimated(fit, sl.models.edwards_roberts("base", tag_loss="hidden"), {}, True)
    assert truth.bound.study.animals.equals(fit.study.animals)
    result = sl.validate(fit, 2, **HERE)
    assert abs(result.table["bias"]["survival[pup]"]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_calibration_at_full_length(method):
    fit = fitted(cjs(priors=PRIORS), constant(), "map")
    assert sl.calibrate(fit, 200, method=method, **SHORT, **HERE).passed


@pytest.mark.slow
def test_a_mean_field_guide_keeps_the_correlation_at_the_mode():
    """It is mean-field in whitened coordinates, so unlike one in the parameters' own it is not too narrow here."""
    study = sl.simulate(cjs(), design(600, 3), {"survival": 0.7, "detection": 0.3})
    fit = fitted(cjs(priors={"survival": "Beta(14, 6)", "detection": "Beta(6, 14)"}), study, "map")
    result = sl.calibrate(fit, 100, method="svi", guide="mean_field", **HERE)
    assert result.passed
