"""Pareto-smoothed importance weights, and resampling by them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bayesddc._compile import compat
from bayesddc._estimation.request import Unreliable
from bayesddc._kernels.jit import Floats, Ints

MAX_K_HAT = 0.7
STRICT_K_HAT = 0.5  # below it the weights have a variance


def at_each(logp: Callable[[Floats], float], x: Floats) -> Floats:
    """A log density, such as `Density.without_gradient()`, at points along x's leading axes."""
    with threadpool_limits(1):
        values = np.array([logp(row) for row in x.reshape(-1, x.shape[-1])])
    return np.where(np.isnan(values), -np.inf, values).reshape(x.shape[:-1])


class Weights(NamedTuple):
    """`values` are flat, and sum to one."""

    values: Floats
    k_hat: float

    @classmethod
    def smoothed(cls, log_ratios: Floats) -> Weights:
        logs = np.where(np.isnan(log_ratios), -np.inf, log_ratios).ravel()
        even = np.full(logs.size, 1 / logs.size)
        if not np.isfinite(logs.max()):
            return cls(even, np.inf)
        if np.ptp(logs) < 1e-4:  # no tail to fit
            return cls(even, 0.0)
        smooth, k_hat = compat.smoothed(np.maximum(logs - logs.max(), -700))
        return cls(np.exp(smooth), k_hat)

    @property
    def effective_share(self) -> float:
        return float(1 / (self.values**2).sum() / self.values.size)

    def require_reliable(self, limit: float = MAX_K_HAT) -> None:
        if not self.k_hat < limit:
            raise Unreliable(f"k-hat is {self.k_hat:.2f}, above {limit}")

    def picks(self, shape: tuple[int, ...]) -> Ints:
        """Systematic resampling. It keeps the order, so repeats lower the effective sample size."""
        n = int(np.prod(shape))
        found = np.searchsorted(self.values.cumsum(), (np.arange(n) + 0.5) / n)
        return found.clip(max=self.values.size - 1).reshape(shape)


def require_reliable_spread(log_ratios: Floats, x: Floats) -> None:
    """Standard deviations rest on the far draws, so their k-hat can be worse than the weights'."""
    weights = Weights.smoothed(log_ratios).values
    squares = (x - weights @ x) ** 2
    distance = (squares / np.maximum(weights @ squares, np.finfo(float).tiny)).sum(1)
    k_hat = Weights.smoothed(log_ratios + np.log1p(distance)).k_hat
    if not k_hat < MAX_K_HAT:
        raise Unreliable(f"k-hat of the variances is {k_hat:.2f}, above {MAX_K_HAT}")
