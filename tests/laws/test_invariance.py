"""The answer does not depend on names, orders, the first year, the kind of file, or how the work is divided."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from laws import paperwork
from laws.answers import answer, example, study_of
from laws.field import MORPHS
from laws.subjects import SUBJECTS, case, from_histories, from_log, listening, log_tables, with_animals

import pyro_sealion as sl

FAULTS = {}


def cases(laws, subjects=SUBJECTS, small=None, large="slow"):
    return [
        case(
            subject,
            law,
            name=f"{subject.name}-{law.__name__}",
            speed=small if subject.is_small else large,
            faults=FAULTS,
        )
        for subject in subjects
        for law in laws
    ]


# The same study, written another way. Each gives the model and a function that makes the study.


def rows_and_columns_shuffled(own, folder):
    tables = {name: table.sample(frac=1, random_state=1).iloc[:, ::-1] for name, table in own.study.tables.items()}
    return own.model(), lambda: study_of(tables)


def years_shifted(own, folder):
    tables = own.study.tables
    for name, table in tables.items():
        numbers = table.select_dtypes("number")
        dated = [
            column for column in numbers if column in ("year", "marked") or numbers[column].between(1900, 2100).any()
        ]
        tables[name] = table.assign(**{column: table[column] + 7 for column in dated if column != "count"})
    return own.model(), lambda: study_of(tables)


def ids_and_levels_renamed(own, folder):
    tables, levels = own.study.tables, dict(zip(MORPHS, ["1 Île", "[b], c/d"], strict=True))
    ids = {old: f"{number:04}" for number, old in enumerate(tables["animals"]["id"][::-1])}
    tables |= {name: table.assign(id=table["id"].map(ids)) for name, table in tables.items() if "id" in table}
    tables["animals"]["morph"] = tables["animals"]["morph"].map(levels)
    return own.model(**with_typical(own, {}, levels)), lambda: study_of(tables)


def with_typical(own, names, levels):
    typical = own.settings.get("typical", {})
    return (
        {"typical": {names.get(name, name): levels.get(value, value) for name, value in typical.items()}}
        if typical
        else {}
    )


def with_covariates_named(own, names):
    formula = own.settings[own.rate]
    for old, new in names.items():
        formula = formula.replace(old, f"`{new}`")
    tables = {name: table.rename(columns=names) for name, table in own.study.tables.items()}
    return own.model(**{own.rate: formula}, **with_typical(own, names, {})), lambda: study_of(tables)


def covariates_named_as_in_a_spreadsheet(own, folder):
    return with_covariates_named(own, {"morph": "Colour form", "mass": "Mass (kg)", "food": "Krill.index"})


def covariates_with_common_names(own, folder):
    return with_covariates_named(own, {"morph": "group", "mass": "weight", "food": "time"})


def our_columns_and_codes_renamed(own, folder):
    tables, names = own.study.tables, {"id": "Ring", "year": "Season", "status": "Seen as", "marked": "Ringed"}
    codes = {f"c{number}": status for number, status in enumerate(tables["sightings"]["status"].unique())}
    tables["sightings"]["status"] = tables["sightings"]["status"].map({new: old for old, new in codes.items()})
    tables = {name: table.rename(columns=names) for name, table in tables.items()}
    return own.model(), lambda: sl.read_study(tables, columns={new: old for old, new in names.items()}, codes=codes)


def written_and_read(own, folder):
    sl.write_study(own.study, folder / "study")
    return sl.models.build(own.subject.name, **own.model().recipe["settings"]), lambda: sl.read_study(folder / "study")


REWRITINGS = [
    rows_and_columns_shuffled,
    years_shifted,
    ids_and_levels_renamed,
    covariates_named_as_in_a_spreadsheet,
    covariates_with_common_names,
    our_columns_and_codes_renamed,
    written_and_read,
]


@pytest.mark.parametrize(("subject", "rewrite"), cases(REWRITINGS))
def test_the_answer_stays_when_the_study_is_rewritten(subject, rewrite, tmp_path):
    own = example(subject)
    assert np.isfinite(own.answer.numbers["log density"])
    assert not own.answer.differences(answer(*rewrite(own, tmp_path), own.answer))


# The same notebook, handed over in another form than a dated log with a ringing sheet.


def wide_histories(notebook, folder):
    return from_histories(notebook)


def one_shuffled_log(notebook, folder):
    """All that the ringing sheet says is in the log, whose dates have the day first."""
    tables, settings = log_tables(notebook)
    log = tables["sightings"].merge(tables.pop("animals")).sample(frac=1, random_state=0)
    for column in log.columns.intersection(["date", "removed", "cohort"]):
        log[column] = pd.to_datetime(log[column]).dt.strftime("%Y" if column == "cohort" else "%d/%m/%Y")
    return sl.read_study(tables | {"sightings": log}, **settings)


def mark_file(notebook, folder):
    field = notebook.field
    letters = {"pup": "P", "unknown": "U"} if field.marks_young else {}
    years = range(field.trips[0].year, field.trips[-1].year + 1)
    (folder / "study.inp").write_text(paperwork.mark_file(notebook, letters), encoding="utf-8")
    settings = {"groups": list(MORPHS), "live_dead": bool(field.recovery)}
    settings |= {} if field.closed else {"first_year": years[0]}
    settings |= {"surveys": [field.nights] * len(field.trips)} if field.nights > 1 else {}
    settings |= {"codes": {letter: status for status, letter in letters.items()}} if letters else {}
    study = sl.read_study(folder / "study.inp", **settings)
    animals = study.animals.rename(columns={"group": "morph"})
    if field.marks_young:
        animals = animals.assign(cohort=animals["marked"], mark="brand")
        return study.replace(animals=animals, effort=paperwork.effort_by_year(field))
    return study.replace(animals=animals)


@cache
def notebook_and_answer(subject):
    field = subject.field
    field = replace(field, size=400, losses=(0.1, 0.1) if subject.takes("detection") else (0, 0))
    notebook, model = field.run(1), subject.model(**subject.field_settings(field))
    return notebook, model, answer(model, lambda: subject.completed(from_log(notebook)))


@pytest.mark.parametrize(("subject", "form"), cases([wide_histories, one_shuffled_log, mark_file], small="long"))
def test_the_answer_stays_in_every_form_of_the_data(subject, form, tmp_path):
    notebook, model, logged = notebook_and_answer(subject)
    assert not logged.differences(answer(model, lambda: subject.completed(form(notebook, tmp_path)), logged))


# Fits.

BY_MORPH = {"emigration": "~ morph", "transition": "~ 0 + state:to:morph", "by": "morph"}


def fitted(subject, settings, study):
    with listening():
        return sl.fit(subject.model(**settings), study, "mle", draws=100, progress=False)


@cache
def joint_fit(subject):
    """A fit in which the morphs share no parameter, unless the model has some that take no formula."""
    field = replace(subject.field, size=subject.field.size // 2)
    field = replace(field, losses=(0.02, 0.2)) if subject.takes("detection") else field
    apart = BY_MORPH | ({"recovery": "~ morph"} if field.recovery else {})
    settings = subject.field_settings(field, **apart)
    if subject.takes("growth"):  # a formula that reads a group is all that a user should need to give
        del settings["by"]
    return settings, fitted(subject, settings, subject.completed(from_log(field.run(2))))


def results(fit, settings):
    """The rates that read the morph, and any abundance."""
    rates = [name for name in settings if "morph" in str(settings[name]) and name not in ("by", "entry")]
    tables = {rate: fit.predict(rate) for rate in rates}
    if fit.model.abundance is not None:
        tables["abundance"] = sl.abundance(fit).reset_index()
    return {name: table for name, table in tables.items() if "morph" in table}


def copied_and_saved(subject, settings, fit, folder):
    fit.save(folder / "fit.nc")
    expected = results(fit, settings)
    for other in (copy.deepcopy(fit), sl.load(folder / "fit.nc")):
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
        assert (other.aic, other.diagnostics["warnings"]) == (fit.aic, fit.diagnostics["warnings"])
        for name, table in results(other, settings).items():
            pd.testing.assert_frame_equal(table, expected[name])


def assert_same_rows(table, expected):
    numbers = ["estimate", "sd"]
    keys = [column for column in ("morph", "state", "to", "year", "occasion") if column in table and column in expected]
    table, expected = (each.sort_values(keys)[numbers].to_numpy(float) for each in (table, expected))
    np.testing.assert_allclose(table, expected, rtol=2e-3, atol=1e-4)


def levels_in_another_order(subject, settings, fit, folder):
    levels, animals = dict(zip(MORPHS, MORPHS[::-1], strict=True)), fit.study.animals
    other = fitted(subject, settings, fit.study.replace(animals=animals.assign(morph=animals["morph"].map(levels))))
    if not subject.is_small and "not_converged" in {each.code for each in (*fit.remarks, *other.remarks)}:
        # It says that it has no optimum to compare, so the two are compared at the same estimates.
        quantities = fit.bound.quantities
        params = {name: np.asarray(fit.estimates[name]) for name, each in quantities.items() if each.sampled}
        swapped = {name: params[name][::-1] for name in params if {*(quantities[name].labels or ())} == {*MORPHS}}
        assert swapped
        expected = sl.log_likelihood(fit.model, fit.study, params)
        assert sl.log_likelihood(fit.model, other.study, params | swapped) == pytest.approx(expected, rel=1e-10)
        return
    assert other.deviance == pytest.approx(fit.deviance, abs=1e-2)
    for name, table in results(other, settings).items():
        assert_same_rows(table.assign(morph=table["morph"].map(levels)), results(fit, settings)[name])


def groups_apart(subject, settings, fit, folder):
    animals, together = fit.study.animals, results(fit, settings)
    parts = {morph: with_animals(fit.study, animals["id"][animals["morph"] == morph]) for morph in MORPHS}
    if not subject.is_small:  # its other parameters are shared, so the parts are compared at the joint estimates
        whole, *halves = (
            fit.bound.for_study(study).log_likelihood(fit.bound.values(fit.estimates))["histories"].item()
            for study in (fit.study, *parts.values())
        )
        assert sum(halves) == pytest.approx(whole)
        return
    for morph, study in parts.items():
        for name, table in results(fitted(subject, settings, study), settings).items():
            assert_same_rows(table, together[name][together[name]["morph"] == morph])


@pytest.mark.parametrize(
    ("subject", "law"),
    [*cases([copied_and_saved, groups_apart], small="long"), *cases([levels_in_another_order], small="slow")],
)
def test_the_fit_stays(subject, law, tmp_path):
    law(subject, *joint_fit(subject), tmp_path)
