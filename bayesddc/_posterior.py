"""From a model and its observations to a PyMC model, and from that to a `Fit`."""

from __future__ import annotations

import dataclasses
import warnings
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm

from bayesddc._diagnostics import problems
from bayesddc._errors import EstimationError, FitWarning, ModelError
from bayesddc._fit import Fit
from bayesddc._graphs import as_floats
from bayesddc._mle import IMPOSSIBLE, check_transitions, first_step
from bayesddc._observations import Observations
from bayesddc._parameters import add_priors, central_values
from bayesddc._sampling import Density, Sampler, sample
from bayesddc._statement import Statement

if TYPE_CHECKING:
    from bayesddc._model import Model

_PACKAGES = ("bayesddc", "pymc", "pytensor", "nutpie", "numba", "numpy", "arviz")


def for_transitions(observations: Observations, transitions: str) -> Model:
    """The model to sample: for "two-step", with the first step's estimates fixed."""
    check_transitions(transitions)
    model = observations.model
    if transitions == "joint":
        return model
    return model.replace(priors={**model.priors, **first_step(observations)})


def build(model: Model, observations: Observations) -> pm.Model:
    with pm.Model(model=None) as built:
        statement = Statement(model, add_priors(model._parameters))
        observations.add_first_step(statement)
        observations.add_choices(statement)
        for name, quantity in model.derived(statement.variables).items():
            expression, coords = quantity if isinstance(quantity, tuple) else (quantity, {})
            built.add_coords({dim: list(labels) for dim, labels in coords.items()})
            pm.Deterministic(name, as_floats(expression), dims=tuple(coords) or None)
    return built


def fit(
    observations: Observations,
    data: pd.DataFrame,
    transitions: str,
    sampler: Sampler,
    cores: int | None,
    progressbar: bool,
) -> Fit:
    model = for_transitions(observations, transitions)
    built = build(model, observations)
    if not built.free_RVs:
        raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
    density = Density(built)
    start = density.centre()
    if not np.isfinite(density(start)[0]):
        model._solver.solve(central_values(model._parameters))  # names the cause, if it is there
        raise EstimationError(IMPOSSIBLE)
    groups, failures = sample(density, start, sampler, cores, progressbar)
    found = problems(groups, failures, observations)
    info = {
        **dataclasses.asdict(sampler),
        "transitions": transitions,
        "simulated": bool(data.attrs.get("simulated")),
        "failed_solves": sum(failures.values()),
        "warnings": found,
        "versions": {package: version(package) for package in _PACKAGES},
    }
    for message in found:
        warnings.warn(message, FitWarning, stacklevel=3)
    return Fit(model, data.copy(), groups, info, observations)
