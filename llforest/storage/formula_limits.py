"""Bounds the work that a saved formula can ask for, before any of it is run.

Arithmetic on columns of floats costs a fixed amount for each row. What has no bound is arithmetic
on Python's own objects (``9**9**9``, ``"a" * 10**12``), and a transform asked for many columns.
"""

import ast
import math
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from llforest.design.columns import Table
from llforest.design.expressions import Expression
from llforest.design.factors import run_code, usable_rows
from llforest.engine.stored_arrays import expect

MAX_CODE_LENGTH = 10_000
_LARGEST_MACHINE_INTEGER = 2**63 - 1
_OPERATORS = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.LShift: lambda value, bits: value * 2.0**bits},
}
_COLUMN_MAKERS = {"bs", "cc", "cr", "cs", "hashed", "poly"}
_SIZE_KEYWORDS = {"degree", "df", "levels"}
# These choose among their arguments, or compare them, and so can safely be given labels.
_CHOOSERS = {"where", "equal", "not_equal"}


class FormulaCost:
    """Judges one expression, given its columns and the number of columns the file says it has."""

    def __init__(
        self, expression: Expression, table: Table, scope: Mapping[str, Any], n_columns: int
    ) -> None:
        self.expression, self.table, self.scope = expression, table, scope
        self.n_columns = n_columns
        is_short = len(expression.code) <= MAX_CODE_LENGTH
        self.nodes = list(ast.walk(expression.tree)) if is_short else []

    def check_constants(self) -> None:
        """Refuse a constant that no float can hold. No fitted forest has one."""
        for node in self.nodes:
            try:
                self._constant(node)
            except OverflowError:
                expect(False, f"its formula has a number too large to compute, {ast.unparse(node)}")

    def is_bounded(self) -> bool:
        """Whether the expression takes time and memory in proportion to the stored covariates."""
        if self.expression.is_column or self.expression.is_plain_factor:
            return True
        if not self.nodes or not all(map(self._is_cheap, self.nodes)):
            return False
        rows = usable_rows(self.expression, self.table)
        if self.expression.code.startswith("hashed(") or "C(" not in self.expression.code:
            return True
        labels = np.ravel(run_code(self.expression, self.table, rows, self.scope))
        # Contrasts can leave a level without a column.
        return len(pd.unique(labels)) <= max(self.n_columns + 2, 1000)

    def _is_cheap(self, node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp) and self._constant(node) is None:
            sides = [node.left, node.right]
            is_scaling = isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div)
            return not any(self._holds_objects(side, not is_scaling) for side in sides)
        if isinstance(node, ast.List | ast.Tuple):
            return all(self._is_data_free(item) for item in node.elts)
        if not isinstance(node, ast.Call):
            return True
        name = ast.unparse(node.func)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name in _COLUMN_MAKERS:
            sizes = node.args[1:] + [k.value for k in node.keywords if k.arg in _SIZE_KEYWORDS]
            return all(map(self._is_small, sizes)) and not self._has_long_list(arguments)
        if name.startswith("contr.") or name in ("C", "I", "Treatment"):
            return not self._has_long_list(arguments)
        if name.rpartition(".")[2] in _CHOOSERS:
            return not any(self._length(argument) for argument in arguments)
        return not any(self._holds_objects(argument, True) for argument in arguments)

    def _is_small(self, node: ast.AST) -> bool:
        size = self._constant(node)
        if size is None:
            return isinstance(node, ast.Constant) or self._length(node) > 0
        return size <= self.n_columns + 2

    def _is_data_free(self, node: ast.AST) -> bool:
        names = [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]
        return all(name == "np" or np.ndim(self.scope.get(name, [])) == 0 for name in names)

    def _length(self, node: ast.AST) -> int:
        """Return the length of a list, and zero for anything else."""
        if isinstance(node, ast.List | ast.Tuple):
            return len(node.elts)
        value: Any = self.scope.get(node.id) if isinstance(node, ast.Name) else None
        return len(value) if isinstance(value, list | tuple) or np.ndim(value) else 0

    def _has_long_list(self, nodes: list[ast.expr]) -> bool:
        return any(self._length(node) > max(self.n_columns + 2, 1000) for node in nodes)

    def _holds_objects(self, node: ast.AST, count_long_integers: bool) -> bool:
        """Whether a value may be text, a list, or integers that grow without overflowing."""
        has_column = re.search(r"\b_c\d", ast.unparse(node)) is not None
        if isinstance(node, ast.Compare):
            return not has_column
        if (number := self._constant(node)) is not None:
            is_float = isinstance(getattr(node, "value", None), float)
            return count_long_integers and not is_float and abs(number) > _LARGEST_MACHINE_INTEGER
        if isinstance(node, ast.Constant):
            return node.value is not None
        if isinstance(node, ast.Name) and node.id.startswith("_c"):
            return self.table[self.expression.columns[int(node.id[2:])]].is_factor
        if self._length(node) or (
            isinstance(node, ast.Name) and isinstance(self.scope.get(node.id), str)
        ):
            return True
        # These hand back what they were given, or work on Python's integers if given no column.
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else None
        if (
            isinstance(node, ast.BoolOp)
            or called == "C"
            or (called in ("I", "abs") and not has_column)
        ):
            return True
        if isinstance(node, ast.BinOp) and type(node.op) not in _OPERATORS and not has_column:
            return True
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return True
        return any(self._holds_objects(child, True) for child in ast.iter_child_nodes(node))

    def _constant(self, node: ast.AST) -> float | None:
        """Return the value of arithmetic on plain numbers, worked in floats, or None."""
        value: Any = None
        if isinstance(node, ast.Constant):
            value = node.value
        elif isinstance(node, ast.Name):
            value = self.scope.get(node.id)
        elif isinstance(node, ast.UnaryOp) and (inner := self._constant(node.operand)) is not None:
            value = {ast.USub: -inner, ast.UAdd: inner, ast.Invert: -inner - 1}.get(type(node.op))
        elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            left, right = self._constant(node.left), self._constant(node.right)
            if left is not None and right is not None:
                value = _OPERATORS[type(node.op)](left, right)
                if isinstance(value, float) and math.isinf(value) and math.isfinite(left + right):
                    raise OverflowError
        return float(value) if isinstance(value, int | float) else None
