"""Log choice probabilities, and the gradient of a solution by the implicit function theorem.

`on_x` is the derivative of the loss in x. `seed` gathers the loss's direct dependence on the
values. A solver's `transposed` then solves, in place,

    on_states += beta P' on_posts,    on_posts += choice probabilities' on_states,

and `collect` and `on_transitions` read off the gradient in payoffs, transitions and beta.
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import CUBE, INDEX, MATRIX, REAL, VECTOR, Floats, Ints, borrowed, kernel
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.memory import zeros
from bayesddc._kernels.vectors import (
    add_log,
    add_product,
    add_scaled,
    copy,
    dot,
    exp_in_place,
    total_of,
)

_WRITABLE = MATRIX.copy(readonly=False)
TRANSPOSED_ARGUMENTS = (INDEX, VECTOR, VECTOR, REAL, CUBE, _WRITABLE, _WRITABLE)


@kernel(INDEX, INDEX, VECTOR, MATRIX)
def log_probabilities(plan: Ints, states: Ints, payoff: Floats, continuation: Floats) -> Floats:
    """Log choice probabilities at the given flat states. They do not underflow."""
    _, n_actions, n_x, _ = sizes(plan)
    following = section(plan, at.NEXT)
    scalar_start, scalar_term = section(plan, at.SCALAR_START), section(plan, at.SCALAR_TERM)
    vector_start, vector_term = section(plan, at.VECTOR_START), section(plan, at.VECTOR_TERM)
    result = np.empty((states.size, n_actions))
    for i in range(states.size):
        e, x = (states[i] // np.uint32(n_x), states[i] % np.uint32(n_x))
        best = 0
        for a in range(n_actions):
            cell = e * n_actions + a
            v = continuation[following[cell], x]
            for k in range(scalar_start[cell], scalar_start[cell + 1]):
                v += payoff[scalar_term[k]]
            for k in range(vector_start[cell], vector_start[cell + 1]):
                v += payoff[vector_term[k] + x]
            result[i, a] = v
            if v > result[i, best]:
                best = a
        top = result[i, best]
        for a in range(n_actions):
            result[i, a] -= top
    odds = result.copy()
    exp_in_place(odds.ravel())
    totals, normalisers = np.zeros(states.size), np.zeros(states.size)
    for i in range(states.size):
        for a in range(n_actions):
            totals[i] += odds[i, a]
    add_log(normalisers, totals)
    for i in range(states.size):
        for a in range(n_actions):
            result[i, a] -= normalisers[i]
    return result


@kernel(INDEX, INDEX, REAL, MATRIX, CUBE, MATRIX, MATRIX, REAL, MATRIX)
def seed(
    plan: Ints,
    states: Ints,
    beta: float,
    log_probs: Floats,
    probs: Floats,
    on_log_probs: Floats,
    on_value: Floats,
    on_level: float,
    on_continuation: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The direct derivatives in payoffs, states and post-decision states. Empty means zero."""
    n_states, n_actions, n_x, n_post = sizes(plan)
    following = section(plan, at.NEXT)
    scalar_start, scalar_term = section(plan, at.SCALAR_START), section(plan, at.SCALAR_TERM)
    vector_start, vector_term = section(plan, at.VECTOR_START), section(plan, at.VECTOR_TERM)
    on_payoff = zeros(np.int64(1), np.int64(section(plan, at.INPUT_SIZES)[0])).ravel()
    on_states, on_posts = zeros(n_states, n_x), zeros(n_post + 2, n_x)
    if on_value.size:
        copy(on_states.ravel(), on_value.ravel())
    if on_continuation.size:
        copy(on_posts[:n_post].ravel(), on_continuation.ravel())
    for i in range(on_log_probs.shape[0]):
        e, x = divmod(np.int64(states[i]), n_x)
        total = 0.0
        for a in range(n_actions):
            if log_probs[i, a] > -np.inf:
                total += on_log_probs[i, a]
        for a in range(n_actions):
            if log_probs[i, a] > -np.inf:
                cell = e * n_actions + a
                on_v = on_log_probs[i, a] - total * probs[e, a, x]
                on_posts[following[cell], x] += on_v
                for k in range(scalar_start[cell], scalar_start[cell + 1]):
                    on_payoff[scalar_term[k]] += on_v
                for k in range(vector_start[cell], vector_start[cell + 1]):
                    on_payoff[vector_term[k] + x] += on_v
    if section(plan, at.RELATIVE)[0]:
        # Relative values are pinned at state 0, whose own value is the level.
        direct = total_of(on_states.ravel()) + beta * total_of(on_posts[:n_post].ravel())
        on_states[0, 0] += on_level - direct
    return on_payoff, on_states, on_posts


@kernel(INDEX, VECTOR, REAL, CUBE, MATRIX, MATRIX, VECTOR.copy(readonly=False))
def collect(
    plan: Ints,
    weights: Floats,
    beta: float,
    probs: Floats,
    on_states: Floats,
    on_posts: Floats,
    on_payoff: Floats,
) -> Floats:
    """Complete `on_payoff`, and return the derivative in the factors' product with the values."""
    n_states, n_actions, n_x, n_post = sizes(plan)
    scalar_start, scalar_term = section(plan, at.SCALAR_START), section(plan, at.SCALAR_TERM)
    vector_start, vector_term = section(plan, at.VECTOR_START), section(plan, at.VECTOR_TERM)
    probs, on_states, on_payoff = borrowed(probs), borrowed(on_states), borrowed(on_payoff)
    for e in range(n_states):
        for a in range(n_actions):
            cell = e * n_actions + a
            for k in range(scalar_start[cell], scalar_start[cell + 1]):
                on_payoff[scalar_term[k]] += dot(on_states[e], probs[e, a])
            for k in range(vector_start[cell], vector_start[cell + 1]):
                first = vector_term[k]
                add_product(on_payoff[first : first + n_x], on_states[e], probs[e, a])
    if not section(plan, at.FACTOR_SIZES).size:
        return np.empty((0, n_x))
    start, column = section(plan, at.ROW_START), section(plan, at.COLUMN)
    weight = section(plan, at.WEIGHT)
    on_mixed = zeros(n_states, n_x)
    for p in range(n_post):
        for k in range(start[p], start[p + 1]):
            add_scaled(on_mixed[column[k]], beta * weights[weight[k]], on_posts[p])
    return on_mixed


@kernel(INDEX, VECTOR, MATRIX, MATRIX)
def without_factors(
    plan: Ints, factors: Floats, value: Floats, on_mixed: Floats
) -> tuple[Floats, Floats]:
    """What `kronecker.mix_and_differentiate` gives when there are no exogenous factors."""
    return value, np.empty(0)


@kernel(INDEX, VECTOR, REAL, MATRIX, MATRIX)
def on_transitions(
    plan: Ints, weights: Floats, beta: float, mixed: Floats, on_posts: Floats
) -> tuple[Floats, float]:
    """The gradient in the controlled factor's weights, and in beta at a given level."""
    start, column = section(plan, at.ROW_START), section(plan, at.COLUMN)
    weight = section(plan, at.WEIGHT)
    on_weights, on_beta = np.zeros(weights.size), 0.0
    for p in range(start.size - 1):
        for k in range(start[p], start[p + 1]):
            product = dot(on_posts[p], mixed[column[k]])
            on_weights[weight[k]] += beta * product
            on_beta += weights[weight[k]] * product
    return on_weights, on_beta
