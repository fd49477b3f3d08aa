"""Arithmetic and conditions on the columns of a table, such as `age >= 4 and state == 'breeder'`.

The text can come from a config or a saved fit, so it is interpreted here and never run as Python.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.study.parsing import identifier

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": lambda x: np.abs(x),
    "exp": lambda x: np.exp(x),
    "floor": lambda x: np.floor(x),
    "log": lambda x: np.log(x),
    "maximum": lambda x, y: np.maximum(x, y),
    "minimum": lambda x, y: np.minimum(x, y),
    "sqrt": lambda x: np.sqrt(x),
    "where": lambda condition, x, y: np.where(condition, x, y),
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
    ast.NotIn: lambda x, y: ~np.isin(x, y),
}
_ALLOWED = (
    *(ast.BinOp, ast.BoolOp, ast.Call, ast.Compare, ast.Constant, ast.List, ast.Name, ast.Tuple, ast.UnaryOp),
    *(ast.And, ast.Or, ast.Not, ast.USub, ast.Load, *_ARITHMETIC, *_COMPARISONS),
)


def without_backticks(text: str) -> str:
    """With each name in backticks, such as `Mass (kg)`, as the variable that stands for that column."""
    return re.sub(r"""'[^']*'|"[^"]*"|`([^`]+)`""", lambda match: identifier(match[1]) if match[1] else match[0], text)


class Expression:
    """A parsed expression and the `variables` that it reads.

    >>> Expression("1 <= age < 4")(pd.DataFrame({"age": [0, 2]}))
    array([False,  True])
    """

    def __init__(self, text: str) -> None:
        self.text = without_backticks(text).strip()
        try:
            self._tree = ast.parse(self.text, mode="eval").body
        except (SyntaxError, RecursionError) as error:
            raise ValueError(
                f"Cannot read {text!r} as an expression, such as \"age < 4 and mark == 'tag'\"."
            ) from error
        nodes = list(ast.walk(self._tree))
        calls = [node.func for node in nodes if isinstance(node, ast.Call)]
        if not all(isinstance(node, _ALLOWED) for node in nodes) or any(ast.unparse(f) not in FUNCTIONS for f in calls):
            raise ValueError(
                f"{text!r} may hold only variables, numbers, quoted text, arithmetic, comparisons, and, or, not, in, "
                f"and the functions {listing(FUNCTIONS)}."
            )
        self.variables = frozenset(node.id for node in nodes if isinstance(node, ast.Name) and node not in calls)

    @property
    def is_arithmetic(self) -> bool:
        """Whether it gives numbers, whatever its variables hold."""
        tree = self._tree
        return isinstance(tree, ast.BinOp) or (isinstance(tree, ast.Call) and ast.unparse(tree.func) != "where")

    @property
    def is_condition(self) -> bool:
        tree = self._tree
        return isinstance(tree, ast.Compare | ast.BoolOp) or isinstance(getattr(tree, "op", None), ast.Not)

    def __str__(self) -> str:
        return self.text

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        try:
            return np.broadcast_to(self._evaluate(self._tree, frame), len(frame))
        except TypeError as error:
            raise ValueError(f"Cannot work out {self.text!r}: {error}") from error

    def holds(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows where this condition is true."""
        result = self(frame)
        if result.dtype != bool:
            raise ValueError(f'{self.text!r} must be a condition, such as "age < 4".')
        return result

    def _evaluate(self, node: ast.AST, frame: pd.DataFrame) -> Any:
        def each(nodes: list[ast.expr]) -> list[Any]:
            return [self._evaluate(child, frame) for child in nodes]

        match node:
            case ast.Constant(value):
                return np.asarray(value)
            case ast.Name(name):
                return np.asarray(frame[name])
            case ast.List(items) | ast.Tuple(items):
                return np.array(each(items))
            case ast.UnaryOp(op, operand):
                return (np.logical_not if isinstance(op, ast.Not) else np.negative)(*each([operand]))
            case ast.BinOp(left, op, right):
                sides = each([left, right])
                if any(map(_is_text, sides)):
                    raise TypeError("arithmetic needs numbers, not text.")
                return _ARITHMETIC[type(op)](*(side.astype(int) if side.dtype == bool else side for side in sides))
            case ast.BoolOp(op, operands):
                return reduce(np.logical_and if isinstance(op, ast.And) else np.logical_or, each(operands))
            case ast.Call(function, arguments):
                return FUNCTIONS[ast.unparse(function)](*each(arguments))
            case ast.Compare(left, ops, others):
                sides = each([left, *others])
                _check_comparable(frame, [left, *others], sides)
                pairs = zip(ops, sides, sides[1:], strict=False)
                return reduce(np.logical_and, [_COMPARISONS[type(op)](a, b) for op, a, b in pairs])
        raise TypeError(f"{ast.unparse(node)} is not a value.")


def _is_text(array: np.ndarray) -> bool:
    return array.size > 0 and isinstance(array.flat[0], str)


def _check_comparable(frame: pd.DataFrame, nodes: list[ast.expr], sides: list[np.ndarray]) -> None:
    """Refuse comparisons that would quietly be false everywhere."""
    if len({_is_text(side) for side in sides if side.size}) > 1:
        raise TypeError("it compares text with a number. Quote text, and leave numbers unquoted.")
    written = [
        side for node, side in zip(nodes, sides, strict=True) if isinstance(node, ast.Constant | ast.List | ast.Tuple)
    ]
    for node in nodes:
        if isinstance(node, ast.Name) and isinstance(kind := frame[node.id].dtype, pd.CategoricalDtype):
            for value in (value for side in written for value in side.ravel().tolist()):
                if isinstance(value, str) and value not in kind.categories:
                    raise TypeError(f"{node.id} is never {value!r}. {suggest(value, kind.categories)}")


def read_range(text: object) -> tuple[int, float] | None:
    """The first and last of whole numbers written as "3", "4-5" or "15+"; None for anything else."""
    match = re.fullmatch(r"(\d+) *(?:(\+)|- *(\d+))?", str(text).strip())
    ends = match and (int(match[1]), np.inf if match[2] else int(match[3] or match[1]))
    return ends if ends and ends[0] <= ends[1] else None
