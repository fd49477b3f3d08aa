"""`report`: the sections gathered, and written as one file."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from jinja2 import Environment, StrictUndefined

from pyro_sealion import __version__
from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.files import replacing
from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import message_of
from pyro_sealion._support.progress import progress_bar
from pyro_sealion.analysis.population.projection import project
from pyro_sealion.analysis.population.projection_result import Projection, read_threshold
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.inference.results.draws import require_fit
from pyro_sealion.inference.results.fit import has_model
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.plots.rates import words
from pyro_sealion.reporting import diagnostics, inputs, results
from pyro_sealion.reporting.elements import Section, Text
from pyro_sealion.reporting.methods import methods
from pyro_sealion.study.study import has_occasions

_TRUST, _CHECKS = "Can the fit be trusted?", "Does the model match the data?"


@on_host()
def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    years: int = 20,
    scenario: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    threshold: float | Mapping[str, float] | None = None,
    start_pups: float | None = None,
    trend: Literal["continue", "hold", "resample"] | None = None,
    replicates: int = 200,
    seed: int = 0,
    progress: bool = True,
) -> Path:
    """Write one HTML file for a reader who does not code: the estimates, how far to trust them, and methods.

    It replaces `path` whole or not at all. A part that does not apply says so. One that fails says so too, and warns.

    Args:
        years, scenario, start_pups, trend: for `sl.project`. A scenario that cannot be projected is an error.
        threshold: a number of mature females, or `{"pups": 500, "mature": 2000}`, for the risk of falling under it.
        replicates: for `sl.predictive_check`.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(), sl.datasets.recruitment(), "mle", progress=False)
    >>> sl.report(fit, "report.html", title="San Miguel Island")  # doctest: +SKIP
    """
    require_fit(fit)
    path, limits = Path(path).expanduser(), read_threshold(threshold)
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is a web page, so its name must end in .html; got {path.name!r}.")
    for name, value, least in (("years", years, 1), ("replicates", replicates, 1), ("seed", seed, 0)):
        whole_number(name, value, least)

    def projected() -> Projection:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the page gives them
            return project(fit, years, scenario, seed, start_pups=start_pups, trend=trend, progress=progress)

    # What was asked for comes first, so that an error in it is refused before the long work.
    asked = projected() if scenario is not None or start_pups is not None or trend or limits else None
    sections: dict[str, Section] = {}
    makers: dict[str, Callable[[Section], None]] = {
        "The rates": lambda section: results.rates(section, fit),
        "The population": lambda section: results.population(section, fit),
        "The projection": lambda section: results.projection(section, asked or _unasked(fit, projected), limits),
        _TRUST: lambda section: diagnostics.computation(section, fit),
        _CHECKS: lambda section: diagnostics.checks(section, fit, replicates, seed, progress),
        "The data": lambda section: inputs.data(section, fit),
        "The model": lambda section: inputs.model(section, fit),
        "Methods": lambda section: methods(section, fit, replicates * (sections[_CHECKS].finding is not None)),
        "For the record": lambda section: inputs.record(section, fit),
    }
    if not _follows_animals(fit):
        del makers["The population"], makers["The projection"]
    with replacing(path) as partial:
        partial.touch()  # a place that cannot be written fails now
        for heading, make in progress_bar(makers.items(), "Reporting", disable=not progress, leave=False):
            sections[heading] = _section(heading, make)
        partial.write_text(_page(fit, title, sections), encoding="utf-8", errors="replace")
    for failure in (failure for section in sections.values() for failure in section.failures):
        warn(warning("incomplete_report", "The report is incomplete. " + failure), FitWarning)
    return path


def _unasked(fit: Fit, projected: Callable[[], Projection]) -> Projection | str:
    """The default projection, or why there is none."""
    if fit.model.population is None:
        return "There is no projection, because this model has no fecundity term."
    if not (fit.bound.population and fit.bound.population.counted):
        return "There is no projection, because no count was fitted and no starting number was given."
    try:
        return projected()
    except ValueError as refusal:  # as of a trend, whose future the user must choose
        return "There is no projection. " + message_of(refusal)


def _section(title: str, make: Callable[[Section], None]) -> Section:
    section = Section(title)
    with warnings.catch_warnings(record=True) as caught, section.attempt(f"The section “{title}”"):
        warnings.simplefilter("always", FitWarning)
        make(section)
    if cautions := [each.message.diagnostic for each in caught if isinstance(each.message, FitWarning)]:
        section.add(Text("Cautions:", list(dict.fromkeys(cautions)), "caution"))
        if section.finding and section.finding.tone == "plain":
            section.finding = Text(f"{section.finding.text} Read the cautions with it.", tone="caution")
    for each in caught:
        if not issubclass(each.category, FitWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return section


def _follows_animals(fit: Fit) -> bool:
    """Whether the model has a life cycle. One that was not saved with its fit is taken to."""
    return not has_model(fit) or bool(fit.model.transition)


def _default_title(fit: Fit) -> str:
    study, subject = fit.study, "Marked animals" if _follows_animals(fit) else words(fit.model.name)
    return f"{subject}, {study.years[0]} to {study.years[-1]}" if has_occasions(study) else subject


def _page(fit: Fit, title: str | None, sections: Mapping[str, Section]) -> str:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))
    study = fit.study
    title = str(title or _default_title(fit))
    warned = bool(fit.diagnostics["warnings"]) and list(sections).index(_TRUST) + 1  # the part that gives them
    checked = sections[_CHECKS].finding
    misfit = checked is not None and checked.tone == "bad" and list(sections).index(_CHECKS) + 1
    about = " ".join(section.subtitle for section in sections.values()).strip()
    return template.render(
        title=title,
        about=about,
        study=study,
        sections=[*sections.values()],
        warned=warned,
        misfit=misfit,
        version=__version__,
    )
