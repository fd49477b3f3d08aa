"""Checks of the data beside the histories: a census, covariates, tag counts, ages and totals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from pyro_sealion.analysis.predictive.discrepancies import Checked, Comparison, Discrepancy, by_freeman_tukey, scores
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Values
from pyro_sealion.study import Study

_FAULTS = ("deviance", "largest error", "runs of errors")


def term_check(name: str, term: Term, study: Study, draws: Sequence[Values]) -> Checked:
    """One term beside replicates from torch's generator."""
    distributions = [term.distribution(values) for values in draws]
    drawn = [each.sample() for each in distributions]
    observed, (rows, shown_by) = term.observed.numpy().flatten(), term.cells()
    expected = np.array([each.mean.numpy().ravel() for each in distributions])
    replicated = np.array([each.numpy().ravel() for each in drawn])
    quantity = term.axis_label or name

    if term.observed.dim() == 2:
        kept = (expected.max(0) > 0) | (observed > 0)
        numbers = observed[kept], expected[:, kept], replicated[:, kept]
        rows = rows[kept].reset_index(drop=True)
        return by_freeman_tukey(Comparison(rows, *numbers, quantity, shown_by, study.simulated))

    observed, expected, replicated = map(term.as_recorded, (observed, expected, replicated))
    part = Comparison(rows, observed, expected, replicated, quantity, shown_by, study.simulated, term.adds_up)
    order = rows.sort_values(sorted(rows, key=lambda column: column == "year")).index.to_numpy()
    in_sds = scores(
        np.array([_faults(each, term.observed, order) for each in distributions]),
        np.array([_faults(each, copy, order) for each, copy in zip(distributions, drawn, strict=True)]),
    )
    statistic = f"{_FAULTS[in_sds[0].mean(0).argmax()]} (worst of 3), in SDs"
    return part, Discrepancy.whole(in_sds[0].max(1), in_sds[1].max(1), statistic, study.simulated)


def _faults(distribution: Any, series: Tensor, order: np.ndarray) -> tuple[float, float, float]:
    """The `_FAULTS` of a series. Its deviance alone could not fail where the size of its errors is estimated."""
    errors = ((series - distribution.mean) / getattr(distribution, "stddev", 1.0)).numpy()[order]
    unit = errors / (np.linalg.norm(errors) or 1.0)
    return -2 * float(distribution.log_prob(series).sum()), np.abs(unit).max(), unit[1:] @ unit[:-1]
