"""`Fit`: the result of fitting a model to a study."""

import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, fields
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_sealion import models
from pyro_sealion._support.diagnostics import Diagnostic, Severity, as_diagnostics
from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import advice
from pyro_sealion.engine import Model
from pyro_sealion.engine.core.design import Design
from pyro_sealion.engine.core.estimates import with_design
from pyro_sealion.engine.core.latent import TYPICAL, effect_names
from pyro_sealion.engine.core.new_levels import NEW_NOISE
from pyro_sealion.engine.core.states import MIXTURE
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.queries.decoding import state_probabilities
from pyro_sealion.engine.queries.prediction import rate_table
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results import storage
from pyro_sealion.inference.results.arviz_adapter import from_groups
from pyro_sealion.inference.results.arviz_groups import data_groups
from pyro_sealion.inference.results.draws import (
    Fitted,
    draws as parameter_draws,
    evenly,
    in_batches,
    perturbed,
    point_axes,
    stacked,
    with_new_effects,
)
from pyro_sealion.inference.results.individuals import EstimatesByName, LatentDraws, summaries
from pyro_sealion.inference.results.labels import describe, labels_of
from pyro_sealion.inference.results.migration import migrated, migrated_model
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.models.registry import is_bundled
from pyro_sealion.study import Study

COLUMNS = ["estimate", "sd", "lower", "upper"]
REMARKS: dict[str, Severity] = {"notes": "note", "warnings": "warning"}  # their keys in `diagnostics`
_MOST_ROWS = 120
_MOST_PREDICTED = 100_000_000  # draws times the cases that are averaged
METHODS = {"nuts": "NUTS", "svi": "SVI", "map": "maximum a posteriori", "mle": "maximum likelihood"}


