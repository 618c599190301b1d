"""What a market's model tells the engine about scenarios: their timing, and their accounts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from bayesddc._statement.hook_types import Values


@dataclass(frozen=True)
class ScenarioAccounts:
    """One scenario against the baseline at one draw, for the whole market.

    Attributes
    ----------
    gain
        By (period, group), in payoffs: the change in the value of each state at the start of the
        period, summed over the consumers who are in it in the baseline.
    additional
        By period, the purchases less those in the baseline.
    spending
        By period, in currency: the cut in each price, times the sales in the scenario.
    currency
        What one unit of payoff is worth, for all groups or for each.
    """

    gain: xr.DataArray
    additional: ArrayLike
    spending: ArrayLike | None = None
    currency: ArrayLike | None = None


@dataclass(frozen=True)
class ScenarioRules:
    """What `MarketModel.scenario_rules` returns.

    Attributes
    ----------
    by_period
        The outcomes through which alone `value` reaches the others, such as choice probabilities.
        Each is an (expression, coords) whose first axis has all the periods. Its row for a period
        must use `value` only as the next period's, discounted by ``p["beta"]``, and must not
        depend on earlier choices. Under a timed scenario, each row is computed from that period's
        own parameters and next value, and the other outcomes from these rows.
    untimed
        The parameters that can only change for good from period 0, each with the reason.
    timed_note
        What a reader must know of any scenario that starts later or ends.
    accounts
        From a draw's numbers, `market`, and what `predict` gives in the baseline and in the
        scenario, to `ScenarioAccounts`.
    prices
        The parameters that change prices. Only these have an outlay.
    goods
        The other parameters whose change has a surplus: those of what is on offer, not of tastes.
    whom, currency_note
        Whom the surplus is for, and how the accounts turn it into currency.
    """

    by_period: Sequence[str]
    untimed: Mapping[str, str] = field(default_factory=dict)
    timed_note: str = ""
    accounts: Callable[[Values, Any, xr.Dataset, xr.Dataset], ScenarioAccounts] | None = None
    prices: Sequence[str] = ()
    goods: Sequence[str] = ()
    whom: str = ""
    currency_note: str = ""
