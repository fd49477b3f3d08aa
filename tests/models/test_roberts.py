import json
import runpy
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from models import season_cases as cases
from scipy import stats
from scipy.special import expit, gammaln, logit

import pyro_sealion as sl
from pyro_sealion.cli.config import Config
from pyro_sealion.engine.queries.prediction import rate_table
from pyro_sealion.models.sea_lions.roberts.runs import RUNS
from pyro_sealion.study.bundled import bundled

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
STUDIES = {7: "sandy_bay", 8: "sandy_bay", 9: "dundas", 11: "sandy_bay_tags", 12: "sandy_bay_tags", 13: "sandy_bay"}
SETS = {"unknown": "INP", "adult": "NP", "alone": "IN", "immature": "I", "nonbreeder": "N", "breeder": "P", "1": "I"}


class Report:
    """The report's model written out slowly, a year and a state at a time. States are (I, N or P; tags)."""

    def __init__(self, partition, params):
        self.partition, self.params = partition, params

    def at(self, name, year):
        """A year without its own value takes the next one's."""
        rate = self.params[name]
        return rate[min((y for y in rate if y >= year), default=max(rate))] if isinstance(rate, dict) else rate

    def survival(self, age, year):
        name = "0" if age == 0 else "1" if age == 1 else "2_5" if age <= 5 else "6_14" if age <= 14 else "15_plus"
        return self.at(f"survival_{name}", year)

    def next_states(self, state, age, year):
        if self.partition == "III" or age < 3:
            return {"I": 1.0}
        if state != "I":
            chance = self.at("pupping_after_pup" if state == "P" else "pupping_after_rest", year)
            return {"P": chance, "N": 1 - chance}
        odds = self.at("odds_multiplier", year) if age > 3 else 1.0
        chance = expit(logit(self.at("first_pupping", year)) + (age + 1 - 4) * np.log(odds))
        return {"P": chance, "N" if age + 1 == 8 or self.partition == "II" else "I": 1 - chance}

    def next_tags(self, tags, age):
        if self.partition != "II":
            return {2: 1.0}
        lost = self.params["tag_loss_0" if age == 0 else "tag_loss_1_plus"]
        return [{0: 1.0}, {1: 1 - lost, 0: lost}, {2: (1 - lost) ** 2, 1: 2 * lost * (1 - lost), 0: lost**2}][tags]

    def resighting(self, state, tags, age, year):
        if tags == 0 or state == "P":
            return float(tags > 0)
        if state == "N" and self.partition == "I":
            return self.at("detection_nonbreeder", year)
        name = "1_2" if age <= 2 else "4_5" if age in (4, 5) else "8_plus" if age >= 8 else age
        return self.at(f"detection_{name}", year)

    def history(self, cohort, records, looked):
        chances, dead = {("I", 2): 1.0}, 0.0
        for age, year in enumerate(range(cohort, max(looked))):
            moved = defaultdict(float)
            for (state, tags), chance in chances.items():
                dead += chance * (1 - self.survival(age, year))
                for new, a in self.next_states(state, age, year).items():
                    for left, b in self.next_tags(tags, age).items():
                        moved[new, left] += chance * self.survival(age, year) * a * b
            for state, tags in moved:
                seen = self.resighting(state, tags, age + 1, year + 1) if year + 1 in looked else 0.0
                if year + 1 in records:
                    status, counted = records[year + 1]
                    moved[state, tags] *= seen * (state in SETS[status]) * (counted in (tags, 0))
                else:
                    moved[state, tags] *= 1 - seen
            chances, dead = {key: each for key, each in moved.items() if each}, dead * (year + 1 not in records)
        return np.log(sum(chances.values()) + dead)

    def histories(self, study, phantoms=True):
        looked = set(study.years) - set(study.effort["year"][study.effort["effort"] == 0])
        records, cache = defaultdict(dict), {}
        for row in study.sightings.assign(tags=lambda t: t.get("tags", 0)).fillna({"tags": 0}).itertuples():
            records[row.id][row.year] = (row.status, row.tags)
        total = 0.0
        for row in study.animals.itertuples():
            if phantoms or row.mark != "phantom":
                key = (row.cohort, *records[row.id].items())
                if key not in cache:
                    cache[key] = self.history(row.cohort, records[row.id], looked)
                total += cache[key]
        return total

    def numbers(self):
        """{year: [age, state]}, from the ages that the mean year settles to in 40 years."""
        years, moves = range(1989, 2012), np.zeros((23, 21, 3, 3))
        for y, year in enumerate(years):
            for age in range(21):
                mature = 8 if self.partition == "I" else 4
                for state in "I" * (age < mature) + "NP" * (age >= 4):
                    for new, chance in self.next_states(state, age, year).items():
                        moves[y, age, "INP".index(state), "INP".index(new)] = self.survival(age, year) * chance

        def cohort(moves):
            alive = [np.eye(3)[0]]
            for age in range(20):
                alive.append(alive[-1] @ moves[age])
            return np.array(alive)

        def step(numbers, moves):
            later = np.zeros((21, 3))
            for age in range(21):
                later[min(age + 1, 20)] += numbers[age] @ moves[age]
            later[0, 0] = later[:, 2].sum() / 2
            return later

        settled, first = cohort(moves.mean(0)), cohort(moves[0])
        for _ in range(40):
            settled = step(settled, moves.mean(0))
        by_age = np.array([*settled.sum(1)[:19], settled[19:].sum(), 0])
        numbers = {1989: by_age[:, None] * first / first.sum(1, keepdims=True)}
        for year, each in zip(years, moves, strict=True):
            numbers[year + 1] = step(numbers[year], each)
        scale = self.params.get("initial_pups", 1.0) / numbers[1990][0, 0]
        return {year: each * scale for year, each in numbers.items()}


