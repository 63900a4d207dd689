"""The Python inside a formula: the columns and names that it uses, and whether it is inert."""

import ast
import builtins
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any
from unicodedata import normalize

import numpy as np
from formulaic.transforms import TRANSFORMS

from llforest.design.columns import Table, composed
from llforest.errors import DataError, did_you_mean, some_of

_STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_MISSING_AWARE = {"fillna", "isna", "isnan", "isnull", "nan", "nan_to_num", "notna", "notnull"}
_INERT_SYNTAX = (
    *(ast.BinOp, ast.BoolOp, ast.Call, ast.Compare, ast.Expression, ast.List, ast.Tuple),
    *(ast.UnaryOp, ast.boolop, ast.cmpop, ast.expr_context, ast.operator, ast.unaryop),
)
_INERT_NAMES = {
    *("C", "Diff", "Helmert", "I", "Poly", "Sum", "Treatment", "abs", "bs", "cc", "center", "cr"),
    *("cs", "exp", "exp10", "exp2", "hashed", "lag", "log", "log10", "log2", "poly", "scale"),
    "standardize",
}
_INERT_CONTRASTS = {"SAS", "diff", "helmert", "poly", "sum", "treatment"}
INERT_NUMPY = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)} | {
    *("clip", "e", "inf", "nan", "nan_to_num", "pi", "round", "where")
}


@dataclass(frozen=True)
class Expression:
    """One factor of a formula. In `code`, each column is a plain alias: _c0, _c1, and so on."""

    label: str
    code: str
    columns: tuple[str, ...]

    @property
    def is_column(self) -> bool:
        """Whether this is a bare column."""
        return self.code == "_c0"

    @property
    def tree(self) -> ast.Expression:
        """The parsed code."""
        return ast.parse(self.code, mode="eval")

    @property
    def handles_missing(self) -> bool:
        """Whether the code deals with NaN itself, and so must see it."""
        return not _MISSING_AWARE.isdisjoint(re.findall(r"\w+", self.code))

    @property
    def declares_factor(self) -> bool:
        """Whether the user has said that the values are categories."""
        return self.code.startswith(("C(", "hashed("))

    @property
    def is_plain_factor(self) -> bool:
        """Whether that is all that it says of one column."""
        return self.code == "C(_c0)"

    @property
    def reads_integers(self) -> bool:
        """Whether the code makes labels of numbers, which should then read 1 and not 1.0."""
        return self.declares_factor or re.search(r"\.astype\('?str", self.code) is not None

    @property
    def shifts_rows(self) -> bool:
        """Whether the code takes values from the rows before or after."""
        return re.search(r"\blag\(|\.(shift|diff|pct_change|rolling)\(", self.code) is not None

    @property
    def reads_order(self) -> bool:
        """Whether the code may depend on the order of a categorical's levels."""
        return re.search(r"[<>]|\.cat\.|\.between\(", self.code) is not None

    @property
    def calls_ordering_method(self) -> bool:
        """Whether the code calls a method of pandas that follows that order too."""
        return re.search(r"\.([gl][et]|min|max|rank|clip|sort_values)\(", self.code) is not None

    def outside_names(self) -> set[str]:
        """Return the names that are not columns."""
        nodes = [] if self.is_column else list(ast.walk(self.tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        return {node.id for node in names} - bound - {f"_c{i}" for i in range(len(self.columns))}


def bare_column(name: str) -> Expression:
    """Return the expression for a column as it stands."""
    return Expression(name, "_c0", (name,))


class _Aliaser(ast.NodeTransformer):
    def __init__(self, available: Collection[str], quoted: list[str]) -> None:
        self.available, self.quoted = available, quoted
        self.used: list[str] = []
        # Python's parser normalises names, which joins accents to their letters.
        self.as_parsed = {normalize("NFKC", name): name for name in available if not name.isascii()}

    def alias(self, name: str) -> ast.Name:
        if name not in self.used:
            self.used.append(name)
        return ast.Name(f"_c{self.used.index(name)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if re.fullmatch(r"_quoted\d+", node.id):
            return self.alias(self.quoted[int(node.id.removeprefix("_quoted"))])
        name = node.id if node.id in self.available else self.as_parsed.get(node.id)
        return node if name is None else self.alias(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self.available:
            return self.alias(dotted)
        return node if ast.unparse(node.value) in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self.alias(str(node.args[0].value))
        # A column may share its name with a function.
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        node.args = [self.visit(argument) for argument in node.args]
        return node


def parse_expression(text: str, available: Collection[str]) -> Expression:
    """Find the columns in a piece of Python, which may quote them with backticks."""
    quoted: list[str] = []

    def unquote(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted.append(match[2])
        return f" _quoted{len(quoted) - 1} "

    aliaser = _Aliaser(available, quoted)
    try:
        source = _STRING_OR_BACKTICKS.sub(unquote, text).strip()
        code = ast.unparse(aliaser.visit(ast.parse(source, mode="eval")))
    except (SyntaxError, ValueError) as error:
        raise DataError(f"{text!r} cannot be parsed: {error}") from None
    except (MemoryError, RecursionError):
        raise too_deep(text) from None
    return Expression(text, code, tuple(aliaser.used))


def too_deep(text: str) -> DataError:
    """Return the error for an expression that Python cannot parse for its length."""
    return DataError(
        f"{text[:60]!r}... is too long, or too deeply nested, to evaluate. Compute it as a column."
    )


def capture(
    expression: Expression, scope: Mapping[str, Any], available: Collection[str]
) -> dict[str, Any]:
    """Return those of the caller's functions and constants that an expression uses."""
    found = {}
    for name in sorted(expression.outside_names()):
        built_in = name in TRANSFORMS or hasattr(builtins, name)
        called = re.search(rf"\b{name}\(", expression.code)
        if name in scope and not (built_in and called and not callable(scope[name])):
            value = scope[name]
            if value is not TRANSFORMS.get(name):
                found[name] = value.copy() if isinstance(value, list | dict | np.ndarray) else value
        elif not built_in:
            hint = did_you_mean(name, available) or f" The columns are {some_of(available, 12)}."
            raise DataError(
                f"{name!r} in {expression.label!r} is neither a column of the data nor defined "
                f"where the call was made.{hint}"
            )
    return found


def is_inert(expression: Expression, constants: Collection[str], numpy: Collection[str]) -> bool:
    """Whether code uses only columns, constants, elementwise NumPy and formulaic's transforms."""
    allowed = _INERT_NAMES | set(constants) | {f"_c{i}" for i in range(len(expression.columns))}

    def inert(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in allowed
        if isinstance(node, ast.Attribute):
            owner = node.value.id if isinstance(node.value, ast.Name) else None
            if owner == "contr":
                return node.attr in _INERT_CONTRASTS
            return (owner == "np" or owner in numpy) and node.attr in INERT_NUMPY
        if isinstance(node, ast.Constant):
            # formulaic pastes a call's text into code, where a quote could end a string early.
            return not (isinstance(node.value, str | bytes) and _can_escape(node.value))
        if isinstance(node, ast.keyword):
            return node.arg is not None and not node.arg.startswith("_") and inert(node.value)
        return isinstance(node, _INERT_SYNTAX) and all(map(inert, ast.iter_child_nodes(node)))

    tree = expression.tree
    return ast.unparse(tree) == expression.code and inert(tree)


def _can_escape(text: str | bytes) -> bool:
    return isinstance(text, bytes) or not text.isprintable() or any(c in text for c in "\"'`\\")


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
