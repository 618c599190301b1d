"""Backward induction over a clock, for one combination of covariates after another.

Slice e is period e % T of combination e // T, and `stages.py` takes its expectations. Arrays are as
in the other solvers, except that `continuation` is (E + 2, M) and its last two rows are not used.
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import (
    CUBE,
    INDEX,
    MATRIX,
    REAL,
    VECTOR,
    Floats,
    Ints,
    borrowed,
    inner,
    kernel,
)
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.memory import empty
from bayesddc._kernels.stages import (
    any_varies,
    are_distributions,
    expect,
    n_stages,
    push,
    unload,
    workspace,
)
from bayesddc._kernels.vectors import add_log, add_scaled, copy, dot, exp_in_place, fill, total_of


@inner
def table_of(plan: Ints, e: int, a: int) -> Ints:
    """Where action a leads from each state of slice e."""
    _, n_actions, n_x, _ = sizes(plan)
    first = (np.int64(section(plan, at.TABLE)[e]) * n_actions + a) * n_x
    return section(plan, at.NEXT)[first : first + n_x]


@inner
def check(plan: Ints, payoff: Floats, weights: Floats, beta: float) -> int:
    expected, valid = section(plan, at.INPUT_SIZES), True
    for i in range(payoff.size):
        valid &= payoff[i] < np.inf
    if not 0.0 <= beta <= 1.0:
        return at.BAD_BETA
    if payoff.size != expected[0] or not valid:
        return at.BAD_PAYOFF
    if weights.size != expected[1] or not are_distributions(plan, weights):
        return at.BAD_TRANSITION
    return at.SOLVED


@inner
def discounted(plan: Ints, beta: float, means: Floats) -> Floats:
    """In place: the value of each post-decision state, and of terminal and barred actions."""
    size = np.int64(section(plan, at.PERIODS)[1])
    for i in range(size):
        means[i] *= beta
    means[size], means[size + 1] = 0.0, -np.inf
    return means


@inner
def action_values(plan: Ints, e: int, payoff: Floats, future: Floats, out: Floats) -> None:
    """(A, X): each action's payoff and future, in slice e."""
    scalar_start, scalar_term = section(plan, at.SCALAR_START), section(plan, at.SCALAR_TERM)
    vector_start, vector_term = section(plan, at.VECTOR_START), section(plan, at.VECTOR_TERM)
    n_actions, n_x = out.shape
    for a in range(n_actions):
        cell, constant = e * n_actions + a, 0.0
        for k in range(scalar_start[cell], scalar_start[cell + 1]):
            constant += payoff[scalar_term[k]]
        v, following = out[a], table_of(plan, e, a)
        for x in range(n_x):
            v[x] = constant + future[following[x]]
        for k in range(vector_start[cell], vector_start[cell + 1]):
            add_scaled(v, 1.0, payoff[vector_term[k] :])


@inner
def choose(probs: Floats, best: Floats, totals: Floats) -> bool:
    """From action values to probabilities, in place, and their log-sum into `best`."""
    n_actions, n_x = probs.shape
    fill(best, -np.inf)
    for a in range(n_actions):
        v = probs[a]
        for x in range(n_x):
            best[x] = v[x] if v[x] > best[x] else best[x]
    finite = True
    for x in range(n_x):
        finite &= abs(best[x]) < np.inf
    fill(totals, 0.0)
    for a in range(n_actions):
        add_scaled(probs[a], -1.0, best)
        exp_in_place(probs[a])
        add_scaled(totals, 1.0, probs[a])
    add_log(best, totals)
    for x in range(n_x):
        totals[x] = 1.0 / totals[x]
    for a in range(n_actions):
        v = probs[a]
        for x in range(n_x):
            v[x] *= totals[x]
    return finite


@inner
def _by_slice(plan: Ints, states: Ints) -> tuple[Ints, Ints]:
    """The wanted states as a list for each slice: its first, and each one's next, or -1."""
    n_slices, _, n_x, _ = sizes(plan)
    first, following = np.full(n_slices, -1, np.int64), np.empty(states.size, np.int64)
    for i in range(states.size):
        e = states[i] // np.uint32(n_x)
        following[i], first[e] = first[e], i
    return first, following


@inner
def _earliest(first: Ints, begin: int, end: int) -> int:
    while begin < end and first[begin] < 0:
        begin += 1
    return begin


