"""From a model and its observations to a PyMC model, and from that to a `Fit`."""

from __future__ import annotations

import dataclasses
import warnings
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from bayesddc._bounds import piles
from bayesddc._density import Density
from bayesddc._diagnostics import keeping_warnings, problems
from bayesddc._draws import Draws
from bayesddc._errors import EstimationError, FitWarning, ModelError
from bayesddc._heterogeneity import Population
from bayesddc._kernels.jit import Floats
from bayesddc._limits import require_draw_room
from bayesddc._mle import IMPOSSIBLE, check_transitions, first_step
from bayesddc._optimise import Check
from bayesddc._prior_model import add_priors, central_values, draw_priors
from bayesddc._sampling import Sampler, sample
from bayesddc._start import possible_point

if TYPE_CHECKING:
    from bayesddc._fit import Fit
    from bayesddc._model import Model

_PACKAGES = ("bayesddc", "pymc", "pytensor", "nutpie", "numba", "numpy", "arviz")


def prepared(model: Model, data: pd.DataFrame, transitions: str) -> tuple[Model, Any]:
    """The model to sample and its observations. "two-step" fixes the first step's estimates."""
    check_transitions(transitions)
    if transitions == "joint":
        observations = model._observe(data)
        return observations.model, observations
    observations = model._settled(model.settings_for_mle())._observe(data)
    model = observations.model
    return model.replace(priors={**model.priors, **first_step(observations)}), observations


def build(model: Model, observations: Any) -> pm.Model:
    with pm.Model(model=None) as built:
        population = Population(model, add_priors(model._parameters))
        observations.add_first_step(population)
        observations.add_choices(population)
        for name, (expression, coords) in population.derived().items():
            built.add_coords({dim: list(labels) for dim, labels in coords.items()})
            pm.Deterministic(name, expression, dims=tuple(coords) or None)
    return built


def _check(model: Model, density: Density) -> Check | None:
    if not model._extrapolation.blocks:
        return None
    fixed = central_values(model._parameters)
    return lambda x: model._extrapolation.refuse(model._by_class(fixed | density.values(x)))


def _start(model: Model, density: Density) -> Floats:
    start = possible_point(density, density.centre())
    if not np.isfinite(density(start)[0]):
        for values in model._by_class(central_values(model._parameters)):
            model._solver.solve(values)  # names the cause, if it is there
        raise EstimationError(IMPOSSIBLE)
    return start


def fit(
    model: Model,
    data: pd.DataFrame,
    transitions: str,
    sampler: Sampler,
    cores: int | None,
    progressbar: bool,
) -> Fit:
    found: list[str] = []
    with keeping_warnings(found):
        model, observations = prepared(model, data, transitions)
        built = build(model, observations)
        if not built.free_RVs:
            raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
        size = sum(int(np.prod(value.type.shape)) for value in built.value_vars)
        require_draw_room(sampler.chains, sampler.draws, sampler.tune, size)
        density = Density(built)
        start, check = _start(model, density), _check(model, density)
    types = model._classes.dim if model._classes.latent else None
    groups, failures, concerns = sample(density, start, sampler, cores, progressbar, check, types)
    with keeping_warnings(found):
        found += concerns + [str(pile) for pile in piles(model._parameters, groups["posterior"])]
        found += problems(groups, failures) + observations.concerns()
        found += Draws(model, groups["posterior"]).concerns()
    found = list(dict.fromkeys(found))
    chains, draws = groups["sample_stats"]["diverging"].shape
    interrupted = (chains, draws) != (sampler.chains, sampler.draws)
    if interrupted:
        found.insert(0, f"Sampling was interrupted. This fit has {chains} chains of {draws} draws.")
    info = {
        **dataclasses.asdict(sampler),
        "transitions": transitions,
        "simulated": bool(data.attrs.get("simulated")),
        "interrupted": interrupted,
        "failed_solves": sum(failures.values()),
        "exceptions": density.raised.count,
        "warnings": found,
        "versions": {package: version(package) for package in _PACKAGES},
    }
    for message in found:
        warnings.warn(message, FitWarning, stacklevel=3)
    return model._fit_class(model, data.copy(), groups, info, observations)


def from_priors(model: Model, data: pd.DataFrame, n: int, seed: int | None) -> Fit:
    """A `Fit` whose draws come from the priors."""
    observations = model._observe(data)
    groups = {"posterior": draw_priors(observations.model._parameters, n, seed)}
    info: dict[str, Any] = {"random_seed": seed, "warnings": []}
    return model._fit_class(observations.model, data, groups, info, observations)
