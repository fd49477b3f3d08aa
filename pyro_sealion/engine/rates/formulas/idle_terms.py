"""Parts of a formula that cannot do what they were written for, in the study at hand."""

from collections.abc import Iterator

import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion.engine.core.variables import Variables
from pyro_sealion.engine.rates.formulas.factors import Factor, plain
from pyro_sealion.engine.rates.formulas.syntax import Terms


def idle_terms(rate: str, terms: Terms, frame: pd.DataFrame, variables: Variables) -> Iterator[Diagnostic]:
    """A warning for each condition, category or covariate that is the same in all the rows where a rate is needed."""
    crossed = (factors for _, factors in terms.structured)
    for factor in dict.fromkeys(factor for term in (*terms.plain, *crossed) for factor in term):
        column = factor(frame)
        if column.nunique() != 1 or factor.imputed is not None:
            continue
        subject = f"In the formula of {rate}, {factor}"
        if column.dtype.kind == "b":
            problem = f"{subject} is {'always' if column.iloc[0] else 'never'} true in this study."
            yield warning("unused_condition", problem, values_taken(factor.variables, frame), [rate])
        elif _is_chosen(factor, variables):
            problem = f"{subject} has only the value {plain(column.iloc[0])} in this study, and so has no effect."
            remedy = values_taken(factor.variables, frame) if factor.edges else "Check the data, or leave it out."
            yield warning("single_class", problem, remedy, [rate])


def _is_chosen(factor: Factor, variables: Variables) -> bool:
    """Whether it is of the user's own making. A short study may well have one occasion, or a model one state."""
    if factor.edges or factor.text not in factor.variables:
        return True
    return factor.text in variables and variables[factor.text].table is not None


def values_taken(names: frozenset[str], frame: pd.DataFrame) -> str:
    """A remedy that says which values some variables have where a rate is needed."""
    said = []
    for name in sorted(names):
        values = frame[name].dropna()
        if values.dtype.kind in "iuf" and values.nunique() > 1:
            said.append(f"{name} runs from {values.min():g} to {values.max():g}")
        else:
            said.append(f"{name} is {' or '.join(repr(plain(value)) for value in values.unique()[:6])}")
    return f"Check it against the data: where this rate applies, {', and '.join(said)}." if said else "Leave it out."
