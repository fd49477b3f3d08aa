import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats
from scipy.special import logit

import pyro_sealion as sl

CHECKS = json.loads((Path(__file__).parents[1] / "checks" / "edwards_roberts.json").read_text())
PARAMS = CHECKS["auckland"]["params"]
BASE = {name: PARAMS[name] for name in ("survival", "breeding", "returning", "classified", "tag_loss", "chip_read")}


@pytest.fixture(scope="module")
def auckland():
    return sl.datasets.auckland()


@pytest.mark.parametrize("backend", ["kernel", "portable"])
@pytest.mark.parametrize(
    ("form", "key"), [("published", "log_likelihood"), ("exact", "log_likelihood_with_exact_tag_loss")]
)
def test_each_term_matches_independent_implementations(auckland, backend, form, key):
    found = sl.log_likelihood(sl.models.edwards_roberts(tag_loss=form), auckland, PARAMS, backend=backend)
    assert found == pytest.approx(CHECKS["auckland"][key], abs=1e-6, rel=0)


@pytest.mark.parametrize("backend", ["kernel", "portable"])
def test_real_steller_histories_match(real_data, backend):
    check, study = CHECKS["steller_base"], sl.read_study(real_data / "steller")
    found = sl.log_likelihood(sl.models.edwards_roberts("base"), study, check["params"], backend=backend)
    assert found == pytest.approx(check["log_likelihood"], abs=1e-6, rel=0)


@pytest.mark.parametrize("backend", ["kernel", "portable"])
def test_the_gradient_matches_finite_differences(auckland, backend):
    bound = sl.models.edwards_roberts().bind(auckland, backend=backend)
    params = {name: torch.tensor(value, dtype=torch.float64, requires_grad=True) for name, value in PARAMS.items()}

    def total(params):
        return sum(bound.log_likelihood(bound.values(params)).values())

    rng = np.random.default_rng(0)
    for name, gradient in zip(params, torch.autograd.grad(total(params), list(params.values())), strict=True):
        step = 1e-6 * params[name].detach() * torch.tensor(rng.normal(size=gradient.shape))
        change = total(params | {name: params[name] + step}) - total(params | {name: params[name] - step})
        assert change.item() == pytest.approx(2 * (gradient * step).sum().item(), rel=1e-4)


def test_the_pyro_model_has_the_reports_posterior(auckland):
    """Its log density, less the Jacobian of its coordinates, differs from the report's by a constant."""
    sigma, rng = 0.8, np.random.default_rng(0)
    bound, differences = sl.models.edwards_roberts(sigma=sigma).bind(auckland), []
    for _ in range(3):
        sites = {name: value * rng.uniform(0.8, 1.2) for name, value in bound.start().items()}
        sites["initial_survivors"] *= torch.tensor(rng.uniform(0.5, 2, 8))
        sites["pup_survival_noise"], sites["eta"] = torch.tensor(rng.normal(size=30)), torch.tensor(rng.normal())
        trace = pyro.poutine.trace(pyro.poutine.condition(bound, sites)).get_trace()
        p = {name: trace.nodes[name]["value"].numpy() for name in PARAMS}
        effect, numbers, tau = logit(p["pup_survival"]) - logit(p["survival"][0]), p["initial_numbers"], p["tau"]
        normal = np.hstack([*(logit(p[name]) for name in list(BASE)[:4]), p["eta"], p["beta"]])
        prior = stats.norm.logpdf(normal).sum() + stats.norm.logpdf(effect, 0, sigma * tau**0.5).sum()
        prior += np.log(numbers) @ [0, 0, 0, 0, 1, 1, 1, 3] - 13 * np.log(numbers.sum())
        given_mass = tau * (1 - tau) / (p["beta"] ** 2 * tau + 1 - tau)
        jacobian = 29 * np.log(given_mass) / 2 + np.log(tau) / 2 - np.log(p["pup_survival"][4])
        likelihood = sum(bound.log_likelihood(bound.values(p)).values())
        differences.append(float(trace.log_prob_sum() - likelihood - prior - jacobian))
    assert np.ptp(differences) < 1e-7


