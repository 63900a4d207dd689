"""Matches the text in an expression to a column's labels, however each stores its accents."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from llforest.design.columns import Table, composed
from llforest.design.expressions import Expression


class Spellings:
    """The accented labels of some columns. "é" may be one character, or an "e" and an accent."""

    def __init__(self, table: Table, names: Iterable[str]) -> None:
        levels = (level for name in names for level in table[name].levels)
        self.labels = {composed(v): v for v in levels if isinstance(v, str) and not v.isascii()}

    def of(self, value: Any) -> Any:
        """Return text, or a collection of it, as the columns spell it."""
        if isinstance(value, str):
            return self.labels.get(composed(value), value)
        if type(value) is dict:
            return {self.of(key): item for key, item in value.items()}
        return type(value)(map(self.of, value)) if type(value) in (list, set, tuple) else value

    def in_code(self, expression: Expression) -> Expression:
        """Return an expression with its constants so spelt."""
        if not self.labels:
            return expression
        tree = expression.tree
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant):
                node.value = self.of(node.value)
        return replace(expression, code=ast.unparse(tree))

    def in_scope(self, scope: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the caller's variables so spelt."""
        return {name: self.of(value) for name, value in scope.items()} if self.labels else scope
