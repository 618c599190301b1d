"""How a gradient's time and memory grow with rows, states and beta."""

import time
import tracemalloc
from typing import Any

import numpy as np
import pandas as pd
from common import report, seconds_per_call

from bayesddc._estimation.density import Density
from bayesddc_models import BusEngine

TRUTH = {"RC": 9.75, "theta": 2.63, "p": [0.349, 0.639, 0.012]}


def measure(model: BusEngine, data: pd.DataFrame, theta: float) -> dict[str, Any]:
    """`seconds` starts solves cold, so that no case gains from a better first guess."""
    began = time.perf_counter()
    built = model.build(data)
    preparing = time.perf_counter() - began
    density = Density(built)
    x = np.array([TRUTH["RC"], theta, *density.centre()[2:]])
    seconds = seconds_per_call(lambda: density(x))
    tracemalloc.start()
    density(x)
    memory = tracemalloc.get_traced_memory()[1] + sum(array.nbytes for array in density.data)
    tracemalloc.stop()
    result = {"prepare": preparing, "seconds": seconds, "memory": memory}
    if model.n_states == 90:
        mode, root = density.laplace(x)
        density.speed_up(mode, root)
        points = mode + np.random.default_rng(1).normal(size=(20, x.size)) @ root.T
        result["sampling"] = seconds_per_call(lambda: [*map(density, points)]) / len(points)
    return result


model = BusEngine()
small = model.simulate(TRUTH, n_units=100, n_periods=100, random_seed=1)
large = model.simulate(TRUTH, n_units=100_000, n_periods=100, random_seed=1)
measure(model, small, 2.63)
results = {"base": measure(model, small, 2.63), "rows": measure(model, large, 2.63)}
results["shuffled"] = measure(model, large.sample(frac=1, random_state=1), 2.63)
results["beta"] = measure(BusEngine(beta=0.95), small, 2.63)
for factor in (10, 100):  # a longer grid, on which engines last longer in proportion
    results[f"states_{factor}"] = measure(BusEngine(n_states=90 * factor), small, 2.63 / factor**2)
report(**results)
