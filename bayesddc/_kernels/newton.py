"""What every solver shares: input checks, the stopping rule and relative values.

Without terminal actions the solvers work on h = V - V[0] and g = (1 - beta) V[0], which satisfy
h + g = T(h) and keep their size as beta nears 1. With terminal actions, g = 0 and h = V.
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import INDEX, INTEGER, MATRIX, REAL, VECTOR, Floats, Ints, inner, kernel
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.memory import use_huge_pages, zeros
from bayesddc._kernels.vectors import add_scaled

MAX_STEPS = 100
SOLVE_ARGUMENTS = (INDEX, VECTOR, VECTOR, VECTOR, REAL, VECTOR)

Solved = tuple[int, Floats, float, Floats, Floats]
"""status, relative values, the level taken out of them, continuation, choice probabilities"""


@kernel(INDEX, VECTOR, VECTOR, VECTOR, REAL)
def check(plan: Ints, payoff: Floats, weights: Floats, factors: Floats, beta: float) -> int:
    """The status of inputs that no solver can take, or SOLVED."""
    expected = section(plan, at.INPUT_SIZES)
    if not 0.0 <= beta < 1.0:
        return at.BAD_BETA
    if payoff.size != expected[0]:
        return at.BAD_PAYOFF
    if weights.size != expected[1] or factors.size != expected[2]:
        return at.BAD_TRANSITION
    for value in payoff:
        if not value < np.inf:
            return at.BAD_PAYOFF
    start, weight = section(plan, at.ROW_START), section(plan, at.WEIGHT)
    lowest = -np.inf if section(plan, at.SIGNED).size else 0.0
    for p in range(start.size - 1):
        total = 0.0
        for k in range(start[p], start[p + 1]):
            total += weights[weight[k]] if weights[weight[k]] >= lowest else np.nan
        if not abs(total - 1.0) <= at.ROW_SUM_TOLERANCE:
            return at.BAD_TRANSITION
    offset = 0
    for n in section(plan, at.FACTOR_SIZES):
        for _ in range(n):
            total = 0.0
            for k in range(offset, offset + n):
                total += factors[k] if factors[k] >= lowest else np.nan
            if not abs(total - 1.0) <= at.ROW_SUM_TOLERANCE:
                return at.BAD_TRANSITION
            offset += n
    return at.SOLVED


@inner
def begin(plan: Ints, start: Floats, beta: float) -> tuple[Floats, float, Floats, Floats]:
    """Allocate a solution, starting from the values `start` if they are usable."""
    n_states, n_actions, n_x, n_post = sizes(plan)
    value = zeros(n_states, n_x)
    level = 0.0
    usable = start.size == value.size
    for number in start:
        usable &= abs(number) < np.inf
    if usable:
        level = start[0] if section(plan, at.RELATIVE)[0] else 0.0
        for e in range(n_states):
            for x in range(n_x):
                value[e, x] = start[e * n_x + x] - level
    continuation = zeros(n_post + 2, n_x)
    for x in range(n_x):
        continuation[n_post + 1, x] = -np.inf
    probs = np.empty((n_states, n_actions, n_x))
    use_huge_pages(probs.ravel())
    return value, (1.0 - beta) * level, continuation, probs


@inner
def progress(
    plan: Ints, residual: Floats, value: Floats, gain: float, previous: float
) -> tuple[bool, float]:
    """Whether to stop, and the largest residual.

    Newton's method stops when every state's residual is within the plan's tolerance or at rounding
    level, or when the largest is tiny and no longer falls.
    """
    largest = 0.0
    scale = 0.0
    rounding = True
    for i in range(residual.size):
        size = 1.0 + abs(gain) + abs(value[i])
        error = abs(residual[i]) if abs(residual[i]) < np.inf else np.inf
        rounding &= error <= 5e-14 * size
        largest = max(largest, error)
        scale = max(scale, size)
    stalled = 0.25 * previous <= largest <= 1e-11 * scale
    return (rounding or stalled or largest <= at.tolerance(plan, 0)) and largest < np.inf, largest


@inner
def take_step(plan: Ints, value: Floats, step: Floats, beta: float) -> float:
    """Add a Newton step to the values, and return the part of it that belongs to g."""
    level = step[0] if section(plan, at.RELATIVE)[0] else 0.0
    for i in range(value.size):
        value[i] += step[i] - level
    return (1.0 - beta) * level


@kernel(VECTOR, MATRIX, VECTOR)
def extrapolate(base: Floats, slopes: Floats, x: Floats) -> Floats:
    guess = base.copy()
    for i in range(slopes.shape[0]):
        add_scaled(guess, x[i], slopes[i])
    return guess


@kernel(INDEX, INTEGER)
def failed(plan: Ints, n_requested: int) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """NaN in the shapes of log-probabilities, value, level, continuation and probabilities."""
    n_states, n_actions, n_x, n_post = sizes(plan)
    return (
        np.full((n_requested, n_actions), np.nan),
        np.full((n_states, n_x), np.nan),
        np.full((), np.nan),
        np.full((n_post + 2, n_x), np.nan),
        np.full((n_states, n_actions, n_x), np.nan),
    )
