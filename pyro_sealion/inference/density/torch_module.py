"""A model's likelihood as a torch module, for a training loop of one's own."""

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.engine import Model
from pyro_sealion.engine.rates.network import Network
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.study import Study


class Likelihood(torch.nn.Module):
    """Calling it gives the log-likelihood. Its parameters are the model's, unconstrained, and its networks' own.

    Unlike `fit`, an optimiser on these parameters trains the user's modules in place. `batch_size` deals the animals
    into `chunks` minibatches.

    >>> import pandas as pd
    >>> import pyro_sealion as sl
    >>> study = sl.Study(sightings=pd.DataFrame({"id": ["A", "A", "B"], "year": [2000, 2001, 2000]}))
    >>> likelihood = sl.Likelihood(sl.models.cjs(detection=1.0), study)
    >>> round(likelihood().item(), 4)  # log(0.5 × 0.5)
    -1.3863
    """

    def __init__(self, model: Model, study: Study, *, batch_size: int | None = None) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(f"Likelihood takes a model and then a study, not {type(model).__name__} first.")
        self.bound = model.bind(study, batch_size=batch_size)
        self.chunks = self.bound.chunks
        self._objective = objective = Objective(self.bound, compile=False)
        self._networks = {
            rate.parameters[0].name: rate for rate in model.rates if isinstance(rate, Network) and rate.parameters
        }
        self.networks = torch.nn.ModuleList()
        self.unconstrained = torch.nn.ParameterDict()
        self._keys: dict[str, str] = {}
        for site in objective.sites:
            if (network := self._networks.get(site.name)) is None:
                # A key cannot hold a dot, or be a method of the dictionary.
                key = site.name.replace(".", "_")
                key = self._keys[site.name] = f"{key}_" if hasattr(self.unconstrained, key) else key
                self.unconstrained[key] = torch.tensor(objective.start[site.span]).reshape(site.shape)
            elif not np.array_equal(objective.start[site.span], _flat(network.weights()).detach().cpu().double()):
                raise ValueError(f"Likelihood trains {site.name} as they are, so their prior must allow any number.")
            else:
                self.networks.append(network.module)
        if not objective.sites:
            raise ValueError("This model has nothing to train. sl.log_likelihood evaluates it as it stands.")

    def forward(self, chunk: int | None = None, *, priors: bool = False) -> Tensor:
        """The log-likelihood, with the density of any random effects; with `priors`, the log prior too.

        With `chunk`, from 0 to `chunks` − 1, it is an unbiased estimate from that minibatch.
        """
        if chunk is not None and not 0 <= chunk < self.chunks:
            raise ValueError(f"chunk must be from 0 to {self.chunks - 1}, not {chunk}.")
        return -self._objective.energy(self._vector(), "map" if priors else "likelihood", chunk)

    def estimates(self) -> dict[str, np.ndarray]:
        """The present values on their natural scale, which `simulate` and `log_likelihood` take as `params`."""
        with torch.no_grad():
            values = self._objective.values(self._vector())
            return {name: values[name].cpu().double().numpy() for name in values}

    def _vector(self) -> Tensor:
        like = next(each for each in self.bound.buffers() if each.is_floating_point())
        parts = (
            self._networks[site.name].weights()
            if site.name in self._networks
            else [self.unconstrained[self._keys[site.name]]]
            for site in self._objective.sites
        )
        return _flat([weight.to(like) for part in parts for weight in part])


def _flat(weights: list[Tensor]) -> Tensor:
    return torch.cat([weight.reshape(-1) for weight in weights])
