"""Reading a fit of format 1, which holds no design. Binding its model to its study rebuilds one."""

from typing import Any

from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.wording import listing
from pyro_sealion.engine import Model
from pyro_sealion.engine.core.variables import Variables
from pyro_sealion.engine.terms.abundance import TRAITS, Abundance
from pyro_sealion.study import Study

_NO_TRAITS = ("id", "marked", "cohort", "age")


def migrated(header: dict[str, Any], study: Study, model: Model | None) -> dict[str, Any]:
    """The header as format 2 has it. Its design holds only what today's rules would work out differently."""
    if header.get("design") is not None or model is None:
        return {"design": None} | header
    design: dict[str, Any] = {}
    warnings = list(header["diagnostics"]["warnings"])
    for term in model.terms:
        if isinstance(term, Abundance) and study.animals is not None:
            then, missed = _traits_in_format_1(term, model, study)
            if missed:
                design[term.name] = {TRAITS: then}
                wrong = warning(
                    "wrong_abundance",
                    f"This fit's abundance is wrong, and its rates may be. The release that made it overlooked "
                    f"{listing(missed)}, which a formula spells otherwise or lags, and gave all animals the first "
                    "one's probability of capture.",
                    "Fit it again.",
                    missed,
                )
                warnings.append(wrong)
    return header | {"design": design, "diagnostics": header["diagnostics"] | {"warnings": warnings}}


def _traits_in_format_1(term: Abundance, model: Model, study: Study) -> tuple[list[str], list[str]]:
    """The columns that told animals apart then, which were those spelt exactly; and the columns that this missed."""
    names = {name for rate in term.rates_by_group(model) for name in rate.variables}
    variables = Variables(study, names, model.state_space.factors)
    columns = [column for column in study.animals if column not in (*_NO_TRAITS, *term.by)]
    read = variables.columns_of("animals") | variables.columns_of("animal_years")
    missed = sorted(read - {*names, *term.by, *_NO_TRAITS, "year"})
    return [*term.by, *(column for column in columns if column in names)], missed
