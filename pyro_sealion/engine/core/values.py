"""Named quantities on their natural scale, and the tables computed from them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

Kind = Literal["probability", "positive", "real"]
Role = Literal["fixed", "random", "point"]
# "rate" is a rate's own values, and "share" probabilities that sum to 1. A "coefficient" multiplies a column of a
# formula, and a "weight" is one of a spline's or a network's. An "effect" is a random one, and an "sd" their spread.
Meaning = Literal["rate", "share", "coefficient", "weight", "effect", "sd", "count", "other"]
Labels = tuple[int | str, ...]
YEARLY_DIMS = ("year", "census_year")


class Table(torch.nn.Module):
    """`function(values, *tables, **constants)`, where the constants move with the model to a device."""

    def __init__(self, function: Callable[..., Tensor], *tables: torch.nn.Module, **constants: Any) -> None:
        super().__init__()
        self.function, self.tables, self.names = function, torch.nn.ModuleList(tables), tuple(constants)
        for name, constant in constants.items():
            array = np.asarray(constant)
            array = array.astype({"i": np.int64, "u": np.int64, "b": bool}.get(array.dtype.kind, np.float64))
            self.register_buffer(f"_{name}", torch.from_numpy(array), persistent=False)

    def forward(self, values: "Values") -> Tensor:
        constants = {name: getattr(self, f"_{name}") for name in self.names}
        return self.function(values, *(table(values) for table in self.tables), **constants)


class Gather(Table):
    """Some rows of each of some tables, end to end. With one table, its rows may come in any shape.

    Gathers of gathers become one, since each costs a GPU three launches in a gradient.
    """

    def __init__(self, *parts: tuple[torch.nn.Module, np.ndarray]) -> None:
        tables: list[torch.nn.Module] = []
        heights: list[int] = []  # of each table, as far as it is read
        indices = []
        for table, rows in parts:
            offset, rows = sum(heights), np.asarray(rows, np.int64)
            if isinstance(table, Gather) and len(table.shape) == 1:
                inner = np.append(table.get_buffer("_index").cpu().numpy(), -1)
                rows = inner[rows.clip(-1, len(inner) - 1)]
                tables, heights = [*tables, *table.tables], heights + table.heights
            else:
                tables, heights = [*tables, table], [*heights, int(np.max(rows, initial=0)) + 1]
            indices.append(np.where(rows < 0, -1, offset + rows))  # a row that a table lacks fails when it is read
        index = np.concatenate(indices) if len(indices) > 1 else indices[0]
        in_order = np.array_equal(index.ravel(), np.arange(index.size))
        super().__init__(partial(_rows, heights, index.shape, in_order), *tables, index=index.ravel())
        self.heights: list[int] = heights
        self.shape: tuple[int, ...] = index.shape


def _rows(
    heights: list[int], shape: tuple[int, ...], in_order: bool, values: "Values", *tables: Tensor, index: Tensor
) -> Tensor:
    whole = tables[0]
    if len(tables) > 1:
        whole = torch.cat(
            [each if len(each) == n else each.narrow(0, 0, n) for each, n in zip(tables, heights, strict=True)]
        )
    # On the CPU it is always a copy, which analyses may change in place.
    rows = whole if in_order and len(whole) == len(index) and not whole.is_cpu else whole.index_select(0, index)
    return rows if len(shape) == 1 else rows.unflatten(0, shape)


class Shared(torch.nn.Module):
    """A table that several others read, computed once for each set of values."""

    def __init__(self, table: torch.nn.Module) -> None:
        super().__init__()
        self.table = table

    def forward(self, values: "Values") -> Tensor:
        return values.once(self.table)


class Quantity(torch.nn.Module):
    """A scalar or labelled vector that a fit reports. `listed` says whether its summary shows it."""

    sampled = False
    site: str | None = None  # the Pyro site that it is drawn from, if it is sampled
    role: Role = "fixed"
    increasing = False
    owner: str | None = None  # the rate or kind of data that added it
    basis: tuple[str, ...] = ()  # what its labels do not show of its meaning: subjects of its owner's design
    floor: np.ndarray | None = None  # what each element cannot go under, if it is that plus something positive
    settable = True  # whether a value given in `params` is used

    def __init__(
        self,
        name: str,
        kind: Kind,
        labels: Sequence[int | str] | None,
        dim: str | None,
        listed: bool,
        meaning: Meaning = "other",
    ) -> None:
        super().__init__()
        self.name, self.kind, self.listed, self.meaning = name, kind, listed, meaning
        self.labels: Labels | None = None if labels is None else tuple(labels)
        self.dim = None if labels is None else dim or f"{name}_class"
        self.by_year = self.dim in YEARLY_DIMS  # its `dim` may yet be renamed, to tell it from another's

    @property
    def elements(self) -> list[str]:
        """Its rows in a summary, such as "survival[pup]"."""
        return [self.name] if self.labels is None else [f"{self.name}[{label}]" for label in self.labels]

    @property
    def has_proper_prior(self) -> bool:
        """Whether it can be drawn with no data."""
        return True

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else (len(self.labels),)

    def start(self, values: "Values") -> dict[str, Tensor]:
        """Starting values of this quantity's Pyro sites."""
        return {}

    def check(self, value: Tensor) -> None:
        """Raise if a value given in `params` breaks a rule of this quantity's own."""


