"""The engine on a small life cycle of one's own."""

import itertools

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded
from pyro_sealion.blocks import (
    REST,
    Cases,
    Census,
    Classes,
    Constant,
    Curve,
    Detect,
    Model,
    Move,
    Parameter,
    Population,
    Record,
    Survive,
)
from pyro_sealion.engine import histories
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.queries.decoding import state_probabilities

PARAMS = {"survival": [0.6, 0.85], "maturing": 0.4, "detection": 0.7, "sure": 0.8, "recovery": 0.3}
BUT_SURVIVAL = {name: value for name, value in PARAMS.items() if name != "survival"}
SURVIVAL = Classes("survival", {"young": "state == 'young'", "adult": "True"}, increasing=True)


def life_cycle(survival=SURVIVAL):
    sure = Constant("sure")
    return Model(
        states=["young", "adult"],
        transition=Survive(survival) >> Move({"young": {"adult": Constant("maturing"), "young": REST}}),
        observation=[
            Detect(Constant("detection"), recovery=Constant("recovery")),
            Record("status", {state: {state: sure, "unknown": REST} for state in ("young", "adult")}),
        ],
        population=Population({"adult": 0.4}, oldest=4, initial="free"),
        terms=[Census()],
    )


def simulated(count, seed=0, last=2004):
    rng = np.random.default_rng(seed)
    design = sl.Study(
        sightings=pd.DataFrame({"id": [], "year": [], "status": []}),
        animals=pd.DataFrame(
            {"id": range(count), "cohort": 2000 + np.arange(count) % 4, "mass": rng.normal(size=count)}
        ),
        effort=pd.DataFrame({"year": [2002, last], "effort": [0, 5]}),
    )
    return sl.simulate(life_cycle(), design, PARAMS, seed=seed)


@pytest.fixture(scope="module")
def study():
    return simulated(200).replace(census=pd.DataFrame({"year": [2001, 2002, 2004], "count": [100, 95, 104]}))


def path_chances(study, animal, survival=PARAMS["survival"]):
    """The chance of each sequence of young, adult, just dead and dead, with her records."""
    (young, adult), mature = survival, PARAMS["maturing"]
    move = [[young * (1 - mature), young * mature, 1 - young, 0], [0, adult, 1 - adult, 0], [0, 0, 0, 1], [0, 0, 0, 1]]
    p, sure, r = PARAMS["detection"], PARAMS["sure"], PARAMS["recovery"]
    see = {"young": [p * sure, 0, 0, 0], "adult": [0, p * sure, 0, 0], "dead": [0, 0, r, 0]}
    see |= {"unknown": [p * (1 - sure)] * 2 + [0, 0], None: [1 - p, 1 - p, 1 - r, 1]}
    status = dict(study.sightings.loc[study.sightings["id"] == animal.id, ["year", "status"]].to_numpy())
    years, chances = range(animal.cohort + 1, 2005), {}
    for path in itertools.product(range(4), repeat=len(years)):
        steps = zip(years, (0, *path), path, strict=False)
        chances[path] = np.prod(
            [move[a][b] * (1 if year == 2002 else see[status.get(year)][b]) for year, a, b in steps]
        )
    return chances


@pytest.mark.parametrize("backend", ["kernel", "portable"])
def test_each_history_and_its_states_match_a_sum_over_paths(backend):
    study = simulated(40)
    bound = life_cycle().bind(study, backend=backend, batch_size=15)
    values = bound.values(PARAMS)
    found, states = bound.animal_log_likelihood(values), state_probabilities(bound, values)
    for row, animal in enumerate(study.animals.itertuples()):
        chances = path_chances(study, animal)
        total = sum(chances.values())
        assert found[row].item() == pytest.approx(np.log(total))
        adult = sum(chance for path, chance in chances.items() if path[-1] == 1) / total
        assert states.sel(id=animal.id, year=2004, state="adult").item() == pytest.approx(adult)


def test_simulated_histories_occur_as_often_as_the_likelihood_says():
    study = simulated(20_000)
    bound = life_cycle().bind(study)
    records = (study.sightings["year"].astype(str) + study.sightings["status"]).groupby(study.sightings["id"]).sum()
    table = study.animals.assign(
        history=study.animals["id"].map(records).fillna(""),
        chance=bound.animal_log_likelihood(bound.values(PARAMS)).exp().numpy(),
    )
    cells = table.groupby(["cohort", "history"])["chance"].agg(["size", "first"])
    z = (cells["size"] - 5000 * cells["first"]) / (5000 * cells["first"]) ** 0.5
    assert len(z) > 50
    assert (z**2).mean() < 1.5


