"""From a formula's text to its terms.

The text can come from a config or a saved fit, and formulaic would run a factor as Python. So each factor is
interpreted here, and formulaic sees only stand-in names joined by its operators.
"""

import ast
import math
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeGuard

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.engine.core.expressions import FUNCTIONS, without_backticks
from pyro_sealion.engine.core.variables import lagged
from pyro_sealion.engine.rates.formulas.density import DENSITY, Density
from pyro_sealion.engine.rates.formulas.factors import Factor
from pyro_sealion.engine.rates.formulas.measured import Measured
from pyro_sealion.engine.rates.formulas.model_matrix import MOST_COLUMNS
from pyro_sealion.engine.rates.formulas.random_effects import RandomEffect
from pyro_sealion.engine.rates.formulas.splines import Spline
from pyro_sealion.engine.rates.formulas.structured import Structure

# The arguments of each function after its first.
_ARGUMENTS = {
    "C": (),
    "I": (),
    "ar1": ("by",),
    "bins": ("edges",),
    "imputed": ("by",),
    "measured": ("lag", "error", "by"),
    "offset": (),
    "rw": ("by",),
    "s": ("k", "degree", "knots", "basis", "by"),
}


@dataclass(frozen=True)
class _Offset:
    factor: Factor


_Part = Factor | Structure | _Offset


class Terms(NamedTuple):
    plain: list[tuple[Factor, ...]]  # () is the intercept
    structured: list[tuple[Structure, tuple[Factor, ...]]]  # each with the factors that it is crossed with
    offsets: list[Factor]
    factors: list[Factor]  # all that the value depends on, as first written

    def typical(self) -> "Terms":
        """Without an animal's own effects."""
        rest = [(each, crossed) for each, crossed in self.structured if not is_own(each)]
        used = {*self.offsets}.union(*self.plain, *((*crossed, *each.factors) for each, crossed in rest))
        return self._replace(structured=rest, factors=[factor for factor in self.factors if factor in used])


def is_own(structure: Structure) -> TypeGuard[RandomEffect]:
    return isinstance(structure, RandomEffect) and structure.is_own


def parse(text: str) -> Terms:
    """The terms of a formula such as "~ sex + (1 | year)"."""
    left, tilde, right = without_backticks(text).partition("~")
    if left.strip() or not tilde or not right.strip():
        raise ValueError(f"Cannot read the formula {text!r}. Start it with ~, as in '~ 1' or '~ sex + C(year)'.")
    parts: list[_Part] = []
    try:
        return _sort(_expand(right, parts), parts)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise ValueError(
            f"Cannot read the formula {text!r}. Look for an unclosed bracket, or a missing or spare operator."
        ) from error
    except ValueError as error:
        raise ValueError(f"In the formula {text!r}: {error}") from None


def _expand(text: str, parts: list[_Part]) -> list[list[int]]:
    """Each term, as positions in `parts`."""

    def name(part: _Part) -> str:
        if part not in parts:
            parts.append(part)
        return f"f{parts.index(part)}"

    words, tokens, position = [], list(tokenize(text)), 0
    while position < len(tokens):
        token, kind = tokens[position], tokens[position].kind.value
        if bar := _bar(tokens, position):
            middle, position = bar
            left = text[token.source_start + 1 : tokens[middle].source_start]
            effect = ":".join(map(name, _grouping(text[tokens[middle].source_start : tokens[position].source_start])))
            crossed = (":".join([effect, *(f"f{number}" for number in term)]) for term in _expand(left, parts))
            words.append(f"({' + '.join(crossed)})")
        elif kind in ("name", "python"):
            if kind == "name" and not token.token.isidentifier():
                raise ValueError(f"{token.token!r} cannot be a variable. Put such a name in backticks, as `Mass (kg)`.")
            words.append(f"({':'.join(map(name, _read(token.token)))})")
        elif token.token in ("(", ")", "0", "1", "2", "3", "4") or (
            kind == "operator" and set(token.token) <= set("+-*/:^ ")
        ):
            words.append(token.token)
        else:
            raise ValueError(f"{token.token!r} has no meaning here. Put arithmetic inside I(), as in I(age / 10).")
        position += 1
    words = _with_intercept_outside(words)
    count = _count(" ".join(words))
    if count > MOST_COLUMNS:
        raise ValueError(
            f"it is too large to fit: crossing makes up to {count:,} terms, each with its parameters, and a formula "
            f"can have {MOST_COLUMNS:,}. Join factors by + and not *, or keep to pairs, as in (a + b + c)^2."
        )
    terms = [[factor.expr for factor in term.factors] for term in formulaic.Formula(" ".join(words), _ordering="none")]
    if any(factor.isdigit() for term in terms if term != ["1"] for factor in term):
        raise ValueError("a number cannot multiply a term. Put arithmetic inside I(), as in I(2 * age).")
    return [[int(factor[1:]) for factor in term if factor != "1"] for term in terms]


