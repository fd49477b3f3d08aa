"""A bound model's rates at given values of their variables."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing, require_choice, suggest
from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import NoValue, cross, distinct, group
from pyro_sealion.engine.core.latent import Rule, axes_in, over_nodes
from pyro_sealion.engine.core.new_levels import NEW_NOISE
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.core.variables import Variables, resolve, unless_own
from pyro_sealion.engine.queries.averaging import CLOCKS, WEIGHT, covariates_left, home, pool
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.formulas import Formula
from pyro_sealion.engine.rates.formulas.factors import WHOLE_YEARS
from pyro_sealion.engine.rates.formulas.measured import TRUE
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.parsing import identifier
from pyro_sealion.study.study import clock_of

WORDS = AVERAGE, NEW = "average", "new"
_MOST_ROWS = 5000
_MOST_CASES = 1_000_000
_FEW = 12  # values of a number, which may then stand for classes


class RateTable(NamedTuple):
    """`function` gives a rate in each of `rows`, from the values of `bound`, by way of `size` distinct cases."""

    rows: pd.DataFrame
    function: Callable[[Values], Tensor]
    bound: BoundModel
    size: int


def rate_table(bound: BoundModel, name: str, at: Mapping[str, Any], *, unmet: bool = False) -> RateTable:
    """Rows of a rate's variables, and what computes the rate in each.

    The variables in `at` take every combination of the values given, or are "average" or "new". The others follow
    from those where they can, as a yearly covariate does from the year, and otherwise take the values that occur in
    the study, or with `average=True` are averaged over. If some rows have no estimate, those that the study never
    meets go too, unless they are wanted as `unmet`.
    """
    rate, study = bound.model.rate(name), bound.prepared
    observed, variables = bound.setup.frame(rate), bound.setup.resolved_for(rate)
    measured = {use.label for part in rate.walk() if isinstance(part, Formula) for use in part.measured}
    at = {_as_spelt(key, bound, rate, measured): wanted for key, wanted in at.items()}
    known = rate.variables | measured | {"age", "year", "occasion", "state"}
    if not isinstance(everything := "average" not in known and at.pop("average", False), bool):
        raise ValueError(f"average is True or False, not {everything!r}. For one variable, write as in year='average'.")
    given, words = pd.DataFrame(index=[0]), dict[str, str]()
    for variable, wanted in at.items():
        if variable not in known:
            raise ValueError(f"{name!r} does not depend on {variable!r}. {suggest(variable, known)}")
        if isinstance(wanted, str) and wanted in WORDS and wanted not in set(observed.get(variable, ())):
            if variable in measured:
                raise ValueError(f"{variable} is measured by year. Give it some values, or write year={wanted!r}.")
            words[variable] = wanted
        else:
            given = cross(given, _column(variable, _numbered(study, variable, wanted), observed).to_frame(variable))
    own = (
        words.pop("id", None) if bound.setup.axes.integrates and any(part.own_effects for part in rate.walk()) else None
    )
    averaged, new = ({variable for variable in words if words[variable] == word} for word in WORDS)
    given = given.reset_index(drop=True).assign(**{each: _new_level(bound, rate, each, observed) for each in new})
    if everything:
        averaged |= covariates_left(bound, rate, [*given, *averaged])
        if new & CLOCKS:  # which has no covariates of its own
            averaged |= {
                each for each in rate.variables - CLOCKS - set(given) if home(bound, rate, each) == "occasions"
            }
    bound = bound.with_new_levels() if new or own == NEW else bound
    setup = bound.setup.with_effects() if own else bound.setup

    def encode(rows: pd.DataFrame) -> Encoded:
        return setup.encode(rate, rows.assign(**{TRUE + label: rows[label] for label in measured & set(at)}))

    cases = given
    if averaged:
        classes = len(
            distinct(observed, {each for each in rate.variables - set(given) if not home(bound, rate, each)})[1]
        )
        cases = cross(given, pool(bound, rate, averaged, given.columns, _MOST_CASES // 4 // len(given) // classes))
    cases = _with_implied(cases, variables, study, of_rows=rate not in bound.model.history_rates)
    others = _others(name, observed, rate.variables - set(cases))
    if len(cases) * len(others) > _MOST_CASES and averaged:
        raise ValueError(f"That would average {name!r} over too many cases. Ask for fewer values at a time.")
    free = [] if unmet or averaged else list(others)
    rows, (index, table) = _estimable(cross(cases, others), free, observed, encode)
    function = _over_own_effects(table, own, setup, bound) if own else table
    if averaged:
        shown = [*given, *others]
        place, kinds = distinct(rows, shown)
        return RateTable(kinds[shown], _means(function, index, place, rows[WEIGHT].to_numpy()), bound, len(rows))
    if measured & set(at) and "year" in others:  # the year may only have stood for the covariate that is now given
        rest = rows.columns.drop("year")
        number, shorter = distinct(rows := rows.reset_index(drop=True), rest)
        if (index[shorter.index][number] == index).all():
            rows, index = shorter[rest], index[shorter.index]
    return RateTable(rows, lambda values: function(values)[torch.from_numpy(np.array(index))], bound, len(rows))


def _as_spelt(key: str, bound: BoundModel, rate: Rate, measured: set[str]) -> str:
    """The rate's own name for a variable that a user names in any spelling."""
    study, rows_of, names = bound.prepared, bound.model.rows_of.get(rate), rate.variables | measured
    if identifier(key) in names:
        return identifier(key)
    spellings = Variables(study, names, bound.model.state_space.factors, rows_of).spellings(
        resolve(study, key, rows_of)
    )
    return spellings[0] if spellings else identifier(key)


