"""NUTS on a PyMC model, through nutpie."""

from __future__ import annotations

import os
import secrets
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc._compile.chains import Rejections, Target
from bayesddc._compile.nuts import adaptation_from_draws, run_chains
from bayesddc._estimation.density import Density
from bayesddc._estimation.modes import Modes
from bayesddc._estimation.optimise import Check
from bayesddc._estimation.start import starting_point
from bayesddc._estimation.whitening import Whitening
from bayesddc._kernels.jit import Floats
from bayesddc._support.errors import EstimationError, ModelError, require_count

START_SPREAD = 2.0  # chains start this many approximate posterior sds apart, so R-hat can tell
# With few parameters, the draws' variances give the best mass matrix. With more, their early
# estimates are so poor that tuning crawls, and nutpie's default, which uses gradients, is better.
FEW = 8
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Sampler:
    """The settings that decide the draws."""

    draws: int = 1000
    tune: int = 400
    chains: int = 4
    target_accept: float = 0.8
    random_seed: int | None = None

    def __post_init__(self) -> None:
        seed = secrets.randbits(31) if self.random_seed is None else self.random_seed
        object.__setattr__(self, "random_seed", require_count("random_seed", seed, 0))
        for name in ("draws", "tune", "chains"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise ModelError(f"target_accept must be between 0 and 1, not {self.target_accept!r}.")


class Sampled(NamedTuple):
    """The groups "posterior" and "sample_stats", failed solves by status, and warnings."""

    groups: dict[str, xr.Dataset]
    failures: dict[int, int]
    concerns: list[str]


def _count_raised(density: Density, rejections: Rejections) -> None:
    """Add the chains' exceptions to the density's. Raising the first one again gives its text."""
    total = density.raised.count + rejections.raised
    if rejections.raised:
        density(rejections.first_raised)
    density.raised.count = total


def _initial_point(density: Density, whitening: Whitening, seed: int) -> Floats:
    # A wild start can strand a chain, so it is drawn in until the density is plausible.
    u = np.random.default_rng(seed).normal(0, START_SPREAD, whitening.centre.size)
    floor = density(whitening.centre)[0] - 10 - START_SPREAD**2 * u.size
    while not density(whitening.to_x(u))[0] >= floor:
        u /= 2
    return u


def sample(
    density: Density,
    start: Floats,
    sampler: Sampler,
    cores: int | None,
    progressbar: bool,
    check: Check | None = None,
    types: str | None = None,
) -> Sampled:
    """Draws around the heaviest mode that is found. `types` is the axis of latent types."""
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with threadpool_limits(1):
        mode, root = density.laplace(starting_point(density, start, check, types), check)
        modes = Modes(density, mode, types, check)
        if modes.found and modes.found[0].x is not mode:
            mode, root = density.laplace(modes.found[0].x, check)
        density.speed_up(mode, root)
        whitening = Whitening.linear(mode, root).bent(density)
        start_at = partial(_initial_point, density, whitening)
        target = Target(density.function, density.data, whitening, start_at)
        options = {
            "draws": sampler.draws,
            "tune": sampler.tune,
            "chains": sampler.chains,
            "cores": min(require_count("cores", cores or 1), sampler.chains),
            "seed": int(np.random.SeedSequence(sampler.random_seed).generate_state(1)[0]),
            "target_accept": sampler.target_accept,
            "progress_bar": progressbar,
            **(adaptation_from_draws() if mode.size <= FEW else {}),
        }
        try:
            z, found, rejections = run_chains(target, list(_STATS), options)
        except RuntimeError as error:
            raise EstimationError(f"The sampler stopped: {error}") from error
    if not z.size:  # interrupted while tuning
        raise KeyboardInterrupt
    x = whitening.to_x(z)
    posterior = density.constrained(x)
    stats = xr.Dataset(
        {new: (("chain", "draw"), found[old]) for old, new in _STATS.items()},
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    _count_raised(density, rejections)
    concerns = modes.concerns(x.reshape(-1, density.size))
    if density.raised.count:
        concerns.append(
            f"The model raised an exception at {density.raised.count} points, the search for the "
            f"mode and tuning included ({density.raised.cause}). Those parameter values were "
            "rejected, so the posterior leaves them out. Use priors that keep away from them."
        )
    groups = {"posterior": posterior, "sample_stats": stats}
    return Sampled(groups, rejections.failed_solves, concerns)
