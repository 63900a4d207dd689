"""Resolves the options against a design: names become positions, and defaults numbers."""

from dataclasses import replace

from llforest.design.design import Design
from llforest.engine.terms import MISSING, SQUARE, Terms
from llforest.errors import OptionError
from llforest.options import NO_CORRECTION, ListedColumns, Options, Variables, default_mtry

_SQUARED = "^2"


def resolve_options(options: Options, design: Design, corrected: bool, n_blocks: int) -> Options:
    """Return the options that the tuner and the kernels read. Resolving twice changes nothing."""
    options = replace(options, mtry=options.mtry or default_mtry(len(design.column_names)))
    if not corrected:
        return replace(options, **NO_CORRECTION, global_fit=False)
    if isinstance(options.ll_lambda, tuple) and n_blocks == 1:
        raise OptionError(
            "ll_lambda must be one number here. A pair (lambda_tau, lambda_a) is for forests for "
            "effects."
        )
    resolved = {
        name: _positions(value, design, name)
        for name in ("ll_split_variables", "linear_correction_variables")
        if (value := getattr(options, name)) is not None
    }
    variables = resolved["linear_correction_variables"]
    if isinstance(variables, ListedColumns) and variables.squares and options.ll_degree == 1:
        raise OptionError("linear_correction_variables lists squares, but ll_degree is 1.")
    # Whoever lists the variables wants the paper's estimator, unless they say otherwise.
    is_off = options.global_fit == "auto" and variables != "lasso"
    return replace(
        options,
        global_fit=False if is_off else options.global_fit,
        linear_correction_variables=variables,
        ll_split_variables=resolved.get("ll_split_variables"),
        tree_variables=_tree_positions(options.tree_variables, design),
    )


def _tree_positions(value: Variables | None, design: Design) -> Variables | None:
    if not isinstance(value, tuple):
        return value
    if not value:
        raise OptionError("tree_variables is empty. Trees need at least one column to split on.")
    return ListedColumns(tuple(design.positions(value, "tree_variables").tolist()))


def _positions(value: Variables, design: Design, argument: str) -> Variables:
    if not isinstance(value, tuple):
        return value
    squares = [item for item in value if str(item).endswith(_SQUARED) and item not in design.names]
    columns = design.positions([item for item in value if item not in squares], argument)
    squared = design.positions([str(item).removesuffix(_SQUARED) for item in squares], argument)
    return ListedColumns(tuple(columns.tolist()), tuple(squared.tolist()))


def as_given(value: Variables | None, design: Design) -> Variables | None:
    """Return resolved variables as a user could have given them."""
    if not isinstance(value, ListedColumns):
        return value
    return (*value.columns, *(design.names[column] + _SQUARED for column in value.squares))


def term_names(terms: Terms, design: Design) -> list[str]:
    """Name terms as `linear_correction_variables` takes them. Indicators go without saying."""
    return [
        design.names[position] + (_SQUARED if kind == SQUARE else "")
        for position, kind in zip(terms.positions(design.dummies), terms.kind, strict=True)
        if kind != MISSING
    ]


def tree_variable_names(listed: ListedColumns, design: Design) -> list[str]:
    """Name the columns that trees may split on. A dummy stands for its whole factor."""
    columns = dict.fromkeys(design.dummies.column[list(listed.columns)].tolist())
    return [design.column_names[column] for column in columns]
