"""Cho's linear model in plain NumPy, from its card. It shares no code with the package.

A system is a capacity and an age, and a market is a demand and a cost. Arrays are by market, then
system, then action.
"""

import itertools

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy.special import logsumexp, softmax
from scipy.stats import norm, truncnorm

SETTINGS = {
    "max_capacity": 5, "sizes": (2, 4), "n_ages": 5, "n_demand": 3, "n_cost": 4,
    "demand_range": (6, 24), "max_cost": 200, "demand_unit": 3, "beta": 0.99,
}  # fmt: skip
SYSTEM = {
    "revenue": 0.5, "maintenance": 4.0, "shortage": 3.0, "upgrade_revenue": 0.7,
    "upgrade_cost": 6.0, "new_revenue": 0.3, "replace_size": 1.0, "replace_cost": 2.5, "scrap": 0.6,
    "upgrade_fixed": 1.0, "replace_fixed": 2.0, "demand_drift": 0.02, "rho": 0.9, "sigma": 0.15,
    "b": 0.6, "mu": 0.8, "nu": 0.1,
}  # fmt: skip
ACTIONS = ["keep", "upgrade_1", "upgrade_2", "replace_2", "replace_4"]
BOUGHT, KIND, BETA = np.array([0, 1, 2, 2, 4]), np.eye(3)[[0, 1, 1, 2, 2]], SETTINGS["beta"]
CAPACITY, AGE = np.array(list(itertools.product(range(1, 6), range(5)))).T
LOG_DEMANDS, COSTS = np.log([6, 12, 24]), 200 * np.linspace(0, 1, 4) ** 2
GRID = np.array(list(itertools.product(np.exp(LOG_DEMANDS), COSTS)))
FALL = truncnorm(-SYSTEM["mu"] / SYSTEM["nu"], (1 - SYSTEM["mu"]) / SYSTEM["nu"], 0.8, 0.1)


def system_of(capacity, age):
    return np.asarray((capacity - 1) * 5 + np.minimum(age, 4))


NEXT = np.column_stack(
    [system_of(np.minimum(CAPACITY + h, 5), AGE + 1) for h in (0, 1, 2)]
    + [system_of(0 * CAPACITY + size, 1) for size in (2, 4)]
)
MOVES = np.eye(CAPACITY.size)[NEXT]


def _hats(grid, x):
    return np.column_stack([np.interp(x, grid, unit) for unit in np.eye(grid.size)])


def _curves(grid, x):
    """A spline through four points or fewer is one polynomial. Beyond them it goes on straight."""
    fits = [Polynomial.fit(grid, unit, grid.size - 1) for unit in np.eye(grid.size)]
    inside = np.clip(x, grid[0], grid[-1])
    return np.column_stack([f(inside) + f.deriv()(inside) * (x - inside) for f in fits])


def _on_grid(weights, markets):
    demand, cost = weights(LOG_DEMANDS, np.log(markets[:, 0])), weights(COSTS, markets[:, 1])
    return (demand[:, :, None] * cost[:, None]).reshape(len(markets), -1)


def _mean_log_demand(x):
    return LOG_DEMANDS[1] + SYSTEM["demand_drift"] + SYSTEM["rho"] * (x - LOG_DEMANDS[1])


def _chain():
    """Next month's values shared between neighbouring points, by a fine sum over the shocks.

    Sharing adds a variance of step^2 / 6, for which the demand shock is narrowed.
    """
    z, factor = np.linspace(-8, 8, 40_001), (np.arange(40_000) + 0.5) / 40_000
    sd = SYSTEM["sigma"] ** 2 / np.sqrt(SYSTEM["sigma"] ** 2 + np.log(2) ** 2 / 6)
    normal, falls = softmax(norm.logpdf(z)), softmax(FALL.logpdf(factor))
    demand = [normal @ _hats(LOG_DEMANDS, _mean_log_demand(x) + sd * z) for x in LOG_DEMANDS]
    fallen = np.array([falls @ _hats(COSTS, cost * factor) for cost in COSTS])
    return np.kron(demand, SYSTEM["b"] * np.eye(4) + (1 - SYSTEM["b"]) * fallen)


CHAIN = _chain()


def onward(markets, rng):
    """Next month's markets, by the laws themselves."""
    n = len(markets)
    demand = np.exp(rng.normal(_mean_log_demand(np.log(markets[:, 0])), SYSTEM["sigma"]))
    factor = np.where(rng.random(n) < SYSTEM["b"], 1, FALL.rvs(n, random_state=rng))
    return np.column_stack([demand, markets[:, 1] * factor])


def draw(probs, rng):
    return (probs.cumsum(-1)[..., :-1] < rng.random((*probs.shape[:-1], 1))).sum(-1)


