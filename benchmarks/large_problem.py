"""A made-up problem of the mainframe model's size and shape: 540,000 states and 11 actions."""

from typing import Any

import numpy as np

SHAPE = N_AGES, N_CAPACITIES, N_DEMANDS, N_COSTS = 30, 40, 30, 15
BETA = 0.999
NEW_CAPACITIES = np.arange(4, 40, 5)
START, NEARBY = np.array([0.3, 0.02, 2.0, 5.0]), np.array([0.31, 0.019, 2.1, 4.9])

age, capacity, demand, cost = np.ix_(*map(np.arange, SHAPE))
AGEING = np.eye(N_AGES)[np.minimum(np.arange(N_AGES) + 1, N_AGES - 1)]


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(1, keepdims=True)


# Demand reverts slowly to its mean. Cost stays, or falls by one or two steps to a floor.
_levels = np.arange(N_DEMANDS)
DEMAND = _normalised(np.exp(-0.5 * (_levels - (0.94 * _levels + 1.0)[:, None]) ** 2 / 1.5**2))
COST = sum(
    p * np.eye(N_COSTS)[np.maximum(np.arange(N_COSTS) - fall, 0)]
    for fall, p in enumerate([0.76, 0.2, 0.04])
)

# The post-decision (age, capacity) of keeping, upgrading by 1 or 2, and each replacement.
_age, _capacity = np.indices(SHAPE[:2])
AVAILABLE = np.stack([_capacity + h < N_CAPACITIES for h in (0, 1, 2)] + [_age >= 0] * 8, axis=-1)
POST = np.stack(
    [_age * N_CAPACITIES + np.minimum(_capacity + h, N_CAPACITIES - 1) for h in (0, 1, 2)]
    + [np.full_like(_age, size) for size in NEW_CAPACITIES],
    axis=-1,
)

_rng = np.random.default_rng(1)
STATES, ACTIONS = _rng.integers(np.prod(SHAPE), size=6000), _rng.integers(11, size=6000)
ACTIONS[~AVAILABLE.reshape(-1, 11)[STATES // (N_DEMANDS * N_COSTS), ACTIONS]] = 0


def payoffs(theta: Any) -> list[Any]:
    """Each action's payoff, linear in theta, for NumPy or PyTensor."""
    price = 0.8 ** (N_COSTS - 1 - cost)

    def running(size: Any, years: Any) -> Any:
        shortage = np.maximum(demand + 5 - (size + 1) / (1 + 0.02 * years), 0)
        return -theta[0] * shortage - theta[1] * (size + 1) * np.sqrt(years + 1)

    current = running(capacity, age)
    upgrades = [current - theta[2] * (1 + h * price) for h in (1, 2)]
    new = [running(size, 0) - theta[3] * (1 + 0.1 * size * price) for size in NEW_CAPACITIES]
    return [current, *upgrades, *new]
