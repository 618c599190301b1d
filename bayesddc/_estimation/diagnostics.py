"""Whether a fit can be trusted, in plain words."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats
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


# The measures below take one quantity's draws (chain, draw). They follow Vehtari, Gelman, Simpson,
# Carpenter and Bürkner (2021), and equal ArviZ's, which takes seconds to import.


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Equal draws share their mean rank."""
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape)


def _effective_size(halves: Floats) -> float:
    """By Geyer's initial monotone sequence of the autocorrelations, summed in pairs."""
    if np.ptp(halves) < np.finfo(float).resolution:
        return halves.size
    n, means = halves.shape[1], halves.mean(1)
    power = abs(np.fft.rfft(halves - means[:, None], 2 * n)) ** 2
    covariances = np.fft.irfft(power.mean(0))[:n] / n
    within, total = covariances[0] * n / (n - 1), covariances[0] + means.var(ddof=1)
    correlations = 1 - (within - covariances) / total
    if np.isnan(correlations).any():
        return np.nan
    correlations[0] = 1
    pairs = correlations[: 2 * max(1, (n - 1) // 2)].reshape(-1, 2).sum(1)
    last = np.argmax([*(pairs[:-1] <= 0), True])
    rest = correlations[2 * last] if pairs[last] >= 0 else max(correlations[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() + rest - 1
    return halves.size / max(time, 1 / np.log10(halves.size))


def _mcse_mean(draws: Floats) -> float:
    return draws.std(ddof=1) / np.sqrt(_effective_size(_halves(draws)))


def _ess_bulk(draws: Floats) -> float:
    return _effective_size(_normal_scores(_halves(draws)))


def _ess_tail(draws: Floats) -> float:
    ends = np.quantile(draws, [0.05, 0.95])
    return min(_effective_size(_halves(1.0 * (draws <= end))) for end in ends)


def _r_hat(draws: Floats) -> float:
    """The worse of those for the chains' locations and for their spreads."""
    if len(draws) < 2:
        return np.nan
    halves = _halves(draws)
    ratios = [
        scores.mean(1).var(ddof=1) / scores.var(1, ddof=1).mean()
        for scores in map(_normal_scores, (halves, abs(halves - np.median(halves))))
    ]
    return np.sqrt(max(ratios) + 1 - 1 / halves.shape[1])


def _measured(array: xr.DataArray, columns: Sequence[str]) -> pd.DataFrame:
    """NaN for a constant, and where the draws or the chains are too few."""
    measures = {
        "mcse_mean": _mcse_mean,
        "ess_bulk": _ess_bulk,
        "ess_tail": _ess_tail,
        "r_hat": _r_hat,
    }
    table = np.full((array.sizes["parameter"], len(columns)), np.nan)
    with np.errstate(all="ignore"):
        for i, draws in enumerate(np.moveaxis(np.asarray(array, float), -1, 0)):
            if draws.shape[1] >= 4 and np.ptp(draws) > 0:
                table[i] = [measures[name](draws) for name in columns]
    return pd.DataFrame(table, array.indexes["parameter"], list(columns))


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
