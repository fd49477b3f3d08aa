"""The distinct values that a formula takes in a study, in order and with labels."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.contexts import distinct, group
from pyro_sealion.engine.core.design import Memory
from pyro_sealion.engine.core.variables import unless_own
from pyro_sealion.engine.rates.formulas.factors import (
    WHOLE_YEARS,
    Factor,
    case,
    in_order,
    is_category,
    no_estimate,
    plain,
)
from pyro_sealion.study import Study


class Keys:
    """What tells a formula's rows apart: its categories and conditions, and the variables in its numbers."""

    def __init__(self, factors: Sequence[Factor], frame: pd.DataFrame, study: Study, memory: Memory) -> None:
        self.study = study
        keys: dict[tuple[str, tuple[float, ...]], Factor] = {}
        self.discrete = True
        for factor in factors:
            numeric = factor(frame).dtype.kind == "f"
            self.discrete &= not numeric
            for key in map(Factor, sorted(factor.variables)) if numeric else [factor]:
                keys.setdefault((key.text, key.edges), key)
        self.factors = list(keys.values())
        columns = self._columns(frame)
        for name, factor in zip(columns.columns, self.factors, strict=True):
            if is_category(columns[name]):
                columns[name] = columns[name].cat.set_categories(in_order(factor, frame, memory))
                if (unknown := columns[name].isna()).any():
                    where = case(frame, int(unknown.argmax()), factor.variables)
                    raise no_estimate(memory.rate, where, list(columns[name].cat.categories))
        first = distinct(columns, columns.columns)[1].sort_values(list(columns.columns)).index
        self.rows, self.columns = frame.iloc[first], columns.iloc[first].reset_index(drop=True)

    def find(self, frame: pd.DataFrame) -> np.ndarray:
        """[row] its place in `rows`, or -1."""
        if not self.factors:
            return np.zeros(len(frame), np.int64)
        both = (
            np.concatenate([self.columns[str(n)].to_numpy(object), factor(frame).to_numpy(object)])
            for n, factor in enumerate(self.factors)
        )
        number, first = group((pd.factorize(each)[0] + 1 for each in both), len(self.rows) + len(frame))
        place = np.full(len(first), -1)
        place[number[: len(self.rows)]] = np.arange(len(self.rows))
        return place[number[len(self.rows) :]]

    def merged(self, signature: Callable[[pd.DataFrame], np.ndarray]) -> np.ndarray:
        """[key] its class, where keys with the same signature share one."""
        return pd.factorize(np.unique(signature(self.rows), axis=0, return_inverse=True)[1].ravel())[0]

    def labels(self, classes: np.ndarray) -> list[Any] | None:
        """A label for each class, made of as little as tells them apart. None where there is nothing to tell."""
        if not self.factors:
            return None
        words = [self._words(factor, self.columns[str(n)]) for n, factor in enumerate(self.factors)]
        members = pd.Series(classes).groupby(classes).indices.values()
        said = [[list(dict.fromkeys(each[row] for row in rows)) for each in words] for rows in members]
        if len(words) == 1 and all(len(only) == 1 for (only,) in said):
            bare = [self.study.label(self.factors[0].text, plain(self.columns["0"].iloc[rows[0]])) for rows in members]
            speaks = is_category(self.columns["0"]) or self.factors[0].text in WHOLE_YEARS
            return bare if speaks and all(type(level) is int for level in bare) else [str(only[0]) for (only,) in said]
        kinds = [dtype.kind for dtype in self.columns.dtypes]
        sizes = [len(set(each)) for each in words]

        def need(key: int, values: list[str]) -> int:
            """0 for what a label always shows, 1 for a condition, 2 for what it shows only as a last resort."""
            if len(values) == 1:
                return int(kinds[key] == "b")
            return 0 if kinds[key] == "f" and len(values) < sizes[key] and self.factors[key].text != "year" else 2

        for most in range(3):
            labels = [listing(_span(each) for key, each in enumerate(row) if need(key, each) <= most) for row in said]
            if all(labels) and len(set(labels)) == len(labels):
                return labels
        return [f"{label} ({number + 1})" for number, label in enumerate(labels)]

    def _columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({str(n): f(frame) for n, f in enumerate(self.factors)}, pd.RangeIndex(len(frame)))

    def _words(self, factor: Factor, column: pd.Series) -> list[str]:
        if column.dtype.kind == "b" or pd.api.types.infer_dtype(list(column)) == "boolean":
            negated = f"not ({factor.text})" if re.search(r"\b(and|or)\b", factor.text) else f"not {factor.text}"
            return [factor.text if holds else negated for holds in column]
        if is_category(column) or factor.text in unless_own(self.study, ["year", "occasion"]):
            return [str(self.study.label(factor.text, plain(level))) for level in column]
        short = [f"{factor.text}={value:.5g}" for value in column]
        return short if len(set(short)) == column.nunique() else [f"{factor.text}={plain(value)}" for value in column]


def _span(values: list[str]) -> str:
    return values[0] if len(values) == 1 else f"{values[0]} to {values[-1].rpartition('=')[2]}"
