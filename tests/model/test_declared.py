"""Quantities and models say what they are, and nothing goes by what they are called. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_sealion as sl
from pyro_sealion.blocks import Constant, Detect, Superpopulation, Survive

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    alive = np.cumprod(np.c_[np.ones(500), rng.random((500, 5)) < 0.7], 1)
    who, when = np.nonzero(alive * (rng.random((500, 6)) < 0.5))
    animals = pd.DataFrame({"id": np.unique(who)}).assign(mass=lambda table: rng.normal(size=len(table)))
    return sl.Study(pd.DataFrame({"id": who, "year": 2000 + when}), animals, simulated=True)


def test_each_quantity_has_an_owner_and_a_meaning(study):
    network = sl.Network(torch.nn.Linear(1, 1), ["mass"])
    bound = sl.models.cjs("~ s(mass, k=5) + (1 | year)", network).bind(study)
    assert {name: (each.owner, each.meaning, each.site) for name, each in bound.quantities.items()} == {
        "survival_coef": ("survival", "coefficient", "survival_coef_standard"),
        "survival_mass_spline_sd": ("survival", "sd", "survival_mass_spline_sd"),
        "survival_mass_spline_noise": ("survival", "effect", "survival_mass_spline_noise"),
        "survival_mass_spline_weights": ("survival", "weight", None),
        "survival_year_sd": ("survival", "sd", "survival_year_sd"),
        "survival_year_noise": ("survival", "effect", "survival_year_noise"),
        "survival_year_effect": ("survival", "effect", None),
        "detection_weights": ("detection", "weight", "detection_weights"),
    }


@pytest.mark.long
@pytest.mark.parametrize("name", ["hazard_sd", "hazard_weights", "hazard[0]", "hazard_coef"])
def test_a_parameters_name_changes_nothing(name):
    few = sl.Study.from_histories(pd.DataFrame({"ch": ["11"] * 400 + ["10"]}))

    def results(name):
        hazard = Constant(name, "LogNormal(2, 0.5)", kind="positive")
        model = sl.Model(transition=Survive(1 / (1 + hazard)), observation=Detect(1.0))
        fits = [sl.fit(model, few, method, draws=200, progress=False) for method in ("mle", "map")]
        assert list(sl.correlations(fits[0], name).matrix) == [name]
        said = [len(fit.diagnostics[key]) for fit in fits for key in ("notes", "warnings")]
        return said, fits[0].posterior[name].values.tolist()

    said, draws = results(name)
    assert (said, draws) == results("hazard")
    assert said[-1] == 1  # that the data contradict the prior


def numbers(survival, study):
    model = sl.Model(transition=Survive(survival), observation=Detect(Constant("detection")), terms=[Superpopulation()])
    return sl.abundance(sl.fit(model, study, "mle", draws=10, progress=False))["estimate"]


def test_a_population_is_closed_only_if_nobody_can_die(study):
    by_year = numbers(Constant("survival"), study)
    assert list(by_year) == pytest.approx(500 * 0.7 ** np.arange(6), rel=0.15)
    assert list(numbers(Constant("survival") * 1.0, study)) == pytest.approx(list(by_year), rel=1e-6)
    assert len(numbers(0.7, study)) == 6
    assert len(numbers(1.0, study)) == 1


@pytest.mark.parametrize(
    ("settings", "exchangeable"),
    [
        ({}, True),
        ({"survival": "~ I(mark == 'state == 1')"}, True),
        ({"survival": sl.Network(torch.nn.Linear(1, 1), ["age"])}, True),
        ({"survival": "~ I((state) == 'a')"}, False),
        ({"survival": {"fixed": {"'a' in [state]": 0.9}}}, False),
        ({"forbidden": ["b->a"]}, False),
        ({"first": "a"}, False),
    ],
)
def test_states_get_a_convention_only_if_the_rates_treat_them_alike(settings, exchangeable):
    model = sl.models.multistate(["a", "b"], recorded_as={"a": 1, "b": 1}, **settings)
    assert bool(model.conventions) == exchangeable


def test_a_model_does_not_change():
    model = sl.models.cjs()
    with pytest.raises(AttributeError, match="does not change"):
        model.transition = ()
    assert model.with_priors({"survival": "Beta(2, 2)"}).priors != model.priors