def test_an_individual_covariate_in_chunks_gives_each_animal_her_own_rate(monkeypatch):
    slope = Parameter("slope", "Normal(0, 1)", kind="real")
    model = life_cycle(Curve("survival", lambda slope, mass: (slope * mass).sigmoid(), [slope], ["mass"]))
    study, results = simulated(30), []
    for size in (250_000, 20):
        monkeypatch.setattr(histories, "_CHUNK", size)
        bound, at = model.bind(study), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        total = bound.log_likelihood(bound.values(BUT_SURVIVAL | {"slope": at}))["histories"]
        results.append((bound.chunks, total.item(), torch.autograd.grad(total, at)[0].item()))
    chances = [path_chances(study, a, [1 / (1 + np.exp(-0.7 * a.mass))] * 2) for a in study.animals.itertuples()]
    expected = pytest.approx(sum(np.log(sum(each.values())) for each in chances))
    assert results == [(1, expected, pytest.approx(results[1][2])), (4, expected, results[1][2])]


def test_minibatches_average_to_the_whole(study):
    bound = life_cycle().bind(study, batch_size=64)
    values = bound.values(PARAMS)
    estimates = [bound.histories(values, chunk).item() for chunk in range(bound.chunks)]
    assert len(set(estimates)) == 4
    assert np.mean(estimates) == pytest.approx(bound.histories(values).item())


@pytest.mark.parametrize("backend", ["kernel", "portable"])
def test_vectorised_particles_give_each_its_own_density(study, backend):
    bound = life_cycle().bind(study, backend=backend)
    singles = [{name: value * factor for name, value in bound.start().items()} for factor in (0.9, 1.1)]
    batch = {name: torch.stack([single[name] for single in singles]) for name in singles[0]}
    trace = pyro.poutine.trace(pyro.poutine.condition(pyro.plate("particles", 2)(bound), batch)).get_trace()
    expected = [pyro.poutine.trace(pyro.poutine.condition(bound, one)).get_trace().log_prob_sum() for one in singles]
    assert trace.log_prob_sum().item() == pytest.approx(sum(expected).item())


def test_pyros_own_inference_runs_on_a_bound_model(study):
    bound = life_cycle().bind(study)
    with pyro.get_param_store().scope():
        pyro.set_rng_seed(0)
        guide = autoguide.AutoNormal(bound)
        svi = SVI(bound, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(num_particles=2, vectorize_particles=True))
        losses = [svi.step() for _ in range(40)]
        assert np.mean(losses[-5:]) < np.mean(losses[:5])
        assert Predictive(bound, guide=guide, num_samples=3)()["pups"].shape == (3, 4)
        mcmc = MCMC(NUTS(bound, max_tree_depth=2), num_samples=3, warmup_steps=3, disable_progbar=True)
        mcmc.run()
        assert (mcmc.get_samples()["survival"].diff() > 0).all()


@pytest.mark.parametrize("prior", ["Beta(8, 2)", dist.Beta(8.0, 2.0), torch.distributions.Beta(8.0, 2.0)])
def test_a_prior_is_replaced_by_name(study, prior):
    model = life_cycle().with_priors({"detection": prior})
    assert "detection ~ Beta(8" in str(model)
    site = pyro.poutine.trace(model.bind(study)).get_trace().nodes["detection"]
    assert site["fn"].log_prob(torch.tensor(0.5, dtype=torch.float64)).item() == pytest.approx(np.log(72 / 2**8))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"detecton": "Beta(2, 2)"}, "Did you mean 'detection'"),
        ({"detection": "Normal(0, 1)"}, "natural scale"),
        ({"detection": "Beta([1, 2], 1)"}, "is one number"),
        ({"detection": "Beta(-1, 2)"}, "not a valid prior"),
        ({"detection": "Betta(1, 2)"}, "Did you mean 'Beta'"),
        ({"detection": "Beta(print(1), 2)"}, "Cannot read"),
    ],
)
def test_a_bad_prior_is_refused(study, priors, message):
    with pytest.raises(ValueError, match=message):
        life_cycle().with_priors(priors).bind(study)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"sure": 1.2}, "between 0 and 1"),
        ({"survival": [0.5, 0.6, 0.7]}, "2 values, for young, adult"),
        ({"survivl": 0.5}, "Did you mean 'survival'"),
        ({}, "needs 'initial_numbers'"),
    ],
)
def test_bad_params_are_refused(study, params, message):
    with pytest.raises(ValueError, match=message):
        sl.log_likelihood(life_cycle(), study, PARAMS | params)


