"""Standard errors and intervals of a point fit by the delta method, and what the data cannot tell."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]

PERTURBATION = 1e-4
EDGE = 2e-3  # a rate this near 0 or 1, with no curvature left, is on its boundary
PART = 1e-2  # the share of a gradient that may lie along axes without curvature
Z = float(special.ndtri(0.975))


def link(values: Array, kinds: np.ndarray) -> Array:
    """Logits of probabilities and logs of positive quantities; [..., element]."""
    with np.errstate(all="ignore"):
        return np.select([kinds == "probability", kinds == "positive"], [special.logit(values), np.log(values)], values)


def _unlink(values: Array, kinds: np.ndarray) -> Array:
    with np.errstate(over="ignore"):
        return np.select([kinds == "probability", kinds == "positive"], [special.expit(values), np.exp(values)], values)


def link_slopes(perturbed: Array, kinds: np.ndarray) -> Array:
    """[1 + axis, element], the estimate and then a small step along each axis -> [element, axis]."""
    linked = link(perturbed, kinds)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((linked[1:] - linked[0]).T / PERTURBATION, posinf=0.0, neginf=0.0)


def near_edge(estimate: Array, kinds: np.ndarray) -> np.ndarray:
    return ((kinds != "real") & (estimate < EDGE)) | ((kinds == "probability") & (estimate > 1 - EDGE))


def loads_on(slopes: Array, on: np.ndarray) -> np.ndarray:
    """Whether each element's gradient has a part along some of the axes."""
    return np.linalg.norm(slopes[:, on], axis=1) > PART * np.linalg.norm(slopes, axis=1)


@dataclass(frozen=True)
class Axes:
    """Independent directions about an estimate: each one's standard error, and whether the likelihood is flat along it.

    An axis with no standard error (0) that is not flat runs into a boundary.
    """

    spread: Array
    flat: np.ndarray
    bent: bool = True  # whether the fit's draws were made to follow the delta method; in format 1 they need not be

    def table(self, perturbed: Array, kinds: np.ndarray, draws: Array | None = None) -> pd.DataFrame:
        """Estimate, sd, 95% interval and two flags, `boundary` and `confounded`, for each element.

        Where the [draw, element] `draws` show that an element is far from linear, an end of its interval is theirs.
        """
        estimate, slopes = perturbed[0], link_slopes(perturbed, kinds)
        loose = loads_on(slopes, self.spread == 0)
        unbounded = (kinds != "probability") & ~loads_on(slopes, self.flat)  # on its way to zero or infinity
        stopped = near_edge(estimate, kinds) & loads_on(slopes, (self.spread == 0) & ~self.flat)
        boundary = loose & (stopped | unbounded)
        error = np.where(loose, np.nan, np.linalg.norm(slopes * self.spread, axis=1))
        stretch = np.select([kinds == "probability", kinds == "positive"], [estimate * (1 - estimate), estimate], 1.0)
        lower, upper = (
            np.where(error == 0, estimate, _unlink(link(estimate, kinds) + z * error, kinds)) for z in (-Z, Z)
        )
        if draws is not None and self.bent:
            unit = np.where(kinds == "probability", error.clip(max=0.75), error)  # in logits, more would show
            tolerance = (0.15 + 8 / np.sqrt(len(draws))) * unit  # the second term is thrice a quantile's own error
            low, high = np.quantile(draws, [0.025, 0.975], axis=0)
            with np.errstate(invalid="ignore"):
                lower, upper = (
                    np.where(np.abs(link(theirs, kinds) - link(ours, kinds)) > tolerance, theirs, ours)
                    for ours, theirs in ((lower, np.minimum(low, estimate)), (upper, np.maximum(high, estimate)))
                )
        return pd.DataFrame(
            {
                "estimate": estimate,
                "sd": error * stretch,
                "lower": lower,
                "upper": upper,
                "boundary": boundary,
                "confounded": loose & ~boundary,
            }
        )
