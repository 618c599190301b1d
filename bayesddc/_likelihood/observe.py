"""Data checked against a model. An error names the mend that would help."""

from __future__ import annotations

import pandas as pd

from bayesddc._likelihood.as_given import observe_as_given
from bayesddc._likelihood.market_observations import MarketObservations
from bayesddc._likelihood.mends import explained
from bayesddc._likelihood.observations import Observations
from bayesddc._likelihood.observed import Observed
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import DataError


def observe(spec: Spec, data: pd.DataFrame) -> Observed:
    try:
        return observe_as_given(spec, data)
    except DataError as error:
        if not isinstance(data, pd.DataFrame):
            raise
        raise explained(spec, data, error) from None


def observe_panel(spec: Spec, data: pd.DataFrame) -> Observations:
    """`observe`, for a model of a panel."""
    observed = observe(spec, data)
    assert isinstance(observed, Observations)
    return observed


def observe_market(spec: Spec, data: pd.DataFrame) -> MarketObservations:
    """`observe`, for a model of a market."""
    observed = observe(spec, data)
    assert isinstance(observed, MarketObservations)
    return observed
