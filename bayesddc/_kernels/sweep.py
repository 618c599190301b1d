"""The matrix-free solver, for Kronecker products, ordered axes and finite horizons.

A sweep is backward induction along the order of the controlled states. The few states that it
reads before updating them (a new machine, an absorbing age) are its feedback. Newton's method
and GMRES work on the feedback alone. A finite horizon has none, and takes one sweep.

`mixed` holds the exogenous factors times each state's values, and then the old feedback.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.gmres import gmres, new_memory
from bayesddc._kernels.gradient import TRANSPOSED_ARGUMENTS
from bayesddc._kernels.jit import Floats, Ints, borrowed, inner, kernel
from bayesddc._kernels.kronecker import mix, oriented, workspace
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.memory import copied, empty, zeros
from bayesddc._kernels.newton import MAX_STEPS, SOLVE_ARGUMENTS, Solved, begin, progress, take_step
from bayesddc._kernels.pool import pooled, smaller, unpooled
from bayesddc._kernels.staying import staying
from bayesddc._kernels.vectors import (
    add_log,
    add_product,
    add_scaled,
    copy,
    dot,
    exp_in_place,
    fill,
    shift,
    total_of,
)

ADJOINT_TOLERANCE = 1e-11
MAX_STALLS = 1  # Newton steps whose GMRES may fail, before the solve is given up
NEAR = 10.0  # past this residual, one Newton step's system says little about the next


@inner
def _power(plan: Ints) -> int:
    """Where most states are feedback, GMRES's vectors cost more than its sweeps."""
    return 2 if 2 * section(plan, at.FEEDBACK).size > sizes(plan)[0] else 1


@inner
def _expect(
    plan: Ints, block: int, weights: Floats, beta: float, mixed: Floats, continuation: Floats
) -> None:
    """Update the post-decision states of a block."""
    order, bounds = section(plan, at.POST_ORDER), section(plan, at.POST_BLOCK)
    start, source = section(plan, at.ROW_START), section(plan, at.SOURCE)
    weight, mixed, continuation = section(plan, at.WEIGHT), borrowed(mixed), borrowed(continuation)
    for p in order[bounds[block] : bounds[block + 1]]:
        row = continuation[p]
        fill(row, 0.0)
        for k in range(start[p], start[p + 1]):
            add_scaled(row, beta * weights[weight[k]], mixed[source[k]])


@inner
def _choose(
    plan: Ints,
    e: int,
    payoff: Floats,
    continuation: Floats,
    probs: Floats,
    best: Floats,
    totals: Floats,
) -> bool:
    """The log-sum of state e into `best`, and its choice probabilities into `probs`."""
    n_actions, n_x = probs.shape
    plan, payoff, continuation = borrowed(plan), borrowed(payoff), borrowed(continuation)
    probs, best, totals = borrowed(probs), borrowed(best), borrowed(totals)
    following = section(plan, at.NEXT)
    scalar_start, scalar_term = section(plan, at.SCALAR_START), section(plan, at.SCALAR_TERM)
    vector_start, vector_term = section(plan, at.VECTOR_START), section(plan, at.VECTOR_TERM)
    fill(best, -np.inf)
    for a in range(n_actions):
        cell = e * n_actions + a
        constant = 0.0
        for k in range(scalar_start[cell], scalar_start[cell + 1]):
            constant += payoff[scalar_term[k]]
        v, future = probs[a], continuation[following[cell]]
        for x in range(n_x):
            v[x] = constant + future[x]
        for k in range(vector_start[cell], vector_start[cell + 1]):
            add_scaled(v, 1.0, payoff[vector_term[k] :])
        for x in range(n_x):
            best[x] = v[x] if v[x] > best[x] else best[x]
    finite = True
    for x in range(n_x):
        finite &= best[x] > -np.inf
    for a in range(n_actions):
        v = probs[a]
        for x in range(n_x):
            v[x] = v[x] - best[x] if v[x] > -np.inf else -np.inf
    exp_in_place(probs.ravel())
    fill(totals, 0.0)
    for a in range(n_actions):
        add_scaled(totals, 1.0, probs[a])
    add_log(best, totals)
    for x in range(n_x):
        totals[x] = 1.0 / totals[x] if totals[x] > 0.0 else 0.0
    for a in range(n_actions):
        v = probs[a]
        for x in range(n_x):
            v[x] *= totals[x]
    return finite


@inner
def _read_feedback(plan: Ints, mixed: Floats, out: Floats) -> None:
    n_x = mixed.shape[1]
    feedback = section(plan, at.FEEDBACK)
    for i in range(feedback.size):
        copy(out[i * n_x : (i + 1) * n_x], mixed[feedback[i]])


