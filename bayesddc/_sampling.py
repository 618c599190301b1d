"""NUTS on a PyMC model, through nutpie."""

from __future__ import annotations

import os
import secrets
from dataclasses import dataclass
from functools import partial

import numpy as np
import nutpie
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc import _compat
from bayesddc._chart import Chart
from bayesddc._density import Density
from bayesddc._errors import EstimationError, ModelError, require_count
from bayesddc._kernels.jit import Floats
from bayesddc._native import for_nutpie, kept_draws
from bayesddc._optimise import Check
from bayesddc._start import starting_point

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


def _initial_point(density: Density, chart: Chart, seed: int) -> Floats:
    # A wild start can strand a chain, so it is drawn in until the density is plausible.
    u = np.random.default_rng(seed).normal(0, START_SPREAD, chart.centre.size)
    floor = density(chart.centre)[0] - 10 - START_SPREAD**2 * u.size
    while not density(chart.to_x(u))[0] >= floor:
        u /= 2
    return u


def sample(
    density: Density,
    start: Floats,
    sampler: Sampler,
    cores: int | None,
    progressbar: bool,
    check: Check | None = None,
) -> tuple[dict[str, xr.Dataset], dict[int, int]]:
    """The groups "posterior" and "sample_stats", and the count of failed solves by status."""
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with threadpool_limits(1):
        mode, root = density.laplace(starting_point(density, start, check), check)
        density.speed_up(mode, root)
        chart = Chart.linear(mode, root).bent(density)
        start_at = partial(_initial_point, density, chart)
        whitened, failures = for_nutpie(density.function, density.data, chart, start_at)
        try:
            trace = nutpie.sample(
                whitened,
                draws=sampler.draws,
                tune=sampler.tune,
                chains=sampler.chains,
                cores=min(require_count("cores", cores or 1), sampler.chains),
                seed=int(np.random.SeedSequence(sampler.random_seed).generate_state(1)[0]),
                target_accept=sampler.target_accept,
                progress_bar=progressbar,
                return_raw_trace=True,
                **(_compat.adaptation_from_draws() if mode.size <= FEW else {}),
            )
        except RuntimeError as error:
            raise EstimationError(f"The sampler stopped: {error}") from error
    z, found = kept_draws(trace, list(_STATS))
    if not z.size:  # interrupted while tuning
        raise KeyboardInterrupt
    posterior = density.constrained(chart.to_x(z))
    stats = xr.Dataset(
        {new: (("chain", "draw"), found[old]) for old, new in _STATS.items()},
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    failed = {status: int(n) for status, n in enumerate(failures) if n}
    return {"posterior": posterior, "sample_stats": stats}, failed
