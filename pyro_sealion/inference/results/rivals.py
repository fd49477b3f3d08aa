"""A fit's other modes: how they differ from the best, and which call for a warning."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion._support.messages import advice
from pyro_sealion.inference.delta_method import Array, Z

MASS = 0.01  # a mode with less of the posterior barely moves a mean or a 95% interval
APART = 0.05  # between probabilities that have no interval
_NOTICED = 0.3  # posterior SDs
_SHOWN = 3


def described(modes: Sequence[Mapping[str, Any]], values: Array, table: pd.DataFrame) -> list[dict[str, Any]]:
    """Each mode with the `estimates` in which it differs most from the first. `values` is [mode, row of `table`].

    A point fit's rival is dropped if it lies within all of the first's intervals, or differs only along a ridge.
    """
    with np.errstate(all="ignore"):
        gaps, rates = np.abs(values - values[0]), (table["kind"] == "probability").to_numpy()
        if "boundary" in table:
            outside = (values < table["lower"].to_numpy()) | (values > table["upper"].to_numpy())
            differs = (outside & (gaps > 1e-4)) | (table["boundary"].to_numpy() & rates & (gaps > APART))
        else:
            differs = gaps > _NOTICED * table["sd"].to_numpy()
        sizes = np.where(differs & table["listed"].to_numpy(), np.where(rates, 1 + gaps, gaps / (1 + gaps)), 0.0)
    kept = [0, *(number for number in range(1, len(modes)) if sizes[number].any() or "mass" in modes[number])]
    columns = [[c for c in np.argsort(-size, kind="stable")[:_SHOWN] if size[c]] for size in sizes]
    columns[0] = list(dict.fromkeys(column for number in kept[1:] for column in columns[number]))
    return [{**modes[n], "estimates": {table.index[c]: float(values[n, c]) for c in columns[n]}} for n in kept]


def rival_warnings(modes: Sequence[Mapping[str, Any]]) -> Iterator[Diagnostic]:
    best, *others = modes or [{}]

    def contrast(mode: Mapping[str, Any]) -> str:
        named = ", ".join(f"{k} is {v:.3g} (not {best['estimates'][k]:.3g})" for k, v in mode["estimates"].items())
        return named or "only parameters outside the summary differ, such as a network's weights"

    if close := [mode for mode in others if mode.get("excess", np.inf) < Z**2]:
        yield warning(
            "several_modes",
            f"Another optimum fits nearly as well (its deviance is {close[0]['excess']:z.2f} higher), and the "
            f"intervals leave it out: there {contrast(close[0])}.",
            advice("See diagnostics['modes'], and use a profile interval or <method='nuts'>."),
            close[0]["estimates"],
        )
    heavy = sorted((mode for mode in others if mode.get("mass", 0) > MASS), key=lambda mode: -mode["mass"])
    if lost := [mode for mode in heavy if not mode["sampled"]]:
        yield warning(
            "modes_left_out",
            f"The draws leave out {len(lost)} of the posterior's modes, with about {sum(m['mass'] for m in lost):.0%} "
            f"of its mass: in one, {contrast(lost[0])}.",
            "See diagnostics['modes']. Choose among them by a prior or a simpler model.",
            lost[0]["estimates"],
        )
    elif heavy:
        yield warning(
            "several_modes",
            f"The posterior has {1 + len(heavy)} modes, all in the draws, so an estimate may lie between them. In one "
            f"with {heavy[0]['mass']:.0%} of the mass, {contrast(heavy[0])}.",
            "See diagnostics['modes'].",
            heavy[0]["estimates"],
        )
