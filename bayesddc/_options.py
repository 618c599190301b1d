"""From the command line's text to a model and its data."""

from __future__ import annotations

import ast
import dataclasses
import sys
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesddc import _registry
from bayesddc._errors import DataError, ModelError, unknown
from bayesddc._model import Model
from bayesddc._priors import Prior


def parse_value(text: str) -> Any:
    """A number, a list, true or false, a prior such as Normal(mu=0, sigma=1), or else text."""

    def value_of(node: ast.expr) -> Any:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return ast.literal_eval(node)
        if node.args:
            raise ModelError(f"Name the arguments in {text!r}, as in Normal(mu=0, sigma=1).")
        return Prior(
            node.func.id, **{str(item.arg): value_of(item.value) for item in node.keywords}
        )

    text = text.strip()
    try:
        return value_of(ast.parse(text, mode="eval").body)
    except ModelError:
        raise
    except (SyntaxError, ValueError):
        return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def configure(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with changed settings, where a parameter's name changes its prior."""
    names = [item.name for item in dataclasses.fields(model) if item.name != "priors"]
    model = model.replace(**{key: value for key, value in changes.items() if key in names})
    priors = {key: value for key, value in changes.items() if key not in names}
    for key in priors:
        if key not in model._parameters:
            known = dict.fromkeys([*names, *model._parameters])
            raise ModelError(unknown("setting or parameter", key, known))
    return model.replace(priors={**model.priors, **priors})


def changes_from(options: Namespace) -> dict[str, Any]:
    return {key: parse_value(value) for key, value in options.set}


def model_and_data(options: Namespace) -> tuple[Model, pd.DataFrame]:
    model_class = _registry.find(options.model)
    if not options.data:
        example = model_class.example(random_seed=options.seed)
        model = configure(example.model, changes_from(options))
        print(
            f"No data was given, so this uses simulated data: the {options.model} example.",
            file=sys.stderr,
        )
        return model, example.data
    model = configure(model_class(), changes_from(options))
    data = model.read(*options.data)
    for _, yours in options.column:
        if yours not in data.columns:
            raise DataError(f"In --column: {unknown('column', yours, data.columns)}")
    renamed = {name: data[yours] for name, yours in options.column}
    return model, data.drop(columns=[yours for _, yours in options.column]).assign(**renamed)