def _others(name: str, observed: pd.DataFrame, variables: frozenset[str]) -> pd.DataFrame:
    """The values that some variables take together in the study."""
    free = sorted(variables, key=lambda variable: (variable in ("to", "code", "year"), variable))
    others = distinct(observed.dropna(subset=free), free)[1][free].sort_values(free)
    if len(others) > _MOST_ROWS:
        raise ValueError(
            f"{name!r} takes very many values. Say at which values of {listing(free)} to give it, or average=True."
        )
    return others


def _new_level(bound: BoundModel, rate: Rate, variable: str, observed: pd.DataFrame) -> Any:
    """The next of some numbered levels, or else a word that is no level."""
    if variable not in ("year", "occasion") and not any(variable in part.grouped_by for part in rate.walk()):
        raise ValueError(f"{variable}='new' needs a random effect, such as (1 | {variable}), in {rate.name!r}.")
    if variable not in observed:
        years = bound.prepared.years
        last = observed["year"].max() if "year" in observed else years[-1] - 1
        return last + 1 if variable == "year" else last + 2 - years[0]
    return observed[variable].max() + 1 if observed[variable].dtype.kind in "iuf" else f"({NEW})"


def _estimable(
    rows: pd.DataFrame, free: list[Any], observed: pd.DataFrame, encode: Callable[[pd.DataFrame], Encoded]
) -> tuple[pd.DataFrame, Encoded]:
    """The rows that have an estimate, and their encoding. The index numbers what was asked for: each must keep one.

    Others may have none, as for a move from a state to itself, or for the young in a year when none was marked.
    """
    try:
        return rows, encode(rows)
    except StudyError as error:
        refusal = error
    asked, rows = rows.index.to_numpy(), rows.reset_index(drop=True)
    classes = [name for name in rows if name in observed and not _is_measurement(observed[name])]
    kept = np.ones(len(rows), bool)
    if free:  # those that occur in the study, whatever the measurements that were asked for
        both = [name for name in rows if name in free or (name in classes and observed[name].isin(rows[name]).any())]
        kept = pd.MultiIndex.from_frame(rows[both]).isin(pd.MultiIndex.from_frame(observed[both]))
        kept |= ~np.isin(asked, asked[kept])
    kind = distinct(rows, classes)[0]

    def search(kinds: np.ndarray) -> list[int]:
        with suppress(StudyError):
            encode(rows[kept & np.isin(kind, kinds)])
            return kinds.tolist()
        return [each for half in np.array_split(kinds, 2) for each in search(half)] if len(kinds) > 1 else []

    kept &= np.isin(kind, search(np.unique(kind[kept])))
    if len(lost := rows[~np.isin(asked, asked[kept])]):
        encode(lost)  # for an error about what was asked for
        raise refusal
    return rows[kept], encode(rows[kept])


