"""Rust's bus model, from data to a policy comparison.

    python examples/bus_posterior.py [FOLDER]

FOLDER holds Rust's files (`bayesddc download madison FOLDER`). Without it the fleet is simulated.
Figures go to the current folder.
"""

import sys

import numpy as np

import bayesddc as ddc
from bayesddc_models import BusEngine
from bayesddc_models.rust1987 import read_madison


def main() -> None:
    if len(sys.argv) > 1:
        data = read_madison(sys.argv[1], groups=[1, 2, 3, 4])
    else:
        print("No folder was given, so the fleet is simulated.")
        data = BusEngine.example(random_seed=1).data

    model = BusEngine(priors={"RC": ddc.Prior("Normal", mu=10, sigma=10)})
    print("Maximum likelihood", model.mle(data).summary(), sep="\n")
    fit = model.fit(data, random_seed=1)
    print("Posterior", fit.summary(), sep="\n")

    predictive = fit.posterior_predictive()
    print(predictive)
    predictive.plot().savefig("bus_predictive.png")

    policies = fit.compare_policies(
        {
            "25% subsidy": {"RC": lambda rc: 0.75 * rc},
            "a fifth less driving": {"p": lambda p: 0.8 * p + 0.2 * (np.arange(p.size) == 0)},
        }
    )
    print(policies)
    policies.plot().savefig("bus_policies.png")

    demand = fit.demand_curve("RC", np.arange(2, 14), actions="replace")
    demand.plot().savefig("bus_demand.png")


if __name__ == "__main__":
    main()
