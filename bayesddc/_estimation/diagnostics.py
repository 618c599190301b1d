"""Whether a fit can be trusted, in plain words."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._kernels import layout as at
from bayesddc._statement.parameters import labels
from bayesddc._support.errors import FitWarning
from bayesddc._support.intervals import interval_labels

MAX_R_HAT, MIN_ESS = 1.01, 400
_MEASURES = ("ess_bulk", "ess_tail", "r_hat")

_CAUSES = {
    at.BAD_PAYOFF: "a payoff was NaN or infinite",
    at.BAD_TRANSITION: "a transition row did not sum to one",
    at.BAD_BETA: "beta was outside [0, 1)",
    at.NO_ACTION: "a state had no action",
    at.NOT_CONVERGED: "the solver did not converge",
}
_KEEPING = threading.RLock()  # Python's warning filters are shared by all threads


@contextlib.contextmanager
def keeping_warnings(kept: list[str]) -> Iterator[None]:
    """Put this thread's `FitWarning`s in `kept`, whatever the filters. An error lets them out."""
    threads = {threading.get_ident()}
    try:
        with _KEEPING, warnings.catch_warnings():
            show = warnings.showwarning

            def keep(message: Warning | str, category: type[Warning], *place: Any) -> None:
                if issubclass(category, FitWarning) and threading.get_ident() in threads:
                    kept.append(str(message))
                else:
                    show(message, category, *place)

            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = keep  # type: ignore[assignment]
            yield
    except Exception:
        threads.clear()
        for message in kept:
            with contextlib.suppress(FitWarning):  # a filter must not hide the error behind it
                warnings.warn(message, FitWarning, stacklevel=5)
        raise
    finally:
        threads.clear()


def by_element(posterior: xr.Dataset) -> xr.DataArray:
    """All variables as one array (chain, draw, parameter)."""
    names, columns = [], []
    for name, array in posterior.data_vars.items():
        names += labels(str(name), {str(dim): list(array.indexes[dim]) for dim in array.dims[2:]})
        columns.append(array.to_numpy().reshape(*array.shape[:2], -1))
    dims = ("chain", "draw", "parameter")
    return xr.DataArray(np.concatenate(columns, axis=-1), {"parameter": names}, dims)


def summary(posterior: xr.Dataset, prob: float = 0.95) -> pd.DataFrame:
    lower, upper = interval_labels(prob)
    array = by_element(posterior)
    draws = array.to_numpy().reshape(-1, array.shape[-1])
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    table = pd.DataFrame(
        {"mean": draws.mean(0), "sd": draws.std(0, ddof=1), lower: ends[0], upper: ends[1]},
        array.indexes["parameter"],
    )
    table[["mcse_mean", *_MEASURES]] = _measured(array, ["mcse_mean", *_MEASURES])
    return table


def convergence(posterior: xr.Dataset) -> pd.DataFrame:
    """The columns ess_bulk, ess_tail and r_hat of `summary`."""
    return _measured(by_element(posterior), _MEASURES)


def _measured(array: xr.DataArray, columns: Sequence[str]) -> pd.DataFrame:
    """NaN for a constant, and where the draws or the chains are too few."""
    measures = {
        "mcse_mean": partial(az.mcse, method="mean"),
        "ess_bulk": partial(az.ess, method="bulk"),
        "ess_tail": partial(az.ess, method="tail", prob=0.05),
        "r_hat": az.rhat,
    }
    table = pd.DataFrame(np.nan, array.indexes["parameter"], list(columns))
    varies = np.ptp(array.to_numpy(), axis=(0, 1)) > 0
    data = array.isel(parameter=varies).to_dataset(name="x")
    if varies.any() and array.sizes["draw"] >= 4:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            for name in columns:
                if name != "r_hat" or array.sizes["chain"] > 1:
                    table.loc[varies, name] = measures[name](data)["x"].to_numpy()
    return table


def _worst(values: pd.Series, form: str) -> str:
    shown = ", ".join(f"{name} ({value:{form}})" for name, value in values.iloc[:3].items())
    return shown + (f" and {len(values) - 3} more" if len(values) > 3 else "")


def problems(groups: Mapping[str, xr.Dataset], failures: Mapping[int, int]) -> list[str]:
    table, stats = convergence(groups["posterior"]), groups["sample_stats"]
    found = []
    if diverging := int(stats["diverging"].sum()):
        found.append(
            f"{diverging} of {stats['diverging'].size} draws ended in a divergence, so the sampler "
            "may have missed part of the posterior. Fit again with a target_accept nearer to "
            "1, or with tighter priors."
        )
    r_hat = table["r_hat"][table["r_hat"] > MAX_R_HAT].sort_values(ascending=False)
    if len(r_hat):
        found.append(
            f"The chains disagree: R-hat is above {MAX_R_HAT} for {_worst(r_hat, '.3f')}. Do not "
            "use these results. Fit again with more tune and draws."
        )
    if table["r_hat"].isna().all():
        found.append(
            "R-hat could not be computed, so convergence is unchecked. Fit with several chains "
            "and more draws."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(low := ess[ess < MIN_ESS].sort_values()):
        found.append(
            f"The effective sample size is below {MIN_ESS} for {_worst(low, '.0f')}, so means and "
            "intervals are imprecise. Fit again with more draws."
        )
    if failures and diverging:  # a failed solve after tuning ends its draw in a divergence
        causes = "; ".join(
            f"{_CAUSES.get(status, 'several causes')} ({n})" for status, n in failures.items()
        )
        found.append(
            f"{sum(failures.values())} solves of the Bellman equation failed, tuning included: "
            f"{causes}. Those parameter values were rejected. Use priors that keep away from them."
        )
    return found
