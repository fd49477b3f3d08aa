"""Ready-made models by name, each remembering the settings that made it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, ParamSpec, cast, overload

import numpy as np

from pyro_sealion._support.wording import require_choice, suggest
from pyro_sealion.engine import Model
from pyro_sealion.engine.transitions.hidden_factors import hidden_factors
from pyro_sealion.models.starter import Starter

P = ParamSpec("P")
FACTORIES: dict[str, Callable[..., Model]] = {}
STARTERS: dict[str, Callable[[], Starter]] = {}
_HIDDEN = ("mixture", "changing")
# The settings that every ready-made model takes, whether or not its own function does.
_COMMON = [
    inspect.Parameter("priors", inspect.Parameter.KEYWORD_ONLY, default=None),
    *(inspect.signature(Model).parameters[name] for name in _HIDDEN),
]


@overload
def ready_made(declare: Callable[P, Model], /) -> Callable[P, Model]: ...
@overload
def ready_made(
    *, starter: Callable[[], Starter] | None = None, added: Sequence[str] = ()
) -> Callable[[Callable[P, Model]], Callable[P, Model]]: ...
def ready_made(
    declare: Any = None, /, *, starter: Callable[[], Starter] | None = None, added: Sequence[str] = ()
) -> Any:
    """Register a function that declares a model, so that `build`, refits and saved fits can make it again by name.

    The function gains the settings `priors`, `mixture` and `changing`. A saved fit holds its name and its arguments,
    and opens whole in any program that has run this decorator.

    Args:
        starter: makes the example that `sealion init` writes.
        added: settings that are newer than some saved fits. A recipe leaves them out unless they are used.
    """
    if declare is None:
        return partial(ready_made, starter=starter, added=added)
    name, own = declare.__name__, inspect.signature(declare)
    if name in FACTORIES and is_bundled(name):
        raise ValueError(f"There is already a ready-made model {name!r}. Give your function another name.")
    common = [setting for setting in _COMMON if setting.name not in own.parameters]
    signature = own.replace(parameters=[*own.parameters.values(), *common])
    defaults = {key: signature.parameters[key].default for key in (*added, *_HIDDEN)}

    @wraps(declare)
    def factory(*args: Any, **kwargs: Any) -> Model:
        for key in kwargs:
            if key not in signature.parameters:
                raise TypeError(f"{name} has no setting {key!r}. {suggest(key, signature.parameters)}")
        given = signature.bind(*args, **kwargs)
        given.apply_defaults()
        settings = _copied(given.arguments)
        model = declare(**{key: settings[key] for key in own.parameters})
        model = model.with_hidden(hidden_factors(settings["mixture"], settings["changing"]))
        model = model.with_priors(settings.pop("priors"))
        used = {key: value for key, value in settings.items() if key not in defaults or value != defaults[key]}
        return model.with_recipe(name, used)

    cast(Any, factory).__signature__ = signature
    FACTORIES[name] = factory
    if starter is not None:
        STARTERS[name] = starter
    return factory


def is_bundled(name: str | None) -> bool:
    """Whether a ready-made model is the package's own. A user's may have changed since a fit of it was saved."""
    return name in FACTORIES and FACTORIES[name].__module__.partition(".")[0] == __name__.partition(".")[0]


def takes(model: Model, setting: str) -> bool:
    """Whether the function that made a model has this setting."""
    return model.made_by in FACTORIES and setting in inspect.signature(FACTORIES[model.made_by]).parameters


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