def _with_intercept_outside(words: list[str]) -> list[str]:
    """Repeat a bracket's 0, -1 or -0 after it. In R they act on the whole formula, but formulaic would ignore them."""
    result: list[str] = []
    opened: list[int] = []
    for position, word in enumerate(words):
        result.append(word)
        if word == "(":
            opened.append(len(result) - 1)
        elif word == ")" and opened:
            start = opened.pop()
            change = _intercept_change(result[start + 1 : -1])
            if not change:
                continue
            before = result[start - 1] if start else "("
            after = words[position + 1] if position + 1 < len(words) else ")"
            if _sign(before) != 1 or (after != ")" and not _sign(after)):
                raise ValueError(
                    "a 0 or -1 is inside brackets that are crossed or subtracted, where its meaning is unclear. To "
                    "leave out the intercept, put it outside them, as in ~ 0 + sex:(age + mass)."
                )
            result += change
    return result


def _intercept_change(words: list[str]) -> list[str]:
    """What the last 0 or 1 among some terms does: "- 1", "+ 1", or nothing if it is a plain 1 or there is none."""
    change: list[str] = []
    depth = 0
    for before, word, after in zip(["(", *words], words, [*words[1:], "+"], strict=False):
        depth += {"(": 1, ")": -1}.get(word, 0)
        if depth == 0 and word in ("0", "1") and _sign(before) and _sign(after):
            change = {("0", 1): ["-", "1"], ("1", -1): ["-", "1"], ("0", -1): ["+", "1"]}.get((word, _sign(before)), [])
    return change


def _sign(word: str) -> int:
    """1 if what follows this word is added, -1 if it is subtracted, and 0 if it is neither."""
    if word == "(":
        return 1
    return (-1) ** word.count("-") if set(word) <= set("+- ") else 0


def _count(text: str) -> int:
    """A bound on the number of terms in some stand-in names, since expanding them could take for ever."""

    def count(node: ast.expr) -> int:
        match node:
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(order))):
                terms = count(left)
                return sum(math.comb(terms, size) for size in range(1, order + 1))
            case ast.BinOp(left, operator, right):
                a, b = count(left), count(right)
                return {ast.Mult: a + b + a * b, ast.MatMult: a * b, ast.Sub: a}.get(type(operator), a + b)
            case ast.UnaryOp(_, operand):
                return count(operand)
        return 1

    try:
        return count(ast.parse(text.replace(":", "@").replace("^", "**"), mode="eval").body)
    except SyntaxError:  # formulaic will say what is wrong
        return 0


def _bar(tokens: list[Any], start: int) -> tuple[int, int] | None:
    """Where the bar and the closing bracket are, if a random effect such as (1 | year) opens at `start`."""
    depth, middle = 0, None
    for position, token in enumerate(tokens[start:], start):
        depth += {"(": 1, ")": -1}.get(token.token, 0)
        if depth <= 0:
            return None if middle is None else (middle, position)
        if depth == 1 and token.token in ("|", "||") and middle is None:
            middle = position
    return None


def _grouping(text: str) -> list[_Part]:
    """The part of a random effect from its bar: "| year", "| site:year", "| year, by=state" or "| a | id"."""
    link, _, text = (part.strip() for part in text.lstrip("|").rpartition("|"))
    call = ast.parse(f"group({text.replace(':', ',')})", mode="eval").body
    if not isinstance(call, ast.Call) or not call.args or any(keyword.arg != "by" for keyword in call.keywords):
        raise ValueError("write a random effect as (1 | year), (1 | site:year) or (1 | year, by=state).")
    groups = [_category(node) for node in call.args]
    if any(not group.edges and group.text not in group.variables for group in groups):
        raise ValueError("the groups of a random effect are variables, joined by ':' if there are several.")
    effect = RandomEffect(tuple(groups), link=link or None)
    if link and not (link.isidentifier() and effect.is_own):
        raise ValueError("only an animal's own effects can be correlated, by a shared word as in (1 | a | id).")
    return [*(factor for keyword in call.keywords for factor in _by(keyword.value)), effect]


