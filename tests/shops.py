"""A model whose units have traits and can exit, and its plain solution."""

import numpy as np
import reference
from machines import normal

import bayesddc as ddc

AGES = 6

SIZES, PRICES = np.array([0.0, 1.0, 2.0]), np.array([-1.0, 1.0])

PRICE_CHAIN = np.array([[0.9, 0.1], [0.2, 0.8]])
SHOP = {"margin": 0.2, "scale": 0.4, "wear": 0.1}

GRANT = {"grant": {"margin": lambda margin: margin + 0.1}}


class Shop(ddc.Model):
    """It has a size for good, and faces a price. Both are in any order and any units."""

    beta = 0.9
    size_order: tuple = (0, 1, 2)
    price_order: tuple = (0, 1)
    units: float = 1.0
    exits: bool = True

    def states(self):
        sizes, prices = SIZES[list(self.size_order)], PRICES[list(self.price_order)]
        return {"age": np.arange(AGES), "size": sizes * self.units, "price": prices * self.units}

    def actions(self, s):
        close = ddc.Action(terminal=True) if self.exits else ddc.Action(sets={"age": 0})
        return {"run": ddc.Action(), "close": close}

    def parameters(self):
        return {name: ddc.Parameter(normal()) for name in SHOP}

    def payoffs(self, p, s):
        traits = (p["scale"] * s["size"] + 0.3 * s["price"]) / self.units
        return {"run": p["margin"] + traits - p["wear"] * s["age"], "close": 0}

    def transitions(self, p):
        chain = PRICE_CHAIN[np.ix_(self.price_order, self.price_order)]
        return {"age": ddc.Ageing(), "price": ddc.Chain(chain)}


def plain_shop(margin, scale, wear):
    """Log choice probabilities, values and expected lives, by age, size and price."""
    age, size, price = np.meshgrid(np.arange(AGES), SIZES, PRICES, indexing="ij")
    run = (margin + scale * size + 0.3 * price - wear * age).ravel()
    ageing = np.eye(AGES)[np.minimum(np.arange(AGES) + 1, AGES - 1)]
    moves = np.kron(np.kron(ageing, np.eye(3)), PRICE_CHAIN)
    logs, value = reference.solve(np.c_[run, 0 * run], np.stack([moves, 0 * moves]), 0.9)
    life = np.linalg.solve(np.eye(run.size) - np.exp(logs[:, :1]) * moves, np.ones(run.size))
    return logs.reshape(*age.shape, 2), value.reshape(age.shape), life.reshape(age.shape)


def positions(rows):
    return rows["size"].to_numpy(int), (rows["price"].to_numpy() > 0) * 1


def shops(model, params, seed=0, n=60):
    """Simulated shops whose size, price and region go together, first seen at several ages."""
    rng = np.random.default_rng(seed)
    size = rng.choice(3, n, p=rng.dirichlet([4, 4, 4]))
    high = rng.random(n) < 0.2 + 0.3 * size
    start = {"age": rng.integers(3, size=n), "size": SIZES[size], "price": PRICES[high * 1]}
    if model.pool_by:
        start["region"] = np.where(size + rng.random(n) > 1.3, "south", "north")
    return model.simulate(params, n_units=n, n_periods=8, start=start, random_seed=seed)


POOLED = {**SHOP, "margin": [-0.3, 0.4], "margin_mean": 0.0, "margin_spread": 1.0}