class Derived(Quantity):
    """A quantity that `table` computes from others, for a fit to report. Give it to `setup.add`.

    With `settable`, a user may give it in `params`, and whatever reads it then uses that value.

    >>> Derived("lifespan", Table(lambda values: -1 / values["survival"].log()), "positive").elements
    ['lifespan']
    """

    def __init__(
        self,
        name: str,
        table: torch.nn.Module,
        kind: Kind,
        labels: Sequence[int | str] | None = None,
        dim: str | None = None,
        *,
        listed: bool = True,
        settable: bool = True,
        meaning: Meaning = "other",
        basis: tuple[str, ...] = (),
    ) -> None:
        super().__init__(name, kind, labels, dim, listed, meaning)
        self.table, self.settable, self.basis = table, settable, basis

    def forward(self, values: "Values") -> Tensor:
        return self.table(values)


class MissingParameter(ValueError):
    def __init__(self, *names: str) -> None:
        instead = f" (or {names[-1]!r} and whatever else it follows from)" if len(names) > 1 else ""
        super().__init__(f"params needs {names[0]!r}{instead}.")
        self.names = names


class Values(Mapping[str, Tensor]):
    """One value of each quantity, with derived ones computed when first read.

    `generic` values keep every estimated probability away from 0 and 1, so that only structural zeros remain.
    `from_prior` values were drawn with no help from the data. `latent` is set by `at`.
    """

    def __init__(
        self,
        quantities: Mapping[str, Quantity],
        known: Mapping[str, Tensor],
        *,
        generic: bool = False,
        from_prior: bool = False,
    ) -> None:
        self.quantities, self.known = quantities, dict(known)
        self.generic, self.from_prior = generic, from_prior
        self.latent: Tensor | None = None
        self._computed: dict[Any, Tensor] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.quantities)

    def __len__(self) -> int:
        return len(self.quantities)

    def __contains__(self, name: object) -> bool:
        return name in self.quantities

    def __getitem__(self, name: str) -> Tensor:
        if name in self.known:
            return self.known[name]
        quantity = self.quantities[name]
        if quantity.sampled:
            raise MissingParameter(name)
        try:
            return self.once(quantity)
        except MissingParameter as error:
            raise (MissingParameter(name, *error.names) if quantity.settable else error) from None

    def fresh(self, known: Mapping[str, Tensor] | None = None) -> "Values":
        """These values, or others, with nothing yet derived."""
        known = self.known if known is None else known
        values = Values(self.quantities, known, generic=self.generic, from_prior=self.from_prior)
        values.latent = self.latent
        return values

    def at(self, latent: Tensor) -> "Values":
        """These values for animals with these [animal, axis] latent variables, or [1, axis] for all alike."""
        values = self.fresh()
        values.latent = latent
        return values

    def once(self, table: torch.nn.Module) -> Tensor:
        """`table(self)`, computed at most once."""
        if table not in self._computed:
            self._computed[table] = self.apply(table)
        return self._computed[table]

    def apply(self, function: Callable[["Values"], Any]) -> Any:
        """`function(self)`, mapped over any leading batch of draws, as Pyro's vectorised particles make."""
        shapes = {name: self.quantities[name].shape for name in self.known}
        batches = {value.shape[: value.dim() - len(shapes[name])] for name, value in self.known.items()}
        if not any(batches):
            return function(self)
        batch = torch.broadcast_shapes(*batches)

        def mapped(known: dict[str, Tensor]) -> Any:
            return function(self.fresh(known))

        for _ in batch:
            mapped = torch.func.vmap(mapped)
        return mapped({name: value.expand(*batch, *shapes[name]) for name, value in self.known.items()})
