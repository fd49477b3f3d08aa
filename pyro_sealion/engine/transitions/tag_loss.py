"""Loss of two tags, as a hidden state."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import Level, States
from pyro_sealion.engine.matrices import REST, Entry, Probability
from pyro_sealion.engine.observations.base import Record
from pyro_sealion.engine.observations.first_capture import StartAs
from pyro_sealion.engine.rates.base import Apply, Cases, Known, Rate, RateLike, rate_of
from pyro_sealion.engine.transitions.steps import ONE_YEAR, Move

_PAIRS = ("++", "+-", "-+", "--")
_PARTLY_SEEN = {"+u": ("++", "+-"), "-u": ("-+", "--"), "u+": ("++", "-+"), "u-": ("+-", "--"), "uu": _PAIRS}


class _At(Rate):
    """A rate with one of its variables set to one of its `levels`."""

    def __init__(self, rate: Rate, variable: str, level: Level, levels: Sequence[Level]) -> None:
        self.parts, self.variable, self.level, self.levels = (rate,), variable, level, levels

    @cached_property
    def variables(self) -> frozenset[str]:
        return self.parts[0].variables - {self.variable}

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        column = pd.Categorical([self.level] * len(frame), self.levels)
        return setup.encode(self.parts[0], frame.assign(**{self.variable: column}))

    def definition(self) -> str:
        return f"{self.parts[0]} of {self.level}"


class ChangeTags(Move):
    """A step among the `levels` of the factor `tags`, which gives a model the other parts that go with it."""

    mark_factor = "tags"

    def __init__(
        self, chances: Mapping[Level, Mapping[Level, Probability]], levels: Sequence[Level] = (2, 1, 0)
    ) -> None:
        super().__init__(chances, by="tags")
        self.levels, self.factor = levels, {"tags": levels}
        self.column = "tag_status" if levels == _PAIRS else "tags"

    def record(self, when: str | None = None) -> Record:
        """A sighting shows the tags as they are, unless it leaves them blank."""
        composite = _PARTLY_SEEN if self.levels == _PAIRS else None
        return Record(self.column, {n: {n: 1.0} for n in self.levels}, by="tags", composite=composite, when=when)

    def start(self, given: Level | None = None, *, untagged: bool = True) -> StartAs:
        """As recorded at marking, or else as `given`: by default both. `untagged` allows a record of none."""
        codes = {level: level for level in self.levels[: None if untagged else -1]}
        return StartAs(self.column, codes, default=given or self.levels[0], by="tags")


class LoseTagsJointly(ChangeTags):
    """In a year two tags become `to` = 1 or 0 with probability `two`, and a last tag is lost with probability `last`.

    Other intervals take that matrix to their power. Where so few lose both that it has no root, none lose both.
    """

    def __init__(self, two: Rate, last: Rate) -> None:
        super().__init__({2: {0: two, 1: two, 2: REST}, 1: {0: last, 1: REST}})
        years, (one, none) = Known("interval"), (_At(two, "to", left, self.levels) for left in (1, 0))
        lost_some = 1 - (1 - one - none) ** years
        left_one = Apply(torch.minimum, one * Apply(_slope_of_power, 1 - one - none, 1 - last, years), lost_some)
        from_two = {0: Cases({ONE_YEAR: two}, lost_some - left_one), 1: Cases({ONE_YEAR: two}, left_one), 2: REST}
        rows: Any = {2: from_two, 1: {0: Cases({ONE_YEAR: last}, 1 - (1 - last) ** years), 1: REST}}
        self.per_period = (two, last)
        self._scaled = Move(rows, by="tags")

    def entries(self, states: States) -> list[Entry]:
        return self._scaled.entries(states)


def _slope_of_power(a: Tensor, b: Tensor, power: Tensor) -> Tensor:
    """(a^power - b^power) / (a - b), and its limit where they meet."""
    close = (a - b).abs() < 1e-6
    apart = (a**power - b**power) / torch.where(close, torch.ones_like(a), a - b)
    return torch.where(close, power * ((a + b) / 2) ** (power - 1), apart)


class LoseTags(ChangeTags):
    """Each of two tags is lost with a yearly probability, in a model with the factor `tags` = (2, 1, 0).

    The rate can read `tags`. If the tags have `names` it can also read `tag`, and the factor is
    ("++", "+-", "-+", "--"). `dependence` multiplies the odds of losing a tag when the other goes or has gone.

    >>> print(LoseTags(0.05))
    lose each tag with probability 0.05
    """

    def __init__(
        self, loss: RateLike, *, dependence: RateLike | None = None, names: Sequence[str] | None = None
    ) -> None:
        self.loss, self.dependence = rate_of(loss), None if dependence is None else rate_of(dependence)
        if names is not None and (isinstance(names, str) or len(names) != 2 or names[0] == names[1]):
            raise ValueError(f'Name two different tags, such as ["left", "right"], not {names!r}.')
        lost = Cases({ONE_YEAR: self.loss}, 1 - (1 - self.loss) ** Known("interval"))
        one, other = [_At(lost, "tag", name, names) for name in names] if names else [lost, lost]
        only_one, only_other, both = one * (1 - other), other * (1 - one), one * other
        last: list[Rate] = [one, other]
        if self.dependence is not None:
            extra = self.dependence - 1
            total = 1 + both * extra
            only_one, only_other, both = only_one / total, only_other / total, both * self.dependence / total
            last = [each * self.dependence / (1 + each * extra) for each in last]
        rows: Any = {2: {0: both, 1: 2 * only_one, 2: REST}, 1: {0: last[0], 1: REST}}
        if names:
            rows = {
                "++": {"--": both, "-+": only_one, "+-": only_other, "++": REST},
                "+-": {"--": last[0], "+-": REST},
                "-+": {"--": last[1], "-+": REST},
            }
        super().__init__(rows, _PAIRS if names else (2, 1, 0))
        self.per_period = (self.loss,)

    def __str__(self) -> str:
        dependence = "" if self.dependence is None else f", at {self.dependence} times the odds if the other goes"
        return f"lose each tag with probability {self.loss}{dependence}"