def _is_measurement(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and column.name not in {*WHOLE_YEARS, "occasion"} and column.nunique() > _FEW


def _over_own_effects(table: torch.nn.Module, word: str, setup: Setup, bound: BoundModel) -> Callable[[Values], Tensor]:
    """The mean over animals' own effects, or the rate of one new animal."""
    assert bound.histories is not None
    if word == NEW and setup.new_levels:
        at = setup.new_levels.places("id", setup.axes)
        return lambda values: table(values.at(values[NEW_NOISE][at][None]))
    rule = Rule({axis: list(bound.histories.nodes.values())[axis] for axis in axes_in(table)}, len(setup.axes))
    return lambda values: rule.log_weights.exp() @ over_nodes(table, values, rule.nodes)


def _means(
    function: Callable[[Values], Tensor], index: np.ndarray, place: np.ndarray, weights: np.ndarray
) -> Callable[[Values], Tensor]:
    """The weighted mean, for each `place`, of `function` at `index`."""
    number, first = group([place, index], len(place))
    shares = torch.tensor(np.bincount(number, weights / np.bincount(place, weights)[place]))
    at, row, zeros = torch.tensor(index[first]), torch.tensor(place[first]), shares.new_zeros(place.max() + 1)
    return lambda values: zeros.index_add(0, row, function(values)[at] * shares)


def _numbered(study: Study, variable: str, wanted: Any) -> Any:
    """Values to predict at, with the number of an occasion in place of its label."""
    listed = wanted if isinstance(wanted, list | tuple | pd.Series) else [wanted]
    numbers = {label: number for number, label in study.own_labels(variable).items()}
    if not numbers or not all(isinstance(label, str) for label in listed):
        return wanted
    for label in listed:
        require_choice(variable, label, numbers)
    return [numbers[label] for label in listed]


def _column(variable: str, wanted: Any, observed: pd.DataFrame) -> pd.Series:
    wanted = wanted.tolist() if isinstance(wanted, Tensor | np.ndarray) else wanted
    column = pd.Series(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted])
    if column.empty or column.isna().any():
        raise ValueError(f"Give {variable} at least one value to predict at, and none that is missing.")
    if variable in observed and isinstance(kind := observed[variable].dtype, pd.CategoricalDtype):
        levels = {str(level): level for level in kind.categories}
        for level in column:
            require_choice(variable, str(level), levels)
        return column.astype(str).map(levels).astype(kind)
    numeric = observed[variable].dtype.kind in "iuf" if variable in observed else variable != "state"
    if numeric and column.dtype.kind not in "biuf":
        raise ValueError(f"{variable} must be given as numbers, not as {column.iloc[0]!r}.")
    return column


def _with_implied(given: pd.DataFrame, variables: Variables, study: Study, of_rows: bool) -> pd.DataFrame:
    """With other spellings of what is given, the third of age, year and cohort, and the covariates of the year."""
    needed = set(variables)
    for name in sorted(needed & set(given)):
        given = given.assign(**dict.fromkeys(set(variables.spellings(variables[name])) - set(given), given[name]))
    if study.is_yearly:
        for name, first, sign, second in (
            ("cohort", "year", -1, "age"),
            ("age", "year", -1, "cohort"),
            ("year", "cohort", 1, "age"),
        ):
            if name in needed and name not in given and {first, second} <= set(given):
                given = given.assign(**{name: given[first] + sign * given[second]})
    if "year" not in given and "occasion" in given and unless_own(study, ["occasion"]):
        given = given.assign(year=given["occasion"] + study.years[0] - 1)
    if "year" in given:  # what the occasion settles
        cells = replace(AnimalYears.grid(study, year=given["year"], age=[0]), of_rows=of_rows)
        for name in sorted(needed - set(given)):
            variable = variables[name]
            if variable.table == "occasions" or (variable.built_in and variable.column in CLOCKS):
                given = given.assign(**{name: cells.values(name)})
            elif variable.table == "covariates":
                found = pd.Series(cells.values(name), given.index)
                if found.isna().any():
                    occasion = given["year"][found.isna()].iloc[0]
                    year = clock_of(study).year_sought(variable.column, occasion, variable.lag)
                    raise NoValue(
                        f"covariates has no {variable.column} for {year}. Give {name}= a value to predict at."
                    )
                given = given.assign(**{name: found})
    return given
