"""The goodness-of-fit tests of the Cormack-Jolly-Seber model with yearly rates, and overdispersion.

Each test sums one two-row table an occasion. Sparse tables are pooled and tested by the rules of U-CARE, so that the
figures can be compared with that program's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyro_sealion.analysis.arguments import grouping, verdict
from pyro_sealion.analysis.checks import plots
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.histories import last_years
from pyro_sealion.engine.simulation.histories import known_fates
from pyro_sealion.inference import Fit
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.study import Study

TESTS = ("3.SR", "3.SM", "2.CT", "2.CL")
_SPARSE = 2  # the least expected count for Pearson's test
_MEANINGS = {  # for a positive direction, and for a negative one
    "3.SR": ("new animals return less (transients, or the young)", "new animals return more than those marked earlier"),
    "2.CT": ("trap-shy", "trap-happy, or unequal detection"),
}


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """`table` has the four tests and their sum, and `components` each group's and year's part of them."""

    table: pd.DataFrame
    components: pd.DataFrame
    notes: tuple[str, ...]
    simulated: bool

    @property
    def c_hat(self) -> float:
        """Overdispersion: the overall chi-squared over its degrees of freedom."""
        return float(self.table["c_hat"]["overall"])

    def plot(self, ax: Any = None) -> Any:
        """Each test's chi-squared by year."""
        return plots.by_year(self.components, TESTS, self.simulated, ax)

    def __repr__(self) -> str:
        table = self.table.rename_axis(None).to_string(float_format="{:.3f}".format, na_rep="")
        return "\n".join(
            [table, *["The study holds simulated data."] * self.simulated, *(f"Note: {n}" for n in self.notes)]
        )


def goodness_of_fit(source: Study | Fit, *, by: str | Sequence[str] = (), from_age: int | None = None) -> GoodnessOfFit:
    """Tests 3.SR, 3.SM, 2.CT and 2.CL of whether all animals share each year's survival and detection, and c-hat.

    They judge the histories, not the model of a fit: effects of age or state show as misfit even if it has them.

    Args:
        source: a study, or a fit for its study.
        by: columns of `animals`, such as "sex". Each group is tested apart, and the tests are summed.
        from_age: begin each history at her first sighting at this age or later, to set the young aside.

    >>> import pyro_sealion as sl
    >>> goodness_of_fit(sl.datasets.auckland(), by="mark").table.loc["3.SR", "verdict"]
    'does not fit: new animals return less (transients, or the young)'
    """
    study = source.study if isinstance(source, Fit) else source
    if not isinstance(study, Study):
        raise TypeError(f"Expected a study or a fit, not {type(source).__name__}.")
    if study.animals is None:
        raise ValueError("The goodness-of-fit tests need individual histories, and this study has none.")
    animals, years, columns = study.animals, np.array(study.years), grouping(study, by)
    seen, looked, notes = _histories(study, from_age)
    fated = (
        animals["mark"].eq("phantom").to_numpy(bool, na_value=False) if "mark" in animals else np.zeros(len(seen), bool)
    )
    if isinstance(source, Fit):
        fated = fated | known_fates(source.model, study)
    if fated.any():
        notes.append(f"{fated.sum()} animals that were marked because of their fate (phantoms) are left out.")

    released, rows = years < last_years(study)[:, None], []
    for labels, members in animals[~fated].groupby(columns, dropna=False) if columns else [((), animals[~fated])]:
        for test, occasion, counts in _tables(seen[members.index], released[members.index], looked):
            if found := _independence(counts):
                rows.append((*labels, test, years[occasion], *found))
    components = pd.DataFrame(rows, columns=[*columns, "test", "year", "chi2", "df", "direction", "method"])
    components = components.astype({"chi2": float, "df": int, "direction": float})
    components["direction"] = components["direction"].where(components["test"].isin(_MEANINGS))
    components.insert(len(columns) + 4, "p_value", stats.chi2.sf(components["chi2"], components["df"]))
    table = _summed(components)
    table.attrs["simulated"] = components.attrs["simulated"] = study.simulated
    return GoodnessOfFit(table, components, tuple(notes), study.simulated)