def test_the_reports_matrices_give_the_same_likelihood(auckland):
    view = sl.models.edwards_roberts_matrices(sl.models.edwards_roberts(), auckland, PARAMS)
    assert dict(view.sizes) == {"year": 29, "state": 16, "to": 16, "mark": 4, "occasion": 29, "record": 22}
    np.testing.assert_allclose(view["transition"].sum("to"), 1)
    np.testing.assert_allclose(view["observation"].sum("record"), 1)
    animals, seen = auckland.animals, auckland.sightings
    mark, born = view.indexes["mark"].get_indexer(animals["mark"]), animals["cohort"].to_numpy(int)
    record = np.full((len(animals), 29), 19)
    record[np.ix_(animals["mark"] != "phantom", range(3, 7))] = 21
    row = pd.Index(animals["id"]).get_indexer(seen["id"])
    age = np.minimum(seen["year"] - born[row], 8)
    adult = 3 * age - 8 + seen["status"].map({"breeder": 1, "unknown": 2}).fillna(0)
    record[row, seen["year"] - 1991] = np.where(seen["status"] == "dead", 20, np.where(age < 4, age, adult))
    vector = np.eye(16)[np.zeros(len(animals), int)]
    for t in range(29):
        ahead = vector @ view["transition"].values[t] * view["observation"].values[mark, t, :, record[:, t]]
        vector = np.where((born <= 1990 + t)[:, None], ahead, vector)
    assert np.log(vector.sum(1)).sum() == pytest.approx(CHECKS["auckland"]["log_likelihood"]["histories"], abs=1e-6)


def one_animal(records, mark="brand", last=2008, **animal):
    """Born in 2000, with {year: status} records."""
    return sl.Study(
        sightings=pd.DataFrame({"id": "A1", "year": list(records), "status": list(records.values())}),
        animals=pd.DataFrame({"id": ["A1"], "cohort": 2000, "mark": mark, **animal}),
        effort=pd.DataFrame({"year": [last], "effort": [10]}),
    )


def histories(study, **settings):
    return sl.log_likelihood(sl.models.edwards_roberts("base", **settings), study, BASE)["histories"]


def test_a_hidden_tag_that_is_lost_stays_lost():
    (pup, young, _), returns, (first, later) = BASE["survival"], BASE["returning"][0], BASE["tag_loss"]
    study = one_animal({2001: "immature", 2002: "immature"}, "tag", last=2002)
    tagged = [1 - (1 - kept) ** 2 for kept in (1 - first, (1 - first) * (1 - later))]
    alive_and_back = pup * young * returns**2
    assert histories(study, tag_loss="hidden") == pytest.approx(np.log(alive_and_back * tagged[1]))
    assert histories(study, tag_loss="exact") == pytest.approx(np.log(alive_and_back * tagged[0] * tagged[1]))
    counted = study.replace(sightings=study.sightings.assign(tags=[2, 1]))
    tags = (1 - first) ** 2 * 2 * later * (1 - later)
    assert histories(counted, tag_loss="hidden") == pytest.approx(np.log(alive_and_back * tags))
    with pytest.raises(sl.StudyError, match=r"A1 in 2002 .* impossible"):
        histories(study.replace(sightings=study.sightings.assign(tags=[1, 2])), tag_loss="hidden")


def test_a_phantom_is_a_pup_that_died_whatever_the_effort():
    study = one_animal({2001: "dead"}, "phantom").replace(effort=pd.DataFrame({"year": [2001, 2005], "effort": [0, 9]}))
    assert histories(study) == pytest.approx(np.log(1 - BASE["survival"][0]))


@pytest.mark.parametrize("tag_loss", ["published", "hidden"])
@pytest.mark.parametrize("records", [{2001: "dead"}, {2000: "pup"}])
def test_an_unseen_phantom_is_a_tagged_pup_never_seen_again(records, tag_loss):
    phantom = histories(one_animal(records, "phantom"), phantoms="unseen", tag_loss=tag_loss)
    assert phantom == pytest.approx(histories(one_animal({2000: "pup"}, "tag"), tag_loss=tag_loss))