@inner
def _linear_sweep(context: tuple[Any, ...], old: Floats, new: Floats) -> None:
    """The derivative of a sweep's new feedback in the old, times `old`, hastened by `staying`.

    `old` is a trial solution if `is_trial`, and otherwise the residual, with a trial of zero.
    """
    plan, weights, factors, beta, probs, pool, shares, (place, chances) = context[:8]
    mixed, continuation, work = borrowed(context[8]), borrowed(context[9]), borrowed(context[10])
    probs, chances, is_trial = borrowed(probs), borrowed(chances), context[11]
    n_states, n_actions, n_x, n_post = sizes(plan)
    order, bounds = section(plan, at.STATE_ORDER), section(plan, at.STATE_BLOCK)
    following = section(plan, at.NEXT)
    copy(mixed[n_states:].ravel(), old)
    for block in range(bounds.size - 1):
        _expect(plan, block, weights, beta, mixed, continuation)
        if block == 0 and pool.size:
            fill(continuation[n_post - 1], 0.0)
            for i, p in enumerate(section(pool, at.NEXT)):
                add_product(continuation[n_post - 1], shares[i], continuation[p])
        states = order[bounds[block] : bounds[block + 1]]
        for i in range(states.size):
            row = work[0, i * n_x : (i + 1) * n_x]
            fill(row, 0.0)
            for a in range(n_actions):
                p = following[states[i] * n_actions + a]
                if p < n_post:
                    add_product(row, probs[states[i], a], continuation[p])
        mix(plan, factors, work, states, mixed)
        for e in states:
            if place[e] >= 0:
                d = chances[place[e]]
                trial = dot(d, mixed[n_states + place[e]]) if is_trial else 0.0
                shift(mixed[e], dot(d, mixed[e]) - trial)
    _read_feedback(plan, mixed, new)


@kernel(*SOLVE_ARGUMENTS)
def solve(
    whole: Ints, payoff: Floats, weights: Floats, factors: Floats, beta: float, start: Floats
) -> Solved:
    plan, pool, shares = smaller(whole)
    n_states, _, n_x, n_post = sizes(plan)
    order, bounds = section(plan, at.STATE_ORDER), section(plan, at.STATE_BLOCK)
    feedback = section(plan, at.FEEDBACK)
    value, gain, continuation, probs = begin(plan, start, beta)
    matrices, work = oriented(plan, factors, False), workspace(plan, n_x)
    mixed, totals = empty(n_states + feedback.size, n_x), np.empty(n_x)
    old = np.empty(feedback.size * n_x)
    residual, onward = np.empty(old.size), np.empty(old.size)
    for i in range(feedback.size):
        copy(work[0, :n_x], value[feedback[i]])
        mix(plan, matrices, work, feedback[i : i + 1], mixed)
    _read_feedback(plan, mixed, old)

    status, error, stalls = at.NOT_CONVERGED, np.inf, 0
    memory = new_memory(old.size)
    goal = max(1e-14, 0.1 * at.tolerance(whole, 0))
    for step in range(MAX_STEPS):
        copy(mixed[n_states:].ravel(), old)
        finite = True
        for block in range(bounds.size - 1):
            _expect(plan, block, weights, beta, mixed, continuation)
            if block == 0 and pool.size:
                first = np.int64(0)
                _choose(pool, first, payoff, continuation, shares, continuation[n_post - 1], totals)
            states = order[bounds[block] : bounds[block + 1]]
            for i in range(states.size):
                e = np.int64(states[i])
                finite &= _choose(plan, e, payoff, continuation, probs[e], value[e], totals)
                shift(value[e], -gain)
                copy(work[0, i * n_x : (i + 1) * n_x], value[e])
            mix(plan, matrices, work, states, mixed)
        if not finite:
            status = at.NO_ACTION
            break
        _read_feedback(plan, mixed, residual)
        add_scaled(residual, -1.0, old)
        done, error = progress(whole, residual, old, gain, error)
        if done:
            status = at.SOLVED
        if done or error == np.inf:
            break
        # Solve no more exactly than Newton's own error warrants, unless that fails to converge.
        tolerance = max(min(1e-2, 0.1 * error), goal / error) if step < 20 else 1e-10
        stays = staying(plan, weights, beta, probs)
        context = (
            plan, weights, matrices, beta, probs, pool, shares, stays, mixed, continuation, work
        )  # fmt: skip
        _linear_sweep(context + (False,), residual, onward)  # noqa: RUF005
        trial = context + (True,)  # noqa: RUF005
        change, converged = gmres(_linear_sweep, trial, onward, tolerance, memory, _power(plan))
        add_scaled(change, 1.0, residual)
        stalls += not converged
        if stalls > MAX_STALLS:
            break
        gain += take_step(plan, old, change, beta)
        if error > NEAR or step >= 20:
            memory[2][:] = 0

    level = value[0, 0] if section(plan, at.RELATIVE)[0] else 0.0
    shift(value.ravel(), -level)
    shift(continuation[:-2].ravel(), -beta * level)
    if pool.size:
        fill(continuation[n_post - 1], 0.0)
        fill(continuation[n_post], -np.inf)
        continuation, probs = continuation[:-1], unpooled(whole, probs, shares)
    return status, value, level + gain / (1.0 - beta), continuation, probs


