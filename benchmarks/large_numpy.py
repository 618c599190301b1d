"""The large problem in plain NumPy: matrix-free Newton-GMRES, preconditioned by an age sweep."""

import resource
from collections.abc import Callable

import large_problem as problem
import numpy as np
from common import report, seconds_per_call
from large_problem import BETA, COST, DEMAND, N_AGES, N_CAPACITIES, NEW_CAPACITIES, SHAPE
from scipy.sparse.linalg import LinearOperator, gmres
from threadpoolctl import threadpool_limits

Array = np.ndarray
N, OLDER = int(np.prod(SHAPE)), np.minimum(np.arange(N_AGES) + 1, N_AGES - 1)


def expect(value: Array) -> Array:
    return BETA * (DEMAND @ value @ COST.T)


def expect_transposed(on_expected: Array) -> Array:
    return BETA * (DEMAND.T @ on_expected @ COST)


def continuing(probs: Array, w: Array) -> Array:
    """The part of P w that comes from keeping or upgrading. Capacity is axis -3."""
    total = probs[0] * w
    for h in (1, 2):
        total[..., :-h, :, :] += probs[h][..., :-h, :, :] * w[..., h:, :, :]
    return total


def continuing_transposed(on_v: Array) -> Array:
    total = on_v[0].copy()
    for h in (1, 2):
        total[..., h:, :, :] += on_v[h][..., :-h, :, :]
    return total


def on_expected(continuing_part: Array, replacing_part: Array) -> Array:
    """Gather by post-decision state, and move on to the age that follows."""
    continuing_part[0, NEW_CAPACITIES] += replacing_part
    result = np.zeros(SHAPE)
    result[1:] = continuing_part[:-1]
    result[-1] += continuing_part[-1]
    return result


def linear_solve(matvec: Callable, sweep: Callable, b: Array, tolerance: float) -> Array:
    def operator(function: Callable) -> LinearOperator:
        return LinearOperator((N, N), lambda x: function(x.reshape(SHAPE)).ravel(), dtype=float)

    x, info = gmres(operator(lambda y: matvec(sweep(y))), b.ravel(), rtol=tolerance, restart=100)
    assert info == 0
    return sweep(x.reshape(SHAPE))


def solve(theta: Array, value: Array) -> tuple[Array, Array]:
    """Relative values, with value[0] as the gain, and log choice probabilities."""
    payoffs, v = problem.payoffs(theta), np.full((11, *SHAPE), -np.inf)

    def matvec(x: Array) -> Array:
        w = expect(x)[OLDER]
        replacing = np.einsum("aekdc,adc->ekdc", probs[3:], w[0, NEW_CAPACITIES])
        return x - continuing(probs, w) - replacing + x.flat[0]

    def sweep(r: Array) -> Array:
        x = r.copy()
        for age in range(N_AGES - 2, -1, -1):
            x[age] += continuing(probs[:3, age], expect(x[age + 1]))
        return x

    while True:
        w = expect(value)[OLDER]
        for h in (0, 1, 2):
            v[h, :, : N_CAPACITIES - h] = payoffs[h][:, : N_CAPACITIES - h] + w[:, h:]
        for a, size in enumerate(NEW_CAPACITIES, 3):
            v[a] = payoffs[a] + w[0, size]
        top = v.max(0)
        probs = np.exp(v - top)
        total = probs.sum(0)
        probs /= total
        updated = top + np.log(total)
        residual = updated - value - value.flat[0]
        error = np.abs(residual).max()
        if error < 1e-10:
            return value, v - updated
        value = value + linear_solve(
            matvec, sweep, residual, min(1e-3, max(0.1 * error, 1e-11 / error))
        )


def loglik_and_gradient(theta: Array, start: Array) -> tuple[float, Array]:
    value, log_probs = solve(theta, start)
    probs, counts = np.exp(log_probs), np.zeros((11, N))
    np.add.at(counts, (problem.ACTIONS, problem.STATES), 1)
    on_v = counts.reshape(probs.shape) - counts.sum(0).reshape(SHAPE) * probs

    def matvec(y: Array) -> Array:
        replacing = np.einsum("aekdc,ekdc->adc", probs[3:], y)
        result = y - expect_transposed(on_expected(continuing_transposed(probs[:3] * y), replacing))
        result.flat[0] += y.sum()
        return result

    def sweep(r: Array) -> Array:
        y = r.copy()
        for age in range(N_AGES - 1):
            y[age + 1] += expect_transposed(continuing_transposed(probs[:3, age] * y[age]))
        return y

    def gathered() -> Array:
        return on_expected(continuing_transposed(on_v), on_v[3:].sum((1, 2)))

    on_v += probs * linear_solve(matvec, sweep, expect_transposed(gathered()), 1e-10)
    on_w = BETA * gathered()
    on_demand = np.tensordot(on_w, value @ COST.T, [(0, 1, 3)] * 2)
    on_cost = np.tensordot(on_w, DEMAND @ value, [(0, 1, 2)] * 2)
    on_theta = [sum(np.sum(on * u) for on, u in zip(on_v, slope, strict=True)) for slope in SLOPES]
    gradient = np.concatenate([on_theta, np.diff(on_demand).ravel(), np.diff(on_cost).ravel()])
    return log_probs.reshape(11, N)[problem.ACTIONS, problem.STATES].sum(), gradient


SLOPES = [problem.payoffs(unit) for unit in np.eye(4)]
with threadpool_limits(1):
    start, _ = solve(problem.START, np.zeros(SHAPE))
    loglik, gradient = loglik_and_gradient(problem.NEARBY, start)
    report(
        seconds=seconds_per_call(lambda: loglik_and_gradient(problem.NEARBY, start), 0),
        loglik=loglik,
        gradient=gradient,
        memory=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    )
