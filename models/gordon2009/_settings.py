"""The model's settings, in the groups that its parts need. `Processor` documents each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Outlook:
    """The market that consumers expect, and its grids. What is None is left to the data."""

    joint: bool
    products: Sequence[tuple[str, str]] | None
    price_unit: float
    quality_step: float
    n_lags: int
    n_prices: int | None
    n_months: int | None
    usual_prices: Sequence[float] | None
    usual_lags: Sequence[float] | None
    lag_spread: Sequence[float] | None
    growth: float | None
    grid_covariance: Sequence[Sequence[float]] | None


@dataclass(frozen=True)
class Consumers:
    """Who chooses, and the units of money and time in which they count."""

    n_segments: int
    adoption_only: bool
    taste_shock: bool
    price_unit: float
    periods_per_year: float
