"""A likelihood measured in its own lengths, so that nothing depends on the units of a variable.

A coordinate's length is the move that changes the most sensitive observation's log-likelihood by
one, at the present slope. Logs and logits have no units, and their length is 1. Every step and
threshold here is a multiple of it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayesddc._estimation.log_likelihood import Likelihood, Values
from bayesddc._estimation.optimise import Objective
from bayesddc._kernels.jit import Floats
from bayesddc._statement.coordinates import Coordinates

Mask = NDArray[np.bool_]

_SMALL_CHANGE = 1e-4  # in an observation's log-likelihood: far above rounding, and still linear
_STEP = 3e-5  # of finite differences, in lengths
_NO_INFORMATION = 1e-6  # a standard error of a thousand lengths
_ABSURD = 1e3  # the log-likelihood that one parameter's size costs an average observation
_TRIES = 14


def _is_smooth(change: Callable[[float], Floats], step: float) -> bool:
    """Whether a change follows a parabola, as a real effect does and rounding does not."""
    whole, a, b = change(step), 0.61, 0.37
    bend = (whole - change(a * step) / a) / (1 - a)
    miss = change(b * step) - b * (whole - bend) - b**2 * bend
    return bool(abs(miss).max() < 0.01 * abs(whole).max())


def _length(change: Callable[[float], Floats]) -> float:
    """From the change in each observation that a step makes. Infinite if no step makes one."""
    step, short, long = _SMALL_CHANGE, 0.0, np.inf
    for _ in range(_TRIES):
        size = abs(change(step)).max(initial=0)
        if _SMALL_CHANGE / 10 < size < _SMALL_CHANGE * 10:
            return step / size if step < 1 or _is_smooth(change, step) else np.inf
        short, long = (step, long) if size < _SMALL_CHANGE else (short, step)
        if short and np.isfinite(long):
            step = np.sqrt(short * long)
        else:
            step *= _SMALL_CHANGE / max(size, 1e-8) if np.isfinite(size) else 1e-4
    return np.inf


class Surface:
    """A likelihood over some coordinates, with the other parameters at `values`."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates, values: Values) -> None:
        self.likelihood, self.coordinates, self.values = likelihood, coordinates, values
        self.objective = likelihood.along(coordinates, values)

    def values_at(self, z: Floats) -> Values:
        return self.values | self.coordinates.values(z)

    def _logs(self, z: Floats) -> Floats:
        return self.likelihood.gauge.logs(self.values_at(z))

    def _lengths(self, z: Floats, among: Mask) -> Floats:
        """Of the marked parameters as they stand: for a positive one, not of its log."""
        here, lengths = self._logs(z), np.ones(z.size)

        def change(j: int, step: float) -> Floats:
            moved = z.copy()
            moved[j] = z[j] + step if self.coordinates.real[j] else np.logaddexp(z[j], np.log(step))
            return self._logs(moved) - here

        with np.errstate(all="ignore"):
            for j in np.flatnonzero(among):
                lengths[j] = _length(lambda step, j=j: change(j, step))  # type: ignore[misc]
        return lengths

    def at(self, z: Floats) -> Point:
        lengths = self._lengths(z, self.coordinates.real)
        flat = np.isinf(lengths)
        return Point(self, z, np.where(flat, 1.0, lengths), flat)

    def units(self, z: Floats, usual: Floats | float = 1.0, slack: float = 30) -> Floats:
        """Units in which to search: the usual ones, except where they are far from the lengths."""
        point = self.at(z)
        ratio = usual / point.lengths
        unusual = self.coordinates.real & ~point.flat & ((ratio > slack) | (ratio < 1 / 30))
        return np.where(unusual, 3 * point.lengths, usual)

    def shrunk(self, z: Floats) -> Floats:
        """A start without coefficients that are orders of magnitude too large for the data."""
        real, sized = self.coordinates.real, ~self.coordinates.bounded
        value, gradient = self.objective(z)
        if not np.isfinite(value):
            return self._finite(z)
        n = max(self.likelihood.counts(self.values_at(z)).sum(), 1)
        for _ in range(_TRIES):
            cost = -gradient * np.where(real, z, 1) / n
            excess = np.where(sized & (cost > _ABSURD), cost, 1)
            if (excess == 1).all():
                break
            trial = np.where(real, z / excess, z - np.log(excess))
            reached, gradient = self.objective(trial)
            if not reached > value:
                break
            z, value = trial, reached
        return z

    def _finite(self, z: Floats) -> Floats:
        """Smaller coefficients at which the likelihood can be computed, if there are any."""
        for factor in (1e-6, 1e-12, 1e-18):
            trial = np.where(self.coordinates.real, z * factor, z)
            trial += self.coordinates.positive * np.log(factor)
            if np.isfinite(self.objective(trial)[0]):
                return trial
        return z

    def lifted(self, z: Floats) -> Floats:
        """z, with the positive parameters that are too small to matter made large enough."""
        positive = self.coordinates.positive
        if not positive.any():
            return z
        here = self._logs(z)
        with np.errstate(all="ignore"):
            idle = positive.copy()
            for j in np.flatnonzero(positive):
                nudged = self._logs(z + 0.01 * (np.arange(z.size) == j))
                idle[j] = abs(nudged - here).max(initial=0) < _SMALL_CHANGE
        enough = np.log(self._lengths(z, idle) / 10)
        return np.where(idle & np.isfinite(enough), np.maximum(z, enough), z)


