"""Whole fits of the simulated examples: fast against NUTS, and both against release 1d42fa8."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from running import HERE, line, run

RELEASE, SEED, OTHER_SEED = "1d42fa8", 90417, 1
LARGE = ["gordon2009", "lorincz2005", "cho2001", "das1992"]
FULL_GRID = {"n_demand": 30, "n_cost": 15}
REWEIGHTED = 800  # of the fast fit's draws, as in the model card. The release reweights all of its
Result = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """`method` is "nuts", "fast", or "release" for the release's NUTS."""

    method: str
    model: str
    seed: int = SEED
    full_grid: bool = False

    @property
    def name(self) -> str:
        return f"{self.method}-{self.model}-{'full' if self.full_grid else self.seed}"

    @property
    def arguments(self) -> list[str]:
        method = [] if self.method == "release" else ["--method", self.method]
        return [self.model, "--seed", str(self.seed), *method]


class Fits:
    """Each fit runs once, on one core of two, and its result is kept in a folder."""

    def __init__(self, folder: Path, release: Path) -> None:
        self._folder, self._release = folder, release.resolve()

    def release(self) -> dict[str, str]:
        """The environment in which a program runs the release."""
        if not self._release.exists():
            git = ["git", "-C", HERE.parent]
            subprocess.run([*git, "clone", "-q", "--no-checkout", ".", self._release], check=True)
            subprocess.run([*git, "-C", self._release, "checkout", "-q", RELEASE], check=True)
        if not (self._release / "bayesddc_models").exists():
            (self._release / "bayesddc_models").symlink_to("models")
        return {"PYTHONPATH": str(self._release)}

    def _one(self, job: Job) -> Result:
        path = self._folder / f"{job.name}.json"
        if not path.exists():
            env = self.release() if job.method == "release" else {}
            run("example_fit.py", *job.arguments, "--warm-up", **env)
            finer = FULL_GRID | ({} if job.method == "release" else {"draws": REWEIGHTED})
            more = ["--reweight", json.dumps(finer)] if job.full_grid else []
            result = run("example_fit.py", *job.arguments, *more, **env)
            path.write_text(json.dumps(result))
        return json.loads(path.read_text())

    def __call__(self, *jobs: Job) -> list[Result]:
        self._folder.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(self._one, jobs))


def speed(result: Result) -> float:
    return result["ess"] / result["cpu"]


def describe(what: str, result: Result) -> None:
    print(
        f"  {what}: {result['cpu']:.0f} CPU s, smallest bulk ESS {result['ess']:,.0f}, R-hat "
        f"{result['r_hat']:.3f}, {result['divergences']} divergences, {result['steps']:.0f} steps "
        f"a draw, made by {result['info'].get('method', 'nuts')}"
    )


def gaps(ours: Result, theirs: Result) -> None:
    """The largest differences over all parameters, in posterior sds."""
    a, b = pd.DataFrame(ours["table"]), pd.DataFrame(theirs["table"])
    mean, sd = (abs(a[column] - b[column]) / b["sd"] for column in ("mean", "sd"))
    error = np.sqrt(1 / a["ess_bulk"] + 1 / b["ess_bulk"])[mean.idxmax()]
    print(
        f"  means differ by up to {mean.max():.3f} sd ({mean.idxmax()}, Monte Carlo error "
        f"{error:.3f}), and sds by up to {sd.max():.3f} ({sd.idxmax()})"
    )


def methods(fits: Fits) -> None:
    found = fits(*(Job(method, model) for model in LARGE for method in ("nuts", "fast")))
    print(f"\nSmallest bulk ESS per CPU second of the whole fit, on seed {SEED}")
    for model, nuts, fast in zip(LARGE, found[::2], found[1::2], strict=True):
        line(f"{model}: fast, against NUTS", speed(fast), speed(nuts), "/s")
        describe("NUTS", nuts)
        describe("fast", fast)
        gaps(fast, nuts)


def markets(fits: Fits) -> None:
    jobs = [Job("nuts", model, seed) for model in LARGE[:2] for seed in (SEED, OTHER_SEED)]
    *ours, then = fits(*jobs, Job("release", "lorincz2005"))
    print("\nThe markets at default settings")
    line("lorincz2005: ESS per CPU second, against the release", speed(ours[2]), speed(then), "/s")
    describe("the release", then)
    for job, result in zip(jobs, ours, strict=True):
        describe(f"{job.model}, seed {job.seed}", result)


def full_grid(fits: Fits) -> None:
    ours, then = fits(*(Job(method, "cho2001", full_grid=True) for method in ("fast", "release")))
    print("\ncho2001's posterior on 540,000 states")
    line("CPU time of fit and reweighting, against the release", ours["cpu"], then["cpu"])
    for what, result in [("fast", ours), ("the release", then)]:
        describe(f"{what}, k-hat {result['info']['reweighting']['k_hat']:.2f}", result)
    gaps(ours, then)


def first_runs(fits: Fits) -> None:
    ours, then = run("first_run.py"), run("first_run.py", **fits.release())
    print("\nWhole processes, against the release")
    runs = {
        "cold": "bayesddc fit rust1987, from empty caches",
        "new_model": "a new small model like the bus, after it",
        "other_shape": "a new small model of another shape, after both",
        "warm": "bayesddc fit rust1987, warm",
    }
    for name, what in runs.items():
        line(f"{what}: wall time", ours[name]["wall"], then[name]["wall"])
        line(f"{what}: CPU time", ours[name]["cpu"], then[name]["cpu"])