def test_a_rate_that_starts_at_one_is_not_taken_for_certain():
    height = Parameter("height", "Normal(0, 100)", kind="real", start=90.0)
    model = life_cycle(Curve("survival", lambda height, age: (height + 0 * age).sigmoid(), [height], ["age"]))
    study = simulated(30)
    expected = sl.log_likelihood(life_cycle(), study, PARAMS | {"survival": 0.5})
    assert sl.log_likelihood(model, study, BUT_SURVIVAL | {"height": 0.0}) == pytest.approx(expected)


def test_a_missing_or_misspelt_variable_is_named():
    study = simulated(8)
    with pytest.raises(sl.StudyError, match=r"'mas'.*Did you mean 'mass'"):
        life_cycle(Cases({"mas > 0": 0.5}, 0.6)).bind(study)
    gap = study.replace(animals=study.animals.assign(mass=study.animals["mass"].mask(study.animals["id"] == "3")))
    with pytest.raises(sl.StudyError, match="3 in 2003: a rate needs 'mass'"):
        life_cycle(Cases({"mass > 0": 0.5}, 0.6)).bind(gap)
    with pytest.raises(ValueError, match="Did you mean 'adult'"):
        life_cycle(Cases({"state == 'adlt'": 0.5}, 0.6)).bind(study)


def test_rates_that_add_to_more_than_one_are_refused():
    move = Move({"a": {"b": 0.7, "c": 0.6, "a": REST}})
    short = Move({"a": {"b": 0.7, "c": 0.1}})
    for step in (move, short):
        model = Model(states="abc", transition=Survive(Constant("survival")) >> step, observation=Detect(0.5))
        with pytest.raises(ValueError, match="between 0 and 1 and sum to 1"):
            model.bind(sl.Study(sightings=pd.DataFrame({"id": "A", "year": [1, 2]})))


def test_the_dead_are_never_counted_as_alive(study):
    with pytest.raises(sl.StudyError, match="would count as alive"):
        Model(transition=Survive(Constant("survival")), observation=Detect(0.5)).bind(study)
    with pytest.raises(ValueError, match="tell the dead from the living"):
        Model(transition=Survive(Constant("survival")), observation=Detect(0.5, recovery=0.1)).bind(study)


@given(st.integers(-5, 5), st.integers(1, 5))
def test_expressions_mean_what_python_means(a, b):
    frame = pd.DataFrame({"a": [a], "b": [b]})
    assert Expression("-a ** 2 + a // b * 3 - a % b")(frame)[0] == -(a**2) + a // b * 3 - a % b
    assert Expression("0 < a <= b or not a in [1, -2] and b > 2")(frame)[0] == (
        0 < a <= b or (a not in [1, -2] and b > 2)
    )


@pytest.mark.parametrize("text", ["open('x')", "age.real", "age[0]", "(lambda: 1)()", "[x for x in age]", "f'{age}'"])
def test_an_expression_is_never_code(text):
    with pytest.raises(ValueError, match="may hold only"):
        Expression(text)


def test_a_fixed_value_that_never_applies_is_noted():
    model = sl.models.cjs({"formula": "~ 1", "fixed": {"year == 1": 0.5, "year == 2001": 0.9}})
    cautions = model.bind(sl.Study(sightings=pd.DataFrame({"id": "A", "year": [2000, 2003]}))).setup.cautions
    assert [each.problem for each in cautions] == ["survival is fixed where year == 1, but that never applies here."]


def test_an_animal_cannot_be_marked_dead():
    study = sl.Study(sightings=pd.DataFrame({"id": list("aab"), "year": [1, 3, 1], "status": ["1", "1", "dead"]}))
    with pytest.raises(sl.StudyError, match="b is 'dead' in the year of its marking"):
        sl.models.cjs(recovery="~ 1").bind(study)


def test_a_model_keeps_its_settings_when_the_caller_changes_them():
    spec = {"formula": "~ 1", "fixed": {"age < 1": 0.5}}
    model = sl.models.cjs(spec)
    spec["fixed"]["age < 1"] = 0.9
    assert model.recipe["settings"]["survival"]["fixed"] == {"age < 1": 0.5}


def test_ordered_draws_from_unlike_priors(study):
    bound = life_cycle().with_priors({"survival": "Beta([2, 1], 1)"}).bind(study)
    with seeded(0):
        draws = bound.quantities["survival"].distribution().sample((4000,))
    assert draws.mean(0).tolist() == pytest.approx([1 / 2, 3 / 4], abs=0.015)  # density 6x on x < y


def test_a_fit_can_be_made_where_gradients_are_off(study):
    with torch.no_grad():
        fit = sl.fit(life_cycle(), study.replace(census=None), "map", compile=False, progress=False)
    assert fit.diagnostics["converged"]
