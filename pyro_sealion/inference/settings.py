"""The settings that decide a fit's result, with their defaults."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from pyro_sealion._support.messages import Message, Setting, advice

GUIDES = ("full_rank", "mean_field", "low_rank", "flow")

_SHARED = {"starts": None, "device": "auto", "dtype": "float64", "compile": True}
DEFAULTS: dict[str, dict[str, Any]] = {
    "nuts": {"chains": 4, "warmup": 400, "draws": 1500, "target_accept": None, "max_tree_depth": 10, **_SHARED},
    "svi": {"draws": 4000, "steps": 10_000, **dict.fromkeys(["guide", "particles", "refine", "batch_size"]), **_SHARED},
    "map": {"draws": 1000, **_SHARED},
    "mle": {"draws": 1000, **_SHARED},
}
SETTINGS = frozenset().union(*DEFAULTS.values())
_LEAST = dict.fromkeys(["chains", "draws", "max_tree_depth", "steps", "particles", "batch_size", "starts"], 1)
_LEAST |= {"warmup": 0, "refine": 0}


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(Message(Setting(name), f" must be a whole number of at least {least}, not {value!r}."))
    return int(value)


def resolve(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """A method's settings as plain values, checked, with a default for each that is missing or None.

    Other methods' settings are dropped, so that one call or config can serve several methods.
    """
    if method not in DEFAULTS:
        raise ValueError(f"method must be one of {', '.join(DEFAULTS)}, not {method!r}.")
    if unknown := set(given) - SETTINGS:
        raise TypeError(f"Unknown settings: {', '.join(sorted(unknown))}.")
    settings = {name: default if given.get(name) is None else given[name] for name, default in DEFAULTS[method].items()}
    for name, least in _LEAST.items():
        if settings.get(name) is not None:
            settings[name] = whole_number(name, settings[name], least)
    settings["device"] = str(settings["device"])
    settings["dtype"] = str(settings["dtype"]).removeprefix("torch.")
    settings["compile"] = bool(settings["compile"])
    if settings["dtype"] not in (("float64", "float32") if method == "svi" else ("float64",)):
        raise ValueError(
            advice("dtype must be float64, or float32 for <method='svi'>; not {} for {!r}.", settings["dtype"], method)
        )
    if method == "svi" and settings["guide"] not in (*GUIDES, None):
        raise ValueError(f"guide must be one of {', '.join(GUIDES)}, not {settings['guide']!r}.")
    if method == "nuts":
        if (target := settings["target_accept"]) is not None:
            if not isinstance(target, Real) or not 0 < float(target) < 1:
                raise ValueError(f"target_accept must lie between 0 and 1, not {target!r}.")
            settings["target_accept"] = float(target)
        if settings["max_tree_depth"] > 20:
            raise ValueError(f"max_tree_depth must be at most 20, not {settings['max_tree_depth']}.")
    return settings


def default_target_accept(random_effects: int) -> float:
    """A few random effects leave their spread with a long tail, which is stiff and needs shorter steps."""
    return 0.99 if 0 < random_effects <= 20 else 0.95
