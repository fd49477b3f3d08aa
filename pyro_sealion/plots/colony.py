"""A fitted colony beside its data: pup counts, pup mass, breeding and tags."""

from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.host import on_host
from pyro_sealion.analysis import plot_style
from pyro_sealion.analysis.population.estimates import ParameterDraws
from pyro_sealion.analysis.population.plots import total_labels
from pyro_sealion.engine.population.population import MOTHERS, YOUNG
from pyro_sealion.engine.terms.census import CensusTerm, female_share
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import by_year, require_fit
from pyro_sealion.plots.rates import words

_DRAWS = 1000
_FITTED = "Fitted, with 95% interval"


def _one_or_two(ax: Any) -> np.ndarray:
    return plot_style.panels(1 if ax is not None and np.size(ax) == 1 else 2, ax, size=(5.0, 3.6))


def _require_term(fit: Fit, name: str) -> Any:
    require_fit(fit)
    if name not in fit.bound.terms:
        raise ValueError(f"This plot needs a fit to the table {name!r}; this one used {', '.join(fit.bound.terms)}.")
    return fit.bound.terms[name]


def census(fit: Fit, ax: Any = None) -> Any:
    """Counted and fitted young, and the breeders that they imply. Given one axes, it draws the young alone.

    Any other census has a panel for each colony and stage that it counts.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), "map", draws=100, progress=False)
    >>> [ax.get_ylabel() for ax in sl.plots.census(fit)]
    ['Female pups', 'Breeding females']
    """
    term, fitted = _require_term(fit, "census"), by_year(fit)
    if isinstance(term, CensusTerm) and (term.declared.of is not None or any(term.labels) or MOTHERS not in fitted):
        return _series(fit, term, ax)
    panels, counts = _one_or_two(ax), fit.study.census
    plot_style.observed(panels[0], counts["year"], counts["count"] * female_share(counts), "Counted")
    for panel, (name, label) in zip(
        panels, [(YOUNG, total_labels(fit.model.description.young)[YOUNG]), (MOTHERS, "Breeding females")], strict=False
    ):
        plot_style.band(panel, fitted[name].index, fitted[name], _FITTED)
        panel.set_ylim(bottom=0)
        plot_style.finish(panel, "Year", label, simulated=fit.study.simulated)
    return panels if len(panels) > 1 else panels[0]


@on_host()
def _series(fit: Fit, term: CensusTerm, ax: Any) -> Any:
    assert fit.bound.population is not None
    sample, years = ParameterDraws.of(fit, _DRAWS), pd.Index(fit.bound.population.years[1:], name="year")
    females, counted = sample(lambda values: term.females(term.numbers(values)))[:, 1:], term.observed * term.share
    panels = plot_style.panels(len(term.labels), ax, size=(4.6, 3.4))
    label = total_labels(fit.model.description.young)[YOUNG] if term.declared.of is None else "Females counted"
    for number, (panel, name) in enumerate(zip(panels, term.labels, strict=True)):
        own, first = (term.series == number).numpy(), panel is panels[0]
        plot_style.observed(panel, term.rows["year"][own], counted[own], "Counted" if first else None)
        plot_style.band(panel, years, sample.table(females[..., number], years, label), _FITTED if first else None)
        panel.set_ylim(bottom=0)
        plot_style.finish(panel, "Year", label, title=name, simulated=fit.study.simulated and panel is panels[-1])
    return panels if len(panels) > 1 else panels[0]


def pup_mass(fit: Fit, ax: Any = None, *, covariate: str = "pup_mass") -> Any:
    """First-year survival against a yearly covariate, and both by year. Given one axes, it draws the first alone.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts(initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), "svi", progress=False)  # doctest: +SKIP
    >>> axes = sl.plots.pup_mass(fit)  # doctest: +SKIP
    """
    require_fit(fit)
    if covariate not in fit.study.tables.get("covariates", ()):
        raise ValueError(f"The study's covariates have no {covariate!r}. Name one of theirs with covariate=.")
    if (survival := by_year(fit).get("pup_survival")) is None:
        rows = fit.predict("survival", age=0)
        if "year" not in rows or rows["year"].duplicated().any():
            raise ValueError("This model has no single first-year survival for each year. Try sl.plots.rate.")
        survival = rows.set_index("year")
    readings = fit.study.covariates.set_index("year")[covariate].reindex(survival.index)
    panels, simulated = _one_or_two(ax), fit.study.simulated
    plot_style.whiskers(panels[0], readings, survival)
    plot_style.finish(panels[0], words(covariate), "Pup survival", title="A point for each year", simulated=simulated)
    if len(panels) == 1:
        return panels[0]
    plot_style.band(panels[1], survival.index, survival, "Pup survival")
    twin = panels[1].twinx()
    (line,) = twin.plot(readings, marker=plot_style.MARKERS[1], markersize=3, linewidth=1, **plot_style.series(1))
    twin.set_ylabel(plot_style.text(words(covariate)))
    twin.spines["top"].set_visible(False)
    plot_style.finish(panels[1], "Year of birth", "Pup survival")
    handles, labels = [panels[1].lines[-1], line], ["Pup survival", twin.get_ylabel()]
    panels[1].legend(handles, labels, frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return panels


@on_host()
def share_breeding(fit: Fit, ax: Any = None) -> Any:
    """The share of the population's mature females that breed in each year. It needs a fitted census.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), "map", draws=100, progress=False)
    >>> sl.plots.share_breeding(fit).get_ylabel()
    'Share of females aged 4+ that breed'
    """
    _require_term(fit, "census")
    sample, population, declared = ParameterDraws.of(fit, _DRAWS), fit.bound.population, fit.model.population
    assert population is not None
    assert declared is not None
    if not declared.has_mothers:
        raise ValueError("Births are a rate in this model, so no state says which females bred. Try sl.plots.rate.")
    mature = sample(population)[:, 1:, declared.mature :].sum(2)  # [row, year, state]
    shares = mature[..., population.life_cycle.births.numpy() > 0].sum(-1) / mature.sum(-1)
    label = f"Share of females aged {declared.mature}+ that breed"
    ax = sample.table(shares, pd.Index(population.years[1:], name="year"), label).plot(ax)
    ax.set_ylim(0, 1)
    return ax


@on_host()
def tag_loss(fit: Fit, ax: Any = None) -> Any:
    """The shares of animals with two, one and no tags by age: counted as points, and fitted as lines.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), "map", draws=100, progress=False)
    >>> sl.plots.tag_loss(fit).get_xticklabels()[-1].get_text()
    '8+'
    """
    term = _require_term(fit, "tag_counts")
    sample, ax = ParameterDraws.of(fit, _DRAWS), plot_style.axes(ax)
    ages, counts = term.rows["age"], term.observed.numpy()
    fitted = sample(term.shares)
    observed = counts / np.where(counts.any(1), counts.sum(1), np.nan)[:, None]
    for number, label in enumerate(("Two tags", "One tag", "No tags")):
        plot_style.band(ax, ages, sample.table(fitted[..., number], ages.index, label), label, number)
        ax.plot(ages, observed[:, number], plot_style.MARKERS[number], color=plot_style.COLOURS[number], markersize=5)
    ax.set_ylim(0, 1)
    title = "Points: counted. Lines: fitted"
    plot_style.finish(ax, "Age (years)", "Share of animals", title=title, simulated=fit.study.simulated)
    ax.set_xticks(ages, [f"{age}{'+' * plus}" for age, plus in zip(ages, term.rows["plus"], strict=True)])
    return ax