def random_params(bound, seed):
    rng, params = np.random.default_rng(seed), {}
    for name, quantity in bound.quantities.items():
        if quantity.sampled:
            low, high = {"odds_multiplier": (0.7, 3), "initial_pups": (150, 300)}.get(name, (0.1, 0.95))
            drawn = rng.uniform(low, high, quantity.shape).tolist()
            params[name] = drawn if quantity.labels is None else dict(zip(quantity.labels, drawn, strict=True))
    return params


def study_for(run):
    return getattr(sl.datasets, STUDIES[run])()


def blurred(study, seed):
    """The study with some statuses made composite and some tags not counted."""
    rng, seen = np.random.default_rng(seed), study.sightings
    vaguer = {"immature": ["unknown", "alone"], "nonbreeder": ["adult", "alone"], "breeder": ["unknown", "adult"]}
    status = [rng.choice(vaguer[each]) if each in vaguer and rng.random() < 0.3 else each for each in seen["status"]]
    tags = {"tags": seen["tags"].mask(rng.random(len(seen)) < 0.3)} if "tags" in seen else {}
    return study.replace(sightings=seen.assign(status=status, **tags))


def small(statuses, **tables):
    """One female born in 2000, with her statuses by age."""
    rows = pd.DataFrame({"id": "A", "year": [2000 + age for age in statuses], "status": list(statuses.values())})
    animals = pd.DataFrame({"id": ["A"], "cohort": 2000, "mark": "tag"})
    effort = pd.DataFrame({"year": range(2000, 2011), "effort": 1})
    return sl.Study(**{"sightings": rows, "animals": animals, "effort": effort} | tables)


