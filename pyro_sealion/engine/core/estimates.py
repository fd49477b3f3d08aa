"""Estimates that know their design.

A spline's weights mean nothing without its knots. Users pass estimates on in mappings of their own making, so it is
each array that carries the design: through a copy, a pickle, or arithmetic on its elements.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyro_sealion.engine.core.design import Design


class Estimate(np.ndarray):
    """An ordinary array, with the `design` of the fit that it came from."""

    design: Design | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.design = design_of(source) if np.shape(source) == self.shape else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array.shape == self.shape:
            return with_design(array, self.design)
        return np.asarray(array)[()]  # a sum or a mean is a plain number

    def __reduce__(self) -> tuple[Any, ...]:
        return with_design, (np.asarray(self), self.design)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_design(values: np.ndarray, design: Design | None) -> np.ndarray:
    """The same numbers, carrying a design. A single number needs none."""
    if design is None or not values.ndim:
        return np.asarray(values)
    estimate = np.asarray(values).view(Estimate)
    estimate.design = design
    return estimate


def design_of(values: Any) -> Design | None:
    """The design that some values carry, if any."""
    return values.design if isinstance(values, Estimate) else None


def designs_in(params: Mapping[str, Any]) -> dict[str, Design]:
    """The design of each of `params` that carries one."""
    return {name: design for name, values in params.items() if (design := design_of(values))}
