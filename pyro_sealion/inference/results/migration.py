"""Reading a fit of format 1, which holds no design. Binding its model to its study rebuilds one."""

import re
from typing import Any

from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.wording import listing
from pyro_sealion.engine import Model
from pyro_sealion.engine.core.variables import Variables
from pyro_sealion.engine.terms.abundance import TRAITS, Abundance
from pyro_sealion.study import Study

_NO_TRAITS = ("id", "marked", "cohort", "age")
# Brackets after an operator, without a bar, that hold at most calls such as C(year).
_BRACKETED_TERMS = re.compile(r"([~+*:/-]\s*)\(((?:[^()|]|\w\([^()]*\))*)\)")
_NO_INTERCEPT = re.compile(r"^\s*(0|-\s*1)\s*\+\s*|\s*(\+\s*0|-\s*1)(?=\s*(\+|$))(?![^(]*\))")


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


def migrated_model(header: dict[str, Any]) -> dict[str, Any]:
    """What the file says of its model. Format 1 ignored a 0 or -1 inside brackets, so its formulas lose those."""
    if "design" in header:
        return header["model"]
    return header["model"] | {"recipe": _as_then(header["model"]["recipe"])}


def _as_then(setting: Any) -> Any:
    if isinstance(setting, dict):
        return {key: _as_then(value) for key, value in setting.items()}
    if not (isinstance(setting, str) and setting.lstrip().startswith("~")):
        return setting

    def without_zero(terms: re.Match[str]) -> str:
        before = setting[: terms.start(2) - 1]
        is_in_a_call = before.count("(") > before.count(")")  # as in I(2 * (age - 1))
        return terms[0] if is_in_a_call else f"{terms[1]}({_NO_INTERCEPT.sub('', terms[2])})"

    return _BRACKETED_TERMS.sub(without_zero, setting)
