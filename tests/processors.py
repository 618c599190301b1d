"""A small market for processors, and its plain solution with absolute qualities as the state.

Two firms sell one product each. Each product rises a rung with a chance of a third, and households
expect the usual prices. None of the model's reductions, grids or recursions is used here.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesddc_models import Processor

BETA, MONTHS, FOLLOWED = 0.9, 48, 132  # the data, and how long the plain market goes on
PRICES, LEADS, GROWTH = np.array([200.0, 260.0]), np.array([-0.1, 0.1]), 0.1 / 3
TRUTH = {
    "quality": np.array([0.3, 0.55]), "price": np.array([2.0, 1.7]),
    "brand": np.array([[-0.1, 0.0], [0.0, 0.05]]), "segment_share": np.array([0.6, 0.4]),
    "initial_owners": np.array([0.3, 0.7]), "initial_firms": np.array([0.4, 0.6]),
    "initial_lag": np.array([0.8, 0.5]), "sales_noise": 0.1,
    "var_intercept": np.zeros(2), "var_slope": np.zeros((2, 2)), "var_scale": np.full(2, 1e-4),
    "var_spillover": np.zeros(1), "jump_odds": np.log([0.5, 0.5]), "jump_size": np.full(2, 1e-7),
    "catch_up": 0.0,
}  # fmt: skip
MODEL = Processor(
    beta=BETA, products=[("A", "x"), ("B", "x")], usual_prices=PRICES, usual_lags=-LEADS,
    growth=GROWTH, grid_covariance=1e-8 * np.eye(2), n_lags=80, n_prices=12,
)  # fmt: skip

MONTH = np.arange(FOLLOWED)
PRICE = PRICES * (1 + 0.04 * np.sin(np.pi / 6 * MONTH[:, None] + [0, 2]))
SIZE = 1e6 * (1 + MONTH[:MONTHS] / 100)
# The mean quality on sale, in half rungs. The data ends in the middle of a step, so that what
# follows is on average the usual growth, as the model must assume.
STEP = 2 * ((MONTH + 2) // 3)
INDEX = 0.05 * np.arange(STEP[-1] + 50)
OLD = -60 * GROWTH * (np.arange(10) + 0.5) / 10

# What can be owned: nothing, and then of each firm its old products and all that it may sell.
QUALITY = np.concatenate([[0], *(np.append(OLD, INDEX + lead) for lead in LEADS)])
FIRM = np.append(2, np.repeat([0, 1], OLD.size + INDEX.size))
OFFERS = 1 + OLD.size + np.arange(INDEX.size) + np.array([[0], [OLD.size + INDEX.size]])


def data():
    return pd.DataFrame(
        {
            "period": np.repeat(pd.date_range("2001-01", periods=MONTHS, freq="MS"), 2),
            "firm": ["A", "B"] * MONTHS,
            "product": "x",
            "price": PRICE[:MONTHS].ravel(),
            "quality": (INDEX[STEP[:MONTHS], None] + LEADS).ravel(),
            "sales": 10,
            "market_size": SIZE.repeat(2),
        }
    )


def holding(later, innovation=1.0):
    """(segment, owned, index): the value of having a product this month."""
    brand = np.column_stack([TRUTH["brand"], [0, 0]])[:, FIRM]
    flow = brand + innovation * TRUTH["quality"][:, None] * QUALITY
    one, two = (np.minimum(np.arange(INDEX.size) + k, INDEX.size - 1) for k in (1, 2))
    return flow[..., None] + BETA * (4 * later + 4 * later[..., one] + later[..., two]) / 9


def back(later, factor, innovation=1.0):
    keep = holding(later, innovation)
    cost = np.outer(TRUTH["price"], factor * PRICES / 100)
    buy = keep[:, OFFERS, np.arange(INDEX.size)] - cost[..., None]
    return np.logaddexp(keep, np.logaddexp(buy[:, :1], buy[:, 1:]))


@cache
def lasting(factor=(1, 1), innovation=1.0):
    value = np.zeros((2, QUALITY.size, INDEX.size))
    for _ in range(110):
        value = back(value, np.array(factor), innovation)
    return value


class Choices(NamedTuple):
    buys: np.ndarray  # (month, segment, owned, product)
    value: np.ndarray  # (month, segment, owned)


def choices(factors, laters, innovation=1.0):
    """From each month's factors on prices, and the value that it has ahead."""
    buys, values, held = [], [], {}
    for t, (factor, later) in enumerate(zip(factors, laters, strict=True)):
        if id(later) not in held:
            held[id(later)] = holding(later, innovation)
        keep = held[id(later)][..., STEP[t]]
        buy = keep[:, OFFERS[:, STEP[t]]] - np.outer(TRUTH["price"], factor * PRICE[t] / 100)
        values.append(np.log(np.exp(keep) + np.exp(buy).sum(1, keepdims=True)))
        buys.append(np.exp(buy[:, None] - values[-1][..., None]))
    return Choices(np.array(buys), np.array(values))


@cache
def steady(factor=(1, 1), innovation=1.0):
    value = lasting(factor, innovation)
    return choices([np.array(factor)] * FOLLOWED, [value] * FOLLOWED, innovation)


def timed(factors, learnt):
    """`factors` are by month, and the last lasts. Households learn them in month `learnt`."""
    laters = [lasting(tuple(factors[-1]))]
    for factor in factors[:0:-1]:
        laters.insert(0, back(laters[0], factor))
    return choices(factors, [lasting()] * learnt + laters[learnt:])


def masses(buys):
    """(month, segment, owned), at the start of each month and after the last."""
    shape = -OLD * np.exp(2 * OLD / TRUTH["initial_lag"][:, None])
    mass = np.zeros((2, QUALITY.size))
    mass[:, 0] = 1 - TRUTH["initial_owners"]
    for firm, share in enumerate(TRUTH["initial_firms"]):
        owners = share * TRUTH["initial_owners"] / shape.sum(1)
        mass[:, OFFERS[firm, 0] - OLD.size : OFFERS[firm, 0]] = owners[:, None] * shape
    found = [TRUTH["segment_share"][:, None] * mass]
    for t, own in enumerate(buys[:MONTHS]):
        found.append(found[-1] * (1 - own.sum(2)))
        found[-1][:, OFFERS[:, STEP[t]]] += (found[-2][..., None] * own).sum(1)
    return np.array(found)


def buyers(buys, mass=None):
    """(month, segment, product), as shares of all households."""
    mass = masses(buys) if mass is None else mass
    return (mass[:MONTHS, ..., None] * buys[:MONTHS]).sum(2)


def spells(buys):
    """(month, segment, months - 1): the distribution of a purchase's life, followed forwards."""
    found = np.zeros((MONTHS, 2, FOLLOWED - MONTHS))
    for t in range(MONTHS):
        left = buys[t, :, 0] / buys[t, :, 0].sum(1, keepdims=True)
        for k in range(found.shape[2]):
            ends = left * buys[t + k + 1][:, OFFERS[:, STEP[t]]].sum(2)
            found[t, :, k], left = ends.sum(1), left - ends
        assert left.max() < 1e-4
    return found