@kernel(INDEX, INDEX, VECTOR, VECTOR, REAL)
def solve(
    plan: Ints, states: Ints, payoff: Floats, weights: Floats, beta: float
) -> tuple[int, Floats, Floats, Floats, Floats]:
    """status, log-probabilities at `states`, values, continuation, choice probabilities

    If any states are wanted, the rest is only for `gradient`, and earlier periods are left unset.
    """
    n_slices, n_actions, n_x, _ = sizes(plan)
    periods = section(plan, at.PERIODS)
    n_periods, n_post, whole = np.int64(periods[0]), np.int64(periods[1]), states.size == 0
    log_probs, value = np.empty((states.size, n_actions)), empty(n_slices, n_x)
    continuation = empty(n_slices + 2 if whole else np.int64(0), n_post)
    probs = empty(n_slices * n_actions, n_x).reshape(n_slices, n_actions, n_x)
    status, work = check(plan, payoff, weights, beta), workspace(plan)
    first, following = _by_slice(plan, states)
    totals, nothing = np.empty(n_x), np.empty(0)
    values, chances, payoff = borrowed(value), borrowed(probs), borrowed(payoff)
    for b in section(plan, at.STATE_ORDER):
        begin, end = np.int64(b) * n_periods, (np.int64(b) + 1) * n_periods
        for e in range(end - 1, (begin if whole else _earliest(first, begin, end)) - 1, -1):
            if status != at.SOLVED:
                break
            future = borrowed(work[0])[n_stages(plan)]
            if e + 1 < end:
                copy(borrowed(work[0])[0, :n_x], values[e + 1])
                expect(plan, e, weights, work, nothing)
            else:
                fill(future, 0.0)
            action_values(plan, e, payoff, discounted(plan, beta, future), chances[e])
            if whole:
                copy(continuation[e], future)
            i = first[e]
            while i >= 0:
                for a in range(n_actions):
                    log_probs[i, a] = chances[e, a, np.int64(states[i]) - e * n_x]
                i = following[i]
            if not choose(chances[e], values[e], totals):
                status = at.NO_ACTION
    if status != at.SOLVED:
        for array in (log_probs.ravel(), value.ravel(), continuation.ravel(), probs.ravel()):
            fill(array, np.nan)
        return status, log_probs, value, continuation, probs
    fill(continuation[n_slices:].ravel(), 0.0)
    flat = value.ravel()
    for i in range(states.size):
        for a in range(n_actions):
            log_probs[i, a] -= flat[states[i]]
    return status, log_probs, value, continuation, probs


@inner
def _collect(plan: Ints, e: int, on_v: Floats, on_payoff: Floats, on_future: Floats) -> None:
    """The transpose of `action_values`."""
    scalar_start, scalar_term = section(plan, at.SCALAR_START), section(plan, at.SCALAR_TERM)
    vector_start, vector_term = section(plan, at.VECTOR_START), section(plan, at.VECTOR_TERM)
    n_actions, n_x = on_v.shape
    for a in range(n_actions):
        cell, own, following = e * n_actions + a, on_v[a], table_of(plan, e, a)
        for k in range(scalar_start[cell], scalar_start[cell + 1]):
            on_payoff[scalar_term[k]] += total_of(own)
        for k in range(vector_start[cell], vector_start[cell + 1]):
            add_scaled(on_payoff[vector_term[k] : vector_term[k] + n_x], 1.0, own)
        spread(following, own, on_future)


@inner
def spread(following: Ints, mass: Floats, out: Floats) -> None:
    """out[following] += mass. A run into one place, as after a renewal, is summed first."""
    place, total = following[0], 0.0
    for x in range(mass.size):
        if following[x] != place:
            out[place] += total
            place, total = following[x], 0.0
        total += mass[x]
    out[place] += total


@kernel(INDEX, INDEX, VECTOR, REAL, MATRIX, MATRIX, CUBE, MATRIX, MATRIX, MATRIX)
def gradient(
    plan: Ints,
    states: Ints,
    weights: Floats,
    beta: float,
    log_probs: Floats,
    value: Floats,
    probs: Floats,
    on_log_probs: Floats,
    on_value: Floats,
    on_continuation: Floats,
) -> tuple[Floats, Floats, float]:
    """The derivatives in payoffs, weights and beta, by one pass forward in time. Empty is zero."""
    _, n_actions, n_x, _ = sizes(plan)
    periods = section(plan, at.PERIODS)
    n_periods, n_post = np.int64(periods[0]), np.int64(periods[1])
    on_payoff, on_weights = np.zeros(section(plan, at.INPUT_SIZES)[0]), np.zeros(weights.size)
    wanted = on_weights if any_varies(plan) else on_weights[:0]
    work, on_beta = workspace(plan), 0.0
    first, following = _by_slice(plan, states)
    on_state, on_v = np.empty(n_x), np.empty((n_actions, n_x))
    value, probs, on_future = borrowed(value), borrowed(probs), work[1][n_stages(plan)]
    for b in section(plan, at.STATE_ORDER):
        begin, end = np.int64(b) * n_periods, (np.int64(b) + 1) * n_periods
        fill(on_state, 0.0)
        for e in range(_earliest(first, begin, end) if states.size else begin, end):
            if on_value.size:
                add_scaled(on_state, 1.0, on_value[e])
            for a in range(n_actions):
                chance, own = probs[e, a], borrowed(on_v)[a]
                for x in range(n_x):
                    own[x] = on_state[x] * chance[x]
            i = first[e] if on_log_probs.size else -1
            while i >= 0:
                x, total = np.int64(states[i]) - e * n_x, 0.0
                for a in range(n_actions):
                    if log_probs[i, a] > -np.inf:
                        total += on_log_probs[i, a]
                        on_v[a, x] += on_log_probs[i, a]
                for a in range(n_actions):
                    on_v[a, x] -= total * probs[e, a, x]
                i = following[i]
            fill(on_future, 0.0)
            _collect(plan, e, borrowed(on_v), borrowed(on_payoff), on_future)
            if e + 1 == end:
                break
            if on_continuation.size:
                add_scaled(on_future[:n_post], 1.0, on_continuation[e])
            if wanted.size:
                copy(borrowed(work[0])[0, :n_x], value[e + 1])
                expect(plan, e, weights, work, wanted)
            pushed = push(plan, e, weights, work, wanted)
            on_beta += dot(pushed, value[e + 1])
            for x in range(n_x):
                on_state[x] = beta * pushed[x]
    unload(plan, work, wanted)
    for k in range(on_weights.size):
        on_weights[k] *= beta
    return on_payoff, on_weights, on_beta
