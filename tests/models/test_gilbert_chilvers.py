import itertools
import json
import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
from models import season_cases as cases
from scipy import stats

import pyro_sealion as sl

NAME = "gilbert_chilvers"
PUBLISHED = cases.truth(NAME)
SEASONS = range(2000, 2008)
quiet = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


# The report's likelihood in its own symbols, with its published estimates written out again.
def pupping(age):
    b1, b2, b3, b4, b5 = 0.78, 8.24, 5.39, 17.29, 2.12
    if age <= 3:
        return 0.0
    if age <= b2:
        return b1 * 2 ** -(((age - b2) / (b3 - b2)) ** 2)
    return b1 if age <= b2 + b5 else b1 * 2 ** -(((age - b2 - b5) / (b4 - b2 - b5)) ** 2)


def mean_pupping(age):
    return 0.0 if age <= 3 else pupping(age) * (0.33 + 0.67 * mean_pupping(age - 1))


def mortality(age, cohort):
    m1, m2, m3, m4, m5 = 0.034, 2.0, 0.2, 0.34, 0.88
    if age == 0:
        return 1 - PUBLISHED["first_year_survival"][str(cohort)]
    if age <= m2:
        return m1 * (m3 / m1) ** (((m2 - age) / m2) ** m5)
    return m1 * (m4 / m1) ** (((age - m2) / (20 - m2)) ** m5)


@cache
def season(record, bred, age, year, branded, births):
    seen, mothering, birth = record
    easier = 1.99 if branded else 1
    mean = 14.19 if bred else 0.38 if age < 3 else 20 / 17 * 2.36 - 3 / 17 * 1.36 - (2.36 - 1.36) * age / 17
    mean *= easier * PUBLISHED["intensity"].get(str(year), 1)
    ratio, zeros, share = (5.09, 1, 0.37) if bred else (14.65, 0.86, 0.003)
    none, these = stats.nbinom.pmf([0, seen], mean / (ratio - 1), 1 / ratio)
    chance = zeros * none if seen == 0 else these * (1 - zeros * none) / (1 - none)
    chance *= stats.betabinom.pmf(mothering, seen, 10.24 * share, 10.24 * (1 - share))
    of_birth = bred * easier * PUBLISHED["birth_seen"][str(year)] * (births == "published" or seen > 0)
    return chance * (of_birth if birth else 1 - of_birth)


def over_256_sequences(cow, rows, births):
    records = {year: (row.times_seen, row.times_mothering, row.birth_seen) for year, row in rows.items()}
    since = math.inf if cow.mark != "brand" else cow.cohort if pd.isna(cow.branded) else cow.branded
    total = 0.0
    for sequence in itertools.product([0, 1], repeat=8):
        bred, weight = dict(zip(SEASONS, sequence, strict=True)), 1.0
        for year in SEASONS:
            age = year - cow.cohort
            chance = mean_pupping(age) if year == 2000 else pupping(age) * (1 if bred[year - 1] else 0.33)
            weight *= chance if bred[year] else 1 - chance
        alive = 1.0  # and recorded as she was, so far
        for year in range(cow.cohort + 1, 2008):
            dies = mortality(year - 1 - cow.cohort, cow.cohort)
            total += weight * alive * dies * all(seen < year for seen in records)
            alive *= 1 - dies
            if year in SEASONS:
                alive *= season(records.get(year, (0, 0, 0)), bred[year], year - cow.cohort, year, year > since, births)
        total += weight * alive
    return total


@pytest.fixture(scope="module")
def few():
    """Cows of every cohort, some of them branded as adults."""
    study = cases.some_animals(cases.study(NAME), 19)
    late = (study.animals["cohort"] == 1992) & (study.animals.index % 2 == 0)
    animals = study.animals.assign(mark=study.animals["mark"].mask(late, "brand"), branded=np.where(late, 2000, np.nan))
    return study.replace(animals=animals)


@pytest.mark.long
@pytest.mark.parametrize(("births", "backend"), [("published", "kernel"), ("if_seen", "portable")])
def test_the_forward_pass_equals_the_sum_over_256_sequences(few, births, backend):
    if births == "if_seen":
        few = few.replace(sightings=few.sightings[few.sightings["times_seen"] > 0])
    bound = sl.models.gilbert_chilvers(births=births).bind(few, backend=backend)
    expected = [math.log(over_256_sequences(cow, rows, births)) for cow, rows in cases.histories(few)]
    assert len(few.sightings) > 100
    assert bound.animal_log_likelihood(bound.values(PUBLISHED)).tolist() == pytest.approx(expected, abs=1e-9)


def test_mean_pupping_peaks_as_published(few):
    bound = sl.models.gilbert_chilvers().bind(few)
    values = bound.values(PUBLISHED)
    mean = pd.Series(values["mean_pupping"].numpy(), bound.quantities["mean_pupping"].labels)
    assert (mean.idxmax(), round(mean.max(), 2)) == (11, 0.52)
    assert mean.tolist() == pytest.approx([mean_pupping(age) for age in range(4, 21)])
    assert [float(values[f"pupping_half_age_{side}"]) for side in ("young", "old")] == pytest.approx([5.39, 17.29])


