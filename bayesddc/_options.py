"""From the command line's text to a model and its data."""

from __future__ import annotations

import dataclasses
import sys
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesddc import _registry
from bayesddc._config import Config
from bayesddc._errors import ModelError, unknown
from bayesddc._model import Model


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


def model_and_data(options: Namespace, config: Config) -> tuple[Model, pd.DataFrame]:
    model_class = _registry.model_class(options.model)
    if options.data:
        model = configure(model_class(), config.settings)
        return model, model.read(*options.data, **config.data)
    example = model_class.example(random_seed=config.sampler.get("seed"))
    model = configure(example.model, config.settings)
    print(
        f"No data was given, so this uses simulated data: the {options.model} example.",
        file=sys.stderr,
    )
    return model, example.data
