"""A run's study, model and fit settings, from a config and the command line."""

import ast
import inspect
import json
import tomllib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyro_sealion import datasets
from pyro_sealion._support.wording import abridged, did_you_mean
from pyro_sealion.study import Study, read_study
from pyro_sealion.study.bundled import bundled
from pyro_sealion.study.io.reading import ABOUT, read_toml
from pyro_sealion.study.options import Options

if TYPE_CHECKING:
    from pyro_sealion.engine import Model

SECTIONS = ("study", "model", "priors", "fit")
STUDY_KEYS = ("path", "dataset", "simulated", "description", *(option.name for option in fields(Options)))


@dataclass(frozen=True)
class Config:
    origin: str  # for messages
    sections: dict[str, dict[str, Any]]
    loose: dict[str, Any] = field(default_factory=dict)  # from --set without a section: the model's, or else the fit's

    @classmethod
    def of(cls, source: str, assignments: Iterable[str] = (), **flags: Mapping[str, Any]) -> "Config":
        """`assignments` are those of --set. `flags` gives settings by section, where None means not given."""
        sections: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS} | _sections_at(source)
        loose = {}
        for assignment in assignments:
            key, value = read_assignment(assignment, "--set", "sigma=0.5")
            section, dot, inner = key.partition(".")
            if dot:
                _require_known([section], SECTIONS, "--set has no section")
                sections[section][inner] = value
            elif key in STUDY_KEYS:
                sections["study"][key] = value
            else:
                loose[key] = value
        for section, given in flags.items():
            sections[section] |= {key: value for key, value in given.items() if value is not None}
        return cls(source, sections, loose)

    def study(self) -> Study:
        settings = dict(self.sections["study"])
        _require_known(settings, STUDY_KEYS, f"{self.origin}: [study] has no setting")
        path, dataset = settings.pop("path", None), settings.pop("dataset", None)
        if (path is None) == (dataset is None):
            raise ValueError(f'{self.origin}: [study] needs either path = "..." or dataset = "auckland", and not both.')
        if path is not None:
            return read_study(path, **settings)
        _require_known([dataset], datasets.__all__, f"{self.origin}: there is no bundled dataset")
        if settings:
            raise ValueError(
                f"{self.origin}: a bundled dataset needs no reading settings. Remove {abridged(settings)}."
            )
        return getattr(datasets, dataset)()

    def model(self) -> "Model":
        from pyro_sealion import models

        settings = dict(self.sections["model"])
        if (name := settings.pop("name", None)) is None:
            beside = Path(self.origin, "config.toml")
            raise ValueError(
                f"Choose a model with --model, or with name under [model]: {abridged(models.FACTORIES)}."
                + f" Or give the config, {beside}." * beside.is_file()
            )
        _require_known([name], models.FACTORIES, "There is no model")
        keys = inspect.signature(models.FACTORIES[name]).parameters
        _require_known(settings, keys, f"{self.origin}: the model {name} has no setting")
        _require_known(self.loose, [*keys, *_fit_keys(), *STUDY_KEYS], "--set has no setting")
        settings |= {key: value for key, value in self.loose.items() if key in keys}
        return models.build(name, **settings).with_priors(self.sections["priors"])

    def fit_settings(self) -> dict[str, Any]:
        """Keywords for `fit`."""
        keys = _fit_keys()
        _require_known(self.sections["fit"], keys, f"{self.origin}: [fit] has no setting")
        settings = self.sections["fit"] | {key: value for key, value in self.loose.items() if key in keys}
        for key in ("compile", "progress"):
            if not isinstance(settings.get(key, True), bool):
                raise ValueError(f"{self.origin}: {key} must be true or false, without quotes.")
        return settings

    def require_only_study(self) -> None:
        """For a command that builds no model: a misspelt reading setting must not pass for one of the model's."""
        _require_known(self.loose, STUDY_KEYS, "There is no reading setting")


def settings_of_any_fit() -> set[str]:
    """The keys of `--set` that belong to a ready-made model or to fitting."""
    from pyro_sealion.models import FACTORIES

    return {*_fit_keys(), *(key for factory in FACTORIES.values() for key in inspect.signature(factory).parameters)}


def _fit_keys() -> list[str]:
    from pyro_sealion.inference import fit

    return [key for key in inspect.signature(fit).parameters if key not in ("model", "study", "priors", "executor")]


def _require_known(names: Iterable[Any], known: Collection[str], lead: str) -> None:
    problems = [
        f"{lead} {name!r}.{did_you_mean(name, known) or f' Choose from {abridged(known, 60)}.'}"
        for name in names
        if not isinstance(name, str) or name not in known
    ]
    if problems:
        raise ValueError("\n".join(problems))


def _sections_at(source: str) -> dict[str, dict[str, Any]]:
    path = Path(source).expanduser()
    if not path.exists():
        path = {config.stem: config for config in bundled("configs").glob("*.toml")}.get(source, path)
    if not path.exists() and source in datasets.__all__:
        return {"study": {"dataset": source}}
    if path.suffix.lower() != ".toml":
        return {"study": {"path": path}}
    if not path.is_file():
        raise FileNotFoundError(f"There is no config {path}. `sealion init DIR` writes one to edit.")
    sections = read_toml(path)
    if path.stem == ABOUT and not set(sections) & set(SECTIONS):
        return {"study": {"path": path.parent}}
    if stray := [key for key, value in sections.items() if not isinstance(value, dict)]:
        raise ValueError(f"{source}: {abridged(stray)} must stand under one of [{'], ['.join(SECTIONS)}].")
    _require_known(sections, SECTIONS, f"{source}: there is no section")
    for section, key in (("study", "path"), ("fit", "checkpoint")):
        if (place := sections.get(section, {}).get(key)) is not None:
            if not isinstance(place, str):
                raise ValueError(f"{source}: {key} under [{section}] must be a path in quotes.")
            sections[section][key] = path.parent / Path(place).expanduser()
    return sections


def read_assignment(assignment: str, flag: str, example: str) -> tuple[str, Any]:
    """KEY=VALUE, with the value as a config or an error message writes it; anything else is text."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or not key:
        raise ValueError(f"{flag} takes KEY=VALUE, such as {example}, not {assignment!r}.")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if text in ("True", "False", "None") or text.startswith(("{", "[")):
            try:
                return key, ast.literal_eval(text)  # literals only: nothing is run
            except (SyntaxError, TypeError, ValueError):
                raise ValueError(f"{flag} cannot read {text}. Put quotes round text in a list or mapping.") from None
        return key, text


def read_params(path: Path | None) -> dict[str, Any]:
    """The values by name in the file of `--params`, if there is one."""
    if path is None:
        return {}
    path = path.expanduser()
    if path.suffix.lower() != ".json":
        return read_toml(path)
    try:
        params = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}.") from None
    if not isinstance(params, dict):
        raise ValueError(f'{path} must map names to values, such as {{"survival": 0.9}}.')
    return params
