"""One fit of a model's simulated example: its CPU time, effective draws and moments.

It uses only what release 1d42fa8 has, unless it is asked for a method, so it measures that too.
"""

import argparse
import json
import time
import warnings
from importlib.metadata import entry_points

from common import report

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model")
parser.add_argument("--seed", type=int, default=90417)
parser.add_argument("--method")
parser.add_argument("--settings", type=json.loads, default={}, help="of the model to fit")
parser.add_argument("--reweight", type=json.loads, help="settings to reweight the fit to")
parser.add_argument("--warm-up", action="store_true", help="only fill the caches")
options = parser.parse_args()

warnings.simplefilter("ignore")
example = entry_points(group="bayesddc.models")[options.model].load().example(options.seed)
model = example.model.replace(**options.settings)
arguments = {"method": options.method} if options.method else {}
if options.warm_up:
    arguments |= {"draws": 4, "tune": 4, "chains": 1}

import arviz  # noqa: E402, F401  (importing these is no part of a fit's time)
import nutpie  # noqa: E402, F401
import pymc  # noqa: E402, F401

began = time.process_time()
fit = model.fit(example.data, random_seed=options.seed, cores=1, progressbar=False, **arguments)
if options.reweight:
    fit = fit.reweight(**options.reweight)
cpu = time.process_time() - began

table, stats = fit.summary(), fit.idata.sample_stats
report(
    cpu=cpu,
    ess=table["ess_bulk"].min(),
    r_hat=table["r_hat"].max(),
    divergences=int(stats["diverging"].sum()),
    steps=float(stats["n_steps"].mean()),
    table=table[["mean", "sd", "ess_bulk"]].to_dict(),
    info=fit.info,
)
