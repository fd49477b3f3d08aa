import json
import math
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
import pytest
from models import season_cases as cases
from scipy.special import expit, logit

import pyro_sealion as sl

NAME = "mackenzie"
TRUTH = cases.truth(NAME)
STATUS = ["nonbreeder", "breeder"]
quiet = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


class Report:
    """The report's model, an animal and a year at a time. `p` has each parameter, by label if it has labels."""

    def __init__(self, p, effort, age="classes", zero_inflated=True, breeder="strict", degree=1):
        self.p, self.effort, self.form, self.inflated, self.degree = p, effort, age, zero_inflated, degree
        self.bred = {"breeder": 1, "probable_breeder": int(breeder == "liberal"), "nonbreeder": 0, "immature": 0}

    @staticmethod
    def age_class(age, bred):
        return "0-3" if age < 4 else f"{STATUS[bred]} {'4-14' if age < 15 else '15+'}"

    def vital(self, rate, age, bred, year):
        p, status, all_ages = self.p, STATUS[bred], self.form == "spline_all_ages" and rate == "survival"
        if rate == "breeding" and age < 4:
            return p[rate]["0-3"] * (age == 3)
        if self.form == "classes" or (age < 4 and not all_ages):
            mean = logit(p[rate][self.age_class(age, bred)])
        else:
            mean = logit(p[rate][f"{status} at 4"]) + p[f"{rate}_slope"][status] * (age - 4)
            if self.degree == 2:
                mean += p[f"{rate}_curvature"][status] * (age - 4) ** 2
            for knot in [] if self.form == "linear" else [4, 8, 12] if all_ages and not bred else [8, 12]:
                weight = p[f"{rate}_knots_sd"] * p[f"{rate}_knots_{status}_noise"][knot]
                mean += weight * (age - knot) ** self.degree * (age >= knot)
        return expit(mean + p[f"{rate}_year_{status}_sd"] * p[f"{rate}_year_{status}_noise"].get(year, math.nan))

    def record(self, row, mark, age, bred, tags, year):
        if row and (self.bred.get(row.status, bred) != bred or (pd.notna(row.tags) and row.tags != tags)):
            return 0.0
        by = "brand" if mark == "brand" else "tag" if tags else "chip" if mark == "chip" else None
        daily = self.p[f"daily_{by}_{'young' if age < 4 else STATUS[bred]}"][year] if by else 0.0
        if by == "tag" and tags == 2:
            daily = expit(logit(daily) + math.log(self.p["second_tag_odds"]))
        present = self.p["present"][self.age_class(age, bred)] if self.inflated else 1.0
        days, effort = int(row.days_seen) if row else 0, int(self.effort[year])
        return present * math.comb(effort, days) * daily**days * (1 - daily) ** (effort - days) + (1 - present) * (
            not row
        )

    def likelihood(self, animal, rows):
        first, lost = rows.get(animal.marked), self.p["last_tag_lost"]
        two = {int(left): chance for left, chance in self.p["two_tags_to"].items()}
        tags_to = {2: two, 1: {1: 1 - lost, 0: lost}, 0: {0: 1.0}}
        alive, dead = {(self.bred[first.status], first.tags) if first else (0, 2): 1.0}, 0.0
        for year in range(animal.marked + 1, 2012):
            age, after = year - 1 - animal.cohort, defaultdict(float)
            for (bred, tags), chance in alive.items():
                survives, breeds = (self.vital(rate, age, bred, year - 1) for rate in ("survival", "breeding"))
                dead += chance * (1 - survives)
                for now, by_breeding in [(0, 1 - breeds), (1, breeds)][: 1 + (age >= 3)]:
                    for left, by_tags in tags_to[tags].items():
                        seen = self.record(rows.get(year), animal.mark, age + 1, now, left, year)
                        after[now, left] += chance * survives * by_breeding * by_tags * seen
            alive, dead = after, dead * (year not in rows)
        return dead + sum(alive.values())


def random_values(bound):
    random, values = np.random.default_rng(0), {}
    for name, quantity in bound.quantities.items():
        if quantity.sampled:
            size = len(quantity.labels or [0])
            if name == "two_tags_to":
                drawn = random.dirichlet([8, 3, 2])
            elif quantity.kind == "real":
                drawn = random.normal(0, 1 if name.endswith("noise") else 0.03, size)
            else:
                drawn = random.uniform(0.1, 0.9, size) * (0.2 if "daily" in name or "knots" in name else 1)
            values[name] = dict(zip(quantity.labels, drawn, strict=True)) if quantity.labels else drawn[0]
    return values


