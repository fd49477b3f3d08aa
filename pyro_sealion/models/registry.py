"""Ready-made models by name, each remembering the settings that made it."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, cast

import numpy as np

from pyro_sealion._support.wording import require_choice, suggest
from pyro_sealion.engine import Model

P = ParamSpec("P")
FACTORIES: dict[str, Callable[..., Model]] = {}
_HIDDEN = {name: inspect.signature(Model).parameters[name] for name in ("mixture", "changing")}
# Settings that were not in the first release.
_LATER = dict.fromkeys(["fidelity", "fecundity", "immigration"]) | {name: p.default for name, p in _HIDDEN.items()}
_LATER_IN: dict[str, dict[str, Any]] = {
    "cjs": {"population": None, "census": None},
    "multistate": {"census": None},
    "edwards_roberts": {"phantoms": "published"},
}


def ready_made(declare: Callable[P, Model]) -> Callable[P, Model]:
    """Register a function that declares a model. `priors`, and `mixture` and `changing` for any, are applied here."""
    own = inspect.signature(declare)
    added = [each for name, each in _HIDDEN.items() if name not in own.parameters]
    signature = own.replace(parameters=[*own.parameters.values(), *added])

    @wraps(declare)
    def factory(*args: P.args, **kwargs: P.kwargs) -> Model:
        for key in kwargs:
            if key not in signature.parameters:
                raise TypeError(f"{declare.__name__} has no setting {key!r}. {suggest(key, signature.parameters)}")
        given = signature.bind(*args, **kwargs)
        given.apply_defaults()
        settings = _copied(given.arguments)
        model = cast(Any, declare)(**{name: settings[name] for name in own.parameters})
        model._hide(*(settings[name] for name in _HIDDEN))
        model = model.with_priors(settings.pop("priors"))
        # Left out unless used, so that the recipes of fits saved without them stay equal to new ones.
        later = _LATER | _LATER_IN.get(declare.__name__, {})
        model.settings = {k: v for k, v in settings.items() if k not in later or v != later[k]}
        model.made_by = declare.__name__
        return model

    cast(Any, factory).__signature__ = signature
    FACTORIES[declare.__name__] = factory
    return factory


def _copied(value: Any) -> Any:
    """With containers of its own, so that a caller who reuses a list or mapping cannot change the model."""
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def build(name: str, /, **settings: Any) -> Model:
    """The ready-made model with this name, as a config or a saved fit gives it.

    >>> build("edwards_roberts", variant="base").recipe["settings"]["variant"]
    'base'
    """
    require_choice("The model", name, FACTORIES)
    return FACTORIES[name](**settings)


def remake(model: Model, **changes: Any) -> Model:
    """A ready-made model again, with some settings changed."""
    if model.made_by is None:
        raise ValueError(
            "Only a ready-made model has settings to change. Make each version of your own model yourself."
        )
    return build(model.made_by, **{**model.settings, "priors": model.priors, **changes})
