"""A posterior with all that made it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from bayesddc._estimation.draws import Draws
from bayesddc._likelihood.market_definition import MarketDefinition
from bayesddc._likelihood.market_observations import MarketObservations
from bayesddc._likelihood.observations import Observations
from bayesddc._likelihood.observe import observe
from bayesddc._likelihood.observed import Observed
from bayesddc._statement.spec import Spec


class Fitted:
    """`groups` are ArviZ's. The data is checked against the model when that is first needed."""

    def __init__(
        self,
        spec: Spec,
        data: pd.DataFrame,
        groups: Mapping[str, xr.Dataset],
        info: Mapping[str, Any],
        observations: Observed | None = None,
    ) -> None:
        if not spec.decided.covariates and not isinstance(spec.model, MarketDefinition):
            observations = observations or (observe(spec, data) if spec.covariates else None)
            if observations and observations.spec.decided.covariates:
                spec = spec.deciding(covariates=observations.spec.decided.covariates)
        self.spec, self.data, self.groups, self.info = spec, data, dict(groups), dict(info)
        self.draws = Draws(spec, groups["posterior"])
        self.known_observations = observations

    @cached_property
    def observations(self) -> Observed:
        return self.known_observations or observe(self.spec, self.data)

    @property
    def is_market(self) -> bool:
        return isinstance(self.spec.model, MarketDefinition)

    @property
    def panel_observations(self) -> Observations:
        assert isinstance(self.observations, Observations)
        return self.observations

    @property
    def market_observations(self) -> MarketObservations:
        assert isinstance(self.observations, MarketObservations)
        return self.observations

    def seed(self, given: int | None = None) -> int | None:
        """The fit's own, unless one is given."""
        return self.info["random_seed"] if given is None else given
