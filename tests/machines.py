"""A small model for tests, its plain solution, and fits made without sampling."""

import numpy as np
import pandas as pd
import reference
import xarray as xr

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._api.market_fit import as_fit
from bayesddc._compile.chains import Chains, Rejections
from bayesddc._estimation.fitted import Fitted
from bayesddc._estimation.transport import thinned
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of

TRUTH = {"slope": 0.4, "cost": 3.0, "p": np.array([0.4, 0.4, 0.2])}


def normal(mu=0, sigma=5):
    return ddc.Prior("Normal", mu=mu, sigma=sigma)


class Machine(ddc.Model):
    beta = 0.9

    def states(self):
        return {"wear": np.arange(8)}

    def actions(self, s):
        return {"keep": ddc.Action(), "renew": ddc.Action(sets={"wear": 0})}

    def parameters(self):
        return {
            "slope": ddc.Parameter(normal()),
            "cost": ddc.Parameter(normal()),
            "p": ddc.Parameter(ddc.Prior("Dirichlet", a=1), "simplex", {"rise": [0, 1, 2]}),
        }

    def payoffs(self, p, s):
        return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"]}

    def transitions(self, p):
        return {"wear": ddc.Increments(p["p"])}


def machine_log_probs(slope, cost, p, beta=0.9, n=8):
    """(wear, action), by the plain reference."""
    return reference.bus(cost, slope * np.arange(n), p, beta)[0]


def normal_chains(target, stats, options):
    """In place of NUTS: independent draws, right where the whitening makes the posterior normal."""
    shape, size = (options["chains"], options["draws"]), target.coordinates.whitening.centre.size
    u = np.random.default_rng(options["seed"]).normal(size=(*shape, size))
    return Chains(u, {name: np.zeros(shape, bool) for name in stats}, Rejections.none(size))


def with_fewer_draws(fit, n):
    """For results that solve the model at every draw."""
    groups = {name: thinned(group, n) for name, group in fitted_of(fit).groups.items()}
    return ddc.Fit(fit.model, fit.data, groups, fit.info)


def fit_at(model, data, params, draws=4):
    """A fit whose every draw is `params`, for testing results without a sampler."""
    model = observe(spec_of(model).given(params), data).spec.model
    arrays, coords = {}, {"chain": [0], "draw": range(draws)}
    for name, value in params.items():
        own = {dim: list(labels) for dim, labels in spec_of(model).parameters[name].coords.items()}
        shape = (1, draws, *np.shape(value))
        arrays[name] = (("chain", "draw", *own), np.broadcast_to(value, shape).astype(float))
        coords |= own
    info = {"random_seed": 0, "warnings": []}
    return as_fit(Fitted(spec_of(model), data, {"posterior": xr.Dataset(arrays, coords)}, info))


RISES = [0.4, 0.4, 0.2]


WEAR = np.arange(8)

TABLE = np.array([0.3, -1, 2, 0.5, 0, 1, -0.2, 0.7])


def plain_probabilities(keep, renew=-3.0):
    payoff = np.column_stack([keep, renew + 0 * WEAR])
    return np.exp(reference.solve(payoff, reference.bus_transition(TRUTH["p"], 8), 0.9)[0])


FEW = pd.DataFrame(
    {
        "unit": 0,
        "period": range(4),
        "wear": [0, 1, 3, 1],
        "price": [1.0, 2, 2, 1],
        "action": [0, 0, 1, 0],
    }
)
