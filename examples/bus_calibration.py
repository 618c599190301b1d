"""Simulation-based calibration of the bus model, and of a copy that is broken on purpose.

    python examples/bus_calibration.py [REPLICATIONS]

Results and figures go to the current folder. A second run carries on where the first stopped.
"""

import sys
import time

import bayesddc as ddc
from bayesddc_models import BusEngine

# Priors under which a fleet behaves like a fleet. The default ones allow monthly replacement.
PRIORS = {
    "RC": ddc.Prior("Normal", mu=8, sigma=1.5),
    "theta": ddc.Prior("LogNormal", mu=1.2, sigma=0.4),
    "p": ddc.Prior("Dirichlet", a=[7, 12, 1]),
}


class Broken(BusEngine):
    """Its likelihood overstates the cost of keeping an engine by a fifth."""

    def payoffs(self, p: ddc.Params, s: ddc.States) -> ddc.Values:
        payoffs: ddc.Values = super().payoffs(p, s)
        return {**payoffs, "keep": 1.2 * payoffs["keep"]}


def main() -> None:
    for name, fit_with in [("correct", BusEngine), ("broken", Broken)]:
        began = time.perf_counter()
        study = ddc.calibrate(
            BusEngine(priors=PRIORS),
            f"calibration_{name}",
            replications=int(sys.argv[1]) if len(sys.argv) > 1 else 500,
            simulate={"n_units": 50, "n_periods": 120},
            fit={"chains": 2, "draws": 300, "tune": 200},
            fit_with=fit_with(priors=PRIORS),
        )
        verdict = "passed" if study.passed else "failed"
        print(
            f"The {name} model {verdict}, in {time.perf_counter() - began:.0f} s", study, sep="\n"
        )
        study.plot().savefig(f"calibration_{name}.png", dpi=90)


if __name__ == "__main__":
    main()
