"""Coordinates in which a posterior is close to a standard normal.

The normal approximation at the mode gives a linear map. But data often pins choice probabilities
far more tightly than the parameters behind them, and the posterior is then a thin, curved ridge.
So the tight directions are also shifted by a quadratic in the loose ones. That shear keeps volumes,
so it changes how fast a sampler moves and not what it samples.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesddc._estimation.optimise import Objective
from bayesddc._kernels.jit import Floats, Ints

MAX_LOOSE, MIN_LOOSE = 18, 3
TRIALS, POINTS_PER_TERM = 40, 2.5
WORTH_BENDING = 3.0  # the upper quartile of the normal approximation's error in the log density


@dataclass(frozen=True)
class Whitening:
    """x = centre + root (u + bends' products), for each pair of the first `loose` of u."""

    centre: Floats
    root: Floats
    loose: int
    bends: Floats

    @classmethod
    def linear(cls, centre: Floats, root: Floats) -> Whitening:
        return cls(centre, root, 0, np.zeros((0, centre.size)))

    @classmethod
    def of(cls, centre: Floats, root: Floats, quadratics: Floats) -> Whitening:
        """From a symmetric matrix in the loose coordinates for each of u: (size, loose, loose)."""
        first, second = np.triu_indices(quadratics.shape[1])
        bends = quadratics[:, first, second] * np.where(first == second, 1, 2)
        return cls(centre, root, quadratics.shape[1], np.ascontiguousarray(bends.T))

    @cached_property
    def _quadratics(self) -> Floats:
        upper = np.zeros((self.centre.size, self.loose, self.loose))
        first, second = np.triu_indices(self.loose)
        upper[:, first, second] = self.bends.T
        return (upper + upper.transpose(0, 2, 1)) / 2

    @cached_property
    def _shifted(self) -> tuple[Ints, Floats]:
        """The coordinates that the shear moves, and their quadratics."""
        rows = np.flatnonzero(self.bends.any(0))
        return rows, self._quadratics[rows]

    def pulled_back(self, density: Objective, u: Floats) -> tuple[float, Floats]:
        """The log density at one point, and its gradient in u."""
        (rows, quadratics), loose = self._shifted, u[: self.loose]
        slopes, z = quadratics @ loose, u.copy()
        z[rows] += slopes @ loose
        value, on_x = density(self.centre + self.root @ z)
        gradient = on_x @ self.root
        gradient[: self.loose] += 2 * gradient[rows] @ slopes
        return value, gradient

    def moved(self, mean: Floats, lower: Floats) -> Whitening:
        """The same map from v, where u = mean + lower v and `lower` is lower triangular."""
        k = self.loose
        linear = lower + 2 * (self._quadratics @ mean[:k]) @ lower[:k]
        turned = lower[:k, :k].T @ self._quadratics @ lower[:k, :k]
        quadratics = np.zeros(turned.shape)
        quadratics[k:] = np.tensordot(np.linalg.inv(lower[k:, k:]), turned[k:], 1)
        quadratics[: self._shifted[0].min(initial=len(lower))] = 0  # and not rounding errors
        return Whitening.of(self.to_x(mean), self.root @ linear, quadratics)

    def _products(self, u: Floats) -> Floats:
        first, second = np.triu_indices(self.loose)
        return u[..., first] * u[..., second]

    def to_x(self, u: Floats) -> Floats:
        return self.centre + (u + self._products(u) @ self.bends) @ self.root.T

    def to_u(self, x: Floats) -> Floats:
        z = np.linalg.solve(self.root, (x - self.centre).T).T
        return z - self._products(z) @ self.bends

    def error(self, density: Objective, trials: Floats) -> float:
        logs = np.array([density(x)[0] for x in self.to_x(trials)]) + (trials**2).sum(1) / 2
        return float(
            np.quantile(np.nan_to_num(abs(logs - density(self.centre)[0]), nan=1e300), 0.75)
        )

    def _refitted(self, density: Objective, u: Floats) -> Whitening:
        """In the tight directions the curvature is 1, so the gradient is the way to the ridge."""
        k = self.loose
        misses = np.array([density(x)[1] for x in self.to_x(u)]) @ self.root
        misses[:, :k] = 0
        size = np.nan_to_num(np.linalg.norm(misses, axis=1), nan=np.inf)
        if not np.median(size) < 1e100:  # most trials were where the density is not finite
            return self
        weights = np.where(size > 0, 1 / (1 + size / (np.median(size) + 1e-12)), 0)[:, None]
        terms = np.column_stack([np.ones(len(u)), u[:, :k], self._products(u)])
        fitted = np.linalg.lstsq(
            terms * weights, np.nan_to_num(misses, posinf=0, neginf=0) * weights
        )[0]
        root = self.root.copy()
        root[:, :k] += self.root @ fitted[1 : k + 1].T
        return Whitening(self.centre + self.root @ fitted[0], root, k, self.bends + fitted[k + 1 :])

    def bent(self, density: Objective, always: bool = False) -> Whitening:
        """This linear whitening, bent to follow a ridge if that helps. Loose columns come first."""
        n, rng = self.centre.size, np.random.default_rng(0)
        k = min(MAX_LOOSE, n // 2)
        if k < MIN_LOOSE:
            return self
        trials = rng.normal(size=(TRIALS, n))
        best, least = self, self.error(density, trials)
        whitening = Whitening(self.centre, self.root, k, np.zeros((k * (k + 1) // 2, n)))
        for scale in (0.1, 0.4, 0.9) if always or least > WORTH_BENDING else ():
            u = rng.normal(0, scale, (int(POINTS_PER_TERM * (1 + k + len(whitening.bends))), n))
            with np.errstate(all="ignore"):
                whitening = whitening._refitted(density, u * (np.arange(n) < k))
                error = whitening.error(density, trials)
            if error < least:
                best, least = whitening, error
        return best
