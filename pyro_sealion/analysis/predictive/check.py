"""`predictive_check`, which gathers every check that a model and study allow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.diagnostics import Diagnostic, HasRemarks, note, warning, warnings_in
from pyro_sealion._support.host import on_host
from pyro_sealion._support.progress import progress_bar
from pyro_sealion._support.seeding import seeded
from pyro_sealion._support.wording import suggest
from pyro_sealion.analysis.arguments import grouping, verdict
from pyro_sealion.analysis.predictive import plots
from pyro_sealion.analysis.predictive.discrepancies import Checked, Comparison, Discrepancy, Part
from pyro_sealion.analysis.predictive.histograms import histogram_checks, tallies
from pyro_sealion.analysis.predictive.outliers import least_likely
from pyro_sealion.analysis.predictive.sightings import counted, expected_counts, m_array, sighting_checks
from pyro_sealion.analysis.predictive.terms import term_check
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.simulation.histories import Simulator, known_fates
from pyro_sealion.engine.simulation.trap_dependence import at_values
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import draws as posterior_draws
from pyro_sealion.inference.results.labels import describe
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.inference.workers import EXCLUSIVE
from pyro_sealion.study import StudyError
from pyro_sealion.study.errors import problems_of

_FEWEST_DRAWS = 100  # with fewer, no two-sided p-value can fall under 0.01


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(HasRemarks):
    """`table` has the p-values and verdicts, and `check[name]` the data behind one, with `.table` and `.plot()`."""

    table: pd.DataFrame
    least_likely: pd.DataFrame | None
    prediction_error: pd.DataFrame
    remarks: tuple[Diagnostic, ...]
    simulated: bool
    _parts: Mapping[str, Part]

    def __getitem__(self, name: str) -> Part:
        if name not in self._parts:
            raise KeyError(f"This model and study have no check {name!r}. {suggest(name, self._parts)}")
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def plot(self, ax: Any = None) -> Any:
        """The p-value of each check."""
        return plots.p_values(self.table, self.simulated, ax)

    def _lines(self) -> list[str]:
        return ["The study holds simulated data."] * self.simulated + ["Note: " + each for each in self.remarks]

    def _printed(self) -> list[str]:
        return [self.table.rename_axis(None).to_string(float_format=_number), *self._lines()]

    def __repr__(self) -> str:
        return "\n".join(self._printed())

    def _repr_html_(self) -> str:
        table = self.table.rename_axis(None).to_html(float_format=_number, border=0)
        return f"<div>{table}{''.join(f'<p>{escape(line)}</p>' for line in self._lines())}</div>"


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


@on_host()
def predictive_check(
    fit: Fit,
    draws: int = 200,
    *,
    by: str | Sequence[str] | None = None,
    oldest: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> PredictiveCheck:
    """Compare a study with replicates drawn from its fit, in every way that the model and study allow.

    Args:
        draws: the number of replicates, each from one posterior draw, or all from a point fit's estimate.
        by: the columns of `animals` whose groups are counted apart; by default `mark`, if there is one.
        oldest: also split the classes of the discrepancies by age, pooling this age and older ones.

    >>> import pyro_sealion as sl
    >>> truth, params = sl.models.cjs("~ bins(age, [0, 1])"), {"survival": [0.4, 0.95], "detection": 0.6}
    >>> study = sl.simulate(truth, sl.datasets.recruitment(), params)
    >>> fit = sl.fit(sl.models.cjs(), study, method="mle", progress=False)  # one survival for all ages
    >>> predictive_check(fit, 60, progress=False).table.loc["sightings_by_age", "verdict"]
    'does not fit'
    """
    chosen = _parameters(fit, draws, seed)
    remarks: list[Diagnostic] = []
    oldest = None if oldest is None else whole_number("oldest", oldest, 1)
    study, outliers = fit.bound.prepared, None
    checks: dict[str, Checked] = {}
    with EXCLUSIVE, seeded(seed), torch.no_grad():
        if fit.bound.histories is not None:
            by = grouping(study, ["mark"] * ("mark" in study.animals) if by is None else by)
            try:
                simulator = Simulator(fit.bound, by)
            except StudyError as error:
                reason = "The histories are not checked, as they cannot be simulated. " + problems_of(error)[0]
                remarks.append(warning("not_simulated", reason))
            else:
                checks, outliers = _history_checks(fit, simulator, chosen, by, oldest, progress)
            if left_out := int(known_fates(fit.model, study).sum()):
                problem = (
                    f"{left_out} animals that were marked because of their fate are left out. Their deaths "
                    "are allowed for in replicating the rest of their cohorts."
                )
                remarks.append(note("animals_left_out", problem))
        for name, term in _replicated(fit).items():
            checks[f"{name}_data" if name in checks else name] = term_check(name, term, study, chosen)
    if not checks:
        raise StudyError(remarks)
    if fit.method in ("mle", "map"):
        problem = "Replicates are drawn at the estimate, so their ranges leave out the parameters' uncertainty."
        remarks.append(note("replicates_at_estimate", problem))
    if len(chosen) < _FEWEST_DRAWS:
        problem = f"With only {len(chosen)} draws a misfit can be missed."
        remarks.append(warning("few_draws", problem, f"Use {_FEWEST_DRAWS} or more."))
    remarks += [each.from_fit("The fit warns: ") for each in warnings_in(fit.remarks)]

    table = pd.concat([each.table.assign(statistic=each.statistic) for _, each in checks.values()])
    table = table.set_axis(pd.Index(checks, name="check"))[["statistic", "observed", "replicated", "p_value"]]
    # Histories that are much more likely than their replicates are as sure a sign of misfit as less likely ones.
    table["verdict"] = [verdict(p, two_sided=name == "deviance") for name, p in table["p_value"].items()]
    parts = {name: part for name, (part, _) in checks.items()}
    sources = {"histories": "m_array"} | {name: name for name in fit.bound.other_terms}
    compared = {data: part for data, name in sources.items() if isinstance(part := parts.get(name), Comparison)}
    errors = _errors({data: (part.observed, part.expected) for data, part in compared.items()}, study.simulated)
    return PredictiveCheck(table, outliers, errors, tuple(remarks), study.simulated, parts)


def _replicated(fit: Fit) -> dict[str, Term]:
    return {name: term for name, term in fit.bound.other_terms.items() if term.replicated}


def _parameters(fit: Fit, draws: int, seed: int) -> list[Values]:
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    if isinstance(fit, Fit) and fit.method in ("mle", "map"):
        # A normal approximation strays where the data rule parameters out, which would fail a right model.
        return [fit.bound.values(fit.estimates)] * draws
    return posterior_draws(fit, draws, seed)


def _history_checks(
    fit: Fit, simulator: Simulator, chosen: list[Values], by: list[str], oldest: int | None, progress: bool
) -> tuple[dict[str, Checked], pd.DataFrame]:
    simulated, previous = fit.study.simulated, None
    deviances, lowest, means, counts, spreads, probabilities = [], [], [], [], [], np.zeros(len(simulator.cells))
    for values in progress_bar(chosen, "Replicating", disable=not progress, leave=False):
        if values is not previous or fit.bound.setup.axes:  # each replicate has its own latent variables
            at = at_values(simulator, values)
            ours = at.given_histories().leave_one_out(simulator.observed)
        if values is not previous:
            expected, previous = expected_counts(at), values
        sample = at.draw()
        theirs = at.leave_one_out(sample)
        probabilities += ours[1] / len(chosen)
        deviances.append((ours[0], theirs[0]))
        lowest.append((ours[1].min(), theirs[1].min()))
        means.append(expected)
        counts.append(counted(simulator, sample))
        spreads.append(tallies(simulator, sample))
    pairs, surprises = np.array(deviances), -np.log(lowest)
    deviance = Discrepancy.whole(pairs[:, 0], pairs[:, 1], "deviance", simulated)
    surprise = Discrepancy.whole(surprises[:, 0], surprises[:, 1], "-log p of the least likely record", simulated)
    breeding = {str(state): state in fit.model.births for state in fit.model.state_space.levels("state")}
    checks = {
        "deviance": (deviance, deviance),
        **sighting_checks(m_array(simulator, means, counts, by, simulated), by, oldest, breeding),
        **histogram_checks(tallies(simulator, simulator.observed), spreads, simulated),
        "least_likely": (surprise, surprise),
    }
    return checks, least_likely(simulator, fit.study, probabilities, np.array(lowest)[:, 1])


def prediction_error(fit: Fit, draws: int = 50, seed: int = 0) -> pd.DataFrame:
    """`predictive_check(fit).prediction_error` alone, which needs no replicates of the histories."""
    chosen = _parameters(fit, draws, seed)
    chosen, setup, compared = chosen[:1] if chosen[0] is chosen[-1] else chosen, fit.bound.setup, {}
    with EXCLUSIVE, seeded(seed), torch.no_grad():
        if fit.bound.histories is not None:
            simulator = Simulator(fit.bound, ["mark"] * ("mark" in setup.study.animals))
            expected = np.array([expected_counts(at_values(simulator, values)).ravel() for values in chosen])
            compared["histories"] = counted(simulator, simulator.observed).ravel(), expected
        for name, term in _replicated(fit).items():
            part = term_check(name, term, setup.study, chosen)[0]
            assert isinstance(part, Comparison)
            compared[name] = part.observed, part.expected
    return _errors(compared, setup.study.simulated)


def _errors(compared: Mapping[str, tuple[np.ndarray, np.ndarray]], simulated: bool) -> pd.DataFrame:
    """For each kind of data, the mean of ((observed - expected) / observed)² over the cells above zero."""
    errors = {
        name: ((1 - expected[:, observed > 0] / observed[observed > 0]) ** 2).mean(1)
        for name, (observed, expected) in compared.items()
        if (observed > 0).any()
    }
    table = describe(np.column_stack(list(errors.values())) if errors else np.zeros((1, 0)))
    table = table.drop(columns="sd").set_axis(pd.Index(errors, name="data"))
    table.attrs["simulated"] = simulated
    return table
