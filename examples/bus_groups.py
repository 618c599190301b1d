"""Rust's eight groups of buses: partial pooling, beside his likelihood-ratio tests.

python examples/bus_groups.py FOLDER
"""

import sys

import pandas as pd
from scipy.stats import chi2

from bayesddc_models import BusEngine
from bayesddc_models.rust1987 import read_madison

SPLITS = [([1, 2, 3], [4]), ([1, 2, 3, 4], [5, 6, 7, 8])]


def log_likelihood(data: pd.DataFrame, groups: list[int]) -> float:
    estimate = BusEngine().mle(data[data["group"].isin(groups)])
    return estimate.choice_loglik + estimate.transition_loglik


def main() -> None:
    data = read_madison(sys.argv[1], groups=range(1, 9))
    for one, other in SPLITS:
        apart = log_likelihood(data, one) + log_likelihood(data, other)
        ratio = 2 * (apart - log_likelihood(data, one + other))
        print(f"Groups {one} against {other}: LR {ratio:.2f}, p {chi2.sf(ratio, 4):.1g}")

    model = BusEngine(varying=["RC", "theta", "p"], pool_by="group")
    fit = model.fit(data, target_accept=0.995, random_seed=1)
    print(fit.summary()[["mean", "sd", "2.5%", "97.5%", "ess_bulk", "r_hat"]].to_string())


if __name__ == "__main__":
    main()
