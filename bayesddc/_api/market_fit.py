"""`MarketFit`: the posterior of a `MarketModel`, and what can be computed from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NoReturn, cast

import pandas as pd
import xarray as xr

from bayesddc._api.fit import Fit
from bayesddc._api.model import Model
from bayesddc._estimation.fitted import Fitted
from bayesddc._estimation.forecast_score import forecast_score
from bayesddc._results import market_policies, market_predictive
from bayesddc._results.market_results import MarketComparison, MarketPredictive
from bayesddc._results.money import Money
from bayesddc._results.scenario import Changes, Scenario, Scenarios
from bayesddc._results.workers import Workers
from bayesddc._support.errors import ModelError


class MarketFit(Fit):
    """A market's posterior. It has no units to leave out, so `forecast_score` stands for `loo`."""

    def _data_groups(self) -> dict[str, xr.Dataset]:
        return market_predictive.observed_groups(self._fitted.market_observations)

    def predictions(
        self, changes: Changes | Scenario | None = None, *, draws: int = 200
    ) -> Iterator[xr.Dataset]:
        """`MarketModel.predict` at up to `draws` draws, under lasting changes or a `Scenario`.

        What a reader must know of the changes is in each one's attrs["notes"].
        """
        return market_policies.predictions(self._fitted, changes or {}, draws)

    def outcomes(self, *, draws: int = 200) -> xr.Dataset:
        """The model's main series, by draw. `Bands(outcomes[name])` plots one."""
        return market_policies.outcomes(self._fitted, draws)

    def compare_policies(  # type: ignore[override]
        self,
        scenarios: Scenarios,
        *,
        money: Money | None = None,
        draws: int = 200,
        executor: Workers | None = None,
    ) -> MarketComparison:
        """The market's history run again from its start under each scenario, for each draw.

        Parameters
        ----------
        scenarios
            By name, changes to parameters that hold throughout, or a `Scenario` of such changes.
            Its periods count from the first of the history, which is 0.
        money
            For consumers' surplus, the currency that one unit of payoff is worth: a number, or a
            function of a draw, which may give one for each group. By default the model's own.
        """
        return market_policies.compare(self._fitted, scenarios, draws, executor, money)

    def posterior_predictive(  # type: ignore[override]
        self, *, draws: int = 400, random_seed: int | None = None
    ) -> MarketPredictive:
        """Each measured series, drawn again under each draw."""
        seed = self._fitted.seed(random_seed)
        return market_predictive.under_posterior(self._fitted, draws, seed)

    def forecast_score(
        self,
        series: Sequence[str] | None = None,
        *,
        share: float = 1 / 3,
        blocks: int = 6,
        draws: int = 2000,
    ) -> pd.DataFrame:
        """The log predictive density of the last periods, block by block, given only earlier ones.

        Prices and the like count as known throughout. Each score is a ratio of two marginal
        likelihoods, found by importance sampling from this posterior; `k_hat` says how well.

        Parameters
        ----------
        series
            The measured series to score: by default, all. Others are used only before the forecast.
        share, blocks
            The share of the periods to forecast, and the number of blocks to score them in.
        """
        return forecast_score(self._fitted, series, share, blocks, draws)

    def demand_curve(self, *arguments: object, **options: object) -> NoReturn:
        raise ModelError(
            "demand_curve is for panels. Give compare_policies a scenario for each value."
        )


def as_fit(fitted: Fitted) -> Fit:
    """The user's handle on a posterior."""
    model = cast("Model", fitted.spec.model)
    kind = MarketFit if fitted.is_market else Fit
    return kind(model, fitted.data, fitted.groups, fitted.info, fitted.known_observations)
