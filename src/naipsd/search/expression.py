"""Conditions on a table's columns, as users type them. They are parsed into a tree, and never run as code."""

import ast
import re
from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.table import Table
from naipsd.settings.problems import suggestion

_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# ROOT's spellings, and those of a word processor.
_SYNONYMS = {r"&&": " and ", r"\|\|": " or ", r"!(?!=)": " not ", "≤": "<=", "≥": ">=", "−": "-", r"\s+": " "}
_TRUTHS = {"true": True, "false": False}
_LONGEST = 2000
_ALLOWED = "columns, numbers, + - * /, abs(), < <= > >= == !=, and, or, not and brackets"


class Condition:
    """Such as `selected and 2 <= energy_kev < 6`. Calling it gives a flag for each row of a table."""

    def __init__(self, text: str, known: Collection[str], option: str = "--where") -> None:
        self._known, self._where = known, f"{option} '{text[:80]}'"
        self.columns: list[str] = []
        if len(text) > _LONGEST:
            raise InputError(f"{self._where}: is longer than {_LONGEST} characters")
        for pattern, meaning in _SYNONYMS.items():
            text = re.sub(pattern, meaning, text)
        try:
            self._test = self._parse(ast.parse(text.strip(), mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{self._where}: is not a condition; it may have {_ALLOWED}") from None

    def __call__(self, table: Table) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._flag(self._test(table)), len(next(iter(table.values()))))

    def _flag(self, value: Any) -> np.ndarray:
        if np.asarray(value).dtype != bool:
            raise InputError(
                f"{self._where}: has a number where true or false is needed; compare it with something"
            )
        return np.asarray(value)

    def _column(self, name: str) -> Callable[[Table], Any]:
        if name.lower() in _TRUTHS:
            return lambda _: _TRUTHS[name.lower()]
        if name not in self._known:
            raise InputError(f"{self._where}: there is no column '{name}'{suggestion(name, self._known)}")
        self.columns += [name] * (name not in self.columns)
        return lambda table: table[name]

    def _number(self, node: ast.expr) -> Callable[[Table], Any]:
        """Flags count as 0 and 1. Whole numbers stay whole, so that a timestamp keeps its last digit."""
        value = self._parse(node)
        return lambda table: value(table) + np.int64(0)

    def _parse(self, node: ast.expr) -> Callable[[Table], Any]:
        match node:
            case ast.Name(id=name):
                return self._column(name)
            case ast.Constant(value=int() | float() as number) if abs(number) < 2**63 or isinstance(
                number, float
            ):
                return lambda _: number
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                negated = self._parse(operand)
                return lambda table: ~self._flag(negated(table))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                signed = self._number(operand)
                return lambda table: signed(table) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.Call(func=ast.Name(id="abs"), args=[argument], keywords=[]):
                inner = self._number(argument)
                return lambda table: np.abs(inner(table))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
                first, second = self._number(left), self._number(right)
                return lambda table: _ARITHMETIC[type(operator)](first(table), second(table))
            case ast.BoolOp(op=joint, values=values):
                join, parts = (
                    np.logical_and if isinstance(joint, ast.And) else np.logical_or,
                    [*map(self._parse, values)],
                )
                return lambda table: reduce(join, (self._flag(part(table)) for part in parts))
            case ast.Compare(left=left, ops=tests, comparators=others) if {
                *map(type, tests)
            } <= _COMPARISONS.keys():
                terms = [*map(self._number, [left, *others])]
                links = [*zip(tests, terms, terms[1:], strict=False)]
                return lambda table: reduce(
                    np.logical_and,
                    (_COMPARISONS[type(test)](low(table), high(table)) for test, low, high in links),
                )
        raise InputError(f"{self._where}: '{ast.unparse(node)[:60]}' is not allowed; it may have {_ALLOWED}")
