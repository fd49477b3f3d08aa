"""What a model says of itself, for reports and messages."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Description:
    """A model's words and citations, and which parts of a report apply to it. Give it to `Model(description=...)`.

    Args:
        title: what it is, as it would follow "We fitted", with any citation.
        references: the full reference for each citation in the title, by the form in which it is cited.
        rates: a sentence on each rate, by name. The field's usual rates, such as survival, have one already.
        headline: the rates that open a report, after those of the life cycle.
        per_period: rates that are raised to the length of an interval, besides those that the steps declare.
        young: the word for the young, such as "pups".
        counted: who an estimate of abundance counts.
        is_published: whether the citation describes the rates, so that a methods paragraph need not.
        has_live_recaptures: whether the goodness-of-fit tests, which are of live recaptures, can apply.
        tests_fit: whether a report includes those tests.

    >>> Description("a model of clutch size (Lack 1947)", headline=("clutch_size",)).young
    'young'
    """

    title: str = ""
    references: Mapping[str, str] = field(default_factory=dict)
    rates: Mapping[str, str] = field(default_factory=dict)
    headline: tuple[str, ...] = ()
    per_period: tuple[str, ...] = ()
    young: str = "young"
    counted: str = "animals"
    is_published: bool = False
    has_live_recaptures: bool = True
    tests_fit: bool = True
