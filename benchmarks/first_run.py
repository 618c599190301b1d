"""The first runs after installing: the bus from empty caches, two new small models, the bus again.

Each is a whole process. It uses only what release 1d42fa8 has, so it measures that too.
Python's bytecode is made beforehand, as pip makes it when it installs.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import report

# The bus model's twin, nearly all of whose Ops are in the cache by then.
NEW_MODEL = """
import numpy as np

import bayesddc as ddc


class Machine(ddc.Model):
    beta = 0.9

    def states(self):
        return {"wear": np.arange(8)}

    def actions(self, s):
        return {"keep": ddc.Action(), "renew": ddc.Action(sets={"wear": 0})}

    def parameters(self):
        return {
            "slope": ddc.Parameter(ddc.Prior("Normal", mu=0, sigma=5)),
            "cost": ddc.Parameter(ddc.Prior("Normal", mu=0, sigma=5)),
            "p": ddc.Parameter(ddc.Prior("Dirichlet", a=1), "simplex", {"rise": [0, 1, 2]}),
        }

    def payoffs(self, p, s):
        return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"]}

    def transitions(self, p):
        return {"wear": ddc.Increments(p["p"])}


truth = {"slope": 0.4, "cost": 3.0, "p": np.array([0.4, 0.4, 0.2])}
data = Machine().simulate(truth, n_units=100, n_periods=40, random_seed=1)
print(Machine().fit(data, random_seed=1, progressbar=False).summary())
"""
# Two state variables, a Markov chain, an exit and a nonlinear payoff.
OTHER_SHAPE = """
import numpy as np

import bayesddc as ddc

DEMAND = np.array([[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.2, 0.8]])


class Shop(ddc.Model):
    beta = 0.9

    def states(self):
        return {"age": np.arange(10), "demand": np.array([1.0, 2.0, 4.0])}

    def actions(self, s):
        return {"stay": ddc.Action(), "close": ddc.Action(terminal=True)}

    def parameters(self):
        return {
            "margin": ddc.Parameter(ddc.Prior("LogNormal", mu=0, sigma=1), "positive"),
            "power": ddc.Parameter(ddc.Prior("Normal", mu=0.5, sigma=0.5)),
            "upkeep": ddc.Parameter(ddc.Prior("Normal", mu=0, sigma=2)),
        }

    def payoffs(self, p, s):
        sales = p["margin"] * s["demand"] ** p["power"]
        return {"stay": sales - p["upkeep"] * np.sqrt(1 + s["age"]), "close": 0.0}

    def transitions(self, p):
        return {"age": ddc.Increments(np.array([0.0, 1.0])), "demand": ddc.Chain(DEMAND)}


truth = {"margin": 1.0, "power": 0.6, "upkeep": 0.7}
data = Shop().simulate(truth, n_units=400, n_periods=15, random_seed=1)
print(Shop().fit(data, random_seed=1, progressbar=False).summary())
"""
IMPORTS = """
import compileall, contextlib, importlib, os
import bayesddc, bayesddc_models, numba.core.registry, pymc

for package in (bayesddc, bayesddc_models):
    compileall.compile_dir(os.path.dirname(package.__file__), quiet=2)
numba.core.registry.cpu_target.target_context.refresh()
for name in (
    "arviz", "dask.array", "dask.distributed", "h5netcdf", "jinja2", "nutpie", "scipy.signal",
    "matplotlib.backends.backend_agg", "pytensor.link.numba.dispatch",
):
    with contextlib.suppress(ImportError):
        importlib.import_module(name)
"""


def _children_cpu() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def timed(arguments: list[str], folder: str, env: dict[str, str]) -> tuple[float, float]:
    """The wall and CPU seconds of one Python process, with any that it starts."""
    began, before = time.perf_counter(), _children_cpu()
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"A run failed:\n{done.stderr}")
    return time.perf_counter() - began, _children_cpu() - before


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", type=Path, help="of the code to time; default: as installed")
parser.add_argument("--repeats", type=int, default=3, help="of the warm run; the quickest counts")
options = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    env = {
        **os.environ,
        **({"PYTHONPATH": str(options.path.resolve())} if options.path else {}),
        "NUMBA_CACHE_DIR": f"{folder}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        "PYTHONPYCACHEPREFIX": f"{folder}/bytecode",
        "PYTHONDONTWRITEBYTECODE": "",
    }
    timed(["-c", IMPORTS], folder, env | {"PYTENSOR_FLAGS": f"base_compiledir={folder}/other"})
    Path(folder, "machine.py").write_text(NEW_MODEL)
    Path(folder, "shop.py").write_text(OTHER_SHAPE)
    bus = ["-m", "bayesddc", "fit", "rust1987", "--seed", "90417", "--overwrite"]
    runs = {"cold": timed(bus, folder, env), "new_model": timed(["machine.py"], folder, env)}
    runs["other_shape"] = timed(["shop.py"], folder, env)
    runs["warm"] = min(timed(bus, folder, env) for _ in range(options.repeats))

report(**{name: {"wall": wall, "cpu": cpu} for name, (wall, cpu) in runs.items()})
