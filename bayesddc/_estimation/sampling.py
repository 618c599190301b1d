"""NUTS on a PyMC model, through nutpie."""

from __future__ import annotations

import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from bayesddc._compile.chains import Rejections, Target
from bayesddc._compile.nuts import adaptation_from_draws, run_chains
from bayesddc._estimation.density import Density
from bayesddc._estimation.modes import Modes
from bayesddc._estimation.optimise import Check
from bayesddc._estimation.ridges import fitted_to_bulk
from bayesddc._estimation.start import starting_point
from bayesddc._estimation.straightening import Coordinates, Shear
from bayesddc._kernels.jit import Floats
from bayesddc._support.errors import EstimationError, ModelError, require_count
from bayesddc._support.progress import stage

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


class Running(NamedTuple):
    """The settings that do not decide the draws."""

    cores: int | None
    progressbar: bool

    @property
    def n_cores(self) -> int:
        if self.cores is not None:
            return require_count("cores", self.cores or 1)
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


class Peak(NamedTuple):
    """The heaviest mode, a root of the covariance there, and all the modes that were found."""

    mode: Floats
    root: Floats
    modes: Modes


class Run(NamedTuple):
    """Points x and their statistics, by chain and draw, and failed solves by status."""

    x: Floats
    stats: dict[str, NDArray[np.generic]]
    failures: dict[int, int]


class Sampled(NamedTuple):
    """The groups "posterior" and "sample_stats", failed solves by status, and warnings.

    `info` is what the method adds to `Fit.info`, or changes there.
    """

    groups: dict[str, xr.Dataset]
    failures: dict[int, int]
    concerns: list[str]
    info: Mapping[str, object] = MappingProxyType({})


def _count_raised(density: Density, rejections: Rejections) -> None:
    """Add the chains' exceptions to the density's. Raising the first one again gives its text."""
    total = density.raised.count + rejections.raised
    if rejections.raised:
        density(rejections.first_raised)
    density.raised.count = total


def _initial_point(density: Density, coordinates: Coordinates, seed: int) -> Floats:
    # A wild start can strand a chain, so it is drawn in until the density is plausible.
    u = np.random.default_rng(seed).normal(0, START_SPREAD, coordinates.whitening.centre.size)
    floor = density(coordinates.whitening.centre)[0] - 10 - START_SPREAD**2 * u.size
    while not density(coordinates.to_x(u))[0] >= floor:
        u /= 2
    return u


def locate(
    density: Density, start: Floats, check: Check | None = None, types: str | None = None
) -> Peak:
    """The heaviest mode that is found. `types` is the axis of latent types.

    From here on the density's solves are those for sampling: see `Density.speed_up`.
    """
    with stage("Finding the mode"), threadpool_limits(1):
        mode, root = density.laplace(starting_point(density, start, check, types), check)
        modes = Modes(density, mode, types, check)
        if modes.found and modes.found[0].x is not mode:
            mode, root = density.laplace(modes.found[0].x, check)
        density.speed_up(mode, root)
    return Peak(mode, root, modes)


def coordinates_around(density: Density, peak: Peak, always_bent: bool = False) -> Coordinates:
    with threadpool_limits(1), density.uncounted():
        return Coordinates.of(density, peak.mode, peak.root, density.logs, always_bent)


def run_nuts(density: Density, coordinates: Coordinates, sampler: Sampler, running: Running) -> Run:
    """Chains on any density. After an interrupt they are fewer or shorter than was asked."""
    start_at = partial(_initial_point, density, coordinates)
    target = Target(density.function, density.data, coordinates, start_at)
    options = {
        "draws": sampler.draws,
        "tune": sampler.tune,
        "chains": sampler.chains,
        "cores": min(running.n_cores, sampler.chains),
        "seed": int(np.random.SeedSequence(sampler.random_seed).generate_state(1)[0]),
        "target_accept": sampler.target_accept,
        "progress_bar": running.progressbar,
        **(adaptation_from_draws() if density.size <= FEW else {}),
    }
    try:
        with threadpool_limits(1):
            z, found, rejections = run_chains(target, list(_STATS), options)
    except RuntimeError as error:
        raise EstimationError(f"The sampler stopped: {error}") from error
    if not z.size:  # interrupted while tuning
        raise KeyboardInterrupt
    _count_raised(density, rejections)
    stats = {new: found[old] for old, new in _STATS.items()}
    stats["lp"] = stats["lp"].astype(float) - coordinates.log_jacobian(z)
    return Run(coordinates.to_x(z), stats, rejections.failed_solves)


def collect(density: Density, peak: Peak, run: Run) -> Sampled:
    """A run as the model's variables, with what is wrong with it."""
    posterior = density.constrained(run.x)
    stats = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in run.stats.items()},
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    concerns = peak.modes.concerns(run.x.reshape(-1, density.size))
    if density.raised.count:
        concerns.append(
            f"The model raised an exception at {density.raised.count} points, the search for the "
            f"mode and tuning included ({density.raised.cause}). Those parameter values were "
            "rejected, so the posterior leaves them out. Use priors that keep away from them."
        )
    return Sampled({"posterior": posterior, "sample_stats": stats}, run.failures, concerns)


def _coordinates_in_bulk(density: Density, peak: Peak) -> Coordinates:
    with density.uncounted():
        whitening = fitted_to_bulk(density, peak.mode, peak.root)
    return Coordinates(whitening, Shear.along(np.zeros(0, np.int64), peak.mode, peak.root))


def sample_around(
    density: Density, peak: Peak, sampler: Sampler, running: Running, in_bulk: bool = False
) -> Sampled:
    """`in_bulk` is for many latent variables, whose mode lies outside the bulk."""
    with stage("Sampling"):
        coordinates = (_coordinates_in_bulk if in_bulk else coordinates_around)(density, peak)
        run = run_nuts(density, coordinates, sampler, running)
    return collect(density, peak, run)


def sample(
    density: Density,
    start: Floats,
    sampler: Sampler,
    cores: int | None,
    progressbar: bool,
    check: Check | None = None,
    types: str | None = None,
    in_bulk: bool = False,
) -> Sampled:
    """Draws around the heaviest mode that is found."""
    peak = locate(density, start, check, types)
    return sample_around(density, peak, sampler, Running(cores, progressbar), in_bulk)