def test_only_the_published_phantoms_have_a_note_of_their_bias():
    study, make = one_animal({2001: "dead"}, "phantom"), sl.models.edwards_roberts
    models = [make("base"), make("base", phantoms="unseen"), make("stochastic")]
    assert ["biases pup survival low" in str(model.bind(study).notes) for model in models] == [True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize(("phantoms", "biased"), [("published", True), ("unseen", False)])
def test_the_score_at_the_truth_shows_which_phantoms_are_unbiased(auckland, phantoms, biased):
    """The gradient of a right log-likelihood has mean zero at the true values."""
    model, scores = sl.models.edwards_roberts("base", phantoms=phantoms), []
    study = auckland.replace(census=None, tag_counts=None)
    for seed in range(60):
        truth = {name: torch.tensor(value, dtype=torch.float64, requires_grad=True) for name, value in BASE.items()}
        bound = model.bind(sl.simulate(model, study, BASE, seed))
        gradient = torch.autograd.grad(bound.log_likelihood(bound.values(truth))["histories"], [*truth.values()])
        scores.append(np.hstack(gradient))
    z = np.mean(scores, 0) / stats.sem(scores)
    assert z[0] < -4 if biased else np.abs(z).max() < 3.3


def test_an_adult_starts_at_her_age():
    study = one_animal({2005: "breeder", 2006: "unknown"}, last=2006, marked=2005)
    status = np.array([1 - BASE["breeding"][2], BASE["breeding"][2]])
    expected = BASE["survival"][2] * status @ (np.array(BASE["returning"][1:]) * (1 - np.array(BASE["classified"])))
    assert histories(study) == pytest.approx(np.log(expected))


def test_a_young_nonbreeder_is_immature():
    assert histories(one_animal({2002: "nonbreeder"})) == histories(one_animal({2002: "immature"}))


@pytest.mark.parametrize(
    ("records", "mark", "message"),
    [
        ({2003: "breeder"}, "tag", r"sightings.* row \d+: A1 is a breeder in 2003, at age 3.*Correct"),
        ({2005: "breder"}, "tag", r"sightings.* row \d+: 'breder' is not a known status. Did you mean 'breeder'"),
        ({2005: "breeder"}, "chips", r"animals.* row \d+: 'chips' is not a known mark. Did you mean 'chip'"),
        ({2005: "immature"}, "tag", "A1 is 'immature' in 2005, at age 5"),
        ({2002: "pup"}, "tag", "A1 is a pup in 2002"),
        ({2002: "dead"}, "tag", "no dead but phantoms"),
        ({2000: "pup"}, "phantom", "has no sighting as 'dead'"),
        ({2003: "dead"}, "phantom", "has no sighting as 'dead' in the year after"),
    ],
)
def test_bad_histories_are_named_with_a_remedy(records, mark, message):
    with pytest.raises(sl.StudyError, match=message):
        histories(one_animal(records, mark))


def test_parameters_that_nothing_informs_are_left_out():
    study = one_animal({2005: "breeder"})
    assert set(sl.models.edwards_roberts("base").bind(study).quantities) == set(list(BASE)[:4])
    bound = sl.models.edwards_roberts().bind(study)
    assert {"tau", "pup_survival"} <= set(bound.quantities)
    assert "beta" not in bound.quantities
    assert "no pup_mass" in bound.notes[0]
    assert "classified" not in sl.models.edwards_roberts().bind(sl.datasets.auckland_published()).quantities


def test_the_naive_variant_has_year_effects_of_size_sigma(auckland):
    bound = sl.models.edwards_roberts("naive", sigma=0.5).bind(auckland)
    values = bound.values(BASE | {"pup_survival_noise": 2.0})
    np.testing.assert_allclose(logit(values["pup_survival"].numpy()), logit(BASE["survival"][0]) + 1)
    assert "pup_mass" not in bound.terms


def test_stable_starting_numbers_grow_at_the_leading_eigenvalue(auckland):
    bound = sl.models.edwards_roberts("base", initial="stable").bind(auckland)
    pups = bound.values(BASE | {"initial_pups": 1200.0, "initial_departure": 0.0})["pups"].numpy()
    leslie = np.zeros((9, 9))
    leslie[[*range(1, 9), 8], range(9)] = np.repeat(BASE["survival"], [1, 3, 5])
    leslie[0] = 0.5 * np.append(np.zeros(4), BASE["breeding"]) @ leslie
    np.testing.assert_allclose(pups, 1200 * np.abs(np.linalg.eigvals(leslie)).max() ** np.arange(25), rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("form", ["published", "hidden"])
def test_simulated_histories_have_the_expected_resight_totals(auckland, form):
    model = sl.models.edwards_roberts(tag_loss=form)
    bound = model.bind(sl.datasets.auckland_published())
    alive = auckland.animals.query("mark != 'phantom'")
    design = auckland.replace(animals=alive, sightings=auckland.sightings[auckland.sightings["id"].isin(alive["id"])])
    term, simulated = bound.terms["resight_totals"], sl.simulate(model, design, PARAMS, seed=1)
    expected = term.distribution(bound.values(PARAMS)).mean.numpy()
    counts = simulated.sightings.merge(simulated.animals, on="id").groupby(["year", "mark"]).size()
    found = counts.reindex(pd.MultiIndex.from_frame(term.rows), fill_value=0).to_numpy()
    assert term.rows["year"].min() == 1999
    assert np.abs((found - expected) / expected**0.5).max() < 3.5
    assert found.sum() == pytest.approx(expected.sum(), rel=0.06)


def test_simulation_keeps_the_design_and_repeats_with_its_seed(auckland):
    model, before = sl.models.edwards_roberts(), torch.get_rng_state()
    first, again, other = (sl.simulate(model, auckland, PARAMS, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), before)
    assert first == again
    assert first.simulated
    assert first.animals.equals(auckland.animals)
    assert (first.sightings["status"] == "dead").sum() == 261
    for table in ("sightings", "census", "tag_counts", "covariates"):
        assert not first.tables[table].equals(other.tables[table])


def test_tags_that_were_always_counted_are_always_counted_in_a_replicate(auckland):
    def tagged(study):
        return study.sightings["id"].isin(study.animals["id"][study.animals["mark"] == "tag"])

    counted = auckland.replace(sightings=auckland.sightings.assign(tags=np.where(tagged(auckland), 1, np.nan)))
    replicate = sl.simulate(sl.models.edwards_roberts(tag_loss="hidden"), counted, PARAMS)
    assert (replicate.sightings["tags"].notna() == tagged(replicate)).all()


def test_a_phantom_of_the_last_cohort_adds_no_year_of_looking():
    alone = one_animal({2005: "breeder"}, last=2005).replace(effort=None)
    both = sl.Study(
        sightings=pd.concat([alone.sightings, pd.DataFrame({"id": ["P"], "year": 2006, "status": "dead"})]),
        animals=pd.DataFrame({"id": ["A1", "P"], "cohort": [2000, 2005], "mark": ["brand", "phantom"]}),
    )
    assert "Only dead animals are recorded in 2006" in both.notes[0]
    assert histories(both) == pytest.approx(histories(alone) + np.log(1 - BASE["survival"][0]))
    assert sl.simulate(sl.models.edwards_roberts("base"), both, BASE).effort["effort"].fillna(1).tolist() == [1, 0]


def test_conditioning_on_a_rate_by_its_name_reaches_the_likelihood(auckland):
    bound = sl.models.edwards_roberts().bind(auckland)
    given = {name: torch.tensor(value, dtype=torch.float64) for name, value in PARAMS.items()}
    nodes = pyro.poutine.trace(pyro.poutine.condition(bound, given)).get_trace().nodes
    for term in ("histories", "census"):
        assert nodes[term]["fn"].log_factor.item() == pytest.approx(CHECKS["auckland"]["log_likelihood"][term])


def test_stable_numbers_do_not_depend_on_where_the_last_age_class_begins(auckland):
    params = BASE | {"survival": [0.6, 0.9, 0.95, 0.7], "initial_pups": 1000.0, "initial_departure": 0.0}
    settings = {"initial": "stable", "survival": "~ bins(age, [0, 1, 4, 8])"}
    models = (sl.models.edwards_roberts("base", oldest=oldest, **settings) for oldest in (8, 12))
    np.testing.assert_allclose(*(model.bind(auckland).values(params)["pups"] for model in models), rtol=1e-3)


def test_a_population_says_when_it_cannot_follow_the_rates():
    census = pd.DataFrame({"year": [2018, 2019], "count": 100})
    study = one_animal({2017: "breeder", 2019: "breeder"}, last=2019, marked=2017).replace(census=census)
    bound = sl.models.edwards_roberts("base", survival="~ bins(age, [0, 1, 4, 15])").bind(study)
    assert "Rates still change after age 8" in bound.setup.cautions[0]
    with pytest.raises(sl.StudyError, match="steps of one year"):
        sl.models.edwards_roberts("base").bind(study.replace(effort=study.effort.assign(year=2018, interval=2)))


@pytest.mark.long
def test_params_that_overrule_others_or_have_no_density_are_named(auckland):
    with pytest.warns(UserWarning, match="'pup_survival' is used as given"):
        sl.log_likelihood(sl.models.edwards_roberts(), auckland, PARAMS | {"pup_survival_noise": 2.0})
    with pytest.raises(ValueError, match="pup_mass with no spread"):
        sl.log_likelihood(sl.models.edwards_roberts(), auckland, PARAMS | {"tau": 1.0})
    certain = sl.simulate(sl.models.edwards_roberts(), auckland, PARAMS | {"survival": 1.0, "pup_survival": 1.0})
    assert certain.covariates["pup_mass"].notna().all()


def test_the_stochastic_variant_has_overdispersed_counts_and_exact_tag_loss():
    study, model = sl.datasets.auckland_published(), sl.models.edwards_roberts("stochastic")
    bound = model.bind(study)
    given = {"tag_loss": [0.1, 0.05], "tag_counts_overdispersion": 0.02, "census_cv": 0.08}
    values = bound.values({**bound.setup.starting_values().known, **given})
    found, pups = bound.log_likelihood(values), values["pups"].numpy()
    census = stats.norm(pups, np.sqrt(pups + (0.08 * pups) ** 2)).logpdf(study.census["count"])
    assert float(found["census"]) == pytest.approx(census.sum())
    kept = 0.9 * 0.95 ** np.arange(18)
    shares = np.column_stack([kept**2, 2 * kept * (1 - kept), (1 - kept) ** 2])
    counts, weights = study.tag_counts[["double", "single", "missing"]].to_numpy(), 49 * shares[:8]
    weights[7] = 49 * shares[7:].mean(0)
    tags = stats.dirichlet_multinomial.logpmf(counts, weights, counts.sum(1))
    assert float(found["tag_counts"]) == pytest.approx(tags.sum())
