"""The probabilities of alternatives that exclude one another: a multinomial logit."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.engine.core.contexts import cross, distinct, group, require
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.rates.base import Rate, constant_table, route
from pyro_sealion.engine.rates.formulas.factors import case
from pyro_sealion.engine.rates.formulas.idle_terms import values_taken
from pyro_sealion.engine.rates.formulas.measured import TRUE
from pyro_sealion.engine.rates.multinomial_rows import Alternatives, Rows
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.study import normalise_label


def find_level(setting: str, written: Level, levels: Sequence[Level]) -> Level:
    """The level that a user means. The keys of a config or a saved fit are text, even where levels are numbers."""
    for level in levels:
        if normalise_label(level) == normalise_label(written):
            return level
    raise ValueError(f"{setting} cannot be {written!r}. {suggest(written, levels)}")


class Choice(Rate):
    """The probability of each of a state's alternatives, for use in a `Move`, a `Record` or `StartShares`.

    Args:
        options: `{state: [alternative, ...]}`, or one list where there is no state to start from.
        odds: each alternative's odds against the first that is not always fixed, named `<name>_odds`. A formula is
            on the log scale. By default each pair has its own. Under "fixed", a mapping gives probabilities, not odds.
        variable: what rates call the alternative: "to" in a `Move`, "code" in a `Record`, "state" in `StartShares`.
        forbidden: conditions under which an alternative is impossible. Any condition may be written as "a->b".

    >>> from pyro_sealion.blocks import Move
    >>> moves = Choice("transition", {"home": ["home", "away"], "away": ["away", "home"]})
    >>> print(Move(moves.chances))
    change state with probability transition
    """

    name: str

    def __init__(
        self,
        name: str,
        options: Mapping[Level, Sequence[Level]] | Sequence[Level],
        odds: RateSpec = None,
        *,
        variable: str = "to",
        forbidden: Sequence[str] = (),
    ) -> None:
        self.name, self.by_state = name, isinstance(options, Mapping)
        self.variable = variable if self.by_state else "state"
        self.options = {k: list(v) for k, v in (options if isinstance(options, Mapping) else {"": options}).items()}
        used = [level for each in self.options.values() for level in each]
        self.levels = [level for level in dict.fromkeys([*self.options, *used]) if level in used]
        if any(not each or len(set(each)) < len(each) for each in self.options.values()):
            raise ValueError(f"The alternatives of {name!r} must be distinct, and at least one: got {options}.")

        fixed = dict.fromkeys([forbidden] if isinstance(forbidden, str) else forbidden, 0.0)
        if isinstance(odds, Mapping):
            fixed |= {text: probability for text, probability in odds.get("fixed", {}).items() if text not in fixed}
            odds = {key: value for key, value in odds.items() if key != "fixed"} or None
            if odds and isinstance(odds.get("classes"), Mapping):
                odds["classes"] = {label: self._condition(text) for label, text in odds["classes"].items()}
        if isinstance(odds, int | float) or (isinstance(odds, Rate) and odds.kind != "positive"):
            raise ValueError(
                f'{name} takes a formula, or a rate of odds with kind="positive". '
                'To set a probability, write {"fixed": {"a->b": 0.2}}.'
            )
        if not all(isinstance(probability, int | float) and 0 <= probability <= 1 for probability in fixed.values()):
            raise ValueError(f"The fixed values of {name} are probabilities, between 0 and 1; got {fixed}.")
        self.fixed = fixed
        self._conditions = [Expression(self._condition(text)) for text in fixed]
        each_pair = f"~ 0 + state:{variable}" if self.by_state else "~ 0 + state"
        self.parts = (as_rate(f"{name}_odds", each_pair if odds is None else odds, kind="positive"),)
        self.reads = frozenset({"state", self.variable}).union(*(each.variables for each in self._conditions))

    @property
    def chances(self) -> Any:
        """This rate, laid out as `Move`, `Record` or `StartShares` takes it."""
        rows = {state: dict.fromkeys(each, self) for state, each in self.options.items()}
        return rows if self.by_state else rows[""]

    def treats_alike(self, factors: Collection[str]) -> bool:
        return all(condition.variables.isdisjoint(factors) for condition in self._conditions)

    def definition(self) -> str:
        first = listing(f"{state}->{each[0]}" if self.by_state else each[0] for state, each in self.options.items())
        fixed = "".join(f"; {probability:g} for {text}" for text, probability in self.fixed.items())
        return f"in proportion to {self.parts[0]}, against {first}{fixed}"

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        require(frame, {"state", self.variable})
        imposed = {name for name in map(str, frame) if name.startswith(TRUE)}
        place, contexts = distinct(frame, setup.variables(self) - {self.variable} | imposed)
        column = pd.Index(self.levels, object).get_indexer(frame[self.variable].astype(object))
        differs = any(part.imputed or (part.own_effects and setup.axes.integrates) for part in self.walk())
        changed = any(part in setup.changes for part in self.walk() if part is not self)
        rows = None if setup.surveying or changed or differs else setup.once(self, lambda: self._listed(setup))
        index, table = (rows and rows.look_up(contexts)) or self._alternatives(contexts, setup)[:2]
        return Encoded(index[place] * len(self.levels) + column, table)

    def _listed(self, setup: Setup) -> Rows | None:
        names = sorted(self.variables - {self.variable})
        contexts = distinct(setup.frame(self), names)[1].sort_values(sorted(names, key=lambda name: name != "state"))
        alternatives = self._alternatives(contexts, setup)
        pairs = self._pairs(contexts)
        for condition in self._conditions:
            if condition.variables - {"state", self.variable} and not condition.holds(pairs).any():
                problem = f"{self.name} is fixed where {condition}, but that never applies here."
                setup.warn("unused_condition", problem, values_taken(condition.variables, pairs), [self.name])
        return Rows.added(self.name, contexts, self.levels, alternatives, setup)

    def _pairs(self, contexts: pd.DataFrame) -> pd.DataFrame:
        """Each context with each alternative."""
        return cross(contexts, pd.DataFrame({self.variable: pd.Categorical(self.levels, self.levels)}))

    def _condition(self, text: str) -> str:
        if "->" not in text:
            return text
        if not self.by_state:
            raise ValueError(f"{self.name} has no moves such as {text!r}. Write a condition, such as \"state == 'a'\".")
        source, _, target = (part.strip() for part in text.partition("->"))
        state = find_level(f"The state in {text!r}", source, list(self.options))
        level = find_level(f"What follows {source} in {text!r}", target, self.options[state])
        return f"state == {state!r} and {self.variable} == {level!r}"

    def _alternatives(self, contexts: pd.DataFrame, setup: Setup) -> Alternatives:
        width = len(self.levels)
        ranks = np.array([pd.Index(each, object).get_indexer(self.levels) for each in self.options.values()])
        state = np.zeros(len(contexts), int)
        if self.by_state:
            state = pd.Index(list(self.options), object).get_indexer(contexts["state"].astype(object))
        rank = ranks[state]  # [context, alternative]; -1 where it is not one of the state's
        pairs = self._pairs(contexts)

        rule = np.full(rank.shape, len(self.fixed) + 1)
        rule[rank >= 0] = route(self._conditions, pairs[(rank >= 0).ravel()])
        fixed, free = np.array([*self.fixed.values(), 0.0, 0.0])[rule], rule == len(self.fixed)
        left = 1 - fixed.sum(1)
        if (wrong := (left < -1e-9) | ((left > 1e-9) & ~free.any(1))).any():
            where = case(contexts, wrong.argmax(), frozenset(map(str, contexts)))
            raise ValueError(
                f"The fixed and forbidden probabilities of {self.name} sum to {1 - left[wrong][0]:g}"
                f"{where and ' where '}{where}. Leave one alternative free, or make them sum to 1."
            )
        # The reference is the same in all of a state's contexts, so that the odds mean the same in each.
        always = [each for each in self._conditions if each.variables <= {"state", self.variable}]
        eligible = (rank >= 0) & (route(always, pairs) == len(always)).reshape(rank.shape)
        first_eligible = np.arange(width) == np.where(eligible, rank, width).argmin(1)[:, None]
        free &= (left > 1e-9)[:, None]
        reference = free & (first_eligible | (free.sum(1, keepdims=True) == 1))
        weight = reference.astype(np.int64)  # into (0, 1, *odds)
        odds: torch.nn.Module = constant_table([1.0])
        if (estimated := free & ~reference).any():
            index, odds = setup.encode(self.parts[0], pairs[estimated.ravel()])
            weight[estimated] = index + 2
        index, first = group([state, *weight.T, *rule.T], len(contexts))
        left = np.where(free.any(1), left, 0.0)
        table = Table(_shares, odds, weight=weight[first], fixed=fixed[first], left=left[first], ends=[0.0, 1.0])
        return Alternatives(index, table, fixed[first], (free & estimated.any(1, keepdims=True))[first], free[first])


def _shares(values: Values, odds: Tensor, weight: Tensor, fixed: Tensor, left: Tensor, ends: Tensor) -> Tensor:
    weights = torch.cat([ends, odds]).index_select(0, weight.flatten()).view(weight.shape)
    total = weights.sum(-1) + (left == 0)
    return (fixed + weights * (left / total)[:, None]).flatten()
