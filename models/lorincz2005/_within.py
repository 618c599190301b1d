"""Step 1: the logit within one format, by two-stage least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

import bayesddc as ddc

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class WithinLogit:
    """The result of `within_logit`. Covariances take the errors as homoskedastic.

    Attributes
    ----------
    coefficients, covariance
        Of price, and then of the characteristics. They are the paper's gamma / (1 - sigma).
    inclusive_values, inclusive_covariance
        Minus each market's effect, in the order of the markets' sorted labels.
    first_stage_f
        The F statistic of the excluded instruments. Below 10 they are weak.
    """

    coefficients: Floats
    covariance: Floats
    inclusive_values: Floats
    inclusive_covariance: Floats
    first_stage_f: float


def _span(columns: Floats, scale: Floats) -> Floats:
    """An orthonormal basis of the columns. `scale` says what counts as rounding in each."""
    left, values, _ = np.linalg.svd(columns / np.maximum(scale, 1e-300), full_matrices=False)
    return left[:, values > 1e-9]


def within_logit(
    units: ArrayLike,
    price: ArrayLike,
    characteristics: ArrayLike,
    market: ArrayLike,
    *,
    firm: ArrayLike | None = None,
    instruments: ArrayLike | None = None,
) -> WithinLogit:
    """Regress log shares within each market on price, characteristics and market effects.

    Each argument has a row for each product and market, in one format. Without `instruments`, they
    are appendix A.3's, built from `firm`: the number of the firm's other products in the market,
    and the sums of their characteristics. Market effects make those of rivals redundant.
    Products that sold nothing count towards the instruments only.
    """
    units, group = np.asarray(units, float), pd.factorize(np.asarray(market), sort=True)[0]
    own = np.asarray(characteristics, float).reshape(units.size, -1)
    if instruments is None:
        if firm is None:
            raise ddc.DataError("Give instruments, or firm to build them from.")
        counted = pd.DataFrame(np.column_stack([np.ones(units.size), own]))
        instruments = counted.groupby([group, np.asarray(firm)]).transform("sum") - counted
    sold = units > 0
    group = pd.factorize(group[sold], sort=True)[0]
    shares = units[sold] / np.bincount(group, units[sold])[group]
    columns: Any = [
        np.log(shares),
        *(np.asarray(x, float)[sold] for x in (price, own, instruments)),
    ]
    table, k = pd.DataFrame(np.column_stack(columns)), 1 + own.shape[1]
    means, scale = table.groupby(group).mean().to_numpy(), np.linalg.norm(table, axis=0)
    within = table.to_numpy() - means[group]
    y, x = within[:, 0], within[:, 1 : 1 + k]
    included, basis = _span(x[:, 1:], scale[2 : 1 + k]), _span(within[:, 2:], scale[2:])
    spare, excluded = len(y) - len(means) - basis.shape[1], basis.shape[1] - included.shape[1]
    if _span(x, scale[1 : 1 + k]).shape[1] < k or spare < 1:
        raise ddc.DataError(
            "price and the characteristics do not vary enough within markets to be told apart. "
            "Leave out a characteristic, or add products."
        )
    if not excluded:
        raise ddc.DataError("no instrument varies within markets. Supply some in instruments.")
    fitted = basis @ (basis.T @ x)
    coefficients = np.linalg.lstsq(fitted, y)[0]
    variance = np.sum((y - x @ coefficients) ** 2) / (len(y) - len(means) - k)
    covariance, centres = variance * np.linalg.inv(fitted.T @ fitted), means[:, 1 : 1 + k]
    gain = np.sum(fitted[:, 0] ** 2) - np.sum((included.T @ x[:, 0]) ** 2)
    return WithinLogit(
        coefficients,
        covariance,
        centres @ coefficients - means[:, 0],
        np.diag(variance / np.bincount(group)) + centres @ covariance @ centres.T,
        float(gain / excluded / (np.sum((x - fitted)[:, 0] ** 2) / spare)),
    )
