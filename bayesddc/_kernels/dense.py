"""The plain solver: form I - beta P and hand it to LAPACK."""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.direct import discounted_entries, newton
from bayesddc._kernels.gradient import TRANSPOSED_ARGUMENTS
from bayesddc._kernels.jit import INDEX, INTEGER, Floats, Ints, inner, kernel
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.newton import SOLVE_ARGUMENTS, Solved


@inner
def _matrix(plan: Ints, entries: Floats, probs: Floats) -> Floats:
    n_states, n_actions, _, n_post = sizes(plan)
    start, column = section(plan, at.ROW_START), section(plan, at.COLUMN)
    following = section(plan, at.NEXT)
    matrix = np.zeros((n_states, n_states))
    for e in range(n_states):
        matrix[e, e] = 1.0
        for cell in range(e * n_actions, (e + 1) * n_actions):
            p = following[cell]
            if p < n_post:
                for k in range(start[p], start[p + 1]):
                    matrix[e, column[k]] -= probs[cell] * entries[k]
    return matrix


@inner
def _linear_step(plan: Ints, entries: Floats, probs: Floats, residual: Floats) -> Floats:
    return np.linalg.solve(_matrix(plan, entries, probs), residual)


@kernel(*SOLVE_ARGUMENTS)
def solve(
    plan: Ints, payoff: Floats, weights: Floats, factors: Floats, beta: float, start: Floats
) -> Solved:
    return newton(_linear_step, plan, payoff, weights, beta, start)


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
    n_states, n_actions, _, n_post = sizes(plan)
    start, column = section(plan, at.ROW_START), section(plan, at.COLUMN)
    following = section(plan, at.NEXT)
    entries = discounted_entries(plan, weights, beta)
    for p in range(n_post):
        for k in range(start[p], start[p + 1]):
            on_states[column[k], 0] += entries[k] * on_posts[p, 0]
    for e in range(n_states):
        if not abs(on_states[e, 0]) < np.inf:  # Numba's LAPACK wrapper would raise
            return False
    solution = np.linalg.solve(_matrix(plan, entries, probs.ravel()).T, on_states.ravel())
    for e in range(n_states):
        on_states[e, 0] = solution[e]
        for a in range(n_actions):
            on_posts[following[e * n_actions + a], 0] += probs[e, a, 0] * solution[e]
    return True


@kernel(INDEX, INTEGER)
def plan_for(kinds: Ints, n_actions: int) -> Ints:
    """The plan for payoffs (S, A) and transitions (A, S, S), whose sizes only a call reveals."""
    n_states = kinds.size // n_actions
    n_post, relative = 0, 1
    for kind in kinds:
        n_post += kind == at.CONTINUES
        relative &= kind != at.TERMINAL
    lengths = np.zeros(at.N_SECTIONS + 1, np.int64)
    lengths[at.SIZES], lengths[at.INPUT_SIZES], lengths[at.RELATIVE] = 4, 3, 1
    lengths[at.NEXT] = lengths[at.SCALAR_TERM] = kinds.size
    lengths[at.SCALAR_START] = lengths[at.VECTOR_START] = kinds.size + 1
    lengths[at.ROW_START] = n_post + 1
    lengths[at.COLUMN] = lengths[at.WEIGHT] = n_post * n_states
    plan = np.zeros(lengths.size + lengths.sum(), np.uint32)
    end = lengths.size
    for name in range(lengths.size):
        plan[name] = end
        end += lengths[name]
    header = (n_states, n_actions, 1, n_post, kinds.size, kinds.size * n_states, 0, relative)
    for i in range(len(header)):
        plan[plan[at.SIZES] + i] = header[i]
    p = n_terms = 0
    for cell in range(kinds.size):
        if kinds[cell] != at.UNAVAILABLE:
            plan[plan[at.SCALAR_TERM] + n_terms] = cell
            n_terms += 1
        plan[plan[at.SCALAR_START] + cell + 1] = n_terms
        if kinds[cell] != at.CONTINUES:
            plan[plan[at.NEXT] + cell] = n_post + (kinds[cell] == at.UNAVAILABLE)
            continue
        plan[plan[at.NEXT] + cell] = p
        e, a = divmod(cell, n_actions)
        for j in range(n_states):
            plan[plan[at.COLUMN] + p * n_states + j] = j
            plan[plan[at.WEIGHT] + p * n_states + j] = (a * n_states + e) * n_states + j
        p += 1
        plan[plan[at.ROW_START] + p] = p * n_states
    return plan
