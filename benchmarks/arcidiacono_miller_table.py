"""Arcidiacono and Miller's (2011) Table I by `mle`, and one posterior with the type hidden.

python benchmarks/arcidiacono_miller_table.py [SAMPLES]
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from arcidiacono_miller import TRUTH, Bus, HiddenKind

PUBLISHED_SAMPLES = 50
PUBLISHED = {  # means and sds of t0, t1, t2 and beta
    "seen": ([2.0100, -0.1488, 0.9945, 0.9102], [0.0405, 0.0074, 0.0611, 0.0411]),
    "hidden": ([2.0186, -0.1504, 1.0073, 0.9004], [0.1185, 0.0091, 0.0919, 0.0473]),
}
HIDDEN = HiddenKind(type_covariates=["mileage", "route"])


def sample(seed: int) -> pd.DataFrame:
    return Bus().simulate(TRUTH, n_units=1000, n_periods=30, random_seed=seed).query("t >= 10")


def estimates(seed: int) -> dict[str, list[float]]:
    data = sample(seed)
    seen, hidden = Bus().mle(data).params, HIDDEN.mle(data.drop(columns="kind")).params
    low, high = hidden["t0"]
    found = {
        "seen": [seen[n] for n in TRUTH],
        "hidden": [low, hidden["t1"], high - low, hidden["beta"]],
    }
    print(f"sample {seed}:", np.round([*found.values()], 4).tolist(), flush=True)
    return found


def beside(row: str, ours: np.ndarray) -> pd.DataFrame:
    """z is the gap in means, and z of sd that in log sds, over the error of both studies."""
    (mean, sd), n, own_sd = np.array(PUBLISHED[row]), len(ours), ours.std(0, ddof=1)
    table = {
        "mean": ours.mean(0),
        "theirs": mean,
        "z": (ours.mean(0) - mean) / np.sqrt(own_sd**2 / n + sd**2 / PUBLISHED_SAMPLES),
        "sd": own_sd,
        "their sd": sd,
        "z of sd": np.log(own_sd / sd) / np.sqrt(0.5 / (n - 1) + 0.5 / (PUBLISHED_SAMPLES - 1)),
    }
    return pd.DataFrame(table, list(TRUTH))


if __name__ == "__main__":
    began = time.process_time()
    found = [estimates(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 20)]
    print(f"{(time.process_time() - began) / len(found):.0f} CPU s a sample, for both rows")
    for row in PUBLISHED:
        print(f"Type {row}", beside(row, np.array([own[row] for own in found])).round(4), sep="\n")
    began = time.process_time()
    fit = HIDDEN.fit(sample(0).drop(columns="kind"), method="fast", random_seed=0)
    print(fit.summary(), fit.info["fast"], f"{time.process_time() - began:.0f} CPU s", sep="\n")
