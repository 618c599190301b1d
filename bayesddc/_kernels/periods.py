"""Single periods, backward and forward, on the plans of `stages.py`, with or without a clock."""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.induction import action_values, check, choose, discounted, spread, table_of
from bayesddc._kernels.jit import (
    CUBE,
    INDEX,
    INTEGER,
    MATRIX,
    REAL,
    VECTOR,
    Floats,
    Ints,
    inner,
    kernel,
)
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.stages import Work, expect, n_stages, push, workspace
from bayesddc._kernels.vectors import add_scaled, copy, fill, total_of


@inner
def _slices(plan: Ints, b: int) -> tuple[np.int64, np.int64, np.int64]:
    """A combination's first slice, the end of its slices, and how far on each one's next is."""
    n_periods = np.int64(section(plan, at.PERIODS)[0])
    each = max(n_periods, np.int64(1))
    return b * each, (b + 1) * each, min(n_periods, np.int64(1))


@inner
def _means(plan: Ints, e: int, weights: Floats, later: Floats, work: Work) -> Floats:
    """Of the next slice's values. An empty `later` stands for the end of the clock."""
    if not later.size:
        fill(work[0][n_stages(plan)], 0.0)
        return work[0][n_stages(plan)]
    copy(work[0][0, : later.size], later.ravel())
    return expect(plan, e, weights, work, np.empty(0))


@kernel(INDEX, VECTOR, VECTOR, REAL, MATRIX)
def step(
    plan: Ints, payoff: Floats, weights: Floats, beta: float, later: Floats
) -> tuple[int, Floats, Floats]:
    """status, values and choice probabilities, given next period's values."""
    n_slices, n_actions, n_x, _ = sizes(plan)
    value, probs = np.empty((n_slices, n_x)), np.empty((n_slices, n_actions, n_x))
    status, work, totals = check(plan, payoff, weights, beta), workspace(plan), np.empty(n_x)
    for b in section(plan, at.STATE_ORDER):
        begin, end, onward = _slices(plan, np.int64(b))
        for e in range(begin, end if status == at.SOLVED else begin):
            means = _means(plan, e, weights, later[e + onward : min(e + onward + 1, end)], work)
            action_values(plan, e, payoff, discounted(plan, beta, means), probs[e])
            if not choose(probs[e], value[e], totals):
                status = at.NO_ACTION
    return status, value, probs


@kernel(INDEX, VECTOR, MATRIX)
def expected(plan: Ints, weights: Floats, later: Floats) -> Floats:
    """The mean of next period's values after each action. It is 0 if there is no next period."""
    n_slices, n_actions, n_x, _ = sizes(plan)
    found, work = np.empty((n_slices, n_actions, n_x)), workspace(plan)
    for b in section(plan, at.STATE_ORDER):
        begin, end, onward = _slices(plan, np.int64(b))
        for e in range(begin, end):
            means = _means(plan, e, weights, later[e + onward : min(e + onward + 1, end)], work)
            fill(means[-2:], 0.0)
            for a in range(n_actions):
                following = table_of(plan, e, a)
                for x in range(n_x):
                    found[e, a, x] = means[following[x]]
    return found


@inner
def _move(
    plan: Ints, e: int, weights: Floats, probs: Floats, mass: Floats, work: Work, taken: Floats
) -> Floats:
    """The mass of slice e one period on. `taken` gains the mass that takes each action."""
    after, own = work[1][n_stages(plan)], work[0][0, : mass.size]
    fill(after, 0.0)
    for a in range(taken.size):
        for x in range(mass.size):
            own[x] = mass[x] * probs[e, a, x]
        taken[a] += total_of(own)
        spread(table_of(plan, e, a), own, after)
    return push(plan, e, weights, work, np.empty(0))


@kernel(INDEX, VECTOR, CUBE, MATRIX, INTEGER)
def advance(
    plan: Ints, weights: Floats, probs: Floats, start_mass: Floats, periods: int
) -> tuple[Floats, Floats]:
    """The mass that takes each action in each period, and the mass on each state at the end."""
    mass, work = start_mass.copy(), workspace(plan)
    taken = np.zeros((periods, sizes(plan)[1]))
    for b in section(plan, at.STATE_ORDER):
        begin, end, onward = _slices(plan, np.int64(b))
        for t in range(periods):
            for e in range(end - 1, min(begin + t * onward, end) - 1, -1):
                if total_of(mass[e]) != 0.0:
                    moved = _move(plan, e, weights, probs, mass[e], work, taken[t])
                    fill(mass[e], 0.0)
                    if e + onward < end:
                        copy(mass[e + onward], moved)
    return taken, mass


@kernel(INDEX, VECTOR, CUBE, MATRIX)
def visits(plan: Ints, weights: Floats, probs: Floats, start_mass: Floats) -> Floats:
    """With a clock, the periods that a mass of units spends in each state before the end."""
    mass, work, taken = start_mass.copy(), workspace(plan), np.zeros(sizes(plan)[1])
    for b in section(plan, at.STATE_ORDER):
        begin, end, _ = _slices(plan, np.int64(b))
        for e in range(begin, end - 1):
            add_scaled(mass[e + 1], 1.0, _move(plan, e, weights, probs, mass[e], work, taken))
    return mass
