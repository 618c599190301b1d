"""Credible intervals: equal-tailed, 95% unless asked, and always labelled."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._support.errors import ModelError


def interval_labels(prob: float) -> tuple[str, str]:
    if not 0 < prob < 1:
        raise ModelError(f"prob must be between 0 and 1, such as 0.95, not {prob!r}.")
    return f"{50 * (1 - prob):.10g}%", f"{50 * (1 + prob):.10g}%"


def summarise(draws: xr.DataArray, prob: float) -> xr.Dataset:
    """The mean and the interval over "draw". Draws in which the quantity is NaN are left out."""
    lower, upper = interval_labels(prob)
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.filterwarnings("ignore", "All-NaN slice|Mean of empty slice", RuntimeWarning)
        ends = draws.quantile([(1 - prob) / 2, (1 + prob) / 2], "draw").drop_vars("quantile")
        return xr.Dataset({"mean": draws.mean("draw"), lower: ends[0], upper: ends[1]})


def as_table(summary: xr.Dataset) -> pd.DataFrame:
    """A row for each combination of labels, in their own order."""
    return summary.to_dataframe(list(summary["mean"].dims))[list(summary.data_vars)]