def _histories(study: Study, from_age: int | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """[animal, year] whether she was marked or seen alive; [year] whether anyone looked; and any cautions."""
    animals, years, sightings, notes = study.animals, np.array(study.years), study.sightings, []
    live = sightings[sightings["status"] != DEAD]
    seen = years == animals["marked"].to_numpy()[:, None]
    seen[pd.Index(animals["id"]).get_indexer(live["id"]), live["year"] - years[0]] = True
    if from_age is not None:
        who, when = np.nonzero(seen)
        ages = AnimalYears(study, animals, who, years[when]).values("age").astype(float)
        seen[who, when] = ~(ages < whole_number("from_age", from_age, 0))
        if unknown := len(set(who[np.isnan(ages)])):
            notes.append(f"{unknown} animals of unknown age are taken to be {from_age} or older.")
    if (own := study.animal_years) is not None and "effort" in own and (own["effort"] == 0).any():
        notes.append("Years in which one animal was not looked for count as unseen, which can look like misfit.")
    return seen, ~np.isin(years, study.years_without_effort), notes


def _tables(seen: np.ndarray, released: np.ndarray, looked: np.ndarray) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each test's [2, column] counts at each occasion."""
    for now in range(1, seen.shape[1] - 1):
        later = seen[:, now + 1 :][:, looked[now + 1 :]]
        before, caught, again = seen[:, :now].any(1), seen[:, now] & released[:, now], later.any(1)
        if not again.any():
            continue
        wait = later.argmax(1)
        old, new, missed, found = (
            np.bincount(wait[these & again], minlength=later.shape[1])
            for these in (caught & before, caught & ~before, before & ~seen[:, now], caught)
        )
        never = [(caught & these & ~again).sum() for these in (before, ~before)]
        yield "3.SR", now, np.array([[old.sum(), never[0]], [new.sum(), never[1]]])
        yield "3.SM", now, np.array([old, new])
        yield "2.CT", now, np.array([[missed[0], missed[1:].sum()], [found[0], found[1:].sum()]])
        yield "2.CL", now, np.array([missed[1:], found[1:]])


def _expected(counts: np.ndarray) -> np.ndarray:
    return np.outer(counts.sum(1), counts.sum(0)) / counts.sum()


def _independence(counts: np.ndarray) -> tuple[float, int, float, str] | None:
    """Chi-squared, its degrees of freedom, its signed root and the method; None if the table can show nothing."""
    if not counts.sum(1).all():
        return None
    while counts.shape[1] > 2 and _expected(counts).min() < _SPARSE:
        counts = np.column_stack([counts[:, :-2], counts[:, -2:].sum(1)])
        if counts[:, 0].sum() < counts[:, -1].sum():
            counts = counts[:, ::-1]
    counts = counts[:, counts.sum(0) > 0]
    if counts.shape[1] < 2:
        return None
    expected = _expected(counts)
    chi2, method = float(((counts - expected) ** 2 / expected).sum()), "Pearson"
    if expected.min() < _SPARSE:
        chi2, method = float(stats.chi2.isf(stats.fisher_exact(counts).pvalue, 1)), "Fisher"
    return round(chi2, 3), counts.shape[1] - 1, np.sign(counts[0, 0] - expected[0, 0]) * np.sqrt(chi2), method


def _summed(components: pd.DataFrame) -> pd.DataFrame:
    tests = components.groupby("test")
    table = tests[["chi2", "df"]].sum().reindex(pd.Index(TESTS, name="test"), fill_value=0)
    table.loc["overall"] = table.sum()
    table = table.astype({"df": int})
    freedom = table["df"].where(table["df"] > 0)
    table["p_value"], table["c_hat"] = stats.chi2.sf(table["chi2"], freedom), table["chi2"] / freedom
    table["direction"] = tests["direction"].sum(min_count=1) / np.sqrt(freedom)
    table["verdict"] = table["p_value"].map(verdict)
    for test, meanings in _MEANINGS.items():
        if table["p_value"][test] < 0.05 and abs(direction := table["direction"][test]) > 2:
            table.loc[test, "verdict"] = f"{table['verdict'][test]}: {meanings[int(direction < 0)]}"
    return table