@pytest.fixture(scope="module")
def few():
    study = cases.some_animals(cases.study(NAME), 15)
    seen = study.sightings
    unknown = (seen.index % 9 == 0) & (seen["year"] > 1998)
    return study.replace(sightings=seen.assign(status=seen["status"].mask(unknown, "unknown")))


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zero_inflated": False, "breeder": "liberal"},
        {"age": "linear"},
        {"age": "spline"},
        {"age": "spline", "degree": 2},
        {"age": "spline_all_ages"},
        {"age": "spline_all_ages", "degree": 2},
    ],
    ids=str,
)
def test_the_likelihood_is_the_reports(few, options):
    bound = sl.models.mackenzie(**options).bind(few)
    values = random_values(bound)
    report = Report(values, few.effort.set_index("year")["effort"], **options)
    expected = [math.log(report.likelihood(animal, rows)) for animal, rows in cases.histories(few)]
    assert {"probable_breeder", "unknown", "immature"} < set(few.sightings["status"])
    assert bound.animal_log_likelihood(bound.values(values)).tolist() == pytest.approx(expected, abs=1e-8)


def test_the_priors_are_the_reports():
    priors = {name: each.prior for name, each in sl.models.mackenzie("spline").parameters.items()}
    assert {priors[name] for name in priors if name.endswith("_sd")} == {"Uniform(0, 10)"}
    assert {priors[name] for name in priors if name.startswith(("daily", "present", "last"))} == {"Uniform(0, 1)"}
    assert priors["survival"] == priors["breeding"] == "LogitNormal(0, 3.78)"
    assert (priors["two_tags_to"], priors["second_tag_odds"]) == ("Dirichlet([1, 1, 1])", "LogNormal(0, 10)")


@pytest.mark.long
def test_the_bundled_study_is_a_plausible_draw_from_its_truth():
    study = cases.study(NAME)
    assert (len(study.animals), len(study.years), study.simulated) == (2133, 14, True)
    assert cases.script(NAME)["simulated"]().animals.equals(study.animals)
    assert json.loads(json.dumps(cases.script(NAME)["truth"]())) == cases.truth(NAME)
    assert cases.misfit(sl.models.mackenzie(), study, cases.truth(NAME)) < 3.5


@cache
def quick(**options):
    return sl.fit(sl.models.mackenzie(year_effects=False, **options), cases.study(NAME), "map", progress=False)


@pytest.mark.long
@quiet
def test_ignoring_tag_loss_lowers_survival():
    right, wrong = quick(), quick(tag_loss=False)
    rows = ["survival[0-3]", "survival[nonbreeder 4-14]", "survival[breeder 4-14]"]
    assert right.diagnostics["compiled"]
    assert (right.summary().loc[rows, "estimate"] - wrong.summary().loc[rows, "estimate"]).min() > 0.02
    tags = cases.against_truth(right, {name: TRUTH[name] for name in ("two_tags_to", "last_tag_lost")})
    assert len(tags) == 4
    assert tags["error"].abs().max() < 3


@pytest.mark.long
@quiet
def test_the_deviance_check_rejects_the_plain_binomial():
    fits = quick(), quick(zero_inflated=False)
    right, wrong = (sl.predictive_check(fit, 60, progress=False).table.loc["deviance", "p_value"] for fit in fits)
    assert wrong < 0.02
    assert 0.05 < right < 0.95


def test_a_formula_replaces_a_rate(few):
    rates = {"survival": 0.9, "breeding": 0.4, "daily": 0.05, "present": 0.7}
    fixed, free = sl.models.mackenzie(**rates), sl.models.mackenzie(**dict.fromkeys(rates, "~ state"))
    tags = {name: TRUTH[name] for name in ("two_tags_to", "last_tag_lost")}
    assert sl.log_likelihood(free, few, rates | tags) == pytest.approx(sl.log_likelihood(fixed, few, tags))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"sightings": s.sightings.drop(columns="days_seen")}, "no 'days_seen'"),
        (lambda s: {"sightings": s.sightings.assign(days_seen=0)}, "days_seen is 0 in a sighting"),
        (lambda s: {"effort": s.effort.assign(effort=5)}, "which had 5 days of effort"),
        (lambda s: {"effort": s.effort[s.effort["year"] != 2003]}, "days of searching .* in 2003"),
        (lambda s: {"sightings": s.sightings[s.sightings["year"] > 1998]}, "enters as an adult"),
        (lambda s: {"animals": s.animals.assign(mark="phantom")}, "'phantom' is not a known mark"),
        (lambda s: {"sightings": s.sightings.assign(tags=0), "animals": s.animals.assign(mark="tag")}, "impossible"),
    ],
)
def test_a_study_that_would_mislead_is_refused(few, change, message):
    with pytest.raises(sl.StudyError, match=message):
        sl.models.mackenzie().bind(few.replace(**change(few)))


@pytest.mark.parametrize("options", [{"degree": 2}, {"age": "cubic"}, {"zero_inflated": "no"}])
def test_a_setting_that_would_be_ignored_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sl.models.mackenzie(**options)


@pytest.mark.slow
def test_the_config_recovers_the_true_values(tmp_path):
    fit = cases.fit_config(NAME, tmp_path)
    assert fit.summary().filter(regex="^(survival|breeding)", axis=0)["r_hat"].max() < 1.01
    assert cases.against_truth(fit, TRUTH)["covered"].mean() > 0.89
