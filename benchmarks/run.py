"""Run bayesddc and its baselines, check that they agree, and print the ratios.

    python benchmarks/run.py [--madison FOLDER] [--release FOLDER] [--keep FOLDER] [--only PART...]

NumPyro and econirl go into a virtual environment of their own, benchmarks/.peers. Linux only.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from example_fits import Fits, first_runs, full_grid, markets, methods
from running import HERE, line, run

from bayesddc_models import BusEngine
from bayesddc_models.rust1987 import read_madison


def peers() -> Path:
    python = HERE / ".peers" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", HERE / ".peers"], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "numpyro", "econirl==0.1.1"], check=True)
    return python


def agree(ours: dict[str, Any], theirs: dict[str, Any], tolerance: float) -> None:
    np.testing.assert_allclose(theirs["loglik"], ours["loglik"], rtol=tolerance)
    scale = np.abs(ours["gradient"]).max()
    np.testing.assert_allclose(theirs["gradient"], ours["gradient"], 0, tolerance * scale)


def posterior(result: dict[str, Any]) -> xr.Dataset:
    dims = ("chain", "draw", "increment")
    return xr.Dataset({name: (dims[: np.ndim(x)], x) for name, x in result["draws"].items()})


def ess(result: dict[str, Any]) -> float:
    return min(float(x.min()) for x in az.ess(posterior(result), method="bulk").values())


def bus(madison: Path | None, folder: Path) -> None:
    def write(name: str, data: Any) -> Path:
        state = np.maximum(np.ceil(data["mileage"] / 5000) - 1, 0).astype(int)
        replaced = data["action"] == "replace"
        if "increment" not in data:
            data = data.assign(increment=state - (state * ~replaced).shift(fill_value=0))
        data = data.assign(state=state, action=replaced.astype(int)).query("period > 0")
        data[["unit", "period", "state", "action", "increment"]].to_csv(folder / name, index=False)
        return folder / name

    data = write("bus.csv", read_madison(madison) if madison else BusEngine.example(1).data)
    other, python = write("other.csv", BusEngine.example(2).data), peers()
    caches = {
        "NUMBA_CACHE_DIR": f"{folder}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pt",
    }
    cold, warm = (run("bus_bayesddc.py", data, "--policy", **caches) for _ in range(2))
    for result in (cold, warm):
        result["wall"] -= result["policy_seconds"]
    second = run("bus_bayesddc.py", other, **caches)
    ours = run("bus_bayesddc.py", data, "--more", **caches)
    checked = run("bus_numpyro.py", data, "--more", python=python)
    numpyro = run("bus_numpyro.py", data, python=python)
    plain, econirl = run("bus_numpy_op.py", data), run("bus_econirl.py", data, python=python)

    agree(ours, checked, 1e-7)
    agree(ours, plain, 1e-7)
    agree(ours, econirl, 1e-4)  # its scores are single precision
    for theirs in (numpyro, plain):
        a, b = posterior(ours), posterior(theirs)
        error = np.hypot(az.mcse(a), az.mcse(b))
        assert all((x < 4).all() for x in (abs((a - b).mean(["chain", "draw"])) / error).values())

    def speed(result: dict[str, Any]) -> float:
        return ess(result) / result["sampling_cpu"]

    print(f"\nBus model, on {'groups 1-4' if madison else 'a simulated fleet'}. All answers agree.")
    line("smallest bulk ESS, against NumPyro", ess(warm), ess(numpyro), "")
    line("ESS per CPU second of sampling, against NumPyro", speed(ours), speed(numpyro), "/s")
    line("the same, with our chains in parallel", speed(warm), speed(numpyro), "/s")
    line("ESS per CPU second, against PyMC with a NumPy Op", speed(warm), speed(plain), "/s")
    line("whole process with warm caches, against NumPyro", warm["wall"], numpyro["wall"])
    line("whole process with cold caches, against NumPyro", cold["wall"], checked["wall"])
    line("whole process on other data, against our warm run", second["wall"], warm["wall"])
    theirs = econirl["gradient_seconds"]
    line(f"econirl's gradient {econirl['setting']}, against ours", theirs, ours["gradient_seconds"])
    line("the same, with our solve started cold", theirs, ours["cold_gradient_seconds"])
    for name, result in [("cold", cold), ("warm", warm)]:
        what = f"1,000 policy draws against the fit, with {name} caches"
        line(what, result["policy_seconds"], result["fit_seconds"])


def scaling() -> None:
    found = run("scaling.py")
    base = found["base"]
    print("\nBus model on simulated data, against 10,000 rows, 90 states and beta 0.9999")
    line("gradient, 10 million rows", found["rows"]["seconds"], base["seconds"])
    line("preparing 10 million rows", found["rows"]["prepare"], base["prepare"])
    line("preparing 10 million shuffled rows", found["shuffled"]["prepare"], base["prepare"])
    for factor in (10, 100):
        case = found[f"states_{factor}"]
        line(f"gradient, {factor} times the states", case["seconds"], base["seconds"])
        line(f"memory, {factor} times the states", case["memory"] / 1e6, base["memory"] / 1e6, "MB")
    line("gradient while sampling, against beta 0.95", base["sampling"], found["beta"]["sampling"])
    line(
        "gradient from no first guess, against beta 0.95", base["seconds"], found["beta"]["seconds"]
    )


def large() -> None:
    ours, plain = run("large_bayesddc.py"), run("large_numpy.py")
    agree(ours, plain, 1e-7)
    print("\n540,000 states and 11 actions. The answers agree.")
    line("NumPy's nearby solve and gradient, against ours", plain["seconds"], ours["seconds"])
    line("our cold solve and gradient, against nearby", ours["cold"], ours["seconds"])
    line(
        "peak memory of the process, against NumPy",
        ours["memory"] / 1e9,
        plain["memory"] / 1e9,
        "GB",
    )


def horizon() -> None:
    found = run("horizon.py", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    few, many = found["few"], found["many"]
    print(
        f"\nArcidiacono and Miller's buses, in {found['memory'] / 1e9:.2f} GB. The answers agree."
    )
    line("NumPy's solve, against our solve and gradient", found["numpy"], found["seconds"])
    line("gradient, 1,000 covariate values against 100", many["seconds"], few["seconds"])
    line("memory of the same", many["memory"] / 1e6, few["memory"] / 1e6, "MB")


def schemes() -> None:
    found = run("schemes.py")
    print("\nPolicy comparisons over 1,000 draws of the bus model")
    line(
        "a year's announced grant, against a permanent change",
        found["temporary"],
        found["permanent"],
    )


if __name__ == "__main__":
    against_release = ["markets", "full-grid", "first-runs"]
    parts = ["bus", "scaling", "large", "horizon", "schemes", "methods", *against_release]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--madison", type=Path, help="Rust's files; without them, simulated data")
    parser.add_argument("--release", type=Path, help="a checkout of 1d42fa8; by default, from git")
    parser.add_argument("--keep", type=Path, help="where long fits' results are kept and reused")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    print(f"{'':<58}{'this':>10}{'against':>10}{'ratio':>14}")
    with tempfile.TemporaryDirectory() as scratch:
        fits = Fits(options.keep or Path(scratch), options.release or Path(scratch, "release"))
        each = {
            "bus": lambda: bus(options.madison, Path(scratch)),
            "scaling": scaling,
            "large": large,
            "horizon": horizon,
            "schemes": schemes,
            "methods": lambda: methods(fits),
            "markets": lambda: markets(fits),
            "full-grid": lambda: full_grid(fits),
            "first-runs": lambda: first_runs(fits),
        }
        for part in options.only:
            each[part]()
