"""Means over a fit's rows, where a row may stand for several identical units."""

from __future__ import annotations

import numpy as np
import pandas as pd

import bayesddc as ddc


def weights_of(fit: ddc.Fit) -> pd.Series:
    """For each of `fit.observations`."""
    rows = fit.observations
    return rows[rows.attrs["weights"]] if "weights" in rows.attrs else pd.Series(1, rows.index)


def mean(values: pd.DataFrame, weights: pd.Series) -> pd.Series:
    return values.mul(weights, axis=0).sum() / weights.sum()


def means_by(values: pd.DataFrame, weights: pd.Series, group: pd.Series) -> pd.DataFrame:
    totals = values.mul(weights, axis=0).groupby(group).sum()
    return totals.div(weights.groupby(group).sum(), axis=0)


def median(values: pd.Series, weights: pd.Series) -> float:
    up_to, n = weights.groupby(values).sum().cumsum(), weights.sum()
    return float(np.mean(up_to.index[up_to.searchsorted([(n + 1) // 2, n // 2 + 1])]))
