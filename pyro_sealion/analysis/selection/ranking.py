"""One table that ranks fits to the same data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyro_sealion._support.diagnostics import note, warn, warning, warnings_in
from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing, require_choice, unit_words
from pyro_sealion.analysis.refitting import POINT, TaskResult
from pyro_sealion.analysis.result import Result
from pyro_sealion.analysis.selection import loo, plots
from pyro_sealion.analysis.selection.cross_validation import CrossValidation, compared
from pyro_sealion.analysis.selection.footing import common_footing, footing
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.inference.results.draws import require_fit
from pyro_sealion.inference.workers import EXCLUSIVE

CRITERIA = {"aic": "AIC", "aicc": "AICc", "qaicc": "QAICc", "loo": "PSIS-LOO"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ranking(Result):
    """What `rank` returns: a row for each fit, the best first. `delta` is on the scale of the deviance."""

    criterion: str

    @property
    def best(self) -> Any:
        """The name of the first fit."""
        return self.table.index.tolist()[0]

    def plot(self, ax: Any = None) -> Any:
        """How far each fit is behind the best."""
        return plots.ranking(self.table, CRITERIA.get(self.criterion, "Held-out deviance"), self.simulated, ax)


@on_host()
def rank(
    fits: Mapping[Any, Any] | Sequence[Any], criterion: str | None = None, *, c_hat: float | None = None
) -> Ranking:
    """Rank fits by "aic", "aicc" or "qaicc" (point fits), or by "loo" (NUTS or SVI); or rank held-out scores.

    The default is "loo" for posteriors, and for point fits "aicc", or "qaicc" when `c_hat` is given. Likelihoods of
    different observations are put on a common footing where that can be done exactly, and are otherwise refused.
    In place of fits it takes what `cross_validate` or `score` gave for each model, by any methods.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> models = {"free": sl.models.cjs(), "half survive": sl.models.cjs(survival=0.5)}
    >>> sl.rank({name: sl.fit(model, study, "mle", progress=False) for name, model in models.items()}).best
    'free'
    """
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise TypeError("rank takes a list of fits, or a dict of them by name.")
    every = list(fits.values() if isinstance(fits, Mapping) else fits)
    if any(isinstance(each, CrossValidation | pd.Series) for each in every):
        if criterion not in (None, "cv") or c_hat is not None:
            raise ValueError(advice("Held-out scores are ranked as they are. Leave out <criterion=> and <c_hat=>."))
        if all(isinstance(each, CrossValidation) for each in every) and not isinstance(fits, Mapping):
            fits = dict(zip(_named([each.fits[1] for each in every]), every, strict=True))
        return Ranking(**compared(fits if isinstance(fits, Mapping) else dict(enumerate(fits, 1))), criterion="cv")
    require_fit(*every)
    named = dict(fits) if isinstance(fits, Mapping) else _named(fits)
    if len(methods := {fit.method for fit in named.values()}) > 1 and methods.intersection(POINT):
        raise ValueError(f"These fits are by {listing(sorted(methods))}, which cannot be ranked together. Use one.")
    criterion = settled(criterion, c_hat, methods.pop())
    with EXCLUSIVE:
        pointwise = criterion == "loo"
        footings = {name: footing(fit, pointwise=pointwise) for name, fit in named.items()}
        common_footing(footings, pointwise=pointwise)  # before the slow part
        scores = {
            name: {"fit": fit, "footing": footings[name], **(loo.pointwise(fit) if pointwise else {})}
            for name, fit in named.items()
        }
        result = ranking(scores, criterion, c_hat)
    if stopped := [name for name, fit in named.items() if not fit.diagnostics["converged"]]:
        problem = f"The ranks of {listing(stopped)} are unreliable: they did not converge."
        warn(warning("not_converged", problem), FitWarning)
    if criterion == "loo" and result.table["high_k"].any():
        warn(loo.UNRELIABLE, FitWarning)
    return result


def settled(criterion: str | None, c_hat: float | None, method: str, default: str = "aicc") -> str:
    """The criterion, checked against the method and `c_hat`."""
    criterion = criterion or ("qaicc" if c_hat is not None else default if method in POINT else "loo")
    require_choice("criterion", criterion := criterion.lower(), CRITERIA)
    if (criterion == "qaicc") != (c_hat is not None):
        refusal = advice(
            "'qaicc' needs <c_hat=>, as from <sl.goodness_of_fit(study).c_hat|sealion check>, and no other criterion "
            "uses it."
        )
        raise ValueError(refusal)
    if c_hat is not None and not 1 <= c_hat < np.inf:
        raise ValueError(advice("<c_hat> must be at least 1, not {}. Where it is estimated below 1, use 1.", c_hat))
    if (criterion == "loo") == (method in POINT):
        needed = "'nuts' or 'svi'" if criterion == "loo" else "'mle' or 'map'"
        raise ValueError(f"{CRITERIA[criterion]} needs fits by {needed}, not by {method!r}.")
    return criterion


def _named(fits: Sequence[Fit]) -> dict[str, Fit]:
    """Each fit under the settings in which the models differ, or else its model's name and its place."""
    settings = [(fit.model.recipe or {}).get("settings", {}) for fit in fits]
    differ = [key for key in settings[0] if any(each.get(key) != settings[0][key] for each in settings)]
    names = [fit.model.name for fit in fits]
    if differ and len({fit.model.made_by for fit in fits}) == 1 and all(settings):
        names = [", ".join(f"{key}={each[key]}" for key in differ) for each in settings]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, fits, strict=True))