@dataclass(frozen=True)
class Spectrum:
    """An information matrix, by its eigenvalues in units of `scale`."""

    scale: Floats
    strengths: Floats
    vectors: Floats

    @property
    def null(self) -> Floats:
        """The directions that it says nothing about, as columns, in units of `scale`."""
        return self.vectors[:, ~(self.strengths > _NO_INFORMATION)]

    @property
    def root(self) -> Floats:
        """The other directions, each one standard error long. R R' is the inverse."""
        kept = self.strengths > _NO_INFORMATION
        return self.scale[:, None] * self.vectors[:, kept] / np.sqrt(self.strengths[kept])


@dataclass(frozen=True)
class Point:
    """A place on a surface, with the coordinates' lengths there, and those that have no effect."""

    surface: Surface
    z: Floats
    lengths: Floats
    flat: Mask

    def derivatives(self, function: Callable[[Floats], Floats]) -> Floats:
        """A row of central differences for each coordinate."""
        steps = _STEP * self.lengths
        rows = np.array([function(self.z + h) - function(self.z - h) for h in np.diag(steps)])
        return np.where(self.flat[:, None], 0, rows / (2 * steps[:, None]))

    def scores(self, likelihood: Likelihood) -> Floats:
        """(coordinates, observations), of this likelihood or another in the same coordinates."""
        return self.derivatives(lambda z: likelihood.logs(self.surface.values_at(z)))

    def curvature_of(self, likelihood: Likelihood) -> Floats:
        """Minus the Hessian of this likelihood, or of another in the same coordinates."""
        if not likelihood.terms:
            return np.zeros((self.z.size, self.z.size))
        objective: Objective = likelihood.along(self.surface.coordinates, self.surface.values)
        rows = self.derivatives(lambda z: -objective(z)[1]) * ~self.flat
        return (rows + rows.T) / 2

    @cached_property
    def curvature(self) -> Floats:
        return self.curvature_of(self.surface.likelihood)

    def curvature_along(self, direction: Floats) -> float:
        step = _STEP / abs(direction / self.lengths).max()
        before, after = (self.surface.objective(self.z + s * direction)[1] for s in (-step, step))
        return float((before - after) @ direction / (2 * step))

    def information_in(self, likelihood: Likelihood) -> Floats:
        """The curvature of terms that are not a sample, less any that is negative or rounding."""
        curvature = self.curvature_of(likelihood)
        scale = np.sqrt(abs(np.diag(curvature)))
        scale = np.maximum(scale, np.sqrt(_NO_INFORMATION) / self.lengths)
        strengths, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        vectors = vectors * scale[:, None]
        return (vectors * np.where(strengths > 1e-8, strengths, 0)) @ vectors.T

    def outer_product(self, likelihood: Likelihood | None = None) -> Floats:
        """The sum of the outer products of the observations' scores, and potentials' curvature."""
        likelihood = likelihood or self.surface.likelihood
        scores = self.scores(likelihood)
        counts = likelihood.counts(self.surface.values_at(self.z))
        return (scores * counts) @ scores.T + self.information_in(likelihood.potentials)

    def spectrum(self, information: Floats, among: Mask | None = None) -> Spectrum:
        """Of the information on some of the coordinates, with the others taken as known."""
        among = np.ones(self.z.size, bool) if among is None else among
        own = information[np.ix_(among, among)]
        own = np.where(np.isfinite(own), own, 0)
        # Shorter where the data says very much, so that its rounding stays below the threshold.
        scale = 1 / np.maximum(1 / self.lengths[among], 1e-3 * np.sqrt(abs(np.diag(own))))
        return Spectrum(scale, *np.linalg.eigh(own * np.outer(scale, scale)))
