"""Arcidiacono and Miller's buses at full size, against NumPy; and cost by number of covariates."""

import resource
import sys
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import report, seconds_per_call

import bayesddc as ddc
from bayesddc._estimation.density import Density

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from arcidiacono_miller import MILES, ROUTES, TRUTH, Bus, rises


def plain(moves: np.ndarray, data: pd.DataFrame) -> Callable[[], float]:
    """The choices' log-likelihood by backward induction, with one batched product a period."""
    keep = TRUTH["t0"] + TRUTH["t1"] * MILES[:, None] + TRUTH["t2"] * np.arange(2)
    route, miles = np.searchsorted(ROUTES, data["route"]), np.searchsorted(MILES, data["mileage"])
    cells = data["t"].to_numpy(int), route, miles, data["kind"].to_numpy(int)
    sign = np.where(data["action"] == "keep", 1, -1)

    def solve() -> float:
        value, odds = np.zeros((ROUTES.size, MILES.size, 2)), np.empty((30, *moves.shape[:2], 2))
        for t in reversed(range(30)):
            later = TRUTH["beta"] * (moves @ value)
            odds[t] = keep + later - later[:, :1]
            value = later[:, :1] + np.log1p(np.exp(odds[t]))
        return -np.logaddexp(0, -sign * odds[cells]).sum()

    return solve


class Many(Bus):
    def states(self) -> ddc.Values:
        return {"t": ddc.Clock(30), "mileage": MILES, "route": ddc.Covariate()}

    def payoffs(self, p: ddc.Params, s: ddc.States) -> ddc.Values:
        return {"keep": p["t0"] + p["t1"] * s["mileage"] + p["t2"] * s["route"], "replace": 0}

    def transitions(self, p: ddc.Params) -> ddc.Transitions:
        return {"mileage": ddc.Increments(steps, given="route")}


def steps(route: np.ndarray) -> np.ndarray:
    chances = np.exp(-route[:, None] * np.arange(12) / 2)
    return chances / chances.sum(1, keepdims=True)


def gradient_seconds(density: Density) -> float:
    x = density.centre()
    return seconds_per_call(lambda: density(x + np.random.default_rng().normal(0, 1e-3, x.size)), 3)


def by_covariates(n: int) -> dict[str, float]:
    start = {"route": np.linspace(0.25, 1.25, n)}
    data = Many().simulate(TRUTH, n_units=n, n_periods=30, start=start, random_seed=1)
    density = Density(Many().build(data))  # compiled here, so that its memory is not counted below
    tracemalloc.start()
    counted = Density(Many().build(data))
    counted(counted.centre())
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": gradient_seconds(density), "memory": memory}


data = Bus().simulate(TRUTH, n_units=1000, n_periods=30, random_seed=1)
ours = gradient_seconds(Density(Bus().build(data)))
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
chances = Bus().solve(TRUTH).probabilities(data)
loglik = np.log(np.where(data["action"] == "keep", chances["keep"], chances["replace"])).sum()
solve = plain(rises(ROUTES), data)
np.testing.assert_allclose(solve(), loglik, rtol=1e-9)
report(
    seconds=ours,
    numpy=seconds_per_call(solve, 3),
    memory=memory,
    few=by_covariates(100),
    many=by_covariates(1000),
)