def score(criterion: str, fit: Fit) -> TaskResult:
    """What a ranking needs of a fit beyond its diagnostics, as plain data."""
    pointwise = criterion == "loo"
    return {"footing": footing(fit, pointwise=pointwise)} | (loo.pointwise(fit) if pointwise else {})


def ranking(scores: Mapping[Any, TaskResult], criterion: str, c_hat: float | None) -> Ranking:
    """The table for some fits, each under "fit" beside its `score`."""
    pointwise = criterion == "loo"
    footings = {name: each.get("footing") or footing(each["fit"], pointwise=pointwise) for name, each in scores.items()}
    added, remarks = common_footing(footings, pointwise=pointwise)
    size, *larger = sorted({each["size"] for each in footings.values()})
    if larger and criterion in ("aicc", "qaicc"):
        problem = f"These models count the sample size as {listing([size, *larger])}. All are given the least."
        remarks.append(note("sample_sizes_differ", problem))
    fits = {name: each["fit"] for name, each in scores.items()}
    first = next(iter(scores.values()))
    if pointwise:
        table, more = loo.table(scores, added)
        remarks += more
        detail = f"leaving out each of {len(first['elpd'])} {unit_words(first['fit'].bound.units)}"
    else:
        table = _information(fits, added, criterion, c_hat or 1.0, size)
        detail = f"effective sample size {size}" + (f", c-hat {c_hat:.4g}" if c_hat else "")
        if first["fit"].method == "map":
            problem = "The deviances are at the posterior mode, so priors bear on them; 'mle' gives the usual AIC."
            remarks.append(note("deviance_at_mode", problem))
    warned = {name: messages for name, fit in fits.items() if (messages := warnings_in(fit.remarks))}
    table["warnings"] = [len(warned.get(name, ())) for name in fits]
    remarks += [messages[0].from_fit(f"{name}: ") for name, messages in list(warned.items())[:3]]
    table = table.set_axis(pd.Index(list(fits), name="model", tupleize_cols=False)).sort_values("delta", kind="stable")
    table.attrs["simulated"] = simulated = any(fit.study.simulated for fit in fits.values())
    title = f"Ranked by {CRITERIA[criterion]}, {detail}"
    return Ranking(table=table, title=title, remarks=tuple(remarks), simulated=simulated, criterion=criterion)


def _information(
    fits: Mapping[Any, Fit], added: Mapping[Any, list[TaskResult]], criterion: str, c_hat: float, size: int
) -> pd.DataFrame:
    deviance, count = (
        np.array([sum(part[key] for part in (fit.diagnostics, *added[name])) for name, fit in fits.items()])
        for key in ("deviance", "parameters")
    )
    value = deviance / c_hat + 2 * count
    if criterion != "aic":
        if count.max() >= size - 1:
            raise ValueError(f"{CRITERIA[criterion]} needs fewer parameters than the sample size, {size}. Use 'aic'.")
        value = value + 2 * count * (count + 1) / (size - count - 1)
    delta = value - value.min()
    columns = {"delta": delta, "weight": special.softmax(-delta / 2), "parameters": count, "deviance": deviance}
    return pd.DataFrame({criterion: value, **columns})
