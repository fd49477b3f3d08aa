"""Tracked animals: at which occasions each is known to be alive, though the study has no record of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pyro_sealion.study.study import Study


def ends_in_deaths(study: Study) -> bool:
    """Whether only deaths are recorded at the last occasion, as in live-dead pairs."""
    return study.years[-1] in study.years_without_effort


def is_from_pairs(study: Study) -> bool:
    """Whether it was read from live-dead pairs, which also give every occasion a row in `effort`."""
    return ends_in_deaths(study) and set(study.years) <= set(study.effort["year"])


@dataclass(frozen=True)
class Tracks:
    """The records of a study's animals. Each mask is [animal, occasion]."""

    study: Study
    live: np.ndarray  # its marking, and each live record
    dead: np.ndarray

    @classmethod
    def of(cls, study: Study) -> "Tracks":
        animals, seen, years = study.animals, study.sightings, np.array(study.years)
        who, when = pd.Index(animals["id"]).get_indexer(seen["id"]), seen["year"].to_numpy() - years[0]
        died = (seen["status"] == "dead").to_numpy(bool)
        live = years == animals["marked"].to_numpy()[:, None]
        dead = np.zeros_like(live)
        live[who[~died], when[~died]] = True
        dead[who[died], when[died]] = True
        return cls(study, live, dead)

    @cached_property
    def between(self) -> np.ndarray:
        """The occasions after an animal's first record and before its last."""
        recorded = self.live | self.dead
        so_far = recorded.cumsum(axis=1)
        return (so_far - recorded > 0) & (so_far < so_far[:, -1:])

    @cached_property
    def gaps(self) -> np.ndarray:
        """Those of `between` without a record."""
        return self.between & ~self.live

    @cached_property
    def looked(self) -> np.ndarray:
        study, yearly = self.study, self.study.animal_years
        looked = np.tile(~np.isin(study.years, study.years_without_effort), (len(self.live), 1))
        if yearly is not None and "effort" in yearly:
            idle = yearly[(yearly["effort"] == 0) & yearly["year"].isin(study.years)]
            who = pd.Index(study.animals["id"]).get_indexer(idle["id"])
            looked[who, idle["year"].to_numpy() - study.years[0]] = False
        return looked

    @cached_property
    def checks(self) -> np.ndarray:
        """The occasions that show how often animals are logged. A record just before a death may only date it."""
        return self.between & self.looked & ~(self.live & np.roll(self.dead, -1, axis=1))

    def survived(self, gaps: str | None = None) -> np.ndarray:
        """The gaps that count as survived: all for "survived", none for "censored", or else as the records show.

        A gap may count only if a death in it would have been recorded too. That holds in a year without any survey,
        where every animal's fate is known, and for animals that are logged only at their start and their end. An
        animal's own `effort` of 0, as when its radio fails, censors it.
        """
        if gaps == "survived":
            return self.gaps
        if gaps == "censored" or is_from_pairs(self.study):
            return np.zeros_like(self.gaps)
        idle = np.isin(self.study.years, self.study.years_without_effort)
        uncensored = self.gaps & (self.looked | idle)
        open_gaps = uncensored if self._all_fates_known() else self.gaps & idle
        return self._ending_alive(open_gaps) | (uncensored & self._logged_at_ends()[:, None])

    def _ending_alive(self, gaps: np.ndarray) -> np.ndarray:
        """Those that lie in an unbroken run from one live record to the next."""
        after_live, before_live = self.live.copy(), self.live.copy()
        for step in range(1, gaps.shape[1]):
            after_live[:, step] |= gaps[:, step] & after_live[:, step - 1]
            before_live[:, -1 - step] |= gaps[:, -1 - step] & before_live[:, -step]
        return gaps & after_live & before_live

    def _all_fates_known(self) -> bool:
        """Whether every animal is found dead, or is recorded when the study or its own tracking ends."""
        years = np.array(self.study.years)
        last = years[len(years) - 1 - self.live[:, ::-1].argmax(axis=1)]
        removed = self.study.animals.reindex(columns=["removed"])["removed"].to_numpy(float, na_value=np.inf)
        end = np.minimum(removed, years[-1] - ends_in_deaths(self.study))
        return bool((self.dead.any(axis=1) | (last >= end)).all())

    def _logged_at_ends(self) -> np.ndarray:
        """[animal] those with no record between their ends, if they are too many to have been missed by chance."""
        checks, found = self.checks.sum(axis=1), (self.checks & self.live).sum(axis=1)
        bare = (checks > 0) & (found == 0)
        if not found.any():
            return bare
        # How often the others are logged, less the one record that makes each of them one of the others.
        others = (found[found > 0] - 1).sum() / max((checks[found > 0] - 1).sum(), 1)
        logged = max(others, found.sum() / checks.sum())
        expected = ((1 - logged) ** checks[checks > 0]).sum()
        return bare & (bare.sum() > 2 * expected + 3 * np.sqrt(expected + 1))
