"""Small settings for fits of the bus model, and its plain solution at a draw."""

import numpy as np
import reference

SUBSIDY = {"subsidy": {"RC": lambda rc: 0.75 * rc}}

QUICK = {"draws": 100, "tune": 100, "chains": 2, "progressbar": False}


def draw(fit, i=0):
    return {name: array[0, i].to_numpy() for name, array in fit.idata.posterior.data_vars.items()}


def chain_and_probs(params, transition=None):
    transition = reference.bus_transition(params["p"], 90) if transition is None else transition
    cost = 0.001 * params["theta"] * np.arange(90)
    payoff = np.column_stack([-cost, np.full(90, -params["RC"])])
    log_probs, value = reference.solve(payoff, transition, params.get("beta", 0.9999))
    return np.einsum("sa,ast->st", np.exp(log_probs), transition), np.exp(log_probs), value
