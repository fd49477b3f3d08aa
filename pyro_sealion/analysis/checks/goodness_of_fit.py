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

from pyro_sealion._support.diagnostics import Diagnostic, HasRemarks, note, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.progress import progress_bar
from pyro_sealion.analysis.arguments import grouping, verdict
from pyro_sealion.analysis.checks import multistate_tests, plots
from pyro_sealion.analysis.checks.multistate_tests import SPARSE, expected, independence
from pyro_sealion.analysis.checks.references import MOMENTS, Statistic, referred, standard_excess
from pyro_sealion.engine import Model
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.states import DEAD, MIXTURE
from pyro_sealion.engine.histories import last_years, reads_seen_last
from pyro_sealion.engine.observations.base import Record
from pyro_sealion.engine.observations.first_capture import StartAs
from pyro_sealion.engine.simulation.histories import known_fates
from pyro_sealion.inference import Fit
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.models.sea_lions.statuses import FOUND_DEAD
from pyro_sealion.study import Study, normalise_label

TESTS = ("3.SR", "3.SM", "2.CT", "2.CL")
_MEANINGS = {  # for a positive direction, and for a negative one
    "3.SR": ("new animals return less (transients, or the young)", "new animals return more than those marked earlier"),
    "2.CT": ("trap-shy", "trap-happy, or unequal detection"),
}
_MEANINGS["3G.SR"], _MEANINGS["M.ITEC"] = _MEANINGS["3.SR"], _MEANINGS["2.CT"]
_LONG = 2.0  # seconds after which a progress bar shows
NOT_APPLICABLE = "not_applicable"  # the code of a remark that the tests say nothing about this model
_USE_OTHER_CHECKS = advice("Use <sl.predictive_check|the predictive checks>")
_OTHER_DESIGN = warning(
    NOT_APPLICABLE, "These tests are of live recaptures, and do not apply to this model.", _USE_OTHER_CHECKS + "."
)
_HIDDEN = warning(
    NOT_APPLICABLE,
    "These tests and their c-hat do not apply to this model: they take all animals to be in one state, and the "
    "multistate tests need each sighting to show its state.",
    _USE_OTHER_CHECKS + ", and do not use this c-hat to rank.",
)
_UNEQUAL = warning(
    "heterogeneity",
    "These tests take animals to be alike, so the differences that this model explains by a mixture, (1 | id) or "
    "seen_last count as misfit.",
    _USE_OTHER_CHECKS + ", and do not use this c-hat to rank.",
)
_UNOBSERVABLE = warning(
    "unobservable_state",
    "A state is never seen. The tests take all to be observable, so time spent in it shows as misfit.",
)
_UNEQUAL_EFFORT = warning(
    "unequal_effort", "Years in which one animal was not looked for count as unseen, which can look like misfit."
)
_MOST_INFLATION = 4.0  # of a statistic's null mean over its degrees of freedom
_VERY_SPARSE = note(
    "sparse_tables",
    "The tables of M.ITEC and M.LTEC are so sparse that even their bootstrap p-values may be too small.",
    "Trust only a very small one, or merge sites into fewer states.",
)


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit(HasRemarks):
    """`table` has the tests and their sum, and `components` each group's and year's part of them."""

    table: pd.DataFrame
    components: pd.DataFrame
    remarks: tuple[Diagnostic, ...]
    simulated: bool

    @property
    def c_hat(self) -> float:
        """Overdispersion: the overall chi-squared over its degrees of freedom, or over its `expected` value."""
        return float(self.table["c_hat"]["overall"])

    def plot(self, ax: Any = None) -> Any:
        """Each test's chi-squared by year."""
        return plots.by_year(self.components, list(self.table.index[:-1]), self.simulated, ax)

    def _printed(self) -> list[str]:
        lines = [self.table.rename_axis(None).to_string(float_format="{:.3f}".format, na_rep="")]
        if self.simulated:
            lines.append("The study holds simulated data.")
        return lines + ["Note: " + each for each in self.remarks]

    def __repr__(self) -> str:
        return "\n".join(self._printed())


