"""Options and training data, resolved into what the tuner and the engine take."""

from dataclasses import fields

import numpy as np

from llforest._typing import Floats
from llforest.design.design import Design
from llforest.design.training import TrainingData
from llforest.engine.dask_runner import DaskRunner
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.settings import ForestSettings, default_mtry
from llforest.engine.terms import MISSING, SQUARE, Terms
from llforest.errors import OptionError
from llforest.options import TUNABLE, Options
from llforest.tuning.fitting import CorrectionRequest, Request
from llforest.tuning.screening import Listed, Variables

_SQUARED = "^2"


def make_runner(options: Options) -> Runner:
    """Return threads, or the user's Dask cluster."""
    if options.client is None:
        return Runner(options.num_threads, options.progress)
    return DaskRunner(options.num_threads, options.progress, options.client)


def make_sample(data: TrainingData, x: Floats, quantiles: tuple[float, ...] | None) -> Sample:
    """Return the sample before any residualising."""
    levels = None if quantiles is None else np.sort(quantiles)
    outcome = data.roles["outcome"].values
    return Sample(x, outcome, data.cluster_codes(), data.weights(), quantiles=levels)


def term_names(terms: Terms, design: Design) -> list[str]:
    """Name terms as `linear_correction_variables` takes them. Indicators go without saying."""
    return [
        design.names[column] + (_SQUARED if kind == SQUARE else "")
        for column, kind in zip(terms.column, terms.kind, strict=True)
        if kind != MISSING
    ]


def _variables(value: str | tuple[str | int, ...], design: Design, argument: str) -> Variables:
    if isinstance(value, str):
        return value
    squares = [item for item in value if str(item).endswith(_SQUARED) and item not in design.names]
    columns = design.positions([item for item in value if item not in squares], argument)
    squared = design.positions([str(item).removesuffix(_SQUARED) for item in squares], argument)
    return Listed(tuple(columns.tolist()), tuple(squared.tolist()))


def correction_request(options: Options, design: Design, has_effect: bool) -> CorrectionRequest:
    """Resolve the correction's options."""
    if isinstance(options.ll_lambda, tuple) and not has_effect:
        raise OptionError(
            "ll_lambda must be one number here. A pair (lambda_tau, lambda_a) is for causal and "
            "instrumental forests."
        )
    variables = _variables(
        options.linear_correction_variables, design, "linear_correction_variables"
    )
    if isinstance(variables, Listed) and variables.squares and options.ll_degree == 1:
        raise OptionError("linear_correction_variables lists squares, but ll_degree is 1.")
    return CorrectionRequest(
        variables, options.ll_degree, options.ll_lambda, options.ll_weight_penalty
    )


def make_request(options: Options, data: TrainingData, corrected: bool) -> Request:
    """Resolve all the options. Whatever the user gave is closed to tuning."""
    design = data.design
    values = {field.name: getattr(options, field.name) for field in fields(ForestSettings)}
    values["mtry"] = options.mtry or default_mtry(len(design.names))
    settings = ForestSettings(**values)
    wanted = options.tune_parameters
    names = {"none": (), "all": TUNABLE}[wanted] if isinstance(wanted, str) else wanted
    tuned = tuple(
        name
        for name in names
        if name not in options.given and (options.honesty or not name.startswith("honesty"))
    )
    split_variables = None
    if options.ll_split_variables is not None:
        split_variables = _variables(options.ll_split_variables, design, "ll_split_variables")
    assert options.seed is not None
    return Request(
        settings=settings,
        seed=options.seed,
        correction=correction_request(options, design, "treatment" in data.roles)
        if corrected
        else CorrectionRequest(),
        residual_splits=options.enable_ll_split if corrected else False,
        split_variables=split_variables,
        split_lambda=options.ll_split_lambda,
        split_cutoff=options.ll_split_cutoff,
        split_by_term=options.ll_split_weight_penalty,
        # A leaf size is best for one lambda, so a fixed lambda leaves it at its default too.
        free_leaf_size={"min_node_size", "ll_lambda"}.isdisjoint(options.given),
        tuned=tuned,
        tune_num_trees=options.tune_num_trees,
        tune_num_reps=options.tune_num_reps,
    )
