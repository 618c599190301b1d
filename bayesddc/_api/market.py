"""`MarketModel`: a model whose data is a market's totals, and not a panel of units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._api.model import Model
from bayesddc._data.mend import Mend
from bayesddc._likelihood.market_definition import MarketDefinition
from bayesddc._likelihood.observe import observe
from bayesddc._statement.definition import Variables
from bayesddc._statement.spec import spec_of
from bayesddc._support.errors import ModelError, require_count

if TYPE_CHECKING:
    pass

SETTLING_PASSES = 6


class MarketModel(MarketDefinition, Model):
    """A model of many consumers, estimated from their totals.

    A subclass states one consumer's problem as any `Model` does, and adds `prepare` and `outcomes`.
    Its `likelihood` gets what `prepare` returns, and holds every transition's likelihood.
    """

    def __post_init__(self) -> None:
        if self.varying or self.n_types != 1 or self.pool_by or self.polynomial_degree:
            raise ModelError(
                "Latent types, pooling and polynomial_degree are for panels. In a market, make the "
                "segment a state variable."
            )
        super().__post_init__()

    def mends(self) -> Mapping[str, Mend]:
        return {}

    def predict(self, params: Variables, data: pd.DataFrame) -> xr.Dataset:
        """The model's outcomes along the data's paths, at the given parameter values."""
        observations = observe(spec_of(self).given(params), data)
        values = observations.complete(params)
        predicted = observations.predict(values)
        observations.spec.extrapolation.warn([values])
        return predicted

    def simulate(  # type: ignore[override]
        self,
        params: Variables,
        *,
        n_units: int | None = None,
        n_periods: int | None = None,
        like: pd.DataFrame | None = None,
        random_seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate data that `fit` accepts: from nothing, or along the paths in `like`."""
        rng, spec = np.random.default_rng(random_seed), spec_of(self).given(params)
        sizes = {"n_units": n_units, "n_periods": n_periods}
        n, t = (None if x is None else require_count(name, x) for name, x in sizes.items())
        data = spec.model.design(params, n, t, rng) if like is None else like
        observations = observe(spec, data)
        spec, values, table = observations.spec, observations.complete(params), observations.panel
        passes: list[Any] = [None]
        if spec.model.feeds_back():
            # Period by period, and then all at once until a figure that looks ahead has settled.
            passes = [*table.period_axis(np.unique(table.period)), *passes * SETTLING_PASSES]
        seed = rng.integers(2**63)
        for period in passes:
            observations = observations if data is table.frame else observations.of(data)
            drawn = observations.draw(values, np.random.default_rng(seed), period)
            data = spec.model.record(data, observations.market, drawn, rng)
        spec.extrapolation.warn([values])
        data.attrs["simulated"] = True
        return data
