"""`RandomGrid`: expectations over several continuous variables, on few points."""

from __future__ import annotations

import math

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from bayesddc._compile.graphs import as_data, as_floats
from bayesddc._kernels.jit import Floats
from bayesddc._statement.continuous import Autoregression
from bayesddc._statement.counts import log_sum_exp
from bayesddc._statement.hook_types import Expression
from bayesddc._statement.laws import Chain
from bayesddc._support.errors import ModelError, require_count

POINTS_TO_TRUST = 50  # for each quadratic term, before importance weights count in full


def _spread_out(size: int, n: int) -> Floats:
    """Normal points from a Kronecker sequence, which unlike Sobol's suits any size."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (n + 1))
    return ndtri((0.5 + np.arange(1, size + 1)[:, None] * root ** -np.arange(1, n + 1)) % 1)


class RandomGrid:
    """Fixed quasi-random points from a normal distribution, to integrate an `Autoregression` on.

    Rust's (1997) importance weights collapse onto the nearest point when points are few and the
    process is persistent. So they are flattened on a sparse grid, and then corrected to give every
    quadratic function its exact expectation. Some weights are negative as a result.

    Parameters
    ----------
    mean, covariance
        Of the points. Those of the observed values suit.
    size
        The number of points: an even one. By default, a power of two that is just enough.

    Attributes
    ----------
    points
        (size, variables)
    """

    def __init__(self, mean: ArrayLike, covariance: ArrayLike, size: int | None = None) -> None:
        self._mean = np.ravel(mean).astype(float)
        n = self._mean.size
        self._pairs = np.triu_indices(n)
        terms = 1 + n + self._pairs[0].size
        size = 2 ** math.ceil(math.log2(2 * terms)) if size is None else size
        if require_count("The size of a random grid", size, 2 * terms) % 2:
            raise ModelError(f"The size of a random grid must be even, not {size}.")
        try:
            root = np.linalg.cholesky(np.reshape(covariance, (n, n)))
        except ValueError:
            raise ModelError(
                f"A random grid needs a positive definite {n} by {n} covariance. Check that each "
                "variable moves, and not in step with another."
            ) from None
        half = _spread_out(size // 2, n)
        z = np.vstack([half, -half])
        z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / size)).T
        self.points = self._mean + z @ root.T
        self._whiten, self._log_proposal = np.linalg.inv(root), -0.5 * (z**2).sum(1)
        self._basis = np.column_stack(
            [np.ones(size), z, z[:, self._pairs[0]] * z[:, self._pairs[1]]]
        )
        self._temper = size / (size + POINTS_TO_TRUST * terms)

    def weights(self, law: Autoregression, values: Expression) -> TensorVariable:
        """(rows, points): the weights that give the expectation one period after each row."""
        if law.log:
            raise ModelError("A random grid needs an Autoregression with log=False.")
        n, (first, second) = self._mean.size, self._pairs
        values = pt.specify_shape(as_floats(values), (None, n))
        intercept, slope, scale, spill = law.arguments(n)
        mean = intercept + values @ slope.T
        points, whiten, basis = map(as_data, (self.points, self._whiten, self._basis))
        to_noise = (np.eye(n) - spill) / scale[:, None]
        ours, theirs = points @ to_noise.T, mean @ to_noise.T
        logs = theirs @ ours.T - 0.5 * (ours**2).sum(1) - as_data(self._log_proposal)
        logs = self._temper * logs
        weights = pt.exp(logs - log_sum_exp(logs, 1)[:, None])

        shocks = own = np.eye(n) * scale
        for _ in range(n - 1):
            shocks = own + spill @ shocks
        z, root = (mean - as_data(self._mean)) @ whiten.T, whiten @ shocks
        left, right = np.eye(n)[:, first], np.eye(n)[:, second]
        squares = (z @ left) * (z @ right) + ((left.T @ root) * (right.T @ root)).sum(1)
        exact = pt.concatenate([pt.ones_like(z[:, 0, None]), z, squares], axis=1)
        return weights + (exact - weights @ basis) @ as_data(np.linalg.pinv(self._basis))

    def chain(self, law: Autoregression) -> Chain:
        """The law of motion of a state variable that numbers the points."""
        weights = self.weights(law, as_data(self.points))
        return Chain(pt.specify_shape(weights, (len(self.points),) * 2), signed=True)
