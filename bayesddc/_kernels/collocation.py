"""Values linear in basis functions, fitted to the Bellman residual by least squares.

Basis function b is the product of an inner one, `pairs[0, b]`, and an outer one, `pairs[1, b]`.

    payoff  (M, A)   at each collocation point; -inf where an action is unavailable
    basis   (M, B)   the basis functions there
    inner   (P, I)   beta times the expected inner functions after each post-decision state
    outer   (O, J)   the expected outer functions after each outer point
    plan             each point's A rows of `inner` and its row of `outer`; and then `pairs`
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.calls import Arrays, Bind, Call
from bayesddc._kernels.jit import INDEX, MATRIX, VECTOR, Floats, Ints, inner, kernel
from bayesddc._kernels.vectors import add_scaled, dot, exp_in_place

MAX_STEPS = 300
_STAGES = (0.8, 0.9, 0.95, 0.98, 0.99, 0.997, 1.0)  # shares of beta
_ARGUMENTS = (INDEX, MATRIX, MATRIX, MATRIX, MATRIX, VECTOR)

Problem = tuple[Ints, Floats, Floats, Floats, Floats]
"""The plan, payoff, basis, inner and outer."""


@inner
def _unpack(plan: Ints, payoff: Floats) -> tuple[Ints, Ints]:
    n_points, n_actions = payoff.shape
    end = n_points * (n_actions + 1)
    return plan[:end].reshape(n_points, n_actions + 1), plan[end:].reshape(2, -1)


@inner
def _expected(problem: Problem, coefficients: Floats) -> tuple[Floats, Floats]:
    """The coefficient of each inner function by outer point, and each action's continuation."""
    plan, payoff, _, inside, outside = problem
    rows, pairs = _unpack(plan, payoff)
    by_point = np.zeros((outside.shape[0], inside.shape[1]))
    for o in range(outside.shape[0]):
        for b in range(coefficients.size):
            by_point[o, pairs[0, b]] += coefficients[b] * outside[o, pairs[1, b]]
    future = np.empty(payoff.shape)
    for j in range(payoff.shape[0]):
        for a in range(payoff.shape[1]):
            future[j, a] = dot(inside[rows[j, a]], by_point[rows[j, -1]])
    return by_point, future


@inner
def _residuals(problem: Problem, coefficients: Floats) -> tuple[Floats, Floats]:
    """The Bellman residuals and the choice probabilities."""
    payoff, basis = problem[1], problem[2]
    probs, residual = _expected(problem, coefficients)[1], np.empty(payoff.shape[0])
    for j in range(residual.size):
        add_scaled(probs[j], 1.0, payoff[j])
        best = -np.inf
        for v in probs[j]:
            best = max(best, v)
        for a in range(payoff.shape[1]):
            probs[j, a] -= best
        residual[j] = dot(basis[j], coefficients) - best
    exp_in_place(probs.ravel())
    for j in range(residual.size):
        total = 0.0
        for odds in probs[j]:
            total += odds
        residual[j] -= np.log(total)
        for a in range(payoff.shape[1]):
            probs[j, a] /= total
    return residual, probs


@inner
def _curvature(problem: Problem, residual: Floats, probs: Floats) -> tuple[Floats, Floats, Floats]:
    """The Jacobian of the residuals, the Gauss-Newton matrix, and the exact Hessian."""
    plan, payoff, basis, inside, outside = problem
    rows, pairs = _unpack(plan, payoff)
    n, n_inner = basis.shape[1], inside.shape[1]
    jacobian, spread = basis.copy(), np.zeros((outside.shape[0], n_inner, n_inner))
    change = np.empty(n_inner)
    for j in range(residual.size):
        o, mean = rows[j, -1], np.zeros(n_inner)
        for a in range(probs.shape[1]):
            add_scaled(mean, probs[j, a], inside[rows[j, a]])
        for b in range(n):
            jacobian[j, b] -= mean[pairs[0, b]] * outside[o, pairs[1, b]]
        for a in range(probs.shape[1]):
            for i in range(n_inner):
                change[i] = inside[rows[j, a], i] - mean[i]
            for i in range(n_inner):
                add_scaled(spread[o, i], residual[j] * probs[j, a] * change[i], change)
    gauss_newton = np.dot(jacobian.T, jacobian)
    hessian = gauss_newton.copy()
    for o in range(outside.shape[0]):
        for b in range(n):
            row, weight = spread[o, pairs[0, b]], outside[o, pairs[1, b]]
            for c in range(b + 1):
                hessian[b, c] -= weight * outside[o, pairs[1, c]] * row[pairs[0, c]]
    return jacobian, gauss_newton, hessian


