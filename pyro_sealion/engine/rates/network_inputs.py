"""What a network is given for each row: numbers, categories, and sequences or grids of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.design import Memory
from pyro_sealion.engine.rates.formulas.factors import Levels, plain
from pyro_sealion.engine.rates.formulas.syntax import read_factor

InputLike = str | Sequence[Any] | xr.DataArray
Columns = Callable[[pd.DataFrame], np.ndarray]  # rows -> [row, ...]


class Written:
    """Expressions in a list, or in nested lists that give the input its shape. A category fills a column a level."""

    def __init__(self, texts: str | Sequence[Any]) -> None:
        nested = np.array([texts] if isinstance(texts, str) else texts, object)
        if not nested.size:
            raise ValueError("A network needs inputs, as in inputs=['age', 'mass'].")
        if not nested.ndim or not all(isinstance(text, str) for text in nested.flat):
            raise TypeError(
                "A network's input is a list of expressions, lists of those of equal length, or an xarray.DataArray "
                f"by year or id; not {texts!r:.200}."
            )
        self.shape, self.texts, self.factors = nested.shape, list(nested.flat), list(map(read_factor, nested.flat))
        self.variables = frozenset().union(*(factor.variables for factor in self.factors))
        self.as_numbers = frozenset().union(*(factor.variables for factor in self.factors if factor.is_number))

    def bind(self, memory: Memory, frame: pd.DataFrame) -> Columns:
        levels = [Levels(memory, [each], frame) if each.forced or each.edges else None for each in self.factors]
        widths = np.reshape([1 if each is None else len(each) for each in levels], self.shape).sum(-1)
        if widths.min() != widths.max():
            raise ValueError(f"The steps of a sequence for {memory.rate!r} differ in their number of levels: {self}.")

        def columns(rows: pd.DataFrame) -> np.ndarray:
            parts = [
                factor.numbers(rows) if known is None else known(rows)[:, None] == np.arange(len(known))
                for factor, known in zip(self.factors, levels, strict=True)
            ]
            return np.column_stack(parts).astype(float).reshape(len(rows), *self.shape[:-1], -1)

        return columns

    def named_numbers(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        return {each.text: each.numbers(frame) for each in self.factors if not (each.forced or each.edges)}

    def __str__(self) -> str:
        if len(self.shape) == 1:
            return listing(self.texts)
        return str(np.reshape(self.texts, self.shape).tolist()).replace("'", "")


class LookedUp:
    """An array whose first dimension is a variable, such as `year` or `id`. Each row gets its slice."""

    as_numbers = frozenset[str]()

    def __init__(self, array: xr.DataArray) -> None:
        if not array.ndim or array.dims[0] not in array.coords or array.dtype.kind not in "biuf":
            raise ValueError(
                "An array for a network holds numbers, and its first dimension is a variable with coordinates, as in "
                "xr.DataArray(maps, dims=['year', 'y', 'x'], coords={'year': years})."
            )
        self.by, self.numbers = str(array.dims[0]), np.array(array.values, float)
        self.variables, self.labels = frozenset({self.by}), _as_text(array[self.by].values)
        if self.labels.has_duplicates:
            raise ValueError(f"An array for a network has {self.by} {self.labels[self.labels.duplicated()][0]} twice.")

    def bind(self, memory: Memory, frame: pd.DataFrame) -> Columns:
        whole = np.append(np.isfinite(self.numbers).reshape(len(self.numbers), -1).all(1), False)

        def columns(rows: pd.DataFrame) -> np.ndarray:
            place = self.labels.get_indexer(wanted := _as_text(rows[self.by]))
            if not whole[place].all():
                where = f"{self.by} {wanted[whole[place].argmin()]}"
                raise NoValue(
                    f"The array of the network for {memory.rate!r} lacks {where}, or has a gap there. Fill it in."
                )
            return self.numbers[place]

        return columns

    def named_numbers(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        return {str(self): self.numbers[np.isfinite(self.numbers)]}

    def __str__(self) -> str:
        return f"an array {list(self.numbers.shape[1:])} by {self.by}"


def _as_text(labels: Any) -> pd.Index:
    return pd.Index([str(plain(label)) for label in labels], object)


def read_inputs(inputs: InputLike | Mapping[str, InputLike]) -> dict[str, Written | LookedUp]:
    """Each by the keyword of the module's `forward` that takes it; "" if it is the only argument."""
    named = inputs if isinstance(inputs, Mapping) else {"": inputs}
    read = {key: LookedUp(each) if isinstance(each, xr.DataArray) else Written(each) for key, each in named.items()}
    return read or {"": Written([])}


class Unpacking(torch.nn.Module):
    """A module of [row, number] that hands another its arguments, each in its own shape."""

    whole = True  # it is evaluated as it stands, and not traced

    def __init__(self, module: torch.nn.Module, shapes: Mapping[str, tuple[int, ...]]) -> None:
        super().__init__()
        self.module, self.shapes = module, shapes

    def forward(self, flat: Tensor) -> Tensor:
        parts = flat.split([int(np.prod(shape)) for shape in self.shapes.values()], 1)
        given = {key: part.reshape(-1, *shape) for (key, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return self.module(given[""]) if "" in given else self.module(**given)