def test_a_tagged_breeder_is_seen_as_published():
    """One sure breeder for each count from 0 to 149, none of it mothering, in a season of mean intensity."""
    ids, counts = [f"C{n:03d}" for n in range(150)], np.arange(150)
    entries = pd.DataFrame({"id": ids, "year": 2000, "status": "breeder"})
    seen = entries.assign(year=2001, times_seen=counts, times_mothering=0, birth_seen=0)
    animals = pd.DataFrame({"id": ids, "cohort": 1990, "marked": 2000})
    intensity = float(np.mean([*PUBLISHED["intensity"].values(), 1]))

    def chances(**rates):
        model = sl.models.gilbert_chilvers(survival=1, breeding=1, birth_seen=0, intensity=intensity, **rates)
        bound = model.bind(sl.Study(animals=animals, sightings=pd.concat([entries, seen])))
        names = ["times_seen_breeder", "times_seen_age_3", "times_seen_age_20", "variance_ratio", "zero_factor"]
        names += [name for name in ("mothering", "mothering_concentration") if name not in rates]
        values = bound.values({name: PUBLISHED[name] for name in names})
        return bound.animal_log_likelihood(values).exp().numpy()

    of_counts = chances(mothering=0)
    assert round(of_counts @ counts, 1) == 12.4
    assert round(of_counts[0], 3) == 0.007
    assert chances()[1:].sum() == pytest.approx(0.081, abs=0.0005)


def test_formulas_replace_the_curves(few):
    rates = {"survival": 0.9, "breeding": 0.4, "mean_times_seen": 5.0, "intensity": 1.0}
    free = sl.models.gilbert_chilvers(**dict.fromkeys(rates, "~ state"))
    rest = {name: value for name, value in PUBLISHED.items() if name in free.parameters and name not in rates}
    fixed = sl.log_likelihood(sl.models.gilbert_chilvers(**rates), few, rest)
    assert sl.log_likelihood(free, few, rates | rest) == pytest.approx(fixed)


def test_a_birth_is_never_certain_to_be_seen(few):
    values = PUBLISHED | {"birth_seen": 0.9, "brand_factor": 30.0}
    assert math.isfinite(sl.log_likelihood(sl.models.gilbert_chilvers(), few, values)["histories"])


@pytest.mark.long
def test_the_bundled_study_is_a_plausible_draw_from_its_truth():
    script, study = cases.script(NAME), cases.study(NAME)
    assert (len(study.animals), study.simulated) == (2274, True)
    assert script["simulated"]().animals.equals(study.animals)
    assert json.loads(json.dumps(script["TRUTH"])) == cases.truth(NAME)
    assert cases.misfit(sl.models.gilbert_chilvers(), study, cases.truth(NAME)) < 3.5


@cache
def quick(method):
    return sl.fit(sl.models.gilbert_chilvers(), cases.study(NAME), method, progress=False)


@pytest.mark.long
@quiet
def test_the_profile_interval_for_peak_pupping_is_where_the_deviance_has_risen_by_3_84():
    fit = quick("mle")
    lower, upper = sl.profile(fit, "pupping_peak", progress=False).table.loc["pupping_peak", ["lower", "upper"]]
    assert 0.7 < lower < PUBLISHED["pupping_peak"] < upper < 0.88
    held = sl.models.gilbert_chilvers(priors={"pupping_peak": f"Uniform({upper}, {upper + 1e-6})"})
    assert sl.fit(held, fit.study, "mle", progress=False).deviance - fit.deviance == pytest.approx(3.84, abs=0.05)


@pytest.mark.long
@quiet
@pytest.mark.parametrize("method", ["mle", "svi"])
def test_quick_fits_recover_the_published_estimates(method):
    fit = quick(method)
    rows = cases.against_truth(fit, PUBLISHED)
    assert fit.diagnostics["compiled"]
    assert rows.loc[["pupping_peak", "after_no_pup", "times_seen_breeder"], "error"].abs().max() < 2.5
    assert rows.loc["pupping_peak", "sd"] < 0.04


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"sightings": s.sightings.drop(columns="birth_seen")}, "no 'birth_seen'"),
        (lambda s: {"effort": None}, "Nobody is seen again in 1988, .* 1999"),
        (lambda s: {"animals": s.animals.assign(mark="tag", branded=2001)}, "branded = 2001"),
        (lambda s: {"sightings": s.sightings.assign(birth_seen=1)}, "impossible"),
    ],
)
def test_a_study_that_would_mislead_is_refused(few, change, message):
    with pytest.raises(sl.StudyError, match=message):
        sl.models.gilbert_chilvers().bind(few.replace(**change(few)))


@pytest.mark.slow
def test_the_config_gives_the_full_posterior(tmp_path):
    fit = cases.fit_config(NAME, tmp_path)
    assert fit.summary()["r_hat"].max() < 1.01
    assert cases.against_truth(fit, PUBLISHED)["covered"].mean() > 0.85
