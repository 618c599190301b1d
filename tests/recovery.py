"""Whether a posterior has learnt the structural parameters, and has not merely covered them."""

import numpy as np
import pandas as pd

from bayesddc_models import BusEngine, CementKiln, Mainframe, Processor, Server

# Those of the payoffs and of buyers' tastes. Transitions, noise and latent paths are left out.
STRUCTURAL = {
    BusEngine: ["RC", "theta"],
    CementKiln: ["c", "ch", "cd", "cSV", "alpha", "AVLI", "AVFI0", "delta", "AVEI"],
    Mainframe: [
        "revenue", "maintenance", "shortage", "upgrade_revenue", "upgrade_cost", "upgrade_fixed",
        "new_revenue", "replace_size", "replace_cost", "replace_fixed", "scrap",
    ],
    Processor: ["quality", "price", "brand", "segment_share"],
    Server: ["nesting", "constant"],
}  # fmt: skip

# The example's data says little about these, and the docs do not claim to recover them.
MOSTLY_PRIOR = {Mainframe: ["new_revenue", "scrap"]}

MAX_Z = 3.5  # a correct posterior passes it for all of 20 parameters 99 times in 100

MIN_CONTRACTION, MIN_MEDIAN_CONTRACTION = 0.3, 0.5


def prior_draws(model, rng, n=4000):
    """Draws of each structural parameter from its prior, in plain NumPy."""

    def gamma(size, alpha=None, beta=None, mu=None, sigma=None):
        if alpha is None:
            alpha, beta = (mu / sigma) ** 2, mu / sigma**2
        return rng.gamma(alpha, 1 / beta, size)

    def beta(size, alpha=None, beta=None, mu=None, sigma=None):
        if alpha is None:
            count = mu * (1 - mu) / sigma**2 - 1
            alpha, beta = mu * count, (1 - mu) * count
        return rng.beta(alpha, beta, size)

    families = {
        "Normal": lambda size, mu, sigma: rng.normal(mu, sigma, size),
        "LogNormal": lambda size, mu, sigma: rng.lognormal(mu, sigma, size),
        "Dirichlet": lambda size, a: rng.dirichlet(np.full(size[-1], a), size[:-1]),
        "Gamma": gamma,
        "Beta": beta,
    }
    found, parameters = {}, model.parameters()
    for name in STRUCTURAL[type(model)]:
        own = parameters[name]
        draws = families[own.prior.distribution]((n, *own.shape), **own.prior.arguments)
        found[name] = np.sort(draws) if own.ordered else draws
    return found


def posterior_draws(fit):
    arrays = {name: fit.idata.posterior[name].to_numpy() for name in STRUCTURAL[type(fit.model)]}
    return {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}


def scores(posterior, prior, truth):
    """By element: the error in posterior sds, and the share of the prior's 90% interval removed."""

    def width(x):
        return np.ptp(np.quantile(x, [0.05, 0.95]))

    rows = {}
    for name, draws in posterior.items():
        for index in np.ndindex(draws.shape[1:]):
            x, true = draws[:, *index], np.asarray(truth[name])[index]
            rows[f"{name}{list(index) or ''}"] = {
                "truth": true,
                "mean": x.mean(),
                "sd": x.std(),
                "z": (x.mean() - true) / x.std(),
                "contraction": 1 - width(x) / width(prior[name][:, *index]),
            }
    return pd.DataFrame(rows).T


def faults(table, mostly_prior=()):
    """The reasons for which these scores are no recovery."""
    wrong = table.index[~(table["z"].abs() <= MAX_Z)]
    vague = table.index[~(table["contraction"] >= MIN_CONTRACTION)]
    found = [f"{name} is far from the truth" for name in wrong]
    found += [f"{name} is mostly its prior" for name in vague if name not in mostly_prior]
    if not table["contraction"].median() >= MIN_MEDIAN_CONTRACTION:
        found.append("the data adds little")
    return found


def z_scores(fit, truth):
    draws = fit.idata.posterior
    z = [
        (draws[n].mean(["chain", "draw"]) - np.array(v)) / draws[n].std(["chain", "draw"])
        for n, v in truth.items()
    ]
    return np.concatenate([np.ravel(x) for x in z])
