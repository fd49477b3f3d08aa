"""The count observations against SciPy's distributions, and their draws against their own chances."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, strategies as st
from scipy import stats

import pyro_sealion as sl
from pyro_sealion.blocks import DaysSeen, Model, Survive, TimesOutOf, TimesSeen, YesNo

chances = st.one_of(st.sampled_from([0.0, 1.0]), st.floats(0.001, 0.999))


def chance(block, arguments, records):
    matrix = torch.tensor(arguments, dtype=torch.float64).expand(len(records), 1, -1).clone().requires_grad_()
    found = block.chance(matrix, torch.tensor(records, dtype=torch.float64))[:, 0]
    assert torch.autograd.grad(found.sum(), matrix)[0].isfinite().all()
    return found.detach().numpy()


@given(chances, chances, st.integers(0, 120))
def test_days_seen_are_zero_inflated_binomial(daily, present, effort):
    days = np.arange(effort + 3)
    expected = present * stats.binom.pmf(days, effort, daily) + (1 - present) * (days == 0)
    found = chance(DaysSeen(0.5), [daily, present, effort], [*([day, 0] for day in days), [0, 1]])
    assert found[:-1] == pytest.approx(expected, rel=1e-9, abs=1e-300)
    assert found[-1] == pytest.approx(expected[1:].sum())


@given(st.floats(0.01, 50), st.floats(1.01, 30), chances)
def test_times_seen_are_negative_binomial_with_fewer_zeros(mean, ratio, zeros):
    plain = stats.nbinom(mean / (ratio - 1), 1 / ratio)
    assert plain.stats() == pytest.approx((mean, ratio * mean))
    expected = plain.pmf(np.arange(300)) * (1 - zeros * plain.pmf(0)) / plain.sf(0)
    expected[0] = zeros * plain.pmf(0)
    found = chance(TimesSeen(1, 2), [mean, ratio, zeros], [*([n, 0] for n in range(300)), [0, 1]])
    assert found == pytest.approx([*expected, 1 - expected[0]], rel=1e-8, abs=1e-300)


def test_a_mean_of_zero_is_never_seen():
    assert chance(TimesSeen(1, 2), [0, 2, 0.5], [[0, 0], [1, 0], [0, 1]]).tolist() == [1, 0, 0]


@given(chances, st.floats(0.1, 500), st.integers(0, 250))
def test_times_out_of_are_beta_binomial(share, concentration, total):
    counts = np.arange(total + 1)
    expected = 1.0 * (counts == share * total)
    if 0 < share < 1:
        expected = stats.betabinom.pmf(counts, total, concentration * share, concentration * (1 - share))
    found = chance(TimesOutOf("a", "b", 0.5, 1), [share, concentration], [[count, total] for count in counts])
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-300)


def design(count, **resightings):
    animals = pd.DataFrame({"id": [f"A{n}" for n in range(count)], "marked": 2000})
    rows = pd.DataFrame(resightings)
    sightings = rows.assign(id=animals["id"][: len(rows)], year=pd.Series(2001, rows.index))
    return sl.Study(animals=animals, sightings=sightings, effort=pd.DataFrame({"year": [2001], "effort": [6]}))


def model(*observation):
    return Model(transition=Survive(0.8), observation=observation)


@pytest.mark.long
@pytest.mark.parametrize(
    "blocks",
    [
        [DaysSeen(0.3, present=0.6)],
        [TimesSeen(2, 4, zeros=0.7)],
        [TimesSeen(1, 2), YesNo("birth", 0.3), TimesOutOf("nursing", "times_seen", 0.4, 3)],
        [TimesSeen(1, 2), YesNo("birth", 0.3, sees_alone=True), TimesOutOf("nursing", "times_seen", 0.4, 3)],
    ],
    ids=["days", "times", "chain", "sees_alone"],
)
def test_records_are_drawn_as_often_as_their_likelihood_says(blocks):
    count, columns = 20_000, list(dict.fromkeys(block.columns[0] for block in blocks))
    study = sl.simulate(model(*blocks), design(count), {}, seed=1)
    bound = model(*blocks).bind(study)
    records = study.animals.merge(study.sightings, how="left")[columns].astype(float).fillna(-1)
    each = records.assign(chance=bound.animal_log_likelihood(bound.values({})).exp().numpy())
    found = each.groupby(columns)["chance"].agg(["size", "first"])
    common = found[found["first"] * count > 20]
    observed, expected = common["size"].to_numpy(), common["first"].to_numpy() * count
    assert len(common) >= 6
    assert found["first"].sum() == pytest.approx(1, abs=0.003)
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(common)) > 0.001


def test_a_replicate_is_blank_as_often_as_the_study():
    study = design(4000, days_seen=[1, None, None, None])
    days = sl.simulate(model(DaysSeen(0.5)), study, {}).sightings["days_seen"]
    assert days.isna().mean() == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"times_seen": 1.5}, "times_seen is 1.5, which is no count"),
        ({"times_seen": -1}, "which is no count"),
        ({"times_seen": "many"}, "which is no count"),
        ({"nursing": 4}, "nursing is 4, but times_seen, which includes it, is only 3"),
        ({"times_seen": None}, "is blank"),
        ({"birth": "maybe"}, "birth is 'maybe'"),
    ],
)
def test_a_bad_record_is_named(row, message):
    blocks = TimesSeen(1, 2), YesNo("birth", 0.3), TimesOutOf("nursing", "times_seen", 0.4, 3)
    study = design(
        2, **{name: [value] for name, value in ({"times_seen": 3, "nursing": 1, "birth": "no"} | row).items()}
    )
    with pytest.raises(sl.StudyError, match=f"A0 in 2001: .*{message}"):
        model(*blocks).bind(study)


def test_a_count_needs_its_total_in_the_model():
    with pytest.raises(ValueError, match="no earlier observation"):
        sl.simulate(model(DaysSeen(0.5), TimesOutOf("nursing", "times_seen", 0.4, 3)), design(9), {})
