"""What does a grant of $1,000 an engine add and cost? It lasts a year, after six months' notice.

    python examples/bus_grant.py [FOLDER]

FOLDER holds Rust's files (`bayesddc download madison FOLDER`). Without it the fleet is simulated.
The figure goes to the current folder.
"""

import sys

import bayesddc as ddc
from bayesddc_models import BusEngine

# Choices do not tell dollars. As in Rust's demand curve, RC is taken to be the price of an engine.
ENGINE_DOLLARS = 4343


def main() -> None:
    model = BusEngine()
    if len(sys.argv) > 1:
        data = model.read(sys.argv[1])
    else:
        print("No folder was given, so the fleet is simulated.")
        data = BusEngine.example(random_seed=1).data
    fit = model.fit(data, random_seed=1)
    print("Next year, as things are", fit.forecast(12), sep="\n")

    grant = ddc.Scenario(subsidy={"replace": 1000}, start=6, periods=12, announced=True)
    found = fit.compare_policies(
        {"grant": grant}, horizon=60, money=lambda p: ENGINE_DOLLARS / p["RC"]
    )
    print("The grant, over five years", found.effects().round(2).to_string(), sep="\n")
    found.plot().savefig("bus_grant.png", dpi=110)


if __name__ == "__main__":
    main()
