"""`MarketModel`: a model whose data is a market's totals, and not a panel of units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._api.model import Model
from bayesddc._data.mend import Mend
from bayesddc._likelihood.market_definition import MarketDefinition
from bayesddc._likelihood.observe import observe_market
from bayesddc._results.market_predictive import under_priors
from bayesddc._results.market_results import MarketPredictive
from bayesddc._results.market_simulation import simulate_market
from bayesddc._statement.hook_types import Values
from bayesddc._statement.outcomes import outcome_names
from bayesddc._statement.spec import spec_of
from bayesddc._support.errors import ModelError, require_count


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
        outcome_names(self)  # it refuses them
        super().__post_init__()

    def mends(self) -> Mapping[str, Mend]:
        return {}

    def predict(self, params: Values, data: pd.DataFrame) -> xr.Dataset:
        """The model's outcomes along the data's paths, at the given parameter values."""
        observations = observe_market(spec_of(self).given(params), data)
        values = observations.complete(params)
        predicted = observations.predict(values)
        observations.spec.extrapolation.warn([values])
        return predicted

    def simulate(  # type: ignore[override]
        self,
        params: Values,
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
        if like is None:
            like = cast(MarketDefinition, spec.model).design(params, n, t, rng)
        observations = observe_market(spec, like)
        values = observations.complete(params)
        data = simulate_market(observations, like, values, rng)
        observations.spec.extrapolation.warn([values])
        return data

    def prior_predictive(  # type: ignore[override]
        self, data: pd.DataFrame, *, draws: int = 200, random_seed: int | None = None
    ) -> MarketPredictive:
        """What `MarketFit.posterior_predictive` gives, under draws from the priors."""
        from bayesddc._estimation.posterior import from_priors  # noqa: PLC0415

        fitted = from_priors(spec_of(self), data, draws, random_seed)
        return under_priors(fitted, draws, random_seed)
