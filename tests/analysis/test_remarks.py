"""An analysis keeps its notes and warnings as data, and the settings that they name reach the command line."""

import json
import warnings
from argparse import Namespace

import pytest
import xarray as xr
from analysis.populations import design, fit_at, life
from analysis.small_studies import HERE, constant, fitted, plain_fit

import pyro_sealion as sl
from pyro_sealion._support.messages import message_of
from pyro_sealion.analysis.population.projection_result import Projection
from pyro_sealion.cli.messages import printed, with_flags


def codes(result):
    return [each.code for each in result.remarks]


@pytest.fixture(scope="module")
def confounded():
    return fitted(sl.models.cjs("~ C(year)", "~ C(year)"), constant())


@pytest.fixture(scope="module")
def steady():
    return fit_at(life(), design(), [{"young": 0.5, "adult": 0.9, "pupping": 0.6}])


def test_a_check_tells_its_own_remarks_from_those_of_the_fit(confounded):
    check = sl.predictive_check(confounded, 5, progress=False)
    assert codes(check) == ["replicates_at_estimate", "few_draws", "confounded"]
    assert [each.relayed for each in check.remarks] == [False, False, True]
    assert check.remarks[1].remedy == "Use 100 or more."
    assert check.notes == check.remarks
    assert {type(each) for each in check.notes} == {str}
    assert "method='nuts'" in repr(check)
    assert printed(check, Namespace(draws=5)).endswith("--method nuts. (Give --method to sealion fit.)")


def test_a_ranking_repeats_a_warning_under_the_name_of_its_fit(confounded):
    (remark,) = sl.rank({"plain": plain_fit(), "yearly": confounded}).remarks
    assert (remark.code, remark.relayed) == ("confounded", True)
    assert remark == "yearly: " + confounded.diagnostics["warnings"][0]
    assert remark.quantities == tuple(confounded.diagnostics["confounded"])


def test_a_projection_keeps_its_codes_in_a_file(steady, tmp_path):
    with pytest.warns(sl.FitWarning) as caught:
        projection = sl.project(steady, 11, draws=2, start_pups=10, progress=False)
    assert [each.message.diagnostic.code for each in caught] == codes(projection) == ["long_horizon", "constant_rates"]
    assert {each.filename for each in caught} == {__file__}

    projection.to_netcdf(tmp_path / "projection.nc", engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "projection.nc", engine="h5netcdf")
    again = Projection(saved.data_vars, saved.coords, saved.attrs)
    assert codes(again) == codes(projection)

    del again.attrs["remarks"]  # as an earlier release wrote it
    assert again.remarks == projection.remarks
    assert codes(again) == ["other", "other"]


def test_a_resumed_job_has_the_same_remarks_even_from_bare_text(confounded, tmp_path):
    def validated():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sl.FitWarning)
            return sl.validate(confounded, 2, out=tmp_path, **HERE)

    first, resumed = validated(), validated()
    assert codes(first) == ["refit_warnings"]
    assert first.remarks[0].quantities
    assert [each.to_plain() for each in resumed.remarks] == [each.to_plain() for each in first.remarks]
    assert "--method nuts" in printed(resumed, Namespace(method=None))

    for path in (tmp_path / "0.json", tmp_path / "1.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"warnings": ["An old warning."]}))
    earlier = validated()
    assert codes(earlier) == ["refit_warnings"]
    assert earlier.notes == ("2 of 2 refits gave warnings, such as: An old warning.",)


def test_errors_name_their_settings_as_python_or_a_shell_takes_them(steady):
    def refusal(fit):
        with pytest.raises(ValueError) as caught:  # noqa: PT011
            sl.project(fit, draws=2, progress=False)
        return str(caught.value), with_flags(message_of(caught.value), Namespace(start_pups=None))

    python, shell = refusal(steady)
    assert "Give start_pups, the number" in python
    assert "Give --start-pups, the number" in shell

    python, shell = refusal(plain_fit())
    assert python.endswith("cjs(..., fecundity=0.6, population={'mature': 4}). sl.cohort_survival works for any model.")
    assert shell.endswith(
        """maturity: --set fecundity=0.6 --set 'population={"mature": 4}'. (Give --set to sealion fit.)"""
    )