@dataclass(frozen=True)
class _Absent:
    """What a file says of a model that it could not hold."""

    name: str
    description: str
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Fitted):
    """What `fit` and `load` return. It does not change, and every table that it gives is the caller's own."""

    _model: Model | _Absent
    study: Study
    method: str
    seed: int
    _settings: dict[str, Any]
    _versions: dict[str, str]
    _groups: dict[str, xr.Dataset]
    _diagnostics: dict[str, Any]
    _learned: dict[str, Any] | None = None  # its design as plain data; None for an old file whose model is absent

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        if isinstance(self._model, _Absent):
            raise ValueError(f"{self._model.reason} Pass the model when loading: sl.load(path, model=model).")
        return self._model

    @cached_property
    def design(self) -> Design:
        """The levels, knots, centres and scales that the estimates go with. They carry it, and a saved fit holds it."""
        signatures = {} if isinstance(self._model, _Absent) else self._model.signatures
        return Design.from_plain(self.study, self._learned or {}, signatures, labels_of(self._groups["posterior"]))

    @property
    def settings(self) -> dict[str, Any]:
        """The method's settings, defaults included."""
        return dict(self._settings)

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the packages that made the fit."""
        return dict(self._versions)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the fit went: `warnings`, `notes`, `converged`, `gradients`, `seconds`, and what the method adds."""
        texts = {key: list(map(str, self._diagnostics[key])) for key in REMARKS}
        return deepcopy(self._diagnostics | texts)

    @property
    def remarks(self) -> tuple[Diagnostic, ...]:
        """The fit's notes and then its warnings, each with its `code`, `severity`, `quantities` and `remedy`.

        >>> import pyro_sealion as sl
        >>> fit = sl.fit(sl.models.cjs("~ C(year)", "~ C(year)"), sl.datasets.recruitment(), "mle")  # doctest: +SKIP
        >>> [each.quantities for each in fit.remarks if each.code == "confounded"]  # doctest: +SKIP
        """
        return tuple(each for key in REMARKS for each in self._diagnostics[key])

    @property
    def posterior(self) -> xr.Dataset:
        """Draws of each quantity on its natural scale; for a point fit, from the normal approximation.

        Effects that are integrated out are drawn from their conditional posterior as they are read.
        """
        posterior = self._groups["posterior"].copy(deep=True)
        return posterior.assign(self._latent.variables().data_vars) if self._effects else posterior

    @property
    def _effects(self) -> list[str]:
        """The names of what is integrated out."""
        known = "nodes" in self._diagnostics and not isinstance(self._model, _Absent)
        return list(self.bound.setup.axes.reported) if known else []

    @cached_property
    def _latent(self) -> LatentDraws:
        return LatentDraws(self.bound, self._groups["posterior"], self.seed)

    def _chosen(self, draws: int) -> list[Values]:
        """Some draws, or a point fit's estimate."""
        chosen = parameter_draws(self, draws)
        return [self.bound.values(self.estimates)] if point_axes(self) else chosen

    @on_host()
    def individual_effects(self, draws: int = 128) -> pd.DataFrame:
        """What each history says of its animal, by id: own effects, imputed covariates, and mixture classes.

        An effect has a column for its mean, and others ending in _sd, _lower and _upper. A class has its probability.
        All are averaged over `draws` draws, or are at a point fit's estimate.

        >>> import pyro_sealion as sl
        >>> study = sl.Study.from_histories(pd.DataFrame({"ch": ["111111", "100001", "100100", "111100"] * 5}))
        >>> fit = sl.fit(sl.models.cjs(detection="~ (1 | id)"), study, "map", progress=False)
        >>> (fit.individual_effects()["detection_id_effect"].iloc[:2] > 0).tolist()
        [True, False]
        """
        if self.bound.histories is None:
            raise ValueError("This study has no individual histories.")
        ids = self.bound.prepared.animals["id"]
        names = [name for name in self._effects if name not in self.bound.setup.axes.standardised]
        tables = summaries(self.bound, self._chosen(draws), names) if names else {}
        for name in (effect_names(stem).effect for rate in self.model.rates for stem in rate.own_effects):
            if name in self.bound.quantities:  # the effects are parameters
                tables[name] = self._table[COLUMNS].reindex([f"{name}[{each}]" for each in ids])
        columns = {
            name if column == "estimate" else f"{name}_{column}": table[column].to_numpy()
            for name, table in tables.items()
            for column in COLUMNS
        }
        if MIXTURE in self.model.state_space.factors:
            live, study = self.model.state_space.live, self.bound.prepared
            first = self.states(draws).values[np.arange(len(ids)), study.animals["marked"] - study.years[0], :-1]
            for level in self.model.state_space.levels(MIXTURE):
                columns[f"{MIXTURE}_{level}"] = first[:, [state[MIXTURE] == level for state in live]].sum(1)
        if not columns:
            raise ValueError("This model's animals have nothing of their own: no (1 | id), imputed() or mixture.")
        effects = pd.DataFrame(columns, pd.Index(ids, name="id"))
        effects.attrs["simulated"] = self.study.simulated
        return effects

    def _group(self, name: str, what: str, methods: str) -> xr.Dataset:
        if name not in self._groups:
            raise AttributeError(f"{what} belongs to fits by {methods}, and this one is by {self.method!r}.")
        return self._groups[name]

    @property
    def sample_stats(self) -> xr.Dataset:
        """NUTS's statistics by chain and draw: diverging, energy, tree_depth and others."""
        return self._group("sample_stats", "sample_stats", "'nuts'").copy(deep=True)

    @property
    def elbo(self) -> xr.DataArray:
        """SVI's evidence lower bound at each step."""
        return self._group("training", "The ELBO", "'svi'")["elbo"].copy(deep=True)

    @property
    def deviance(self) -> float:
        """-2 ln L at the estimate of a point fit."""
        self._group("axes", "The deviance", "'mle' or 'map'")
        return self._diagnostics["deviance"]

    @property
    def aic(self) -> float:
        """The deviance plus twice the number of parameters that the data can separate."""
        return self.deviance + 2 * self._diagnostics["parameters"]

    @property
    def estimates(self) -> dict[str, Array]:
        """Each quantity's posterior mean, or its point estimate; usable as `params`."""
        if point_axes(self):
            estimates = {name: np.array(values[0]) for name, values in perturbed(self).items()}
        else:
            means = self._groups["posterior"].mean(["chain", "draw"], skipna=False)
            estimates = {str(name): values.to_numpy() for name, values in means.data_vars.items()}
        estimates = {name: with_design(values, self.design) for name, values in estimates.items()}
        return EstimatesByName(estimates, self._mean_effect) if self._effects else estimates

    @on_host()
    def _mean_effect(self, name: str) -> Array:
        return summaries(self.bound, self._chosen(128), [name])[name]["estimate"].to_numpy()

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: estimate, sd and 95% interval, and for NUTS ess_bulk, ess_tail and r_hat.

        A point fit has no sd or interval for a parameter that is confounded or on a boundary.
        """
        columns = COLUMNS + (["ess_bulk", "ess_tail", "r_hat"] if self.method == "nuts" else [])
        return self._table.loc[self._table["listed"], columns].copy()

    @on_host()
    def _check(self) -> float:
        """The log-likelihood at one set of values, by which `load` knows a model that the file cannot hold."""
        first = {str(name): values.values[0, 0] for name, values in self._groups["posterior"].data_vars.items()}
        values = self.bound.values(self.estimates if point_axes(self) else first)
        with torch.no_grad():
            return float(sum(self.bound.log_likelihood(values).values()))

    @on_host()
    def predict(self, rate: str, /, **at: Any) -> pd.DataFrame:
        """A rate on its natural scale with sd and 95% interval, by the variables that it depends on.

        Keywords give the values of variables to predict at, as in `fit.predict("survival", age=range(10))`. In place
        of values, "average" gives the mean over the study's years or animals, and "new" a year or site that the study
        lacks, with the spread of its random effect. `average=True` averages over every covariate that is not given.
        A rate with `(1 | id)` is the median animal's, unless `id` names some or is one of those words.

        >>> import pyro_sealion as sl
        >>> fit = sl.fit(sl.models.cjs("~ age + year"), sl.datasets.recruitment(), "mle", progress=False)
        >>> fit.predict("survival", age=[5, 10], year="average").columns.tolist()
        ['age', 'estimate', 'sd', 'lower', 'upper']
        """
        rows, function, bound, size = rate_table(self.bound, rate, at)
        if self.bound.setup.axes.integrates and "id" in rows and (rows["id"] != TYPICAL).any():
            if bound is not self.bound:
                raise ValueError(
                    "A named animal's rate cannot be given at a new level. Leave out id, or write id='new'."
                )
            table = describe(self._latent.evaluate(function, self._latent.spread(500)))
            return pd.concat([rows.reset_index(drop=True), table[COLUMNS]], axis=1)
        count = int(np.clip(_MOST_PREDICTED // size, 400, 4000))
        chosen = with_new_effects(bound, stacked(self, count), count, self.seed)
        draws = np.concatenate(list(in_batches(bound, function, chosen, size)))
        if (axes := point_axes(self)) and NEW_NOISE not in chosen:
            values = np.concatenate(list(in_batches(bound, function, perturbed(self), size)))
            kind = self.model.rate(rate).kind
            if kind == "probability" and not ((values >= 0) & (values <= 1)).all():
                kind = "real"  # arithmetic on rates can give any number
            table = axes.table(values, np.full(len(rows), kind), draws)
        else:
            table = describe(draws)
        if isinstance(at.get("id"), str) and "id" in rows and (rows["id"] == TYPICAL).all():
            rows = rows.assign(id=f"({at['id'].strip('()')})")
        return pd.concat([rows.reset_index(drop=True), table[COLUMNS]], axis=1)

    @on_host()
    def states(self, draws: int = 50) -> xr.DataArray:
        """Each animal's state probabilities by year, averaged over `draws` draws, or at a point fit's estimate."""
        first, *others = self._chosen(draws)
        with torch.no_grad():
            states = state_probabilities(self.bound, first)
            total = sum((state_probabilities(self.bound, values).values for values in others), states.values)
        return states.copy(data=total / (1 + len(others)))

    @on_host()
    def to_arviz(self, draws: int | None = None, *, replicates: int = 200) -> Any:
        """The fit as ArviZ's `InferenceData`, or from ArviZ 1.0 its `DataTree`, for `az.loo` and the predictive plots.

        `draws` thins each chain to so many. `log_likelihood` is by animal or other unit, and is left out with a warning
        beyond 50 million draws times units. `posterior_predictive` has about `replicates` simulated data sets.
        """
        total = self._groups["posterior"].sizes["draw"]
        kept = evenly(total, total if draws is None else whole_number("draws", draws, 1))
        groups = {n: each.isel(draw=kept) for n, each in self._groups.items() if n in ("posterior", "sample_stats")}
        if not isinstance(self._model, _Absent):
            groups |= data_groups(self.bound, groups["posterior"], whole_number("replicates", replicates, 0), self.seed)
        attributes = {"inference_library": "pyro_sealion", "simulated_data": int(self.study.simulated)}
        return from_groups({name: group.assign_attrs(attributes) for name, group in groups.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its study and settings, as one netCDF file. It replaces `path` whole or not at all."""
        model = self._model
        remarks = {key: [each.to_plain() for each in self._diagnostics[key]] for key in REMARKS}
        header = {
            "model": {
                "name": model.name,
                "description": model.description if isinstance(model, _Absent) else str(model),
                "recipe": None if isinstance(model, _Absent) else model.recipe,
            },
            "method": self.method,
            "seed": self.seed,
            "settings": self._settings,
            "versions": self._versions,
            "diagnostics": self._diagnostics | remarks,
            "design": self._learned,
        }
        storage.write(path, header, self.study, self._groups)

    def _heading(self) -> list[str]:
        facts = self._diagnostics
        lines = [f"{self._model.name}, fitted by {METHODS[self.method]}"]
        if self.study.simulated:
            lines.append("The study holds simulated data.")
        if not self.study.is_yearly:
            lines.append(f"Survival and other rates over time are per {self.study.period}.")
        if self.method == "nuts":
            lines.append(
                f"{facts['chains']} chains of {facts['draws']} draws; {facts['divergences']} divergences; "
                f"R-hat at most {facts['r_hat']:.3f}; bulk ESS at least {facts['ess_bulk']:.0f}"
            )
        elif self.method == "svi":
            shape = "" if facts["pareto_k"] is None else f"; Pareto k {facts['pareto_k']:.2f}"
            refined = "; refined by short chains" * facts.get("refined", False)
            lines.append(f"{self._settings['guide']} guide; {facts['steps']} steps{shape}{refined}")
        else:
            lines.append(
                f"deviance {self.deviance:.2f}; {round(facts['parameters'], 1)} parameters; AIC {self.aic:.2f}"
            )
        return lines + [f"{each.severity.capitalize()}: " + each for each in self.remarks]

    def _shown(self) -> pd.DataFrame:
        def text(column: pd.Series) -> pd.Series:
            style = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}.get(str(column.name), ".4g")
            return column.map(lambda v: "" if np.isnan(v) else format(v, ".0f" if abs(v) >= 1000 else style))

        summary = self.summary()
        vital = [] if isinstance(self._model, _Absent) else self._model.vital_rates
        parts = [part for name in vital for part in self.model.rate(name).walk() if part.kind == "probability"]
        vital += [part.name for part in parts if part.name]
        owners, kinds = (self._table[column][summary.index] for column in ("quantity", "kind"))
        order = np.lexsort([kinds != "probability", ~owners.isin(vital)])  # vital rates, other probabilities, the rest
        return summary.iloc[order].apply(text).rename_axis(None)

    def _printed(self) -> list[str]:
        return [*self._heading(), self._shown().to_string(max_rows=_MOST_ROWS)]

    def __repr__(self) -> str:
        return "\n".join(self._printed())

    def _repr_html_(self) -> str:
        title, *lines = map(escape, self._heading())
        table = self._shown().to_html(max_rows=_MOST_ROWS, escape=True, border=0)
        return f"<div><p><strong>{title}</strong></p>{''.join(f'<p>{line}</p>' for line in lines)}{table}</div>"


