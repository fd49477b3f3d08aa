"""The plain terms of a formula as columns, and their coefficients."""

import math
import re
from collections.abc import Sequence

import formulaic
import numpy as np
import pandas as pd
import torch
from scipy import linalg, sparse
from torch import Tensor

from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.design import Memory
from pyro_sealion.engine.core.parameters import Drawn, Parameter
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.rates.formulas.factors import Factor, Levels, case, is_category
from pyro_sealion.engine.rates.formulas.structured import Piece
from pyro_sealion.study import Study, StudyError

_ALIASED = 1e-11  # small enough to keep the cube of a calendar year
MOST_COLUMNS = 2000  # they are made independent and standardised as a dense matrix
_MOST_CELLS = 200_000_000
_STANDARD_SD = 0.5  # that of an indicator which is 1 in half the rows


class ModelMatrix:
    """The columns that `frame` can tell apart. `lost` names the numbers that it cannot tell from the rest."""

    def __init__(self, memory: Memory, terms: Sequence[tuple[Factor, ...]], frame: pd.DataFrame, study: Study) -> None:
        self.rate, self.name = memory.rate, f"{memory.rate}_coef"
        self._factors = list(dict.fromkeys(factor for term in terms for factor in term))
        columns = {factor: factor(frame) for factor in self._factors}
        self._levels = {f: Levels(memory, [f], frame) for f, column in columns.items() if is_category(column)}
        self._check_size(terms, len(frame))
        words = (":".join(f"f{self._factors.index(factor)}" for factor in term) for term in terms if term)
        text = " + ".join(["1" if () in terms else "0", *words])
        data = self._data(frame)
        matrix = formulaic.model_matrix(text, data, context={}, output="sparse", na_action="ignore")
        self._spec, names = matrix.model_spec, list(matrix.model_spec.column_names)
        numbers = {f"f{n}" for n, column in enumerate(columns.values()) if column.dtype.kind == "f"}
        numeric = np.array([bool(numbers & set(name.split(":"))) for name in names], bool)
        dense = matrix.toarray()

        def standardise() -> dict[str, np.ndarray]:
            """Indicators stay as they are. Each number is freed of the columns before it, and given a common size."""
            order, triangle = _independent(dense, np.argsort(numeric, kind="stable"))
            applies = self._spec.get_model_matrix(data.assign(**dict.fromkeys(numbers, 1.0)), context={})
            sizes = _STANDARD_SD * np.sqrt(np.asarray(applies.sum(0)).ravel()[order])
            return {"order": order, "scales": (linalg.inv(triangle) * sizes)[:, numeric[order]]}

        learned = memory.keep("columns and their scales", standardise)
        order = np.array(learned["order"], np.int64)
        self._kept, self._dropped = np.sort(order), np.setdiff1d(np.arange(len(names)), order)
        self.labels = [self._label(names[column], study) for column in self._kept]
        self.lost = [self._label(names[n], study) for n in self._dropped if numeric[n] and dense[:, n].any()]
        standard = np.eye(len(order))
        standard[:, numeric[order]] = np.reshape(learned["scales"], (len(order), int(numeric[order].sum())))
        self.to_raw = standard[np.argsort(order)][:, np.argsort(order)]
        self._aliases = np.zeros((len(order), 0))
        if len(self._dropped):
            fitted = np.linalg.lstsq(dense[:, self._kept] @ self.to_raw, dense[:, self._dropped], rcond=None)[0]
            self._aliases = self.to_raw @ fitted

    def _check_size(self, terms: Sequence[tuple[Factor, ...]], rows: int) -> None:
        widths = {term: math.prod(len(self._levels[f]) for f in term if f in self._levels) for term in terms}
        # A term that is part of another adds no column to those of the other's levels.
        numbers = {term: {f for f in term if f not in self._levels} for term in terms}
        total = sum(
            width
            for term, width in widths.items()
            if not any(numbers[term] == numbers[other] and set(term) < set(other) for other in terms)
        )
        if total > (most := min(MOST_COLUMNS, _MOST_CELLS // max(rows, 1))):
            widest = max(widths, key=widths.__getitem__)
            raise StudyError(
                f"The formula of {self.rate!r} is too large to fit: it has up to {total:,} parameters, of which "
                f"{widths[widest]:,} come from {':'.join(f.text for f in widest)}, and can have {most:,} here. "
                "Group levels with bins(), smooth them with s(), or make them a random effect, as in (1 | site)."
            )

    def piece(self, rows: pd.DataFrame) -> Piece:
        """Only the entries that are not zero, so that a factor costs the same however many levels it has."""
        whole = sparse.csc_array(self._spec.get_model_matrix(self._data(rows), context={}).__wrapped__)
        matrix = whole[:, self._kept].tocsr()
        for column, alias in zip(self._dropped, self._aliases.T, strict=True):
            gap = np.abs(whole[:, [column]].toarray()[:, 0] - matrix @ alias)
            if (wrong := gap > 1e-7 * (1 + abs(matrix) @ np.abs(alias))).any():
                variables = frozenset().union(*(factor.variables for factor in self._factors))
                raise NoValue(
                    f"{self.rate!r} has no estimate at {case(rows, wrong.argmax(), variables)}: the study cannot "
                    "tell the effects that make it apart. Choose values that occur together, or simplify the formula."
                )
        matrix.eliminate_zeros()
        counts = np.diff(matrix.indptr)
        filled = np.arange(counts.max(initial=1)) < counts[:, None]
        place, weight = np.zeros(filled.shape, np.int64), np.zeros(filled.shape)
        place[filled], weight[filled] = matrix.indices, matrix.data
        name = self.name
        return Piece(place, weight, lambda values: values[name])

    def _data(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {
            f"f{number}": pd.Categorical.from_codes(levels(frame), pd.RangeIndex(len(levels)))
            if (levels := self._levels.get(factor))
            else factor.numbers(frame)
            for number, factor in enumerate(self._factors)
        }
        return pd.DataFrame(columns, pd.RangeIndex(len(frame)))

    def _label(self, column: str, study: Study) -> str:
        def written(match: re.Match[str]) -> str:
            factor = self._factors[int(match[1])]
            if match[2] is None:
                return factor.text
            return f"{factor.text}={study.label(factor.text, self._levels[factor].labels[int(match[2])])}"

        return re.sub(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?", written, column)


def _independent(matrix: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are no sum of earlier ones in `order`, and the triangle of their QR factorisation."""
    kept: list[int] = []
    basis = np.empty((min(matrix.shape), len(matrix)))
    for number in order:
        rest, earlier = matrix[:, number], basis[: len(kept)]
        for _ in range(2):  # once leaves rounding errors that would pass for a new column
            rest = rest - (earlier @ rest) @ earlier
        if np.linalg.norm(rest) > _ALIASED * np.linalg.norm(matrix[:, number]):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(number)
    return np.array(kept, np.int64), np.triu(basis[: len(kept)] @ matrix[:, kept])


class Standardised(Drawn):
    """Coefficients of the columns as written, whose prior and Pyro site are those of the standardised columns."""

    to_raw: Tensor

    def __init__(self, parameter: Parameter, prior: str, to_raw: np.ndarray) -> None:
        super().__init__(parameter, prior)
        self.site, self.prior.source = f"{self.name}_standard", parameter.prior
        self.register_buffer("to_raw", torch.tensor(to_raw), persistent=False)

    def forward(self, values: Values) -> Tensor:
        return super().forward(values) @ self.to_raw.T
