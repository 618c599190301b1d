"""The bus model in bayesddc: a default fit and, if asked, a gradient and a policy comparison."""

import sys
import time
from functools import wraps
from typing import Any

import nutpie
import pandas as pd
from common import CHAINS, DRAWS, POINT, TUNE, report, seconds_per_call

from bayesddc_models import BusEngine

nuts, cpu = nutpie.sample, []


@wraps(nuts)
def timed_nuts(*arguments: Any, **options: Any) -> Any:
    began = time.process_time()
    trace = nuts(*arguments, **options)
    cpu.append(time.process_time() - began)
    return trace


nutpie.sample = timed_nuts
data = pd.read_csv(sys.argv[1])
began = time.perf_counter()
cores = 1 if "--more" in sys.argv else None
fit = BusEngine().fit(
    data, draws=DRAWS, tune=TUNE, chains=CHAINS, cores=cores, random_seed=1, progressbar=False
)
results: dict[str, Any] = {"fit_seconds": time.perf_counter() - began, "sampling_cpu": cpu[0]}
results["draws"] = {name: fit.idata.posterior[name].to_numpy() for name in ("RC", "theta", "p")}

if "--policy" in sys.argv:
    began = time.perf_counter()
    fit.compare_policies({"subsidy": {"RC": lambda rc: 0.75 * rc}}, draws=1000)
    results["policy_seconds"] = time.perf_counter() - began

if "--more" in sys.argv:
    import numpy as np

    from bayesddc._estimation.density import Density

    # The whole log posterior and its gradient, as NUTS calls it, with p at its frequencies.
    density = Density(BusEngine().build(data))
    shares = np.bincount(data["increment"]) / len(data)
    x = np.array([*POINT.values(), *(np.log(shares) - np.log(shares).mean())[:-1]])
    results["cold_gradient_seconds"] = seconds_per_call(lambda: density(x))
    density.speed_up(*density.laplace(x))
    results["gradient_seconds"] = seconds_per_call(lambda: density(x))
    results["gradient"] = density(x)[1][:2] + (x[:2] - [10, 0]) / 100  # without the priors
    log_probs = np.log(BusEngine().solve({**POINT, "p": shares}).choice_probabilities.to_numpy())
    results["loglik"] = log_probs[data["state"], data["action"]].sum()
report(**results)
