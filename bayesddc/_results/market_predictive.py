"""A market's predictive checks: each measured series, drawn again under each draw."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc._estimation.fitted import Fitted
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.market_observations import MarketObservations, labelled
from bayesddc._results.market_results import MarketPredictive
from bayesddc._support.errors import (
    EstimationError,
    FitWarning,
)


def observed_groups(observations: MarketObservations) -> dict[str, xr.Dataset]:
    """The measured series, as a group for ArviZ."""
    observed = {
        name: labelled(name, m.observed, {f"{name}_{dim}": x for dim, x in m.coords.items()})
        for name, m in observations.measurements.items()
    }
    return {"observed_data": xr.Dataset(observed)} if observed else {}


def _drawn(
    observations: MarketObservations, values: Mapping[str, Floats], rng: np.random.Generator
) -> dict[str, Floats]:
    one = observations.draw(values, rng)
    return {name: one[name].to_numpy() for name in observations.measurements}


def _collected(
    observations: MarketObservations, drawn: Sequence[Mapping[str, Floats]]
) -> MarketPredictive:
    simulated, observed = {}, {}
    for name, measurement in observations.measurements.items():
        coords = {"draw": range(len(drawn)), **measurement.coords}
        simulated[name] = labelled(name, np.array([one[name] for one in drawn]), coords)
        observed[name] = labelled(name, measurement.observed, measurement.coords)
    note = "Each figure is drawn again for the whole market, along the data's observed paths."
    return MarketPredictive(simulated, observed, (note,))


def under_posterior(fitted: Fitted, n: int, seed: int | None) -> MarketPredictive:
    observations, rng = fitted.market_observations, np.random.default_rng(seed)
    with threadpool_limits(1):
        drawn = [_drawn(observations, values, rng) for values in fitted.draws.evenly(n)]
        return _collected(observations, drawn)


def under_priors(fitted: Fitted, n: int, seed: int | None) -> MarketPredictive:
    """A prior can reach explosive expectations, at which nothing can be solved."""
    observations, rng = fitted.market_observations, np.random.default_rng(seed)
    solved, drawn, failures = [], [], []
    with threadpool_limits(1):
        for values in fitted.draws.evenly(n):
            try:
                drawn.append(_drawn(observations, values, rng))
                solved.append(values)
            except EstimationError as error:
                failures.append(error)
    if not drawn:
        raise failures[0]
    if failures:
        message = f"{len(failures)} of {n} draws were left out. {failures[0]}"
        warnings.warn(message, FitWarning, stacklevel=3)
    fitted.spec.extrapolation.warn(solved)
    return _collected(observations, drawn)
