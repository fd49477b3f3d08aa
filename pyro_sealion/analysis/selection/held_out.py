"""How well a fit predicts histories that it has not seen."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special
from torch import Tensor

from pyro_sealion._support.diagnostics import Diagnostic, warn, warning
from pyro_sealion._support.host import on_host
from pyro_sealion._support.progress import progress_bar
from pyro_sealion._support.wording import unit_words
from pyro_sealion.analysis.selection.footing import footing
from pyro_sealion.engine import BoundModel
from pyro_sealion.engine.alignment import check_readings, omissions
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.individuals import inaccuracy, refine
from pyro_sealion.engine.population.unmarked import sex_cautions
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.inference.results.draws import (
    in_batches,
    perturbed,
    point_axes,
    require_fit,
    stacked,
    with_new_effects,
)
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.inference.workers import EXCLUSIVE
from pyro_sealion.study import Study

DRAWS = 2000
_FEW = 10  # effective draws behind a score, which is then off by about 0.3
_LONG = 3.0  # seconds after which a progress bar shows


@on_host()
def score(fit: Fit, study: Study, *, draws: int = DRAWS, seed: int = 0, progress: bool = True) -> pd.Series:
    """The log predictive density of each history in a study, by id. Higher is better, and `sl.rank` compares several.

    It is averaged over `draws` draws of the posterior, or is at a point fit's estimates. The study is read with the
    fit's levels, knots, centres and scales. A level that the fit never met is an error, except in a random effect,
    where it is integrated out. So are a new animal's own effects. Data other than histories are not scored,
    unless the model has no histories: then the scores are by its data's own unit, such as the site.

    >>> import pyro_sealion as sl
    >>> fitted = sl.Study.from_histories(pd.DataFrame({"ch": ["11", "11", "11", "10"]}))
    >>> fit = sl.fit(sl.models.cjs(detection=1.0), fitted, "mle", progress=False)
    >>> other = sl.Study.from_histories(pd.DataFrame({"id": ["a", "b"], "ch": ["11", "10"]}))
    >>> np.exp(sl.score(fit, other)).round(3).to_dict()
    {'a': 0.75, 'b': 0.25}
    """
    require_fit(fit)
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    with EXCLUSIVE:
        bound = reading(fit.bound, study)
        scores, cautions = predictive(fit, bound, bound.unit_log_likelihood, draws, seed, progress)
        about: dict[str, object] = footing(bound) | {"given": {}, "shares": {}}
    if bound.histories is not None:
        cautions += omissions(fit.bound.setup, bound.prepared)
    if fit.model.females_only:
        cautions += sex_cautions(fit.model, bound.study)
    for caution in cautions:
        warn(caution, FitWarning)
    scores.attrs = {"simulated": fit.study.simulated or study.simulated, "footing": about}
    return scores


def reading(fitted: BoundModel, study: Study) -> BoundModel:
    """A model of another study's histories, with the design of the fitted one and new effects for any new levels."""
    bound = fitted.with_new_levels().for_study(study)
    check_readings(fitted.setup, bound.prepared)
    for each in (fitted, bound):
        fitted.model.conditioning.require_independent(each.study)
    return bound


def predictive(
    fit: Fit, bound: BoundModel, each: Callable[[Values], Tensor], draws: int, seed: int, progress: bool = False
) -> tuple[pd.Series, list[Diagnostic]]:
    """The log of the mean over the draws of `exp(each)`, which has a number for each animal; and any cautions."""
    chosen = {name: v[:1] for name, v in perturbed(fit).items()} if point_axes(fit) else stacked(fit, draws, seed)
    chosen = with_new_effects(bound, chosen, draws, seed)
    count, ids = len(next(iter(chosen.values()))), bound.units
    sums = np.full((2, len(ids)), -np.inf)  # of the densities and of their squares, as logarithms
    with progress_bar(total=count, desc="Scoring", disable=not progress, delay=_LONG, leave=False) as bar:
        for logs in in_batches(bound, each, chosen, max(bound.steps, len(ids))):
            sums = np.logaddexp(sums, [special.logsumexp(power * logs, axis=0) for power in (1, 2)])
            bar.update(len(logs))
    first = bound.values({name: values[0] for name, values in chosen.items()})
    cautions = inaccuracy(bound, refine(bound, [first], add=False), slack=10.0)
    if impossible := int((~np.isfinite(sums[0])).sum()):
        problem = f"The fit gives {impossible} histories no probability at all, so their scores are not finite."
        cautions.append(warning("impossible_histories", problem))
    elif rough := int((2 * sums[0] - sums[1] < np.log(min(_FEW, count / 2))).sum()):
        problem = (
            f"The scores of {rough} {unit_words(ids)} rest on fewer than {_FEW} of the {count} draws, so they are "
            "rough and likely too low."
        )
        cautions.append(warning("few_draws", problem, "Use more draws."))
    return pd.Series(sums[0] - np.log(count), ids, name="elpd"), cautions