@pytest.mark.long
@pytest.mark.parametrize("run", RUNS)
def test_each_runs_likelihood_is_the_reports(run):
    study, model = blurred(study_for(run), run), sl.models.roberts(run=run)
    bound = model.bind(study)
    params = random_params(bound, run)
    report = Report(RUNS[run]["partition"], params)
    expected = {"histories": report.histories(study, phantoms=run != 7)}
    if run == 12:
        numbers, sigma = report.numbers(), np.sqrt(np.log(1 + 0.05**2))
        pups = np.array([numbers[year][0, 0] for year in study.census["year"]])
        expected["census"] = (
            stats.lognorm(sigma, scale=pups * np.exp(-(sigma**2) / 2)).logpdf(study.census["count"]).sum()
        )
    if run == 13:
        numbers, expected["age_composition"] = report.numbers(), 0.0
        for year, rows in study.age_composition.groupby("year"):
            size, shares = rows["sample_size"].iloc[0], rows.groupby(rows["age"].clip(lower=4))["proportion"].sum()
            counts, breeders = size * shares / shares.sum(), numbers[year][4:, 2]
            ways = gammaln(size + 1) - gammaln(counts + 1).sum()
            expected["age_composition"] += ways + (counts * np.log(breeders / breeders.sum())).sum()
    found = {name: float(each) for name, each in bound.log_likelihood(bound.values(params)).items()}
    assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.long
@settings(max_examples=4)
@given(st.sampled_from(["I", "II", "III"]), st.integers(0, 1000))
def test_whatever_is_simulated_has_the_reports_likelihood(partition, seed):
    model = sl.models.roberts(partition)
    design = small(
        {}, animals=pd.DataFrame({"id": [*map(str, range(300))], "cohort": [2000, 2001, 2003] * 100, "mark": "tag"})
    )
    params = random_params(model.bind(design), seed)
    params |= {name: 0.9 for name in params if name.startswith("survival")}
    study = sl.simulate(model, design, params, seed)
    found = sl.log_likelihood(model, study, params, backend="portable")["histories"]
    assert found == pytest.approx(Report(partition, params).histories(study), rel=1e-10)


@pytest.mark.parametrize("run", RUNS)
def test_a_run_is_arguments_that_a_user_could_give(run):
    named, spelt = sl.models.roberts(run=run), sl.models.roberts(**json.loads(json.dumps(RUNS[run])))
    assert str(named).splitlines()[1:] == str(spelt).splitlines()[1:]
    assert str(sl.models.build(named.recipe["name"], **named.recipe["settings"])) == str(named)


def test_run_7_by_maximum_likelihood_at_full_size():
    study, model = sl.datasets.sandy_bay(), sl.models.roberts(run=7)
    fit = sl.fit(model, study, "mle", progress=False)
    # The report's 178 include survival at 2 to 5 in 1999 and the odds multiplier of 2001, which meet no tagged animal.
    assert len(fit.summary()) == 176
    assert fit.diagnostics["converged"]
    quantities = fit.bound.quantities
    params = {
        n: e.item() if e.ndim == 0 else dict(zip(quantities[n].labels, e, strict=True))
        for n, e in fit.estimates.items()
    }
    assert fit.deviance == pytest.approx(-2 * Report("I", params).histories(study, phantoms=False), abs=1e-3)
    table = with_truth(fit, "sandy_bay").filter(regex="survival_6_14|pupping_after", axis=0).dropna()
    assert len(table) > 30
    assert table["covered"].mean() > 0.85


