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
from bayesddc._kernels.gmres import gmres
from bayesddc._kernels.gradient import TRANSPOSED_ARGUMENTS
from bayesddc._kernels.jit import Floats, Ints, inner, kernel
from bayesddc._kernels.kronecker import mix, oriented, workspace
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.newton import MAX_STEPS, SOLVE_ARGUMENTS, Solved, begin, progress, take_step
from bayesddc._kernels.vectors import (
    add_log,
    add_product,
    add_scaled,
    copy,
    exp_in_place,
    fill,
    shift,
)

ADJOINT_TOLERANCE = 1e-11


@inner
def _expect(
    plan: Ints, block: int, weights: Floats, beta: float, mixed: Floats, continuation: Floats
) -> None:
    """Update the post-decision states of a block."""
    order, bounds = section(plan, at.POST_ORDER), section(plan, at.POST_BLOCK)
    start, source = section(plan, at.ROW_START), section(plan, at.SOURCE)
    weight = section(plan, at.WEIGHT)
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
def _read_feedback(plan: Ints, mixed: Floats, out: Floats) -> None:
    n_x = mixed.shape[1]
    feedback = section(plan, at.FEEDBACK)
    for i in range(feedback.size):
        copy(out[i * n_x : (i + 1) * n_x], mixed[feedback[i]])


@inner
def _linear_sweep(context: Any, old: Floats, new: Floats) -> None:
    """The derivative of a sweep's new feedback in the old, times `old`."""
    plan, weights, factors, beta, probs, mixed, continuation, work = context
    n_states, n_actions, n_x, n_post = sizes(plan)
    order, bounds = section(plan, at.STATE_ORDER), section(plan, at.STATE_BLOCK)
    following = section(plan, at.NEXT)
    copy(mixed[n_states:].ravel(), old)
    for block in range(bounds.size - 1):
        _expect(plan, block, weights, beta, mixed, continuation)
        states = order[bounds[block] : bounds[block + 1]]
        for i in range(states.size):
            row = work[0, i * n_x : (i + 1) * n_x]
            fill(row, 0.0)
            for a in range(n_actions):
                p = following[states[i] * n_actions + a]
                if p < n_post:
                    add_product(row, probs[states[i], a], continuation[p])
        mix(plan, factors, work, states, mixed)
    _read_feedback(plan, mixed, new)


@kernel(*SOLVE_ARGUMENTS)
def solve(
    plan: Ints, payoff: Floats, weights: Floats, factors: Floats, beta: float, start: Floats
) -> Solved:
    n_states, _, n_x, _ = sizes(plan)
    order, bounds = section(plan, at.STATE_ORDER), section(plan, at.STATE_BLOCK)
    feedback = section(plan, at.FEEDBACK)
    value, gain, continuation, probs = begin(plan, start, beta)
    matrices, work = oriented(plan, factors, False), workspace(plan, n_x)
    mixed, totals = np.empty((n_states + feedback.size, n_x)), np.empty(n_x)
    old, residual = np.empty(feedback.size * n_x), np.empty(feedback.size * n_x)
    for i in range(feedback.size):
        copy(work[0, :n_x], value[feedback[i]])
        mix(plan, matrices, work, feedback[i : i + 1], mixed)
    _read_feedback(plan, mixed, old)

    status, error = at.NOT_CONVERGED, np.inf
    for step in range(MAX_STEPS):
        copy(mixed[n_states:].ravel(), old)
        finite = True
        for block in range(bounds.size - 1):
            _expect(plan, block, weights, beta, mixed, continuation)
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
        done, error = progress(residual, old, gain, error)
        if done:
            status = at.SOLVED
        if done or error == np.inf:
            break
        # Solve no more exactly than Newton's own error warrants, unless that fails to converge.
        tolerance = min(1e-3, max(0.1 * error, 1e-14 / error)) if step < 20 else 1e-10
        context = (plan, weights, matrices, beta, probs, mixed, continuation, work)
        gain += take_step(plan, old, gmres(_linear_sweep, context, residual, tolerance)[0], beta)

    level = value[0, 0] if section(plan, at.RELATIVE)[0] else 0.0
    shift(value.ravel(), -level)
    shift(continuation[:-2].ravel(), -beta * level)
    return status, value, level + gain / (1.0 - beta), continuation, probs


@inner
def _transposed_sweep(context: Any, old: Floats, new: Floats) -> None:
    """Add to `on_states` and `on_posts` all that flows from them and from the feedback `old`."""
    plan, weights, factors, beta, probs, on_states, on_posts, on_mixed, arrived, work = context
    n_states, n_actions, n_x, n_post = sizes(plan)
    order, bounds = section(plan, at.STATE_ORDER), section(plan, at.STATE_BLOCK)
    post_order, post_bounds = section(plan, at.POST_ORDER), section(plan, at.POST_BLOCK)
    start, source = section(plan, at.ROW_START), section(plan, at.SOURCE)
    weight, following = section(plan, at.WEIGHT), section(plan, at.NEXT)
    feedback = section(plan, at.FEEDBACK)
    fill(on_mixed.ravel(), 0.0)
    for i in range(feedback.size):
        copy(on_mixed[feedback[i]], old[i * n_x :])
    for block in range(bounds.size - 2, -1, -1):
        states = order[bounds[block] : bounds[block + 1]]
        for i in range(states.size):
            copy(work[0, i * n_x : (i + 1) * n_x], on_mixed[states[i]])
        mix(plan, factors, work, arrived[0][: states.size], arrived[1])
        for i in range(states.size):
            row = on_states[states[i]]
            add_scaled(row, 1.0, arrived[1][i])
            for a in range(n_actions):
                p = following[states[i] * n_actions + a]
                if p < n_post:
                    add_product(on_posts[p], probs[states[i], a], row)
        for p in post_order[post_bounds[block] : post_bounds[block + 1]]:
            for k in range(start[p], start[p + 1]):
                add_scaled(on_mixed[source[k]], beta * weights[weight[k]], on_posts[p])
    copy(new, on_mixed[n_states:].ravel())


@inner
def _feedback_only(context: Any, old: Floats, new: Floats) -> None:
    fill(context[5].ravel(), 0.0)
    fill(context[6].ravel(), 0.0)
    _transposed_sweep(context, old, new)


@kernel(*TRANSPOSED_ARGUMENTS)
def transposed(
    plan: Ints,
    weights: Floats,
    factors: Floats,
    beta: float,
    probs: Floats,
    on_states: Floats,
    on_posts: Floats,
) -> bool:
    n_states, _, n_x, _ = sizes(plan)
    n_feedback = section(plan, at.FEEDBACK).size
    work = workspace(plan, n_x)
    rows = np.empty(work.shape[1] // n_x, np.uint32)
    for i in range(rows.size):
        rows[i] = i
    process = (plan, weights, oriented(plan, factors, True), beta, probs)
    room = (np.empty((n_states + n_feedback, n_x)), (rows, np.empty((rows.size, n_x))), work)
    old, new = np.zeros(n_feedback * n_x), np.empty(n_feedback * n_x)
    converged = True
    if n_feedback:
        trial = process + (on_states.copy(), on_posts.copy()) + room  # noqa: RUF005
        _transposed_sweep(trial, old, new)
        old, converged = gmres(_feedback_only, trial, new, ADJOINT_TOLERANCE)
    _transposed_sweep(process + (on_states, on_posts) + room, old, new)  # noqa: RUF005
    return converged