@inner
def _solved(matrix: Floats, damping: float, b: Floats) -> Floats:
    """Cholesky on the lower triangle, its diagonal raised. NaN unless positive definite."""
    factor, x = matrix.copy(), b.copy()
    for i in range(b.size):
        factor[i, i] *= 1.0 + damping
        for k in range(i + 1):
            rest = factor[i, k] - dot(factor[i, :k], factor[k, :k])
            factor[i, k] = rest / factor[k, k] if k < i else np.sqrt(rest)
        x[i] = (x[i] - dot(factor[i, :i], x[:i])) / factor[i, i]
    for i in range(b.size - 1, -1, -1):
        x[i] /= factor[i, i]
        add_scaled(x[:i], -x[i], factor[i, :i])
    return x


@inner
def _descend(problem: Problem, start: Floats) -> tuple[Floats, int]:
    """Newton steps where they go downhill, and Levenberg-Marquardt steps elsewhere."""
    coefficients = start.copy()
    residual, probs = _residuals(problem, coefficients)
    status = at.NOT_CONVERGED if dot(residual, residual) < np.inf else at.BAD_PAYOFF
    for _ in range(MAX_STEPS if status == at.NOT_CONVERGED else 0):
        jacobian, gauss_newton, hessian = _curvature(problem, residual, probs)
        slope, error = np.dot(residual, jacobian), dot(residual, residual)
        for attempt in range(20):
            damping = 0.0 if attempt < 2 else 10.0 ** (attempt - 9)
            step = _solved(gauss_newton if attempt else hessian, damping, slope)
            promised = dot(step, slope) / (1.0 + error)
            trial = coefficients.copy()
            add_scaled(trial, -1.0, step)
            if not attempt and promised < 1e-13:
                return trial, at.SOLVED
            residual, probs = _residuals(problem, trial)
            if dot(residual, residual) < error or (not attempt and promised < 1e-8):
                coefficients = trial
                break
        else:
            break
    return np.full(start.size, np.nan), status


@kernel(*_ARGUMENTS)
def _fit(
    plan: Ints, payoff: Floats, basis: Floats, inside: Floats, outside: Floats, start: Floats
) -> tuple[Floats, int]:
    """Without a first guess, beta rises in stages: a patient problem has false minima near zero."""
    usable = start.size == basis.shape[1] and dot(start, start) < np.inf
    coefficients, status = start.copy() if usable else np.zeros(basis.shape[1]), 0
    for share in _STAGES:
        if share == 1.0 or not usable:
            found, status = _descend((plan, payoff, basis, share * inside, outside), coefficients)
            if status == at.SOLVED or share == 1.0:
                coefficients = found
    return coefficients, status


@kernel(*_ARGUMENTS, VECTOR)
def _gradient(
    plan: Ints,
    payoff: Floats,
    basis: Floats,
    inside: Floats,
    outside: Floats,
    coefficients: Floats,
    on_coefficients: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The gradient in payoff, inner and outer, from the first-order condition of the fit."""
    problem = (plan, payoff, basis, inside, outside)
    rows, pairs = _unpack(plan, payoff)
    residual, probs = _residuals(problem, coefficients)
    jacobian, _, hessian = _curvature(problem, residual, probs)
    adjoint = _solved(hessian, 0.0, on_coefficients)
    fitted, moved = _expected(problem, coefficients)[0], _expected(problem, adjoint)
    on_payoff, on_inside = np.empty(payoff.shape), np.zeros(inside.shape)
    on_fitted, on_moved = np.zeros(fitted.shape), np.zeros(fitted.shape)
    for j in range(residual.size):
        o, direct, mean = rows[j, -1], dot(jacobian[j], adjoint), dot(probs[j], moved[1][j])
        for a in range(payoff.shape[1]):
            on_v = probs[j, a] * (direct + residual[j] * (moved[1][j, a] - mean))
            on_payoff[j, a], p = on_v, rows[j, a]
            add_scaled(on_inside[p], on_v, fitted[o])
            add_scaled(on_inside[p], residual[j] * probs[j, a], moved[0][o])
            add_scaled(on_fitted[o], on_v, inside[p])
            add_scaled(on_moved[o], residual[j] * probs[j, a], inside[p])
    on_outside = np.zeros(outside.shape)
    for o in range(outside.shape[0]):
        for b in range(adjoint.size):
            i = pairs[0, b]
            both = on_fitted[o, i] * coefficients[b] + on_moved[o, i] * adjoint[b]
            on_outside[o, pairs[1, b]] += both
    return on_payoff, on_inside, on_outside


def fit_call(bind: Bind) -> Call:
    run = bind(_fit)

    def fit(plan: Ints, u: Floats, basis: Floats, a: Floats, b: Floats, start: Floats) -> Arrays:
        whole = np.ascontiguousarray
        found, status = run(
            (plan.ravel(), whole(u), whole(basis), whole(a), whole(b), whole(start))
        )
        return found, np.asarray(status)

    return fit


def gradient_call(bind: Bind) -> Call:
    run = bind(_gradient)

    def gradient(
        plan: Ints, u: Floats, basis: Floats, a: Floats, b: Floats, found: Floats, on: Floats
    ) -> Arrays:
        whole = np.ascontiguousarray
        return run(
            (plan.ravel(), whole(u), whole(basis), whole(a), whole(b), whole(found), whole(on))
        )

    return gradient