def payoffs(rule, markets):
    p = {"gamma": 1, "upgrade_credit": 0, "replace_credit": 0} | SYSTEM | rule
    k, g, d, c = CAPACITY / 10, AGE + 1, markets[:, :1] / 30, markets[:, 1:] / 200
    q = 4 * k / np.sqrt(g)
    revenue, upkeep = p["gamma"] * p["revenue"] * q * d, p["maintenance"] * np.sqrt(g) / 6
    found = [revenue - upkeep * k - p["shortage"] * np.maximum(d - q, 0)]
    for h in (1, 2):
        u = revenue + p["gamma"] * p["upgrade_revenue"] * h / 10 * d - upkeep * (k + h / 10)
        u = u - p["upgrade_fixed"] - p["upgrade_cost"] * (1 - p["upgrade_credit"]) * c * h / 10
        found.append(np.where(CAPACITY + h <= 5, u, -np.inf))
    for size in (0.2, 0.4):
        price = p["replace_size"] + p["replace_cost"] * (1 - p["replace_credit"]) * c
        u = p["gamma"] * p["new_revenue"] * size * d + p["scrap"] * k
        found.append(u - p["replace_fixed"] - price * size)
    return np.stack(found, axis=-1)


def expected(later):
    return (CHAIN @ later)[:, NEXT]


def _lasting_value(rule):
    """By Newton's method on the dense Bellman equation."""
    u, value = payoffs(rule, GRID), np.zeros((len(GRID), CAPACITY.size))
    for _ in range(30):
        v = u + BETA * expected(value)
        gap = logsumexp(v, axis=-1) - value
        if abs(gap).max() < 1e-11:
            return value
        own = np.einsum("msa,sat->mst", softmax(v, axis=-1), MOVES)
        matrix = np.einsum("mst,mn->msnt", own, CHAIN).reshape(value.size, -1)
        step = np.linalg.solve(np.eye(value.size) - BETA * matrix, gap.ravel())
        value = value + step.reshape(value.shape)
    raise AssertionError("the reference did not converge")


def markets_of(rows):
    return rows[["demand", "cost"]].to_numpy()


def spread(rows):
    """(rows, market, system)"""
    systems = np.eye(CAPACITY.size)[system_of(rows["capacity"], rows["age"])]
    return _on_grid(_hats, markets_of(rows))[:, :, None] * systems[:, None]


def moved(taken):
    """Next month's mass, from that on each market, system and action."""
    return CHAIN.T @ np.einsum("msa,sat->mt", taken, MOVES)


class PlainMainframe:
    """Under a rule, or changes to `SYSTEM`, for each month ahead. The last lasts; all are known."""

    def __init__(self, rules=({},)):
        self.rules, self.values = rules, [_lasting_value(rules[-1])]
        for rule in rules[-2::-1]:
            v = payoffs(rule, GRID) + BETA * expected(self.values[0])
            self.values.insert(0, logsumexp(v, axis=-1))

    def probs(self, markets, month=0):
        last = len(self.rules) - 1
        later = expected(self.values[min(month + 1, last)])
        future = np.tensordot(_on_grid(_curves, markets), later, 1)
        return softmax(payoffs(self.rules[min(month, last)], markets) + BETA * future, axis=-1)

    def follow(self, mass, horizon, until=None):
        """(months, market, action), on the grid. Systems leave once they take the kind `until`."""
        found, stays = [], 1 if until is None else 1 - KIND[:, until]
        for month in range(horizon):
            taken = mass[..., None] * self.probs(GRID, month)
            found.append(taken.sum(1))
            mass = moved(taken * stays)
        return np.array(found)

    def along(self, rows):
        """(rows, system, action): one system from its first row, through its rows' markets."""
        mass = np.eye(CAPACITY.size)[system_of(rows["capacity"], rows["age"])[0]]
        found = []
        for probs in self.probs(markets_of(rows)):
            found.append(mass[:, None] * probs)
            mass = np.einsum("sa,sat->t", found[-1], MOVES)
        return np.array(found)

    def simulate(self, systems, markets, horizon, rng):
        """Off the grid. `systems` is (markets, units). Yields markets, systems and actions."""
        for month in range(horizon):
            probs = self.probs(markets, month)[np.arange(len(markets))[:, None], systems]
            actions = draw(probs, rng)
            yield markets, systems, actions
            markets, systems = onward(markets, rng), NEXT[systems, actions]


def panel(n_markets, n_units, n_months, start=((9.0, 190.0), (15.0, 120.0))):
    """`n_units` in each market."""
    rng = np.random.default_rng(0)
    systems = system_of(*rng.integers(1, [[[6]], [[5]]], (2, n_markets, n_units)))
    history = PlainMainframe().simulate(systems, np.resize(start, (n_markets, 2)), n_months, rng)
    unit, age, months = np.arange(systems.size), AGE[systems.ravel()], []
    for month, (markets, systems, actions) in enumerate(history, 1):
        demand, cost = markets[unit // n_units].T
        columns = {"unit": unit, "period": month, "market": unit // n_units, "age": age}
        columns |= {"capacity": CAPACITY[systems.ravel()], "demand": demand, "cost": cost}
        months.append(pd.DataFrame(columns | {"action": np.array(ACTIONS)[actions.ravel()]}))
        age = np.where(actions.ravel() > 2, 1, age + 1)
    return pd.concat(months, ignore_index=True)
