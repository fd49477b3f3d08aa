"""Fit the true model to a random colony, and hold every answer against the truth and against the others."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import torch
from generative.colony import BIRTHS, OLDEST, Colony
from scipy import optimize, stats
from scipy.special import logit

import pyro_sealion as sl
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.optimisation.modes import PointProblem
from pyro_sealion.inference.results.draws import draws

METHODS = {"mle": 0.65, "map": 0.15, "svi": 0.1, "nuts": 0.1}
# 300 cases make about 6,000 comparisons with the truth. Were all normal, one would pass 5 SDs in 0.3% of such runs.
FAR = 5.0
RARE = 1e-5  # the same for the p-values, of which there are some 500
DISAGREE = 0.2  # of an interval's width; 400 draws place its end to within 0.034 of that (one SD)
RANDOM = {"year effects", "individual effects"}


@dataclass
class Trial:
    """`errors` are what a warning might excuse, and `contradictions` what none does."""

    seed: int
    method: str
    features: list
    warnings: list = field(default_factory=list)
    misfits: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    contradictions: list = field(default_factory=list)
    scores: dict = field(default_factory=dict)  # for each rate, by how many SDs each estimate misses the truth

    @property
    def quietly_wrong(self):
        return self.contradictions + ([] if self.warnings else self.errors)


def model_of(colony):
    def formula(terms):
        return "~ " + (" + ".join(term for feature, term in terms.items() if feature in colony) or "1")

    survival = {
        "states": "state",
        "ages": "I(age < 1)",
        "marking effect": "I(time_since_marking < 1)",
        "yearly covariate": "food",
        "year effects": "(1 | year)",
    }
    detection = {"states": "state", "individual covariate": "mass", "individual effects": "(1 | id)"}
    settings = {"survival": formula(survival), "detection": formula(detection)}
    settings |= {
        name: "~ 1" for feature, name in (("recoveries", "recovery"), ("tag loss", "tag_loss")) if feature in colony
    }
    if "states" not in colony:
        return sl.models.cjs(**settings)
    if colony.features & {"unknown states", "misread states"}:
        settings["recorded_as"] = {state: list(codes) for state, codes in colony.codes.items()}
    if "population" in colony:
        settings["population"] = {"births": {"B": BIRTHS}, "oldest": OLDEST, "initial": "equilibrium"}
    return sl.models.multistate(colony.states, **settings)


def true_rates(colony):
    """For each rate, its true value in a row of `predict`."""
    rates = {"survival": colony.survival, "detection": colony.detection}
    optional = {
        "recovery": ({"recoveries"}, lambda **_: colony.recovery),
        "tag_loss": ({"tag loss"}, lambda **_: colony.tag_loss),
        "transition": ({"states"}, lambda state, to, **_: colony.moves[state][to]),
        "classification": ({"unknown states", "misread states"}, lambda state, code, **_: colony.codes[state][code]),
    }
    return rates | {name: truth for name, (features, truth) in optional.items() if features & colony.features}


def misses(table, truth, link=logit):
    """By how many SDs each row misses the truth, taking the SD from that side of its interval. NaN without one."""
    estimate, truth = link(table["estimate"].to_numpy()), link(np.asarray(truth, float))
    end = link(np.where(truth > estimate, table["upper"], table["lower"]))
    return 1.96 * (estimate - truth) / np.abs(end - estimate)


def run(seed, model=None, method=None):
    colony = Colony.draw(seed)
    method = method or str(np.random.default_rng([13, seed]).choice(list(METHODS), p=list(METHODS.values())))
    tables, trial = colony.tables(), Trial(seed, method, sorted(colony.features))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)
        study = sl.Study(**tables, simulated=True)
        fit = sl.fit(model or model_of(colony), study, method, seed=seed, workers=1, progress=False)
        trial.warnings = fit.diagnostics["warnings"]
        modelled = {rate.name for rate in fit.model.rates}
        predicted = {rate: fit.predict(rate) for rate in true_rates(colony) if rate in modelled}
        _recovery(trial, colony, fit, predicted)
        _likelihood(trial, colony, fit, tables)
        _random_starts(trial, colony, fit)
        _checks(trial, colony, fit)
        _agreement(trial, fit, predicted)
        _analyses(trial, colony, fit)
    return trial


def _score(trial, name, scores):
    trial.scores[name] = [float(score) for score in scores if not np.isnan(score)]
    if np.isnan(scores).any():
        trial.errors.append(f"{name} has no interval")
    if (worst := np.abs(trial.scores[name]).max(initial=0)) > FAR:
        trial.errors.append(f"{name} misses the truth by {worst:.1f} SDs")


def _recovery(trial, colony, fit, predicted):
    for rate, rows in predicted.items():
        truth = true_rates(colony)[rate]
        _score(trial, rate, misses(rows, [truth(**row) for row in rows.to_dict("records")]))
    # A few years say more of their own spread than of the one that they were drawn from.
    spreads = {
        "year effects": ("survival_year_sd", np.std([*colony.effects.values()][:-1], ddof=1)),
        "individual effects": ("detection_id_sd", colony.id_sd),
    }
    for name, truth in (spreads[feature] for feature in spreads if feature in colony):
        _score(trial, name, misses(fit.summary().loc[[name]], [truth], np.log))


def _likelihood(trial, colony, fit, tables):
    """The deviance at the truth, computed apart, exceeds the least by a chi-squared."""
    if trial.method == "mle" and not colony.features & RANDOM:
        excess, count = colony.deviance(tables) - fit.deviance, fit.diagnostics["parameters"]
        if not stats.chi2.ppf(RARE, count) - 1e-3 < excess < stats.chi2.isf(RARE, count):
            trial.errors.append(f"the truth's deviance is {excess:.2f} above the fit's, with {count} parameters")


def _random_starts(trial, colony, fit, count=3):
    """An optimiser of another make, from anywhere, must find nothing better."""
    objective = Objective(fit.bound)
    problem = PointProblem(objective, "likelihood" if trial.method == "mle" else "map")
    start = np.delete(objective.start, objective.positions("random"))
    ends = [
        optimize.minimize(problem.potential, x, jac=True, method="L-BFGS-B", options={"maxfun": 200})
        for x in start + colony.rng.normal(0, 1, (count, start.size))
    ]
    best = ends[np.nanargmin([end.fun for end in ends])]
    if trial.method == "mle":
        gain, allowed = fit.deviance - 2 * best.fun, 0.01
    else:  # some draws are near the mode, and a mode's mirror image has its likelihood but not quite its prior
        at = [fit.bound.values(fit.estimates)] if trial.method == "map" else draws(fit, 20)
        with torch.no_grad():
            at = [objective.values(torch.tensor(problem.whole(best.x))), *at]
            mode, *ours = (float(sum(fit.bound.log_likelihood(values).values())) for values in at)
        gain, allowed = 2 * (mode - max(ours)), 0.5 if trial.method == "map" else objective.start.size
    if gain > allowed:
        trial.errors.append(f"a random start lowers the deviance by {gain:.2f}")


def _checks(trial, colony, fit):
    # A verdict from 100 replicates needs the data to be beyond them all, which 20 nearly always rule out.
    if sl.predictive_check(fit, 20, progress=False).table["p_value"].isin([0, 1]).any():
        verdicts = sl.predictive_check(fit, 100, progress=False).table["verdict"]
        trial.misfits += list(verdicts.index[verdicts == "does not fit"])
    if not colony.features & {"ages", "states", "tag loss", "individual covariate", "individual effects"}:
        if (p_value := sl.goodness_of_fit(fit).table["p_value"]["overall"]) < RARE:
            trial.contradictions.append(f"the goodness-of-fit tests reject the true model at {p_value:.1g}")
        trial.misfits += ["goodness_of_fit"] * int(p_value < 0.01)


def _agree(trial, what, ours, theirs, columns=("estimate", "lower", "upper")):
    """Rows of estimates and intervals against others of the same values."""
    ours, theirs = (np.atleast_2d(np.asarray(table[list(columns)], float)) for table in (ours, theirs))
    width = theirs[:, -1:] - theirs[:, -2:-1]
    if (gap := np.nanmax(np.abs(ours - theirs) / np.maximum(width, 1e-6), initial=0)) > DISAGREE:
        trial.contradictions.append(f"{what} differ by {gap:.2f} of an interval's width")


def _agreement(trial, fit, predicted):
    summary, posterior = fit.summary(), fit.posterior
    for rate, rows in predicted.items():
        listed = summary[summary.index.str.fullmatch(rf"{rate}(\[.*\])?")]
        if not len(listed):
            continue
        ends = [table[["estimate", "lower", "upper"]].fillna(0).to_numpy() for table in (listed, rows)]
        nearest = np.abs(ends[0][:, None] - ends[1]).sum(-1).argmin(1)
        _agree(trial, f"summary and predict of {rate}", listed, rows.iloc[nearest])
        drawn = np.quantile(posterior[rate].values.reshape(-1, len(listed)), [0.025, 0.975], axis=0)
        _agree(trial, f"the draws and summary of {rate}", listed.assign(lower=drawn[0], upper=drawn[1]), listed)


def _analyses(trial, colony, fit):
    first, length = colony.years[0], colony.interval[colony.years[0]]
    # A cohort from birth is unmarked, so it has no effect of marking.
    at = {"age": 0, "year": first, "state": "A"} | ({"time_since_marking": 5} if "marking effect" in colony else {})
    at |= {"food": colony.food[first]} if "yearly covariate" in colony else {}
    if "states" not in colony:
        del at["state"]
    expected = fit.predict("survival", **at)[["estimate", "lower", "upper"]] ** length
    _agree(trial, "cohort_survival and predict", sl.cohort_survival(fit, length).loc[[first]], expected)
    if "population" not in colony:
        return
    years = colony.years[1:-2]
    growth = sl.growth_rate(fit, years).loc[["asymptotic"]]
    _score(trial, "growth", misses(growth, [colony.growth(years)], np.log))
    if "census" in colony:
        young = sl.abundance(fit, by="age").xs("0", level="age")
        _score(trial, "young", misses(young, colony.born(), np.log))
        _agree(trial, "abundance and summary", young, fit.summary().filter(regex=r"^pups\[", axis=0))
    # With one year's rates for ever, a large projection grows as that year's matrix does.
    start = {} if "census" in colony else {"start_pups": 1e5}
    future = sl.project(fit, 5 if start else 10, draws=400, resample=years[:1], progress=False, **start)[
        "mature"
    ].values
    projected = np.quantile((future[:, -1] / future[:, -5]) ** 0.25, [0.5, 0.025, 0.975])
    if future[:, -1].min() > 2000:
        growth = sl.growth_rate(fit, years[:1]).loc[["asymptotic"]]
        _agree(
            trial,
            "project and growth_rate",
            growth.assign(estimate=projected[0], lower=projected[1], upper=projected[2]),
            growth,
        )
