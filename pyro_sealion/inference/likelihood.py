"""A model's likelihood as a torch module, for a training loop of one's own."""

import json
import zlib
from copy import copy
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from pyro_sealion._support.host import on_host
from pyro_sealion.engine import BoundModel, Model
from pyro_sealion.engine.core.design import Design
from pyro_sealion.engine.core.estimates import with_design
from pyro_sealion.engine.rates.network import Network
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.fitting import fit
from pyro_sealion.inference.results import storage
from pyro_sealion.inference.results.fit import Fit
from pyro_sealion.study import Study

_DESIGN = "design"  # in a state_dict: what gives the parameters their meaning, as compressed JSON


class Likelihood(torch.nn.Module):
    """Calling it gives the log-likelihood. Its parameters are the model's, unconstrained, and its networks' own.

    Unlike `fit`, an optimiser on these parameters trains the user's modules in place. `batch_size` deals the animals
    into `chunks` minibatches. It starts in evaluation mode, and `train()` turns on any dropout.

    >>> import pandas as pd
    >>> import pyro_sealion as sl
    >>> study = sl.Study(sightings=pd.DataFrame({"id": ["A", "A", "B"], "year": [2000, 2001, 2000]}))
    >>> likelihood = sl.Likelihood(sl.models.cjs(detection=1.0), study)
    >>> round(likelihood().item(), 4)  # log(0.5 × 0.5)
    -1.3863
    """

    bound: BoundModel
    _packed: bytes | None

    def __init__(self, model: Model, study: Study, *, batch_size: int | None = None) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(f"Likelihood takes a model and then a study, not {type(model).__name__} first.")
        self._batch_size, self._networks = (
            batch_size,
            {rate.parameters[0].name: rate for rate in model.rates if isinstance(rate, Network) and rate.parameters},
        )
        self.unconstrained = torch.nn.ParameterDict()
        self._use(model.bind(study, batch_size=batch_size))
        self._study, self.training, objective = study, False, self._objective
        if not objective.sites:
            raise ValueError("This model has nothing to train. sl.log_likelihood evaluates it as it stands.")
        self.networks = torch.nn.ModuleList()
        for site in (site for site in objective.sites if site.name in self._networks):
            weights = _flat(self._networks[site.name].weights()).detach().cpu().double()
            if site.role != "point" and not np.array_equal(objective.start[site.span], weights):
                raise ValueError(f"Likelihood trains {site.name} as they are, so their prior must allow any number.")
            self.networks.append(self._networks[site.name].module)
        self.register_load_state_dict_post_hook(_refreeze)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The bound model is pickled apart, and so has its own copies of the networks."""
        super().__setstate__(state)
        for rate in (rate for rate in self._model.rates if isinstance(rate, Network) and rate.parameters):
            rate.module = self._networks[rate.parameters[0].name].module

    @on_host()
    def _use(self, bound: BoundModel) -> None:
        """Evaluate this bound model."""
        self._objective = objective = Objective(bound, compile=False)
        self.bound = bound.to(self._like()).train(self.training) if hasattr(self, "bound") else bound
        self.chunks, self._design, self._packed, self._keys = bound.chunks, bound.design, None, dict[str, str]()
        for site in (site for site in objective.sites if site.name not in self._networks):
            key = site.name.replace(".", "_")  # a key cannot hold a dot, or be a method of the dictionary
            key = self._keys[site.name] = f"{key}_" if hasattr(torch.nn.ParameterDict(), key) else key
            if key not in self.unconstrained or self.unconstrained[key].shape != site.shape:
                self.unconstrained[key] = torch.tensor(objective.start[site.span]).reshape(site.shape).to(self._like())
        for key in set(self.unconstrained) - set(self._keys.values()):
            del self.unconstrained[key]

    def _like(self) -> Tensor:
        return next(each for each in self.bound.buffers() if each.is_floating_point())

    @property
    def _model(self) -> Model:
        return cast(Model, self.bound.model)

    def forward(self, chunk: int | None = None, *, priors: bool = False) -> Tensor:
        """The log-likelihood, with the density of any random effects; with `priors`, the log prior too.

        With `chunk`, from 0 to `chunks` − 1, it is an unbiased estimate from that minibatch.
        """
        if chunk is not None and not 0 <= chunk < self.chunks:
            raise ValueError(f"chunk must be from 0 to {self.chunks - 1}, not {chunk}.")
        return -self._objective.energy(self._vector(), "map" if priors else "likelihood", chunk)

    def estimates(self) -> dict[str, np.ndarray]:
        """The present values on their natural scale, which `simulate` and `log_likelihood` take as `params`."""
        training = self.bound.training
        with torch.no_grad():
            self.bound.eval()
            values = self._objective.values(self._vector())
            estimates = {name: values[name].cpu().double().numpy() for name in values}
        self.bound.train(training)
        return {name: with_design(values, self._design) for name, values in estimates.items()}

    def for_study(self, study: Study, *, batch_size: int | None = None) -> "Likelihood":
        """The likelihood of other animals' histories, with this one's design and the very same parameters."""
        other = copy(self)
        vars(other).update({name: copy(each) for name, each in vars(self).items() if isinstance(each, dict | set)})
        other._study, other._batch_size, other.training = study, batch_size, False
        other._use(self._model.bind(self._design.study, design=self._design).for_study(study, batch_size=batch_size))
        return other

    def to_fit(self, method: str = "mle", **settings: Any) -> Fit:
        """A fit in which the networks keep their present weights, for `predict`, plots, checks and projections.

        The other parameters are fitted again by `method`, with the `settings` of `sl.fit`, which gives them intervals.
        """
        if self._design.study != self._study:
            raise ValueError(
                "This likelihood has the design of another study. Call to_fit on the one that was trained, and then "
                "sl.score(fit, study)."
            )
        weights = {name: _flat(each.weights()).tolist() for name, each in self._networks.items()}
        return fit(self._model.with_trained(weights), self._study, method, **settings)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + _DESIGN] = torch.from_numpy(np.frombuffer(self._design_bytes(), np.uint8).copy())

    def _design_bytes(self) -> bytes:
        if self._packed is None:
            content = storage.pack(self._design.study) | {"design": self._design.to_plain()}
            self._packed = zlib.compress(json.dumps(storage.plain(content)).encode())
        return self._packed

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """The parameters are coordinates in the design that they were trained with, so that comes with them."""
        saved = state_dict.pop(prefix + _DESIGN, None)
        if saved is not None and (packed := saved.cpu().byte().numpy().tobytes()) != self._design_bytes():
            try:
                content = json.loads(zlib.decompress(packed))
                learned = content.get("design", {})  # an earlier release kept only the study
                self._adopt(Design.from_plain(storage.unpack(content), learned, self._model.signatures, {}))
            except (ValueError, zlib.error) as error:
                raise RuntimeError(
                    f"These parameters were trained on another study, and cannot be read in this one. {error} To take "
                    f"them by position all the same, delete the entry {prefix + _DESIGN!r}."
                ) from error
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _adopt(self, design: Design) -> None:
        if design.study != self._study and len(self.bound.terms) > 1:
            raise ValueError("The model has other data than histories; likelihood.for_study leaves those out.")
        self._use(self._model.bind(self._study, batch_size=self._batch_size, design=design))

    def _vector(self) -> Tensor:
        like = self._like()
        parts = (
            self._networks[site.name].weights()
            if site.name in self._networks
            else [self.unconstrained[self._keys[site.name]]]
            for site in self._objective.sites
        )
        return _flat([weight.to(like) for part in parts for weight in part])


def _refreeze(likelihood: Likelihood, keys: Any) -> None:
    """A network's buffers and frozen weights are constants of the bound model, so new ones need it bound again."""
    networks = likelihood.networks
    if any(not each.requires_grad for each in (*networks.parameters(), *networks.buffers())):
        likelihood._adopt(likelihood._design)


def _flat(weights: list[Tensor]) -> Tensor:
    return torch.cat([weight.reshape(-1) for weight in weights])
