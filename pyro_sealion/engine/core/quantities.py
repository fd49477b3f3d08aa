"""The quantities that a model gains while it is bound to a study."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pyro
import torch

from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.latent import axes_in
from pyro_sealion.engine.core.values import Quantity, Values


class Quantities(Mapping[str, Quantity]):
    """By name. Those that are sampled are drawn in this order. Once binding has `finished`, none can be added."""

    def __init__(self, quantities: Mapping[str, Quantity] | None = None, *, finished: bool = False) -> None:
        self._by_name, self.finished = dict(quantities or {}), finished
        self._owner: str | None = None

    def __getitem__(self, name: str) -> Quantity:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    @contextmanager
    def owned_by(self, owner: str | None) -> Iterator[None]:
        """What is added meanwhile belongs to this rate, or kind of data."""
        outer, self._owner = self._owner, owner
        try:
            yield
        finally:
            self._owner = outer

    def add(self, quantity: Quantity) -> Quantity:
        if self.finished:
            raise NoValue(f"Nothing in this study informs {quantity.name!r}, so the model leaves it out.")
        if quantity.name in self:
            raise ValueError(f"Two of the model's rates or parameters are named {quantity.name!r}. Rename one.")
        if axes_in(quantity):
            raise ValueError(f"{quantity.name!r} is the same for all animals, so it cannot use (1 | id) or imputed().")
        if any(other.dim == quantity.dim and other.labels != quantity.labels for other in self.values()):
            quantity.dim = f"{quantity.name}_{quantity.dim}"
        quantity.owner = self._owner
        self._by_name[quantity.name] = quantity
        return quantity

    def draw_last(self, name: str) -> None:
        """Move a quantity after all that have been added so far."""
        self._by_name[name] = self._by_name.pop(name)

    def start(self) -> dict[str, torch.Tensor]:
        """Starting values of the Pyro sites so far."""
        return self._started()[0]

    def starting_values(self, *, generic: bool = False) -> Values:
        """The quantities so far, at the start."""
        return Values(self, self._started()[1].known, generic=generic)

    def _started(self) -> tuple[dict[str, torch.Tensor], Values]:
        sites: dict[str, torch.Tensor] = {}
        values = Values(self, {})
        with pyro.poutine.block(), pyro.poutine.condition(data=sites):
            for quantity in self.values():
                if quantity.sampled:
                    sites.update(quantity.start(values))
                    values.known[quantity.name] = quantity(values)
        return sites, values
