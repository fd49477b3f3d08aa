"""A design: what a model takes from the study that it is fitted to, and then applies unchanged to any other."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pyro_sealion.engine.core.values import Quantity
from pyro_sealion.study import Study

Learned = Mapping[str, Mapping[str, str]]  # by rate and then by subject, as JSON
Signatures = Mapping[str, Hashable]  # of each named rate


@dataclass(frozen=True, repr=False)
class Design:
    """The levels, knots, centres and scales that give a model's parameters their meaning, and the study behind them.

    It does not change. A fit's estimates carry it, with its whole `study`, and a saved fit holds it.
    Give it to `model.bind(study, design=design)`.

    >>> import pandas as pd
    >>> import pyro_sealion as sl
    >>> study = sl.Study.from_histories(pd.DataFrame({"ch": ["11", "10"], "sex": ["f", "m"]}))
    >>> sl.models.cjs("~ sex").design(study).of("survival")["order of sex"]
    ['f', 'm']
    """

    study: Study
    _learned: Learned = field(default_factory=dict)
    _signatures: Signatures = field(default_factory=dict)  # of the rates that it was made for, by name
    _labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of each quantity's elements

    def of(self, rate: str) -> dict[str, Any]:
        """What one rate took from the study, such as its levels and knots."""
        return {subject: json.loads(text) for subject, text in self._learned.get(rate, {}).items()}

    def to_plain(self) -> dict[str, dict[str, Any]]:
        """`of` for every rate."""
        return {rate: self.of(rate) for rate in self._learned}

    @classmethod
    def from_plain(
        cls,
        study: Study,
        plain: Mapping[str, Mapping[str, Any]],
        signatures: Signatures,
        labels: Mapping[str, Iterable[Any]],
    ) -> Self:
        """The inverse of `to_plain`, for a model whose rates have these signatures and quantities these labels."""
        learned = {rate: {subject: _text(value) for subject, value in each.items()} for rate, each in plain.items()}
        return cls(study, learned, dict(signatures), {name: tuple(map(str, each)) for name, each in labels.items()})

    def is_for(self, rate: str | None, signatures: Signatures) -> bool:
        """Whether a model with these signatures has this rate as the design's own model had it."""
        return self._signatures.get(rate or "") == signatures.get(rate or "")

    def is_for_all(self, signatures: Signatures) -> bool:
        """Whether a model with these signatures has every rate as the design's own model had it."""
        return self._signatures == signatures

    def labels(self, name: str) -> tuple[str, ...] | None:
        """The labels of a quantity's elements, if the design has that quantity."""
        return self._labels.get(name)

    def agrees(self, other: "Design", quantity: Quantity) -> bool:
        """Whether the values of one of this design's quantities mean the same in another."""
        ours, theirs = (design._learned.get(quantity.owner or "", {}) for design in (self, other))
        same_basis = all(ours.get(subject) == theirs.get(subject) for subject in quantity.basis)
        return same_basis and self._labels.get(quantity.name, ()) == other._labels.get(quantity.name, ())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        lines = (f"  {rate}: {'; '.join(subjects)}" for rate, subjects in self._learned.items())
        return "\n".join([f"Design of the study {self.study.fingerprint[:8]}", *lines])


def _text(value: Any) -> str:
    return json.dumps(value, default=lambda each: np.asarray(each).tolist())


@dataclass(frozen=True)
class Memory:
    """A design while a model is being bound: one rate's part of it, or with no `rate` the whole."""

    learned: dict[str, dict[str, str]] = field(default_factory=dict)
    rate: str = ""
    term: str = ""

    @classmethod
    def of_design(cls, design: Design, signatures: Signatures) -> Self:
        """What a design holds for those of its rates that a model defines in the same way."""
        learned = design._learned.items()
        return cls({rate: dict(subjects) for rate, subjects in learned if design.is_for(rate, signatures)})

    def to_design(self, study: Study, signatures: Signatures, quantities: Mapping[str, Quantity]) -> Design:
        learned = {rate: dict(subjects) for rate, subjects in self.learned.items()}
        labels = {name: tuple(map(str, quantity.labels or ())) for name, quantity in quantities.items()}
        return Design(study, learned, dict(signatures), labels)

    def part(self, rate: str, term: str = "") -> Self:
        """The part for a rate, or for one term of its formula."""
        return replace(self, rate=rate, term=term)

    def subject(self, what: str) -> str:
        """The name under which `keep` stores something."""
        return f"{what} in {self.term}" if self.term else what

    @property
    def subjects(self) -> tuple[str, ...]:
        """All that has been kept for this rate."""
        return tuple(self.learned.get(self.rate, ()))

    def keep(self, what: str, work_out: Callable[[], Any]) -> Any:
        """What the design holds, or else what `work_out` gives, which it holds from now on. Arrays return as lists."""
        subjects, subject = self.learned.setdefault(self.rate, {}), self.subject(what)
        if subject not in subjects:
            subjects[subject] = _text(work_out())
        return json.loads(subjects[subject])