@inner
def _transposed_sweep(context: tuple[Any, ...], old: Floats, new: Floats) -> None:
    """Add to `on_states` and `on_posts` all that flows from them and from the feedback `old`.

    With an empty `on_states`, only `new` is wanted, and `on_posts` is left at zero. `on_mixed`
    always is. Rows are cleared as they are read, while they are in cache.
    """
    plan, weights, factors, beta, probs, pool, shares, (place, chances) = context[:8]
    on_states, on_posts = borrowed(context[8]), borrowed(context[9])
    on_mixed, rows, arrived = borrowed(context[10]), context[11][0], borrowed(context[11][1])
    probs, chances, work = borrowed(probs), borrowed(chances), borrowed(context[12])
    n_states, n_actions, n_x, n_post = sizes(plan)
    order, bounds = section(plan, at.STATE_ORDER), section(plan, at.STATE_BLOCK)
    post_order, post_bounds = section(plan, at.POST_ORDER), section(plan, at.POST_BLOCK)
    start, source = section(plan, at.ROW_START), section(plan, at.SOURCE)
    weight, following = section(plan, at.WEIGHT), section(plan, at.NEXT)
    feedback = section(plan, at.FEEDBACK)
    for i in range(feedback.size):
        copy(on_mixed[feedback[i]], old[i * n_x :])
    for block in range(bounds.size - 2, -1, -1):
        states = order[bounds[block] : bounds[block + 1]]
        for i in range(states.size):
            row, own = on_mixed[states[i]], place[states[i]]
            if own >= 0:
                total = total_of(row)
                add_scaled(row, total, chances[own])
                add_scaled(on_mixed[n_states + own], -total, chances[own])
            copy(work[0, i * n_x : (i + 1) * n_x], row)
            fill(row, 0.0)
        mix(plan, factors, work, rows[: states.size], arrived)
        for i in range(states.size):
            row = arrived[i]
            if on_states.size:
                add_scaled(row, 1.0, on_states[states[i]])
                copy(on_states[states[i]], row)
            for a in range(n_actions):
                p = following[states[i] * n_actions + a]
                if p < n_post:
                    add_product(on_posts[p], probs[states[i], a], row)
        if block == 0 and pool.size:
            for i, p in enumerate(section(pool, at.NEXT)):
                add_product(on_posts[p], shares[i], on_posts[n_post - 1])
            fill(on_posts[n_post - 1], 0.0)
        for p in post_order[post_bounds[block] : post_bounds[block + 1]]:
            for k in range(start[p], start[p + 1]):
                add_scaled(on_mixed[source[k]], beta * weights[weight[k]], on_posts[p])
            if not on_states.size:
                fill(on_posts[p], 0.0)
    copy(new, on_mixed[n_states:].ravel())
    fill(on_mixed[n_states:].ravel(), 0.0)


@kernel(*TRANSPOSED_ARGUMENTS)
def transposed(
    whole: Ints,
    weights: Floats,
    factors: Floats,
    beta: float,
    probs: Floats,
    on_states: Floats,
    on_posts: Floats,
) -> bool:
    plan, pool, shares = smaller(whole)
    n_states, _, n_x, n_post = sizes(whole)
    if pool.size:
        probs = pooled(whole, probs, shares)
        # The terminal actions' row, which nothing reads, serves the pool.
        fill(on_posts[n_post], 0.0)
    n_feedback = section(plan, at.FEEDBACK).size
    work = workspace(plan, n_x)
    rows = np.empty(work.shape[1] // n_x, np.uint32)
    for i in range(rows.size):
        rows[i] = i
    stays = staying(plan, weights, beta, probs)
    process = (plan, weights, oriented(plan, factors, True), beta, probs, pool, shares, stays)
    room = (zeros(n_states + n_feedback, n_x), (rows, np.empty((rows.size, n_x))), work)
    old, new = np.zeros(n_feedback * n_x), np.empty(n_feedback * n_x)
    converged = True
    if n_feedback:
        scratch = copied(on_posts)
        _transposed_sweep(process + (copied(on_states), scratch) + room, old, new)  # noqa: RUF005
        fill(scratch.ravel(), 0.0)
        trial = process + (on_states[:0], scratch) + room  # noqa: RUF005
        tolerance = max(ADJOINT_TOLERANCE, at.tolerance(whole, 1))
        memory = new_memory(np.int64(0))
        old, converged = gmres(_transposed_sweep, trial, new, tolerance, memory, _power(plan))
    _transposed_sweep(process + (on_states, on_posts) + room, old, new)  # noqa: RUF005
    return converged
