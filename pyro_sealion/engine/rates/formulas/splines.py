"""Penalised splines, as an unpenalised polynomial and a random departure from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from torch import Tensor

from pyro_sealion._support.wording import listing, require_choice
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.rates.formulas.factors import Factor, plain
from pyro_sealion.engine.rates.formulas.structured import Bound, Groups, Piece, Structure, draw_noise, size_of, spread
from pyro_sealion.study import StudyError

Basis = Callable[[np.ndarray], np.ndarray]  # [row] -> [row, function]


@dataclass(frozen=True)
class Spline(Structure):
    """`k` B-splines with a penalty on second differences, or a truncated power at each of the `knots`."""

    factors: tuple[Factor]
    k: int = 10
    degree: int = 3
    knots: tuple[float, ...] = ()
    basis: str = "bspline"
    sd: Parameter | None = None

    def __post_init__(self) -> None:
        require_choice("basis", self.basis, ("bspline", "truncated"))
        if type(self.degree) is not int or not 1 <= self.degree <= 3:
            raise ValueError(f"A spline's degree must be 1, 2 or 3, not {self.degree!r}.")
        if type(self.k) is not int or not self.degree + 2 <= self.k <= 100:
            raise ValueError(f"A spline's k must be a whole number from {self.degree + 2} to 100, not {self.k!r}.")
        if self.basis == "truncated" and not self.knots:
            raise ValueError("A truncated-power spline needs its knots, as in s(age, knots=[4, 8, 12]).")

    @property
    def label(self) -> str:  # type: ignore[override]
        return "_".join([*sorted(self.factors[0].variables), "spline"])

    def parameters(self, stem: str, scaled: bool) -> tuple[Parameter, ...]:
        return (spread(stem, scaled or self.basis == "truncated"),)

    def unpenalised(self) -> list[tuple[Factor, ...]]:
        (x,), highest = self.factors, self.degree if self.basis == "truncated" else 1
        base = x.text if x.text in x.variables else f"({x.text})"
        return [(), (x,), *((Factor(f"{base} ** {power}"),) for power in range(2, highest + 1))]

    def bind(self, stem: str, groups: Groups, setup: Setup) -> Bound:
        x, name = self.factors[0].numbers(groups.frame), f"{stem}_weights"
        basis: Basis
        labels: list[Any]
        learned = groups.memory.keep("knots", lambda: self._learn(x, groups.rate))
        subjects: tuple[str, ...] = (groups.memory.subject("knots"),)
        if self.basis == "truncated":
            basis, mixing, labels = self._powers, np.eye(len(self.knots)), [plain(knot) for knot in self.knots]
            labels, subjects = labels if self.sd else list(map(str, labels)), ()  # its knots are in its formula
        else:
            basis, mixing = self._b_splines(learned["knots"], *learned["range"]), np.array(learned["mixing"])
            labels = [str(number + 1) for number in range(len(mixing))]
        sd = self.draw_sd(stem, groups, setup, learned["size"])
        noise = draw_noise(stem, groups.each(labels[: mixing.shape[1]]), setup, basis=subjects)

        def weights(values: Values, mixing: Tensor | None = None) -> Tensor:
            standard = values[noise].reshape(len(groups), -1)
            return (values[sd].reshape(-1, 1) * (standard if mixing is None else standard @ mixing.T)).flatten()

        if not (alone := self.sd and self.basis == "truncated"):
            table = Table(weights, mixing=mixing)
            setup.add(Derived(name, table, "real", groups.each(labels), listed=False, meaning="weight", basis=subjects))

        def piece(rows: pd.DataFrame, group: np.ndarray) -> Piece:
            place = group[:, None] * len(labels) + np.arange(len(labels))
            return Piece(place, basis(self.factors[0].numbers(rows)), weights if alone else lambda values: values[name])

        return Bound(piece)

    def __str__(self) -> str:
        return f"a spline in {self.factors[0].text} of degree {self.degree}, with knots at {listing(self.knots)}"

    def _powers(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x[:, None] - np.array(self.knots), 0) ** self.degree

    def _learn(self, x: np.ndarray, rate: str) -> dict[str, Any]:
        """What the spline takes from the values that it is fitted to."""
        low, high, degree = x.min(), x.max(), self.degree
        if low == high or any(not low < knot < high for knot in self.knots if self.basis == "bspline"):
            raise StudyError(
                f"The spline in {rate!r} needs {self.factors[0].text} to vary, with any knots strictly inside "
                f"its range, which is {low:g} to {high:g}."
            )
        if self.basis == "truncated":
            return {"knots": self.knots, "size": size_of(self._powers(x)) or 1.0}
        inner = np.array([low, *self.knots, high]) if self.knots else np.linspace(low, high, self.k - degree + 1)
        beyond = np.arange(1, degree + 1) * np.diff(inner).mean()
        knots = np.concatenate([low - beyond[::-1], inner, high + beyond])
        return {"knots": knots, "range": [low, high], "mixing": self._mixing(knots, x), "size": 1.0}

    def _b_splines(self, knots: Sequence[float] | np.ndarray, low: float, high: float) -> Basis:
        curves = BSpline(knots, np.eye(len(knots) - self.degree - 1), self.degree)

        def basis(x: np.ndarray) -> np.ndarray:
            inside = x.clip(low, high)  # straight beyond the data
            return curves(inside) + (x - inside)[:, None] * curves(inside, 1)

        return basis

    def _mixing(self, knots: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The [function, noise] map to the weights of a curve with no trend in `x`, and a mean square of 1."""
        degree, basis = self.degree, self._b_splines(knots, x.min(), x.max())
        count = len(knots) - degree - 1
        # Weights that are linear in these centres make a straight line, which the penalty leaves alone.
        centres = np.convolve(knots[1:-1], np.full(degree, 1 / degree), "valid") - x.mean()
        mixing = np.linalg.pinv(np.diff(np.diff(np.eye(count), axis=0) / np.diff(centres)[:, None], axis=0))
        line, at = np.column_stack([np.ones(count), centres]), basis(x)
        whole = size_of(at @ mixing)
        mixing -= line @ np.linalg.lstsq(at @ line, at @ mixing, rcond=None)[0]
        if size_of(at @ mixing) < 1e-9 * whole:
            raise StudyError(f"A spline needs {self.factors[0].text} to take at least three values.")
        # Along principal axes the data inform a few of the effects and leave the rest alone, which samples well.
        axes = np.linalg.eigh((at @ mixing).T @ (at @ mixing))[1][:, ::-1]
        mixing = mixing @ (axes * np.sign(np.arange(1, len(axes) + 1) @ axes))
        return mixing / size_of(at @ mixing)
