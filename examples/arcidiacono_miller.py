"""Arcidiacono and Miller's (2011) buses, simulated: a horizon, routes, and a type seen or not."""

import numpy as np

import bayesddc as ddc

MILES, ROUTES = np.arange(201) / 8, np.arange(25, 126) / 100
TRUTH = {"t0": 2, "t1": -0.15, "t2": 1, "beta": 0.9}


def rises(route: np.ndarray) -> np.ndarray:
    """(route, from, to): an exponential rise at the route's rate, which stops at the top."""
    gap = MILES - MILES[:, None]
    at_least = np.exp(-route[:, None, None] * np.maximum(gap, 0))
    return -np.diff(at_least, append=0) * (gap >= 0)


class Bus(ddc.Model):
    beta = ddc.Prior("Beta", alpha=1, beta=1)

    def states(self) -> ddc.Values:
        route, kind = ddc.Covariate(ROUTES), ddc.Covariate([0, 1])
        return {"t": ddc.Clock(30), "mileage": MILES, "route": route, "kind": kind}

    def actions(self, s: ddc.StateArrays) -> dict[str, ddc.Action]:
        return {"keep": ddc.Action(), "replace": ddc.Action(sets={"mileage": 0})}

    def parameters(self) -> dict[str, ddc.Parameter]:
        return {t: ddc.Parameter(ddc.Prior("Normal", mu=0, sigma=2)) for t in ("t0", "t1", "t2")}

    def payoffs(self, p: ddc.Params, s: ddc.States) -> ddc.Values:
        return {"keep": p["t0"] + p["t1"] * s["mileage"] + p["t2"] * s["kind"], "replace": 0}

    def transitions(self, p: ddc.Params) -> ddc.Transitions:
        return {"mileage": ddc.Chain(rises, given="route")}


class HiddenKind(Bus):
    """The constant differs by latent type. Fit it with since_new="t", or with type_covariates."""

    n_types = 2
    varying = ("t0",)

    def states(self) -> ddc.Values:
        return {name: grid for name, grid in super().states().items() if name != "kind"}

    def parameters(self) -> dict[str, ddc.Parameter]:
        return {name: own for name, own in super().parameters().items() if name != "t2"}

    def payoffs(self, p: ddc.Params, s: ddc.States) -> ddc.Values:
        return {"keep": p["t0"] + p["t1"] * s["mileage"], "replace": 0}


if __name__ == "__main__":
    data = Bus().simulate(TRUTH, n_units=1000, n_periods=30, random_seed=1).query("t >= 10")
    print("Simulated buses, with the type seen", Bus().mle(data).summary(), sep="\n")
    hidden = HiddenKind(type_covariates=["mileage", "route"])
    print("and hidden", hidden.fit(data, method="fast", random_seed=1).summary(), sep="\n")
