"""A market's data, simulated along given paths."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.market_observations import MarketObservations

SETTLING_PASSES = 6


def _passes(observations: MarketObservations) -> list[float | None]:
    """The period whose figures each pass draws, with None for all of them."""
    if not observations.model.feeds_back():
        return [None]
    # Period by period, and then all at once until a figure that looks ahead has settled.
    table = observations.panel
    return [*table.period_axis(np.unique(table.period)), *[None] * SETTLING_PASSES]


def simulate_market(
    observations: MarketObservations,
    data: pd.DataFrame,
    values: Mapping[str, Floats],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`data`, of which `observations` were made, with its figures drawn at `values`."""
    model, table, passes = observations.model, observations.panel, _passes(observations)
    seed = rng.integers(2**63)
    for period in passes:
        observations = observations if data is table.frame else observations.of(data)
        drawn = observations.draw(values, np.random.default_rng(seed), period)
        data = model.record(data, observations.market, drawn, rng)
    data.attrs["simulated"] = True
    return data
