"""Slow, plain solvers that share no code with the package."""

import numpy as np
from scipy.special import logsumexp


def solve(payoff, transition, beta):
    """Log choice probabilities and values by policy iteration. Terminal actions have zero rows.

    Residuals are in extended precision, since finite differences at beta = 0.9999 need it.
    """
    value = np.zeros(len(payoff), np.longdouble)
    for _ in range(200):
        v = payoff + beta * (transition @ value).T
        updated = logsumexp(v, axis=1)
        log_probs = v - updated[:, None]
        chain = np.einsum("sa,ast->st", np.exp(log_probs), transition)
        matrix = np.eye(len(value)) - beta * chain
        step = np.linalg.solve(matrix.astype(float), (updated - value).astype(float))
        if np.abs(step).max() < 1e-13 * (1 + np.abs(value).max()) / (1 - beta):
            value = value + step
            v = payoff + beta * (transition @ value).T
            return (v - logsumexp(v, axis=1, keepdims=True)).astype(float), value.astype(float)
        value = value + step
    raise AssertionError("the reference did not converge")


def bus_transition(p, n_states):
    keep = np.zeros((n_states, n_states))
    for state in range(n_states):
        for step, probability in enumerate(p):
            keep[state, min(state + step, n_states - 1)] += probability
    return np.stack([keep, np.tile(keep[0], (n_states, 1))])


def bus(rc, cost, p, beta):
    payoff = np.column_stack([-cost, np.full(len(cost), -rc - cost[0])])
    return solve(payoff, bus_transition(p, len(cost)), beta)


def finite_difference(function, x, step=1e-4):
    """The gradient by a five-point stencil."""
    x = np.asarray(x, dtype=float)
    gradient = np.zeros(x.shape)
    for index in np.ndindex(x.shape):
        for weight, multiple in [(8, 1), (-8, -1), (-1, 2), (1, -2)]:
            moved = x.copy()
            moved[index] += multiple * step
            gradient[index] += weight * function(moved) / (12 * step)
    return gradient