def goodness_of_fit(
    source: Study | Fit,
    *,
    by: str | Sequence[str] = (),
    from_age: int | None = None,
    states: Sequence[Any] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> GoodnessOfFit:
    """Tests of whether all animals share each year's survival and detection, and c-hat.

    With one state they are 3.SR, 3.SM, 2.CT and 2.CL; with several, 3G.SR, 3G.SM, WBWA, M.ITEC and M.LTEC. They judge
    the histories, not the formulas of a fit: effects of age show as misfit even if it has them.

    Args:
        source: a study, or a fit for its study.
        by: columns of `animals`, such as "sex". Each group is tested apart, and the tests are summed.
        from_age: begin each history at its first sighting at this age or later, to set the young aside.
        states: the statuses that are states, for the multistate tests. By default a fit's, if its sightings show them.
        seed: of the parametric bootstrap, which the multistate tests use where chi-squared is a poor reference.
        progress: whether to show a bar if that takes long.

    >>> import pyro_sealion as sl
    >>> goodness_of_fit(sl.datasets.auckland(), by="mark").table.loc["3.SR", "verdict"]
    'does not fit: new animals return less (transients, or the young)'
    """
    study = source.bound.prepared if isinstance(source, Fit) else source
    if not isinstance(study, Study):
        raise TypeError(f"Expected a study or a fit, not {type(source).__name__}.")
    if study.animals is None:
        raise ValueError("The goodness-of-fit tests need individual histories, and this study has none.")
    animals, years, columns = study.animals, np.array(study.years), grouping(study, by)
    seen, looked, remarks = _histories(study, from_age)
    fated = animals.reindex(columns=["mark"])["mark"].isin(FOUND_DEAD).to_numpy()
    if isinstance(source, Fit):
        fated = fated | known_fates(source.model, study)
    if fated.any():
        problem = f"{fated.sum()} animals that were marked because of their fate (phantoms) are left out."
        remarks.append(note("animals_left_out", problem))
    levels, state = _states(study, source.model if isinstance(source, Fit) else None, states)
    shown = np.unique(state[seen & ~fated[:, None]])
    if len(levels) > 1 and (len(shown) < 2 or shown[0] < 0):
        if states is not None:
            raise ValueError(
                f"Each animal needs one of the states {list(states)} at marking and at each live sighting."
            )
        levels, remarks = [], [_HIDDEN, *remarks]

    if len(levels) > len(shown):
        remarks.append(_UNOBSERVABLE)
    if isinstance(source, Fit) and not source.model.description.has_live_recaptures:
        remarks.insert(0, _OTHER_DESIGN)
    if isinstance(source, Fit) and _has_unequal_animals(source):
        remarks.append(_UNEQUAL)
    released, rows = years < last_years(study)[:, None], []
    groups = list(animals[~fated].groupby(columns, dropna=False)) if columns else [((), animals[~fated])]
    multistate, rng = len(levels) > 1, np.random.default_rng(whole_number("seed", seed, 0))
    occasions, silent = len(groups) * max(len(years) - 2, 0), not (progress and multistate)
    with progress_bar(total=occasions, desc="Goodness of fit", delay=_LONG, leave=False, disable=silent) as bar:
        for labels, members in groups:
            who = members.index
            if multistate:
                histories = np.where(seen, state, -1)[who]
                parts = multistate_tests.components(histories, released[who], looked, rng, bar.update)
            else:
                tables = _tables(seen[who], released[who], looked)
                parts = ((test, at, None, _independence(counts)) for test, at, counts in tables)
            for test, at, level, statistic in parts:
                if statistic:
                    rows.append((*labels, test, years[at], None if level is None else levels[level], *statistic))
    sums = _by_component(rows, [*columns, "test", "year", "state"])
    table, components = _summed(sums, multistate), _components(sums, multistate)
    if multistate and (table["expected"] > _MOST_INFLATION * table["df"]).any():
        remarks.append(_VERY_SPARSE)
    table.attrs["simulated"] = components.attrs["simulated"] = study.simulated
    return GoodnessOfFit(table, components, tuple(remarks), study.simulated)


def _has_unequal_animals(fit: Fit) -> bool:
    own = any(rate.own_effects for rate in fit.model.rates)
    return own or MIXTURE in fit.model.state_space.factors or reads_seen_last(fit.bound.setup)


def _states(study: Study, model: Model | None, named: Sequence[Any] | None) -> tuple[list[Any], np.ndarray]:
    """The states, and [animal, year] the one that each marking and sighting shows, or -1."""
    levels = list(named if named is not None else model.state_space.levels("state") if model else [])
    meanings, at_marking, default = {normalise_label(level): [level] for level in levels}, {}, None
    if named is None and model is not None:
        meanings = {}
        for block in (*model.start, *model.observation):
            if isinstance(block, Record) and (block.columns, block.by) == (("status",), "state"):
                codes = {label: {block.codes[n] for n in numbers} for label, numbers in block.meanings.items()}
                meanings = {
                    label: [s for s, row in block.chances.items() if codes[label] & set(row)] for label in codes
                }
            elif isinstance(block, StartAs) and block.by == "state":
                at_marking, default = block.codes, block.default
    shown = {label: levels.index(each[0]) for label, each in meanings.items() if len(each) == 1}
    first = shown | {label: levels.index(level) for label, level in at_marking.items()}
    sightings, marked = study.sightings, study.animals["marked"].to_numpy()
    who, status = pd.Index(study.animals["id"]).get_indexer(sightings["id"]), sightings["status"]
    state = np.full((len(marked), len(study.years)), -1)
    state[np.arange(len(marked)), marked - study.years[0]] = -1 if default is None else levels.index(default)
    numbers = status.map(shown).mask(sightings["year"] == marked[who], status.map(first))
    state[who, sightings["year"] - study.years[0]] = numbers.fillna(-1).to_numpy(int)
    return levels, state


def _histories(study: Study, from_age: int | None) -> tuple[np.ndarray, np.ndarray, list[Diagnostic]]:
    """[animal, year] whether it was marked or seen alive; [year] whether anyone looked; and any remarks."""
    animals, years, sightings = study.animals, np.array(study.years), study.sightings
    remarks: list[Diagnostic] = []
    live = sightings[sightings["status"] != DEAD]
    seen = years == animals["marked"].to_numpy()[:, None]
    seen[pd.Index(animals["id"]).get_indexer(live["id"]), live["year"] - years[0]] = True
    if from_age is not None:
        who, when = np.nonzero(seen)
        ages = AnimalYears(study, animals, who, years[when]).values("age").astype(float)
        seen[who, when] = ~(ages < whole_number("from_age", from_age, 0))
        if unknown := len(set(who[np.isnan(ages)])):
            remarks.append(
                note("unknown_age", f"{unknown} animals of unknown age are taken to be {from_age} or older.")
            )
    if (own := study.animal_years) is not None and "effort" in own and (own["effort"] == 0).any():
        remarks.append(_UNEQUAL_EFFORT)
    return seen, ~np.isin(years, study.years_without_effort), remarks


def _tables(seen: np.ndarray, released: np.ndarray, looked: np.ndarray) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each test's [2, column] counts at each occasion."""
    for now in range(1, seen.shape[1] - 1):
        later = seen[:, now + 1 :][:, looked[now + 1 :]]
        before, caught, again = seen[:, :now].any(1), seen[:, now] & released[:, now], later.any(1)
        if not again.any():
            continue
        wait = later.argmax(1)
        old, new, missed, taken = (
            np.bincount(wait[these & again], minlength=later.shape[1])
            for these in (caught & before, caught & ~before, before & ~seen[:, now], caught)
        )
        never = [(caught & these & ~again).sum() for these in (before, ~before)]
        yield "3.SR", now, np.array([[old.sum(), never[0]], [new.sum(), never[1]]])
        yield "3.SM", now, np.array([old, new])
        yield "2.CT", now, np.array([[missed[0], missed[1:].sum()], [taken[0], taken[1:].sum()]])
        yield "2.CL", now, np.array([missed[1:], taken[1:]])


def _independence(counts: np.ndarray) -> Statistic | None:
    """The test of a two-row table, with its sparse columns pooled."""
    if not counts.sum(1).all():
        return None
    while counts.shape[1] > 2 and expected(counts).min() < SPARSE:
        counts = np.column_stack([counts[:, :-2], counts[:, -2:].sum(1)])
        if counts[:, 0].sum() < counts[:, -1].sum():
            counts = counts[:, ::-1]
    statistic = independence(counts)
    return statistic and statistic._replace(chi2=round(statistic.chi2, 3))


def _by_component(rows: list[tuple[Any, ...]], keys: list[str]) -> pd.DataFrame:
    """Rows of `keys` and a `Statistic`, summed where the keys are the same. The keys become the index."""
    tables = pd.DataFrame(rows, columns=range(len(keys) + len(Statistic._fields)))
    index = pd.MultiIndex.from_frame(tables.iloc[:, : len(keys)], names=keys)
    tables = tables.iloc[:, len(keys) :].set_axis(Statistic._fields, axis=1).set_axis(index)
    rules = {"chi2": "sum", "df": "sum", "direction": "first", "method": lambda used: ", ".join(sorted(set(used)))}
    sums = tables.groupby(level=keys, sort=False, dropna=False).agg(rules | dict.fromkeys(MOMENTS, "sum"))
    sums = sums.astype(dict.fromkeys(["chi2", "direction", *MOMENTS], float) | {"df": int})
    return sums.assign(direction=sums["direction"].where(sums.index.isin(list(_MEANINGS), level="test")))


def _judged(sums: pd.DataFrame, multistate: bool) -> pd.DataFrame:
    """Each row's `chi2`, `df` and `p_value`; with several states, also its `expected` value and its `reference`."""
    if multistate:
        return sums[["chi2", "df"]].assign(**referred(sums))
    return sums[["chi2", "df"]].assign(p_value=stats.chi2.sf(sums["chi2"], sums["df"].where(sums["df"] > 0)))


def _components(sums: pd.DataFrame, multistate: bool) -> pd.DataFrame:
    components = _judged(sums, multistate).assign(direction=sums["direction"], method=sums["method"])
    return _references_last(components if multistate else components.droplevel("state")).reset_index()


def _summed(components: pd.DataFrame, multistate: bool) -> pd.DataFrame:
    names, tests = multistate_tests.TESTS if multistate else TESTS, components.groupby(level="test")
    sums = tests[["chi2", "df", *MOMENTS]].sum().reindex(pd.Index(names, name="test"), fill_value=0)
    sums.loc["overall"] = sums.sum()
    sums.loc["overall", "excess_variance"] = 0.0  # the excess belongs to M.ITEC alone
    table = _judged(sums.astype({"df": int}), multistate)
    freedom = table["df"].where(table["df"] > 0)
    table["c_hat"] = table["chi2"] / table.get("expected", freedom).where(lambda mean: mean > 1e-9)
    table["direction"] = standard_excess(sums).fillna(tests["direction"].sum(min_count=1) / np.sqrt(freedom))
    table["verdict"] = table["p_value"].map(verdict)
    for test, meanings in _MEANINGS.items():
        if test in names and table["p_value"][test] < 0.05 and abs(direction := table["direction"][test]) > 2:
            table.loc[test, "verdict"] = f"{table['verdict'][test]}: {meanings[int(direction < 0)]}"
    return _references_last(table)


def _references_last(table: pd.DataFrame) -> pd.DataFrame:
    """So that the other columns have the same places with one state and with several."""
    return table[sorted(table.columns, key=lambda column: column in ("expected", "reference"))]
