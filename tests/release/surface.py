"""What the package offers, read through public names alone, and what counts as breaking it."""

import argparse
import ast
import inspect
import pkgutil
import typing
from contextlib import suppress
from importlib import import_module
from unittest import mock

import pandas as pd

import pyro_sealion as sl

MODULES = ["blocks", "compiler", "datasets", "hmm", "models", "plots"]
TAUGHT = [
    "pyro_sealion.cli:main",
    "pyro_sealion.inference.kernel:TapeNUTS",
    "pyro_sealion.model.observations:Observation",
    "pyro_sealion.model.rates:Estimated",
    "pyro_sealion.model.terms:Data",
    "pyro_sealion.model.terms:Term",
    "pyro_sealion.model.transitions:Step",
]
_ONLY_RETURNED = {"Fit", "compiler.Tape"}  # users do not call these constructors
_OPERATORS = "add contains getitem iter len mul pow radd rmul rrshift rshift rsub sub truediv"
_SPECIAL = {"_repr_html_", *(f"__{name}__" for name in _OPERATORS.split())}
_ATTRIBUTES = "attributes"


def _is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("pyro_sealion")


def arguments(function, *, method=False):
    """A signature as text, without annotations or `self`."""
    parameters = list(inspect.signature(function).parameters.values())[method:]
    text = str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))
    return text.replace("<factory>", "...")  # how a dataclass shows a default that it makes afresh


def _members(kind, instance=None):
    """The arguments of each method, and the names of the properties, fields and operators."""
    names = set(vars(instance)) if instance is not None else set()
    for base in filter(_is_ours, kind.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base)}
    methods, attributes = {}, sorted(names & _SPECIAL)
    for name in sorted(name for name in names if not name.startswith("_") and name != "training"):
        member = inspect.getattr_static(kind, name, None)
        if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            methods[f".{name}"] = arguments(getattr(kind, name), method=inspect.isfunction(member))
        else:
            attributes.append(name)
    return methods | {_ATTRIBUTES: " ".join(attributes)}


def _returned(function):
    with suppress(NameError):  # an annotation of something imported only for type checkers
        return typing.get_type_hints(function).get("return")
    return inspect.signature(function).return_annotation


def names():
    """Each public name with its arguments and members. A result's class goes by what returns it, as in "rank()"."""
    public = {name: getattr(sl, name) for name in sl.__all__}
    for module in MODULES:
        found = sl.datasets if module == "datasets" else import_module(f"pyro_sealion.{module}")
        public |= {f"{module}.{name}": getattr(found, name) for name in found.__all__}
    public |= {f"models.{name}": getattr(sl.models, name) for name in ("FACTORIES", "build")}
    public["__version__"] = sl.__version__
    for path in TAUGHT:
        public[path.removeprefix("pyro_sealion.")] = pkgutil.resolve_name(path)

    study = sl.Study(sightings=pd.DataFrame({"id": ["A", "A", "B"], "year": [2000, 2001, 2000]}))
    model = sl.models.cjs()
    bound = model.bind(study)
    made = {type(each): each for each in (study, model, sl.Likelihood(model, study), sl.StudyError("A problem."))}
    offered = {"Model.bind()": _members(type(bound), bound)}
    for name, value in public.items():
        offered[name] = {}
        if inspect.isclass(value):
            if name not in _ONLY_RETURNED and inspect.isfunction(value.__init__):
                offered[name]["call"] = arguments(value.__init__, method=True)
            offered[name] |= _members(value, made.get(value))
        elif callable(value):
            offered[name]["call"] = arguments(value)
            if _is_ours(result := _returned(value)) and not any(result is each for each in public.values()):
                offered[f"{name}()"] = _members(result)
    for part in typing.get_args(check := _returned(_returned(sl.predictive_check).__getitem__)) or [check]:
        which = "comparison" if hasattr(part, "by") else "discrepancy"
        offered[f"predictive_check()[a {which}]"] = _members(part)
    return dict(sorted(offered.items()))


def _parsed(text):
    """The arguments that can go by position, each with whether it can go by name; all defaults; and `*` and `**`."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    placed = [(each.arg, each in found.args) for each in found.posonlyargs + found.args]
    values = [None] * (len(placed) - len(found.defaults)) + found.defaults + found.kw_defaults
    every = [name for name, _ in placed] + [each.arg for each in found.kwonlyargs]
    defaults = {name: value and ast.unparse(value) for name, value in zip(every, values, strict=True)}
    return placed, defaults, (bool(found.vararg), bool(found.kwarg))


def accepts(old, new):
    """Whether every call that suited the old signature means the same to the new one."""
    (old_placed, old_defaults, old_stars), (new_placed, new_defaults, new_stars) = _parsed(old), _parsed(new)
    return (
        new_placed[: len(old_placed)] == old_placed
        and not (old_stars[0] and len(new_placed) > len(old_placed))
        and all(now >= then for then, now in zip(old_stars, new_stars, strict=True))
        and all(name in new_defaults and value in (None, new_defaults[name]) for name, value in old_defaults.items())
        and all(value is not None for name, value in new_defaults.items() if name not in old_defaults)
    )


def breaks(old, new):
    """What one name's entry has lost or changed."""
    kept = {*new.get(_ATTRIBUTES, "").split()}
    problems = [f".{name} is gone" for name in old.get(_ATTRIBUTES, "").split() if name not in kept]
    for key in sorted(old.keys() - {_ATTRIBUTES}):
        if key not in new:
            problems.append(f"{key} is gone")
        elif not accepts(old[key], new[key]):
            problems.append(f"{key}{old[key]} is now {key}{new[key]}")
    return problems


def _flag(action):
    about = {
        "kind": type(action).__name__.strip("_").removesuffix("Action"),
        "type": getattr(action.type, "__name__", None),
        "nargs": action.nargs or None,
        "default": None if action.default == argparse.SUPPRESS else action.default,
        "required": action.required or None,
        "choices": action.choices and list(action.choices),
    }
    return {key: value for key, value in about.items() if value is not None}


def commands():
    """The flags of each command, and its positional arguments by number, from the parser that `main` builds."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        suppress(SystemExit),
    ):
        pkgutil.resolve_name("pyro_sealion.cli:main")([])
    top = parse.call_args.args[0]
    (choice,) = (action for action in top._actions if isinstance(action.choices, dict))
    found = {}
    for name, parser in {"sealion": top, **choice.choices}.items():
        placed = [action for action in parser._actions if not action.option_strings and action is not choice]
        found[name] = {f"argument {number}": _flag(action) for number, action in enumerate(placed, 1)}
        found[name] |= {flag: _flag(action) for action in parser._actions for flag in action.option_strings}
    return found
