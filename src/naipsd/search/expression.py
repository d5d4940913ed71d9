"""Conditions on a table's columns, as users type them. They are parsed into a tree, and never run as code."""

import ast
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.table import Table
from naipsd.settings.problems import suggestion

_SIGNS = {ast.UAdd: np.positive, ast.USub: np.negative}
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_LOGIC = {ast.And: np.logical_and, ast.Or: np.logical_or}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Patterns for ROOT's spellings and a word processor's, with Python's spelling of each.
_SYNONYMS = {
    r"&&": " and ",
    r"\|\|": " or ",
    r"!(?!=)": " not ",
    "≤": "<=",
    "≥": ">=",
    "−": "-",
    r"\s+": " ",
}
_BOOLEANS = {"true": True, "false": False}
_MAX_CHARACTERS = 2000  # a choice: far more than anyone types
_ALLOWED = "columns, numbers, + - * /, abs(), < <= > >= == !=, and, or, not and brackets"

_Term = Callable[[Table], Any]  # gives the value of one node of the tree: a column, or a single value


class Condition:
    """A condition such as `selected and 2 <= energy_kev < 6`. Calling it gives a flag for each row."""

    def __init__(self, text: str, known: Collection[str], option: str = "--where") -> None:
        """`known` are the columns that it may use. Messages name it by its `option`."""
        self._known = known
        self._title = f"{option} '{text[:80]}'"
        self.columns: list[str] = []  # those that it uses
        if len(text) > _MAX_CHARACTERS:
            raise InputError(f"{self._title}: is longer than {_MAX_CHARACTERS} characters")
        for pattern, spelling in _SYNONYMS.items():
            text = re.sub(pattern, spelling, text)
        try:
            tree = ast.parse(text.strip(), mode="eval")
            self._test = self._flag(tree.body)
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{self._title}: is not a condition; it may have {_ALLOWED}") from None

    def __call__(self, table: Table) -> np.ndarray:
        rows = len(next(iter(table.values())))
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._test(table), rows)

    def _term(self, node: ast.expr) -> _Term:
        """Only the kinds of node that are listed here are allowed."""
        match node:
            case ast.Name(id=name):
                return self._column(name)
            case ast.Constant(value=float() as real):
                return lambda table: real
            case ast.Constant(value=int() as integer) if abs(integer) < 2**63:
                return lambda table: integer
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _applied(np.logical_not, self._flag(operand))
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _SIGNS:
                return _applied(_SIGNS[type(sign)], self._number(operand))
            case ast.Call(func=ast.Name(id="abs"), args=[argument], keywords=[]):
                return _applied(np.abs, self._number(argument))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
                return _applied(_ARITHMETIC[type(operator)], self._number(left), self._number(right))
            case ast.BoolOp(op=connective, values=values):
                return _joined(_LOGIC[type(connective)], [self._flag(value) for value in values])
            case ast.Compare(ops=operators) if all(type(each) in _COMPARISONS for each in operators):
                return self._comparison(node)
        raise InputError(f"{self._title}: '{ast.unparse(node)[:60]}' is not allowed; it may have {_ALLOWED}")

    def _column(self, name: str) -> _Term:
        if name.lower() in _BOOLEANS:
            return lambda table: _BOOLEANS[name.lower()]
        if name not in self._known:
            raise InputError(f"{self._title}: there is no column '{name}'{suggestion(name, self._known)}")
        if name not in self.columns:
            self.columns.append(name)
        return lambda table: table[name]

    def _comparison(self, node: ast.Compare) -> _Term:
        """A chain such as `a < b <= c` holds if each of its links does."""
        numbers = [self._number(operand) for operand in (node.left, *node.comparators)]
        links = []
        for index, operator in enumerate(node.ops):
            links.append(_applied(_COMPARISONS[type(operator)], numbers[index], numbers[index + 1]))
        return _joined(np.logical_and, links)

    def _number(self, node: ast.expr) -> _Term:
        """Flags count as 0 and 1. Whole numbers stay whole, so that a timestamp keeps its last digit."""
        term = self._term(node)
        return lambda table: term(table) + np.int64(0)

    def _flag(self, node: ast.expr) -> _Term:
        """A column's type is known only with the table, so it is checked then."""
        term = self._term(node)

        def checked(table: Table) -> np.ndarray:
            value = np.asarray(term(table))
            if value.dtype != bool:
                raise InputError(
                    f"{self._title}: has a number where true or false is needed; compare it with something"
                )
            return value

        return checked


def _applied(function: Callable[..., Any], *arguments: _Term) -> _Term:
    return lambda table: function(*[argument(table) for argument in arguments])


def _joined(connective: Callable[..., Any], terms: list[_Term]) -> _Term:
    def joined(table: Table) -> Any:
        result = terms[0](table)
        for term in terms[1:]:
            result = connective(result, term(table))
        return result

    return joined
