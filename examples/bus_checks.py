"""Checks on the bus model, and a comparison of myopic, fixed and estimated discount factors.

    python examples/bus_checks.py [FOLDER]

FOLDER holds Rust's files. Without it the fleet is simulated. Figures go to the current folder.
"""

import sys

import bayesddc as ddc
from bayesddc_models import BusEngine


def main() -> None:
    model = BusEngine()
    if len(sys.argv) > 1:
        data = model.read(sys.argv[1])
    else:
        print("No folder was given, so the fleet is simulated.")
        data = BusEngine.example(random_seed=1).data

    print(model.identification(data))
    model.prior_predictive(data, random_seed=1).plot().savefig("bus_prior_predictive.png")
    betas = {"myopic": 0, "fixed": 0.9999, "estimated": ddc.Prior("Beta", alpha=8, beta=1)}
    fits = {name: model.replace(beta=beta).fit(data, random_seed=1) for name, beta in betas.items()}

    sensitivity = fits["estimated"].prior_sensitivity()
    print("Prior sensitivity, with beta estimated", sensitivity, sep="\n")
    sensitivity.plot().savefig("bus_sensitivity.png")
    print("Leaving out one month of one bus", ddc.compare(fits), sep="\n")
    comparison = ddc.compare(fits, by="unit")
    print("Leaving out one bus", comparison, sep="\n")
    comparison.plot().savefig("bus_comparison.png")


if __name__ == "__main__":
    main()
