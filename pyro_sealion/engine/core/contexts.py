"""Distinct rows of integer columns and of tables of variables.

A *frame* has a row for each distinct context and a column for each variable. Its index holds the position of an
animal-year with those values, so that an error can name one.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyro_sealion.study import StudyError


class NoValue(StudyError):
    """A rate has no value for some animals or years: it has no estimate there, or a variable that it reads is blank."""


class MissingValue(NoValue):
    """A rate needs `variable` at the animal-year `position`, where it has no value."""

    def __init__(self, variable: str, position: int) -> None:
        super().__init__(f"{variable!r} has a missing value.")
        self.variable, self.position = variable, position


def require(frame: pd.DataFrame, variables: Iterable[str]) -> None:
    """Raise `MissingValue` unless each variable has a value in every row."""
    for variable in sorted(variables):
        if (missing := np.asarray(frame[variable].array.isna())).any():
            raise MissingValue(variable, frame.index[missing.argmax()])


def group(columns: Iterable[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of non-negative integer columns: each row's number, and each number's first row."""
    key, span = np.zeros(size, np.int64), 1
    for column in columns:
        width = int(column.max(initial=0)) + 1
        if span * width >= 2**62:
            key, keys = pd.factorize(key)
            span = len(keys)
        key, span = key * width + column, span * width
    number, keys = pd.factorize(key)
    first = np.empty(len(keys), np.int64)
    first[number[::-1]] = np.arange(size)[::-1]
    return number, first


def distinct(frame: pd.DataFrame, variables: Iterable[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """The frame of distinct values of some variables, and each row's place in it."""
    names = sorted(variables)
    number, first = group((pd.factorize(frame[name].values, use_na_sentinel=False)[0] for name in names), len(frame))
    columns = [frame.columns.get_loc(name) for name in names]  # several times sooner than `frame[names]`
    return number, frame.take(columns, axis=1).take(first)


def cross(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """Each row of `left` beside each row of `right`, with `right` changing fastest."""
    rows = np.tile(np.arange(len(right)), len(left))
    repeated = left.iloc[np.repeat(np.arange(len(left)), len(right))]
    return repeated.assign(**{name: right[name].array.take(rows) for name in right})


def thin(frame: pd.DataFrame, size: int = 50_000) -> pd.DataFrame:
    """About `size` rows that keep every combination of the discrete variables, and the range of the others."""
    if len(frame) <= size:
        return frame
    measured = [name for name in frame if frame[name].dtype.kind == "f" and frame[name].nunique() > 500]
    keep = [np.random.default_rng(0).choice(len(frame), size, replace=False)]
    keep.append(np.unique(distinct(frame, set(frame) - set(measured))[0], return_index=True)[1])
    keep += [np.array([frame[name].argmin(), frame[name].argmax()]) for name in measured]
    return frame.iloc[np.unique(np.concatenate(keep))]
