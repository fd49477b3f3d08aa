"""Whether some fits explain the same observations, and how to bring them to where they do."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.analysis.refitting import TaskResult, digest
from pyro_sealion.analysis.selection.scored import Records, scored
from pyro_sealion.engine import BoundModel
from pyro_sealion.inference import Fit

KINDS = ("histories", "first", "terms")
_POINTWISE = ("histories", "first", "scored")  # what leaving out units scores
FIRST_RECORDS_ADDED = "first_records_added"  # the code of a note that a fit gained a multinomial, to match the others


def footing(fit: Fit | BoundModel, *, pointwise: bool = False) -> TaskResult:
    """What a fit's likelihood scores, as plain data. Covariates are not among it, so they may differ."""
    bound = fit if isinstance(fit, BoundModel) else fit.bound
    what, model = scored(bound), bound.model
    covariates = {name for block in model.start for rate in block.rates for name in rate.variables}
    ids = bound.prepared.animals["id"].sort_values() if what.given and pointwise else None
    return {
        **{kind: _hashed(getattr(what, kind)) for kind in (*KINDS, "given")},
        "scored": _hashed({name: rows for name, rows in what.terms.items() if name == f"the {bound.scored_term} term"}),
        "conditions_on": what.conditions_on,
        "size": what.sample_size,
        "first_varies": bool(covariates - {*model.state_space.factors, "to", "code"}),
        "shares": {name: _multinomial(rows, ids) for name, rows in what.given.items()},
    }


def _hashed(records: Records) -> dict[str, str]:
    """A hash of each set of rows, whatever their order and however their numbers are stored."""

    def one(rows: pd.DataFrame) -> str:
        alike = rows.apply(lambda column: column.astype(float if pd.api.types.is_numeric_dtype(column) else str))
        return digest(str(pd.util.hash_pandas_object(alike, index=False).to_numpy().sum()))

    return {name: one(rows) for name, rows in records.items()}


def _multinomial(rows: pd.DataFrame, ids: pd.Series | None) -> TaskResult:
    """The fit of one share for each value; and with `ids`, each animal's log probability when it is left out."""
    counts = rows["value"].value_counts()
    result = {"deviance": float(-2 * (counts * np.log(counts / len(rows))).sum()), "parameters": len(counts) - 1}
    if ids is None:
        return result
    left_out = np.log(rows["value"].map(counts) / (len(rows) - 1 + len(counts)))  # under a flat prior
    return result | {"elpd": left_out.set_axis(rows["id"]).reindex(ids, fill_value=0.0).tolist()}


def differences(footings: Mapping[Any, TaskResult], kinds: Collection[str] = KINDS) -> dict[str, str]:
    """For each part that some of the fits score differently, how they differ."""
    (first, ours), *others = (
        (name, {p: h for kind in kinds for p, h in each.get(kind, {}).items()}) for name, each in footings.items()
    )
    reasons: dict[str, str] = {}
    for name, theirs in others:
        for part in (part for part in ours | theirs if ours.get(part) != theirs.get(part)):
            one, other = (first, name) if part in ours else (name, first)
            both = part in ours and part in theirs
            reason = (
                f"{one!r} and {other!r} differ in {part}" if both else f"only {one!r} explains {part}, not {other!r}"
            )
            reasons.setdefault(part, reason)
    return reasons


def common_footing(
    footings: Mapping[Any, TaskResult], *, pointwise: bool
) -> tuple[dict[Any, list[TaskResult]], list[Diagnostic]]:
    """What each fit must add for all to explain the same observations, and notes on that. Raises if nothing would do.

    A fit that takes a first record as known gains a multinomial for it, which shares no parameter with the rest and so
    is fitted exactly. Leaving out animals scores only their histories, so for `pointwise` any other data may differ.
    """
    if len(events := {each["conditions_on"]: name for name, each in footings.items()}) > 1:
        given = " and ".join(f"{name!r} is conditional on {event}" for event, name in events.items())
        raise ValueError(f"These fits cannot be ranked, as their likelihoods are of different data: {given}.")
    explained = {part for each in footings.values() for part in each["first"]}
    if any(each["first_varies"] for each in footings.values()):
        explained = set()  # plain shares would lose to these on the first records alone
    added = {name: sorted((explained & set(each["given"])) - set(each["first"])) for name, each in footings.items()}
    extended = {
        name: each | {"first": each["first"] | {part: each["given"][part] for part in added[name]}}
        for name, each in footings.items()
    }
    if reasons := differences(extended, _POINTWISE if pointwise else KINDS):
        remedy = "Fit them to the same tables, with models that keep, code and explain the same records."
        if set(reasons) == set(differences(extended, ["first"])):
            remedy = advice("Have all explain it, as with the same <first=> formula in each.")
        if set(reasons) <= {"the first_captures term", "the numbers_caught term"}:
            remedy += advice(
                ' Full likelihoods need the same groups: give each model the same <by=>, such as <by="sex">.'
            )
        problem = f"These are fits to different data, so they cannot be ranked: {'; '.join(reasons.values())}. "
        raise ValueError(problem + remedy)
    remarks = [
        note(
            FIRST_RECORDS_ADDED,
            f"{name} takes {listing(parts)} as known, where another explains it. So that both score the same data, its "
            "row includes one share for each value of that record.",
        )
        for name, parts in added.items()
        if parts
    ]
    return {name: [footings[name]["shares"][part] for part in parts] for name, parts in added.items()}, remarks
