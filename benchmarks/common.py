"""What the benchmark's programs share. Each prints one line of JSON as its result."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

N_STATES, BETA = 90, 0.9999
CHAINS, TUNE, DRAWS = 4, 400, 1000
POINT = {"RC": 10.5, "theta": 2.4}  # where log-likelihoods and gradients are compared


def seconds_per_call(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The median over batches, after one call to warm up."""
    function()
    began = time.perf_counter()
    function()
    batch = max(1, int(budget / 15 / (time.perf_counter() - began)))
    times, stop = [], time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < stop:
        began = time.perf_counter()
        for _ in range(batch):
            function()
        times.append((time.perf_counter() - began) / batch)
    return float(np.median(times))


def shifts() -> np.ndarray:
    """For each increment, the 0/1 matrix of where it leads."""
    states = np.arange(N_STATES)
    return np.stack([np.eye(N_STATES)[np.minimum(states + k, N_STATES - 1)] for k in range(3)])


def report(**results: Any) -> None:
    print(json.dumps(results, default=lambda array: np.asarray(array).tolist()))
