"""Newton-Kantorovich for problems with no exogenous factor, given an exact linear step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats, Ints, inlined, inner
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.newton import MAX_STEPS, Solved, begin, progress, take_step
from bayesddc._kernels.vectors import add_log, exp_in_place


@inner
def discounted_entries(plan: Ints, weights: Floats, beta: float) -> Floats:
    """beta times each entry of the controlled factor."""
    weight = section(plan, at.WEIGHT)
    entries = np.empty(weight.size)
    for k in range(weight.size):
        entries[k] = beta * weights[weight[k]]
    return entries


@inner
def _flow_payoffs(plan: Ints, payoff: Floats) -> Floats:
    start, term = section(plan, at.SCALAR_START), section(plan, at.SCALAR_TERM)
    flow = np.zeros(start.size - 1)
    for cell in range(flow.size):
        for k in range(start[cell], start[cell + 1]):
            flow[cell] += payoff[term[k]]
    return flow


@inner
def _bellman(
    plan: Ints,
    flow: Floats,
    entries: Floats,
    value: Floats,
    continuation: Floats,
    probs: Floats,
    updated: Floats,
    totals: Floats,
) -> bool:
    """One Bellman step into `updated`. False if some state has no action with a finite value."""
    n_states, n_actions, _, n_post = sizes(plan)
    start, column = section(plan, at.ROW_START), section(plan, at.COLUMN)
    following = section(plan, at.NEXT)
    for p in range(n_post):
        total = 0.0
        for k in range(start[p], start[p + 1]):
            total += entries[k] * value[column[k]]
        continuation[p] = total
    finite = True
    for e in range(n_states):
        best = -np.inf
        for a in range(n_actions):
            cell = np.uint64(e * n_actions + a)
            probs[cell] = flow[cell] + continuation[following[cell]]
            best = max(best, probs[cell])
        for a in range(n_actions):
            probs[np.uint64(e * n_actions + a)] -= best
        updated[e] = best
        finite &= best > -np.inf
    exp_in_place(probs)
    for e in range(n_states):
        total = 0.0
        for a in range(n_actions):
            total += probs[np.uint64(e * n_actions + a)]
        totals[e] = total
        share = 1.0 / total
        for a in range(n_actions):
            probs[np.uint64(e * n_actions + a)] *= share
    add_log(updated, totals)
    return finite


@inlined
def newton(
    linear_step: Callable[[Ints, Floats, Floats, Floats], Floats],
    plan: Ints,
    payoff: Floats,
    weights: Floats,
    beta: float,
    start: Floats,
) -> Solved:
    """Solve, where `linear_step(plan, entries, probs, r)` gives (I - beta P)^-1 r."""
    value, gain, continuation, probs = begin(plan, start, beta)
    h, flat_continuation, flat_probs = value.ravel(), continuation.ravel(), probs.ravel()
    flow = _flow_payoffs(plan, payoff)
    entries = discounted_entries(plan, weights, beta)
    residual, totals = np.empty(h.size), np.empty(h.size)
    status, error = at.NOT_CONVERGED, np.inf
    for _ in range(MAX_STEPS):
        if not _bellman(plan, flow, entries, h, flat_continuation, flat_probs, residual, totals):
            status = at.NO_ACTION
            break
        for e in range(h.size):
            residual[e] -= h[e] + gain
        done, error = progress(plan, residual, h, gain, error)
        if done:
            status = at.SOLVED
        if done or error == np.inf:
            break
        gain += take_step(plan, h, linear_step(plan, entries, flat_probs, residual), beta)
    return status, value, gain / (1.0 - beta), continuation, probs