def with_truth(fit, dataset):
    truth = {}
    for name, value in json.loads((bundled("data") / f"{dataset}_truth.json").read_text()).items():
        truth |= {f"{name}[{year}]": each for year, each in value.items()} if isinstance(value, dict) else {name: value}
    table = fit.summary().join(pd.Series(truth, name="truth"), how="inner")
    return table.assign(covered=table["truth"].between(table["lower"], table["upper"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "run"), [("roberts", 8), ("dundas", 9), ("sandy_bay_tags", 11), ("sandy_bay_tags", 12), ("sandy_bay", 13)]
)
def test_nuts_converges_on_each_config_and_covers_the_truth(name, run):
    config = Config.of(str(bundled("configs") / f"{name}.toml"), [f"run={run}"])
    fit = sl.fit(config.model(), config.study(), **config.fit_settings(), progress=False)
    assert fit.diagnostics["r_hat"] < 1.01
    if run < 12:  # the real census and ages did not come from the truth
        assert with_truth(fit, STUDIES[run])["covered"].mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("run", [12, 13])
def test_intervals_cover_the_truth_when_the_census_and_ages_are_simulated_too(run):
    model, study = sl.models.roberts(run=run), study_for(run)
    study = study.replace(animals=study.animals[study.animals["mark"] == "tag"])
    truth = sl.fit(model, study, "svi", progress=False)
    fit = sl.fit(model, sl.simulate(model, study, truth.estimates), progress=False)
    table = fit.summary().assign(truth=truth.summary()["estimate"])
    table = table[~table.index.str.startswith(("pups[", "breeders["))]
    covered = table["truth"].between(table["lower"], table["upper"])
    print(f"run {run}: {covered.sum()} of {len(covered)} covered; R-hat {fit.diagnostics['r_hat']:.3f}")
    assert covered.mean() > 0.9


@pytest.mark.long
@pytest.mark.parametrize("method", ["map", "svi"])
def test_tag_loss_is_recovered(method):
    model = sl.models.roberts("II", survival={"0": "~ 1", "1+": 0.9}, detection=0.6, pupping=0.5, first_pupping=0.2)
    truth = {"survival_0": 0.6, "tag_loss_0": 0.15, "tag_loss_1_plus": 0.05}
    design = small({}, animals=pd.DataFrame({"id": [*map(str, range(1500))], "cohort": 2000}))
    table = sl.fit(model, sl.simulate(model, design, truth), method, progress=False).summary()
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3 * table["sd"]).all()
    assert (table["sd"] < 0.02).all()


@pytest.mark.long
def test_the_bundled_studies_are_plausible_draws_from_their_truths(tmp_path):
    runpy.run_path(str(bundled("data") / "simulate_roberts.py"))["main"](tmp_path)
    for run in (8, 9, 11):
        name, model = STUDIES[run], sl.models.roberts(run=run)
        study, truth = sl.read_study(bundled("data") / name), cases.truth(name)
        assert sl.read_study(tmp_path / name).animals.equals(study.animals)
        assert cases.misfit(model, study, truth) < 3.5
        assert (tmp_path / f"{name}_truth.json").read_text() == (bundled("data") / f"{name}_truth.json").read_text()
        assert Config.of(name).study().simulated


def test_the_two_parameter_pupping_curve_is_flat_to_14_and_then_falls_to_half():
    model = sl.models.roberts("II", survival=0.9, pupping="declining", first_pupping=0.2, detection=0.5, tag_loss=0)
    rows = small({0: "pup", 5: "breeder", 25: "breeder"}).sightings.assign(tags=2)
    bound = model.bind(small({}).replace(sightings=rows))
    values = bound.values({"pupping_peak": 0.8, "pupping_fall": 6, "rest_factor": 0.5})
    curve = rate_table(bound, "pupping", {"age": [5, 9, 14, 17, 20, 26], "state": "breeder"}).function
    np.testing.assert_allclose(curve(values), [0.8, 0.8, 0.8, 0.8 * 2**-0.25, 0.4, 0.05])
    assert values["pupping_half_age_old"] == 20
    assert [name for name in model.parameters if "pupping" in name] == ["pupping_peak", "pupping_fall"]


def test_the_curves_are_those_of_gilbert_and_chilvers():
    model = sl.models.roberts("II", survival="u_shaped", pupping="domed", first_pupping=0.2, detection=1, tag_loss=0)
    params = {"mortality_lowest": 0.05, "mortality_lowest_age": 3, "mortality_young": 0.4, "mortality_old": 0.3}
    params |= {"pupping_peak": 0.8, "pupping_peak_age": 5.5, "pupping_rise": 2, "pupping_fall": 6, "rest_factor": 0.4}
    rows = small(dict(enumerate(["pup", *["immature"] * 3, "nonbreeder", "breeder", "breeder"]))).sightings
    study = small({}, sightings=rows.assign(tags=2), effort=None)
    age = np.arange(6)
    dies = 0.05 * np.where(age <= 3, 8.0 ** (((3 - age) / 3) ** 2), 6.0 ** (((age - 3) / 17) ** 2))
    pups = 0.8 * (0.4 * 0.8 * 2 ** -((0.5 / 2) ** 2)) * (0.8 * 2 ** -((0.5 / 6) ** 2))
    assert sl.log_likelihood(model, study, params)["histories"] == pytest.approx(np.log((1 - dies).prod() * pups))


