"""What the checks share: the words for a p-value, and the choice of parameters and of groups of animals."""

import math
from collections.abc import Mapping, Sequence

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import require_fit, stored_elements
from pyro_sealion.study import Study

_MOST_GROUPS = 50
_TAKEN = ("marked", "age", "year", "status", "test")  # the checks' own columns


def verdict(p_value: float, *, two_sided: bool = False) -> str:
    """A small p-value means misfit; with `two_sided`, so does a large one."""
    if math.isnan(p_value):
        return "too few data"
    tail = 2 * min(p_value, 1 - p_value) if two_sided else p_value
    return "does not fit" if tail < 0.01 else "doubtful" if tail < 0.05 else "no sign of misfit"


def estimated(fit: Fit, parameters: str | Sequence[str] | None) -> list[str]:
    """The rows of the summary that a user named. By default, all but constants and by-products, such as `pups`."""
    require_fit(fit)
    names = list(fit.summary().query("sd != 0").index)
    if parameters is None:
        quantity = quantity_of(fit)
        names = [name for name in names if fit.bound.quantities[quantity[name]].settable]
    else:
        names = matching(names, parameters, quantity_of(fit))
    if not names:
        raise ValueError("There is no estimated parameter to look at.")
    return names


def grouping(study: Study, by: str | Sequence[str]) -> list[str]:
    """The columns of `animals` that a user named, checked."""
    columns = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    allowed = [column for column in study.animals if column not in _TAKEN]
    for column in columns:
        if column not in allowed:
            raise ValueError(f"by cannot be {column!r}: it must name a trait in animals. {suggest(column, allowed)}")
    if columns and (count := len(study.animals[columns].drop_duplicates())) > _MOST_GROUPS:
        asked = advice("<by><={}| {}>", columns, listing(columns))  # by=['sex', 'site'], or --by sex, site
        raise ValueError(asked + f" makes {count} groups, and at most {_MOST_GROUPS} can be checked. Use classes.")
    return columns


def quantity_of(*fits: Fit) -> dict[str, str]:
    """The quantity to which each row of some fits' summaries belongs."""
    return {row: name for fit in fits for row, name in stored_elements(fit)["quantity"].items()}


def matching(names: Sequence[str], parameters: str | Sequence[str], quantity: Mapping[str, str]) -> list[str]:
    """The names that a user asked for, each whole or by its quantity."""
    chosen: list[str] = []
    for wanted in [parameters] if isinstance(parameters, str) else parameters:
        if not (more := [name for name in names if wanted in (name, quantity.get(name))]):
            raise ValueError(f"There is no parameter {wanted!r} here. {suggest(wanted, names)}")
        chosen += more
    return list(dict.fromkeys(chosen))
