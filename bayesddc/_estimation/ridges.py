"""A `Whitening` fitted to the bulk of a large posterior, and not only to its peak.

A market's sales pin a few combinations of the parameters, each a curved function of dozens of
others. Third derivatives show which those are and how they curve, at the price of one Hessian each.
And with many latent variables the mode lies outside the bulk, so the centre and the scales are
then fitted to gradients at typical points. Every map here keeps volumes, up to a constant.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

from bayesddc._estimation.optimise import Objective
from bayesddc._estimation.whitening import Whitening
from bayesddc._kernels.jit import Floats

MAX_TIGHT, MAX_LOOSE = 8, 44
TIGHT = 0.025  # the parameters' squared move, in their own sds, for a step of one sd
CURVED = 5.0  # the squared even part of the gradient, over that move
MIN_PROBES, PROBE_SIZE = 40, 0.3
STEP = 0.05  # of a posterior sd, for third derivatives
SWEEPS, TRIALS = 3, 24
TOLERATED = 1.15  # the trials are few, and a wider fit meets larger misses
LIMIT = 3.0  # a sweep changes a variance by this factor at most


def _gradients(density: Objective, whitening: Whitening, u: Floats) -> Floats:
    """In u, by row. NaN where there is no density."""
    found = np.empty(u.shape)
    for i, point in enumerate(u):
        value, gradient = whitening.pulled_back(density, point)
        found[i] = gradient if np.isfinite(value) else np.nan
    return found


def _tamed(rows: Floats, limit: float) -> Floats:
    """None longer than `limit` times the median, and zero where they are not finite."""
    rows = np.where(abs(rows).sum(-1, keepdims=True) < 1e100, rows, 0)
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300
    return rows * np.minimum(1, limit * np.median(lengths) / lengths)


def _tight_first(
    density: Objective, plain: Whitening, rng: np.random.Generator
) -> tuple[Whitening, int]:
    """The same normal approximation with the directions to shear first, and their number.

    Along those the gradient has a large even part, which a normal density lacks, although a step
    hardly moves any parameter.
    """
    size, root = plain.centre.size, plain.root
    u = rng.normal(0, PROBE_SIZE, (max(size, MIN_PROBES), size))
    even = _gradients(density, plain, u) + _gradients(density, plain, -u)
    even = _tamed(even - 2 * _gradients(density, plain, 0 * u[:1]), 10) / (2 * PROBE_SIZE**2)
    moves = root / np.linalg.norm(root, axis=1, keepdims=True)
    ratios, axes = scipy.linalg.eigh(even.T @ even / len(u), moves.T @ moves + 1e-8 * np.eye(size))
    axes = np.linalg.qr(axes[:, ::-1])[0]
    is_tight = (ratios[::-1] > CURVED) & (((moves @ axes) ** 2).sum(0) < TIGHT)
    count = min(int(is_tight.cumprod().sum()), MAX_TIGHT, size // 2)
    return Whitening.linear(plain.centre, root @ axes), count


def _third_derivatives(density: Objective, plain: Whitening, count: int) -> Floats:
    """(count, size, size): the change of the Hessian along each of the first axes."""
    steps = STEP * np.eye(plain.centre.size)
    origin, moved = _gradients(density, plain, 0 * steps[:1]), _gradients(density, plain, steps)
    slices = np.zeros((count, *steps.shape))
    for i in range(count):
        both = _gradients(density, plain, steps[i:] + steps[i])
        slices[i, i:] = (both - moved[i:] - moved[i] + origin) / STEP**2
        slices[i, :i] = slices[:i, i]
    return (slices + slices.transpose(0, 2, 1)) / 2


def _sheared(density: Objective, plain: Whitening, count: int) -> Whitening:
    """The first `count` axes follow the ridge, as quadratics in the others that matter most."""
    forms = _third_derivatives(density, plain, count)[:, count:, count:]
    if not (count and np.isfinite(forms).all()):
        return plain
    size, root = plain.centre.size, plain.root
    order = np.linalg.eigh((forms @ forms).sum(0))[1][:, ::-1]
    loose = order[:, :MAX_LOOSE]
    quadratics = np.zeros((size, loose.shape[1], loose.shape[1]))
    quadratics[-count:] = loose.T @ forms @ loose / 2
    turned = np.hstack([root[:, count:] @ order, root[:, :count]])
    return Whitening.of(plain.centre, turned, quadratics)


def _swept(density: Objective, whitening: Whitening, rng: np.random.Generator) -> Whitening:
    """A Newton step on the gradient and the Hessian, both averaged over typical points."""
    size = whitening.centre.size
    u = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.sqrt(size)
    ahead, behind = _gradients(density, whitening, u), _gradients(density, whitening, -u)
    misses = _tamed(np.array([ahead + u, behind - u]), 2)
    hessian = np.eye(size) - u.T @ (misses[0] - misses[1]) / (2 * size)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    covariance = axes / curvatures.clip(1 / LIMIT, LIMIT) @ axes.T
    return whitening.moved(covariance @ misses.mean((0, 1)), np.linalg.cholesky(covariance))


def _misfit(density: Objective, whitening: Whitening, u: Floats) -> float:
    """How far the gradient is from a standard normal's, at the median of the points."""
    misses = np.linalg.norm(_gradients(density, whitening, u) + u, axis=1)
    return float(np.median(np.nan_to_num(misses, nan=np.inf)))


def fitted_to_bulk(density: Objective, mode: Floats, root: Floats) -> Whitening:
    """From the normal approximation at the mode. A stage that clearly does harm is left out."""
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(TRIALS, mode.size))
    with np.errstate(all="ignore"), threadpool_limits(1):
        best, count = _tight_first(density, Whitening.linear(mode, root), rng)
        least = _misfit(density, best, trials)
        for stage in (partial(_sheared, count=count), *[partial(_swept, rng=rng)] * SWEEPS):
            whitening = stage(density, best)
            if (misfit := _misfit(density, whitening, trials)) < TOLERATED * least:
                best, least = whitening, misfit
    return best