@pytest.mark.long
def test_a_study_that_calls_all_from_age_4_nonbreeders_is_read_as_composite():
    model = sl.models.roberts()
    shared, exact = small({4: "nonbreeder", 6: "breeder"}), small({4: "immature", 6: "breeder"})
    params = random_params(model.bind(exact), 0)
    assert sl.log_likelihood(model, shared, params) == pytest.approx(sl.log_likelihood(model, exact, params))
    assert "read as either" in " ".join(model.bind(shared).notes)
    assert "read as either" not in " ".join(model.bind(exact).notes)


def test_a_status_can_be_made_composite():
    model = sl.models.roberts(
        composite={"nonbreeder": ["immature", "nonbreeder"], "pregnant": ["breeder", "nonbreeder"]}
    )
    own, usual = small({4: "immature", 6: "nonbreeder", 9: "pregnant"}), small({4: "immature", 6: "alone", 9: "adult"})
    params = random_params(model.bind(own), 0)
    assert sl.log_likelihood(model, own, params)["histories"] == pytest.approx(Report("I", params).histories(usual))


def test_a_run_says_so_when_it_pools_years_with_resightings():
    study = sl.Study(sightings=pd.DataFrame({"id": "A", "year": [1990, 1996], "status": ["pup", "1"]}))
    assert "pools the years" in " ".join(sl.models.roberts(run=9).bind(study).notes)
    assert "pools the years" not in " ".join(sl.models.roberts("III").bind(study).notes)


def test_a_phantom_counts_the_same_whether_or_not_she_is_entered_as_dead():
    model = sl.models.roberts("III", survival=0.5, detection="~ 1")
    phantom = pd.DataFrame({"id": ["A"], "cohort": 2009, "mark": "phantom"})
    for statuses in ({}, {10: "dead"}):
        found = sl.log_likelihood(model, small(statuses, animals=phantom), {"detection": 0.4})
        assert found["histories"] == pytest.approx(np.log(1 - 0.5 * 0.4))


def test_fixing_some_values_keeps_the_rest_of_the_run():
    bound = sl.models.roberts(run=9, survival={"fixed": {"age == 1": 0.7}}).bind(sl.datasets.dundas())
    assert "survival_1" not in bound.quantities
    assert bound.quantities["survival_6_14"].labels == tuple(range(1998, 2012))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"run": 10}, "run cannot be 10"),
        ({"run": 9, "partition": "I"}, "Run 9 has partition III"),
        ({"tag_loss": 0.1}, "Partition I has no use for tag_loss"),
        ({"census_cv": 0.1}, "needs a census error"),
        ({"run": 12, "census_sd": 10}, "does not use sd"),
        ({"phantoms": "no"}, "True or False"),
        ({"survival": {"0-3": 0.5, "3+": 0.9}}, "overlap"),
        ({"survival": {"pups": 0.5}}, "Cannot read 'pups'"),
        ({"composite": {"pregnant": ["breeder", "resting"]}}, "cannot be 'resting'"),
    ],
)
def test_settings_that_would_be_ignored_or_misread_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sl.models.roberts(**arguments)


@pytest.mark.parametrize(
    ("arguments", "statuses", "message"),
    [
        ({}, {3: "breeder"}, "nobody breeds before 4"),
        ({}, {8: "immature"}, "from 8 all count as mature"),
        ({}, {4: "breeder", 5: "immature"}, "impossible"),
        ({}, {5: "dead"}, "no dead but phantoms"),
        ({"partition": "II"}, {5: "breeder"}, "`tags` column"),
        ({"run": 12}, {}, "census=False"),
        ({"survival": {"0": 0.5, "2+": "~ 1"}}, {}, "No class of survival covers age 1"),
    ],
)
def test_studies_that_the_model_cannot_hold_are_refused(arguments, statuses, message):
    with pytest.raises(sl.StudyError, match=message):
        sl.models.roberts(**arguments).bind(small(statuses))
