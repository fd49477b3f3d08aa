"""Groups that were not surveyed, or that lose their own shares on capture. All the data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import pyro_sealion as sl
from pyro_sealion.models import closed, popan, pradel, robust_design

SESSIONS = [f"{year}_{survey}" for year in range(2001, 2005) for survey in (1, 2, 3)]
LIKELIHOODS = pytest.mark.parametrize("likelihood", ["full", "huggins"])


def site(name, seed, skipped=(), survival=1.0, recruits=0.0, loss=0.0, occasions=6, surveys=1, size=1500):
    """Histories with detection 0.35 and dots at the occasions `skipped`; and the numbers present."""
    rng, alive, present = np.random.default_rng(seed), np.arange(4 * size) < size, []
    marks, lost, born = np.full((len(alive), occasions, surveys), "0"), np.zeros(len(alive), bool), size
    for now in range(occasions):
        present.append(alive.sum())
        caught = alive[:, None] & (rng.random((len(alive), surveys)) < 0.35) & (now not in skipped)
        marks[:, now] = "." if now in skipped else np.where(caught, "1", "0")
        lost |= caught.any(1) & (rng.random(len(alive)) < loss)
        new = rng.poisson(recruits * (alive & ~lost).sum())
        alive &= ~lost & (rng.random(len(alive)) < survival)
        alive[born : born + new], born = True, born + new
    marks = marks.reshape(len(alive), -1)
    wide = pd.DataFrame(marks, columns=SESSIONS if surveys > 1 else [str(2001 + n) for n in range(occasions)])
    return wide.assign(site=name, freq=np.where(lost, -1, 1))[(marks == "1").any(1)], np.array(present)


def study_of(*sites, without=()):
    wide = pd.concat([histories for histories, _ in sites], ignore_index=True)
    return sl.Study.from_histories(wide.drop(columns=list(without)), simulated=True)


def fitted(model, study):
    fit = sl.fit(model, study, "mle", draws=50, progress=False)
    assert not fit.diagnostics["warnings"]
    return fit


def near(table, truth):
    return (np.abs(table["estimate"] - truth) < 3 * table["sd"]).all()


@LIKELIHOODS
@pytest.mark.parametrize("skipped", [(0, 1, 2), (4, 5)], ids=["first", "last"])
def test_a_closed_site_is_missed_only_on_the_nights_that_it_was_trapped(likelihood, skipped):
    sites = site("a", 0), site("b", 1, skipped)
    seen, nights = np.array([len(each) for each, _ in sites]), np.array([6, 6 - len(skipped)])
    captures = sum((each == "1").to_numpy().sum() for each, _ in sites)

    def deviance(p):
        misses = seen @ nights - captures
        return seen @ np.log(1 - (1 - p) ** nights) - captures * np.log(p) - misses * np.log(1 - p)

    sizes = seen / (1 - (1 - minimize_scalar(deviance, bounds=(0.1, 0.9)).x) ** nights)
    fit = fitted(closed(likelihood=likelihood), study_of(*sites))
    assert sl.abundance(fit, by="site")["estimate"].to_numpy() == pytest.approx(sizes, rel=0.002)
    assert sl.abundance(fit)["estimate"].tolist() == pytest.approx([sizes.sum()], rel=0.002)


def test_dots_that_follow_no_group_need_huggins():
    study = study_of(site("a", 0), site("b", 1, (0, 1, 2)), without=["site"])
    with pytest.raises(ValueError, match=r"not looked for in 2001.*huggins"):
        closed().bind(study)
    assert near(sl.abundance(fitted(closed(likelihood="huggins"), study)), 3000)


def test_dots_after_a_removal_say_nothing_of_the_surveys():
    dotted, plain = (
        sl.Study.from_histories(pd.DataFrame({"ch": [last, "1010", "0101"], "freq": [-1, 1, 1]}))
        for last in ("01..", "0100")
    )
    params = {"detection": 0.3, "never_seen": 2}
    assert sl.log_likelihood(closed(), dotted, params) == pytest.approx(sl.log_likelihood(closed(), plain, params))


def test_a_simulation_skips_the_same_nights():
    study = study_of(site("a", 0), site("b", 1, (0, 1, 2)))
    drawn = sl.simulate(closed(by="site"), study, {"detection": 0.35, "abundance": 2000})
    counts = drawn.sightings.merge(drawn.animals[["id", "site"]]).groupby(["site", "year"]).size()
    assert counts["b"].index.tolist() == [2004, 2005, 2006]
    assert counts.to_numpy() == pytest.approx(700, rel=0.1)


def test_jolly_seber_models_allow_for_a_skipped_site():
    sites = [site(name, seed, skipped, 0.8, 0.3) for name, seed, skipped in (("a", 2, ()), ("b", 3, (0, 2)))]
    study, present = study_of(*sites), np.column_stack([each for _, each in sites]).ravel()
    assert near(sl.abundance(fitted(popan(by="site"), study)), present)
    fit = fitted(pradel(growth="~ site", by="site"), study)
    assert near(fit.summary().loc[["growth[a]", "growth[b]", "detection"]], [1.1, 1.1, 0.35])
    assert near(sl.abundance(fit), present)


@pytest.mark.parametrize(
    "settings", [{"by": "site"}, {"likelihood": "huggins"}, {"detection": "~ site", "likelihood": "full"}], ids=str
)
@pytest.mark.parametrize("skipped", [0, 3])
def test_a_site_that_was_not_surveyed_in_a_session_has_no_number_and_nor_has_the_total(settings, skipped):
    sites = [site(*each, 0.8, 0.2, occasions=4, surveys=3, size=400) for each in (("a", 4, ()), ("b", 5, (skipped,)))]
    fit = fitted(robust_design(emigration="none", **settings), study_of(*sites))
    present, numbers = np.column_stack([each for _, each in sites]), sl.abundance(fit, by="site")
    known = numbers["estimate"].notna().to_numpy()
    assert numbers.index[~known].tolist() == [(2001 + skipped, "b")]
    assert near(numbers[known], present.ravel()[known])
    total = sl.abundance(fit, by=())
    assert total.loc[2001 + skipped, ["estimate", "lower", "upper"]].isna().all()
    assert near(total.drop(2001 + skipped), np.delete(present.sum(1), skipped))
    assert "not_surveyed" in [note.code for note in fit.bound.notes]


def test_a_robust_design_warns_where_it_cannot_tell_who_was_looked_for():
    sites = [site(*each, 0.8, 0.2, occasions=4, surveys=3, size=100) for each in (("a", 4, ()), ("b", 5, (3,)))]
    bound = robust_design(likelihood="huggins").bind(study_of(*sites, without=["site"]))
    assert [each.code for each in bound.setup.cautions] == ["partly_surveyed"]
    bound = robust_design(by="site").bind(study_of(sites[0], (sites[1][0].replace(".", "0"), None)))
    assert [each.code for each in bound.setup.cautions] == ["none_caught"]


@pytest.mark.parametrize("formula", ["~ site", "~ C(code)"])
def test_pradel_has_each_groups_own_losses(formula):
    sites = [site(name, seed, (), 0.8, 0.3, loss) for name, seed, loss in (("a", 6, 0), ("b", 7, 0.3), ("c", 8, 0.1))]
    study = study_of(*((each.assign(code=number), None) for number, (each, _) in enumerate(sites)))
    growth = fitted(pradel(growth=formula), study).summary().filter(like="growth[", axis=0)
    assert len(growth) == 3
    assert near(growth, 1.1)


def test_pradel_warns_only_of_losses_that_depend_on_a_measurement():
    sites, rng = (
        [site("a", 6, (), 0.8, 0.3, 0, size=300), site("b", 7, (), 0.8, 0.3, 0.3, size=300)],
        np.random.default_rng(0),
    )
    for gap, codes in ((0, []), (2, ["losses_pooled"])):
        weighed = [(each.assign(mass=rng.normal(gap * n, size=len(each))), None) for n, (each, _) in enumerate(sites)]
        assert [each.code for each in pradel(growth="~ mass").bind(study_of(*weighed)).setup.cautions] == codes