def _read(text: str) -> list[_Part]:
    """A factor, and any that its `by=` crosses it with."""
    node = ast.parse(text.strip(), mode="eval").body
    function = ast.unparse(node.func) if isinstance(node, ast.Call) else None
    if not isinstance(node, ast.Call) or function in (*FUNCTIONS, "lag"):
        return [_factor(node)]
    if function == DENSITY:
        if node.keywords or len(node.args) > 1 or not all(isinstance(each, ast.Name) for each in node.args):
            raise ValueError(f"write density(), or with colonies their variable, as in density(region); not {text}.")
        return [Density(*map(ast.unparse, node.args))]
    if function not in _ARGUMENTS:
        raise ValueError(
            f"there is no function {function!r}. {suggest(function, [*_ARGUMENTS, *FUNCTIONS, 'lag', DENSITY])}"
        )
    names = _ARGUMENTS[function]
    given = dict(zip(names, node.args[1:], strict=False)) | {str(each.arg): each.value for each in node.keywords}
    if not node.args or len(given) != len(node.args) - 1 + len(node.keywords) or set(given) - set(names):
        raise ValueError(f"write {function}({listing(['x', *(f'{name}=' for name in names)])}), not {text}.")
    x, by = _factor(node.args[0]), _by(given.pop("by")) if "by" in given else []
    options = {name: _constant(name, value) for name, value in given.items()}
    match function:
        case "bins":
            return [Factor(x.text, edges=options.get("edges") or _constant("edges", ast.List([])))]
        case "s":
            if {"k", "knots"} <= set(options):
                raise ValueError("give a spline either `k` or `knots`.")
            return [*by, Spline((x,), **options)]
        case "imputed":
            if any(each.edges or each.text not in each.variables for each in (x, *by)):
                raise ValueError(f"`imputed` takes columns of animals, as in imputed(length, by=sex); not {text}.")
            return [Factor(x.text, imputed=tuple(each.text for each in by))]
        case "measured":
            return [*by, Measured(x.text, **options)]
        case "rw" | "ar1":
            return [*by, RandomEffect((Factor(x.text, forced=True),), function)]
    return [_Offset(x) if function == "offset" else Factor(x.text, forced=function == "C")]


def read_factor(text: str) -> Factor:
    """An expression, which may hold lags, or a category written with C() or bins()."""
    if not re.search(r"\b(C|bins|lag)\(", text):
        return Factor(text)
    try:
        match _read(without_backticks(text)):
            case [Factor(imputed=None) as factor]:
                return factor
    except SyntaxError:
        pass
    raise ValueError(f"Cannot read {text!r} as an expression, a lag(x, n), a C(x) or a bins(x, [...]).")


class _Lags(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) != "lag":
            return self.generic_visit(node)
        match [*node.args, *(keyword.value for keyword in node.keywords if keyword.arg == "n")], len(node.keywords):
            case [ast.Name(name)], 0:
                return ast.Name(lagged(name, 1), ast.Load())
            case [ast.Name(name), ast.Constant(int(years))], 0 | 1:
                return ast.Name(lagged(name, years), ast.Load())
        raise ValueError(f"write lag(x, n) with a column and a whole number of years, not {ast.unparse(node)}.")


def _factor(node: ast.expr) -> Factor:
    return Factor(ast.unparse(_Lags().visit(node)))


def _category(node: ast.expr) -> Factor:
    match _read(ast.unparse(node)):
        case [Factor() as factor]:
            return factor if factor.edges else Factor(factor.text, forced=True)
    raise ValueError(f"{ast.unparse(node)} cannot define groups.")


def _by(node: ast.expr) -> list[Factor]:
    return [_category(each) for each in (node.elts if isinstance(node, ast.List | ast.Tuple) else [node])]


def _constant(name: str, node: ast.expr) -> Any:
    if isinstance(node, ast.Name) and name in ("error", "basis"):
        return node.id
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        raise ValueError(f"{name} must be written out in numbers, not as {ast.unparse(node)}.") from None
    if name not in ("edges", "knots"):
        return value
    numbers = isinstance(value, list | tuple) and value and all(type(each) in (int, float) for each in value)
    if not numbers or not np.isfinite(value).all() or any(low >= high for low, high in pairwise(value)):
        raise ValueError(f"{name} must be a list of increasing numbers, such as [0, 1, 4].")
    return tuple(map(float, value))


def _sort(terms: list[list[int]], parts: list[_Part]) -> Terms:
    by_kind = Terms([], [], [], [])
    for term in terms:
        crossed = tuple(part for number in sorted(term) if isinstance(part := parts[number], Factor))
        gaps = sum(factor.imputed is not None for factor in crossed)
        if gaps > 1 or (gaps and any(is_own(part) for number in term if isinstance(part := parts[number], Structure))):
            raise ValueError("an imputed covariate cannot be crossed with another, or with an animal's own effect.")
        match [parts[number] for number in term if not isinstance(parts[number], Factor)]:
            case []:
                by_kind.plain.append(crossed)
            case [_Offset(factor)] if not crossed:
                by_kind.offsets.append(factor)
            case [Structure() as structure]:
                by_kind.structured.append((structure, crossed))
                brought = (tuple(dict.fromkeys((*crossed, *own))) for own in structure.unpenalised())
                by_kind.plain.extend(term for term in brought if term)  # the intercept is the user's to leave out
            case _:
                raise ValueError(
                    "an offset stands alone, and a term can hold only one random effect, spline or measured covariate."
                )
    for number in sorted({number for term in terms for number in term}):
        part = parts[number]
        part = part.factor if isinstance(part, _Offset) else part
        by_kind.factors.extend(part.factors if isinstance(part, Structure) else [part])
    for imputed in (factor for factor in by_kind.factors if factor.imputed is not None):
        if any(imputed.text in other.variables and other != imputed for other in by_kind.factors):
            raise ValueError(f"{imputed.text} is imputed, so it can appear only as the same imputed({imputed.text}).")
    return by_kind._replace(plain=list({frozenset(term): term for term in by_kind.plain}.values()))
