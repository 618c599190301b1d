"""Pareto smoothing of importance weights.

ArviZ 1 has it only as an array routine that negates its input, and does not say so. A self-test
finds the sign by comparison with a plain version, which also stands in if neither sign agrees.
"""

from __future__ import annotations

import functools
from importlib import metadata

import numpy as np
from scipy.special import exprel, logsumexp, ndtri

from bayesddc._compile.routes import BrokenAssumption, Shortcut
from bayesddc._kernels.jit import Floats

MIN_TAIL = 5


def _pareto_fit(excess: Floats) -> tuple[float, float]:
    """A generalised Pareto's shape and scale for sorted data, by Zhang and Stephens's method."""
    n, n_trials = excess.size, 30 + int(excess.size**0.5)
    spread = 1 - np.sqrt(n_trials / (np.arange(n_trials) + 0.5))
    rates = 1 / excess[-1] + spread / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    profile = n * (np.log(-rates / shapes) - shapes - 1)
    rate = rates @ np.exp(profile - logsumexp(profile))
    shape = np.log1p(-rate * excess).mean()
    return (n * shape + 5) / (n + 10), -shape / rate  # a weak prior draws the shape towards 0.5


def _plain(log_weights: Floats) -> tuple[Floats, float]:
    logs, k_hat = log_weights - log_weights.max(), np.inf
    order = np.argsort(logs)
    n_tail = int(np.ceil(min(logs.size / 5, 3 * logs.size**0.5)))
    cutoff = np.exp(logs[order[-n_tail - 1]])
    tail = order[np.exp(logs[order]) > cutoff]
    if tail.size >= MIN_TAIL:
        with np.errstate(all="ignore"):
            shape, scale = _pareto_fit(np.exp(logs[tail]) - cutoff)
            exponential = -np.log1p(-(np.arange(tail.size) + 0.5) / tail.size)
            quantiles = scale * exponential * exprel(shape * exponential)
        if np.isfinite(shape):
            logs[tail], k_hat = np.minimum(np.log(cutoff + quantiles), 0), float(shape)
    return logs - logsumexp(logs), k_hat


def _psislw(values: Floats) -> tuple[Floats, float]:
    if metadata.version("arviz").startswith("0."):
        from arviz import psislw  # noqa: PLC0415
    else:
        from arviz_stats.base import array_stats  # noqa: PLC0415

        psislw = array_stats.psislw
    weights, k_hat = psislw(values)
    return weights, float(k_hat)


@functools.cache
def _sign() -> int:
    """What log weights must be multiplied by on their way to ArviZ."""
    logs = ndtri((np.arange(400) + 0.5) / 400)
    expected, expected_k = _plain(logs)
    for sign in (-1, 1):
        found, k_hat = _psislw(sign * logs)
        if np.allclose(found, expected, atol=0.1) and abs(k_hat - expected_k) < 0.1:
            return sign
    raise BrokenAssumption("psislw gives wrong weights")


PSIS = Shortcut("smooth importance weights", ("arviz", "arviz-stats"), _sign)


def smoothed(log_weights: Floats) -> tuple[Floats, float]:
    return PSIS.take(lambda: _psislw(_sign() * log_weights), lambda: _plain(log_weights))
