"""The numbers that a saved fit must give in every release."""

from pathlib import Path

import numpy as np
from release import own_blocks

import pyro_sealion as sl

FOLDER = Path(__file__).with_name("fits")
SECOND = Path(__file__).with_name("second")
FORMAT_2 = Path(__file__).with_name("format_2")


def load(name, folder=FOLDER):
    return sl.load(folder / f"{name}.nc", model=own_blocks.model() if name.endswith("own_blocks") else None)


def _moments(values):
    """The mean, the spread and a weighted mean, which changes with the order."""
    flat = np.asarray(values, float).ravel()
    flat = flat[np.isfinite(flat)]
    return [flat.mean(), flat.std(), np.average(flat, weights=np.arange(1, len(flat) + 1))]


def facts(fit):
    """What must come back exactly."""
    tables = fit.study.tables
    return {
        "made": {"model": fit.model.name, "method": fit.method, "seed": fit.seed, "simulated": fit.study.simulated},
        "recipe": (fit.model.recipe or {}).get("settings", {}),
        "settings": fit.settings,
        "versions": fit.versions,
        "diagnostics": dict.fromkeys(fit.diagnostics, True),
        "design": fit.design.to_plain(),
        "codes": {str(each): each.code for each in (*fit.remarks, *fit.study.remarks)},
        "tables": {name: [len(table), *table] for name, table in tables.items()},
        "posterior": {name: dict(values.sizes) for name, values in fit.posterior.items()},
    }


def numbers(fit):
    """What must come back to within rounding.

    A point fit's draws are left out, and so are its intervals if it has random effects: both are approximations that
    a later release may correct.
    """
    point, posterior = fit.method in ("mle", "map"), fit.posterior
    random = "|" in str(fit.model.recipe)
    columns = ["estimate"] if point and random else ["estimate", "sd", "lower", "upper"]
    found = {f"summary {name}": list(row) for name, row in fit.summary()[columns].iterrows()}
    found |= {f"estimates {name}": _moments(values) for name, values in fit.estimates.items()}
    for rate in sorted({rate.name for rate in fit.model.rates} & {"survival", "detection", "transition", "breeding"}):
        table = fit.predict(rate)
        found |= {f"predict {rate} {column}": _moments(table[column]) for column in columns}
    params = fit.estimates if point else {name: values.values[0, 0] for name, values in posterior.items()}
    found |= {f"log-likelihood {k}": [v] for k, v in sl.log_likelihood(fit.model, fit.study, params).items()}
    found["each animal"] = _moments(fit.bound.animal_log_likelihood(fit.bound.values(params)).detach())
    if point:
        found["deviance and AIC"] = [fit.deviance, fit.aic]
        found["states"] = _moments(fit.states())
    else:
        found |= {f"posterior {name}": _moments(values) for name, values in posterior.items()}
    if fit.method == "nuts":
        found |= {f"sample_stats {name}": _moments(values) for name, values in fit.sample_stats.items()}
    if fit.method == "svi":
        found["elbo"] = _moments(fit.elbo)
    if fit.model.population is not None:
        found["growth_rate"] = _moments(sl.growth_rate(fit)["estimate"])
        found["abundance"] = _moments(sl.abundance(fit)["estimate"])
    if fit.model.made_by in ("closed", "popan", "robust_design"):
        found["abundance"] = _moments(sl.abundance(fit)["estimate"])
    return found