def has_model(fit: Fit) -> bool:
    """False for a fit that was loaded without the user's own model."""
    return not isinstance(fit._model, _Absent)


def _rebuilt(saved: Mapping[str, Any]) -> Model | _Absent:
    if saved["recipe"] is None:
        return _Absent(saved["name"], saved["description"], "This fit's model has its own code, which is not saved.")
    try:
        return models.build(saved["recipe"]["name"], **saved["recipe"]["settings"])
    except (TypeError, ValueError) as error:
        return _Absent(saved["name"], saved["description"], f"This fit's model could not be rebuilt ({error}).")


def load(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run as code.

    A model with the user's own code is not in the file: its draws load without it, and anything more needs `model`.
    """
    header, study, groups = storage.read(path)
    saved = header["model"]
    if model and None not in (model.recipe, saved["recipe"]) and storage.plain(model.recipe) != saved["recipe"]:
        raise ValueError(
            f"{path} was fitted with another model: {saved['recipe']}. " + advice("Leave out <model=> to use that one.")
        )
    about = (header[key] for key in ("method", "seed", "settings", "versions"))
    fitted = model or _rebuilt(migrated_model(header))
    if isinstance(fitted, Model):  # the first release made each animal's own effects parameters
        fitted = fitted.for_values(map(str, groups["posterior"]))
    header = migrated(header, study, fitted if isinstance(fitted, Model) else None)
    facts = header["diagnostics"]
    facts |= {key: as_diagnostics(facts[key], severity) for key, severity in REMARKS.items()}
    result = Fit(fitted, study, *about, groups, facts, header["design"])  # type: ignore[call-arg]
    if model is not None or (isinstance(fitted, Model) and not is_bundled(fitted.made_by)):
        theirs = {name: () if q.labels is None else (len(q.labels),) for name, q in result.bound.quantities.items()}
        ours = {name: variable.shape[2:] for name, variable in groups["posterior"].data_vars.items()}
        if different := sorted(str(name) for name in {*theirs, *ours} if theirs.get(str(name)) != ours.get(name)):
            raise ValueError(f"{path} was fitted with another model: they differ in {', '.join(different)}.")
        if "check" in groups and not np.isclose(result._check(), groups["check"].log_likelihood, 1e-8):
            raise ValueError(f"{path} was fitted with another model: this one gives its draws another likelihood.")
    return result
