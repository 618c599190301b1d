"""Kernels composed into a solve and a gradient, from one source for Python and for Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesddc._kernels import dense, gradient, induction, kronecker, newton, sparse, sweep
from bayesddc._kernels.jit import Floats, Ints, Kernel
from bayesddc._kernels.layout import SOLVED

SOLVERS = {"dense": dense, "sparse": sparse, "sweep": sweep}
INDUCTION = "induction"  # the method of a model with a clock, which takes its own kind of plan

Bound = Callable[[tuple[object, ...]], Any]
"""A kernel that takes its arguments in one tuple."""
Bind = Callable[[Kernel], Bound]
Arrays = tuple[Floats | Ints, ...]
Call = Callable[..., Floats | Ints | Arrays]
"""From an Op's inputs to its output, or to a tuple of several."""


def from_python(kernel: Kernel) -> Bound:
    return lambda arguments: kernel(*arguments)


def dense_plan_call(bind: Bind) -> Call:
    plan_for = bind(dense.plan_for)

    def dense_plan(kinds: Ints) -> Ints:
        return plan_for((kinds.ravel(), kinds.shape[1]))

    return dense_plan


def extrapolate_call(bind: Bind) -> Call:
    kernel = bind(newton.extrapolate)

    def extrapolate(base: Floats, slopes: Floats, x: Floats) -> Floats:
        return kernel((base.ravel(), np.ascontiguousarray(slopes), x.ravel()))

    return extrapolate


def _induction_call(bind: Bind) -> Call:
    solver = bind(induction.solve)

    def induce(
        plan: Ints,
        states: Ints,
        payoff: Floats,
        weights: Floats,
        factors: Floats,
        beta: Floats,
        start: Floats,
    ) -> Arrays:
        status, log_probs, value, continuation, probs = solver(
            (plan.ravel(), states.ravel(), payoff.ravel(), weights.ravel(), beta.item())
        )
        level = np.asarray(0.0 if status == SOLVED else np.nan)
        return log_probs, value, level, continuation, probs, np.asarray(status)

    return induce


def _induction_gradient_call(bind: Bind) -> Call:
    kernel = bind(induction.gradient)

    def differentiate_induction(
        plan: Ints,
        states: Ints,
        payoff: Floats,
        weights: Floats,
        factors: Floats,
        beta: Floats,
        log_probs: Floats,
        value: Floats,
        level: Floats,
        probs: Floats,
        on_log_probs: Floats,
        on_value: Floats,
        on_level: Floats,
        on_continuation: Floats,
    ) -> Arrays:
        if np.isnan(level.item()):
            nan = np.nan
            return np.full(payoff.size, nan), np.full(weights.size, nan), np.zeros(0), level.copy()
        whole = np.ascontiguousarray
        on_payoff, on_weights, on_beta = kernel((
            plan.ravel(), states.ravel(), weights.ravel(), beta.item(), whole(log_probs),
            whole(value), whole(probs), whole(on_log_probs), whole(on_value),
            whole(on_continuation),
        ))  # fmt: skip
        return on_payoff, on_weights, np.zeros(0), np.asarray(on_beta)

    return differentiate_induction


def solve_call(method: str, bind: Bind) -> Call:
    if method == INDUCTION:
        return _induction_call(bind)
    check, failed = bind(newton.check), bind(newton.failed)
    solver, log_probabilities = bind(SOLVERS[method].solve), bind(gradient.log_probabilities)

    def solve(
        plan: Ints,
        states: Ints,
        payoff: Floats,
        weights: Floats,
        factors: Floats,
        beta: Floats,
        start: Floats,
    ) -> Arrays:
        problem = (plan.ravel(), payoff.ravel(), weights.ravel(), factors.ravel(), beta.item())
        status = check(problem)
        if status == SOLVED:
            status, value, level, continuation, probs = solver((*problem, start.ravel()))
            if status == SOLVED:
                log_probs = log_probabilities(
                    (problem[0], states.ravel(), problem[1], continuation)
                )
                return log_probs, value, np.asarray(level), continuation, probs, np.asarray(status)
        return (*failed((problem[0], states.size)), np.asarray(status))

    return solve


def gradient_call(method: str, bind: Bind) -> Call:
    if method == INDUCTION:
        return _induction_gradient_call(bind)
    seed, collect = bind(gradient.seed), bind(gradient.collect)
    transposed, on_transitions = bind(SOLVERS[method].transposed), bind(gradient.on_transitions)
    # Only sweeps have exogenous factors, so the other methods never compile their kernel.
    mix = bind(kronecker.mix_and_differentiate if method == "sweep" else gradient.without_factors)

    def differentiate(
        plan: Ints,
        states: Ints,
        payoff: Floats,
        weights: Floats,
        factors: Floats,
        beta: Floats,
        log_probs: Floats,
        value: Floats,
        level: Floats,
        probs: Floats,
        on_log_probs: Floats,
        on_value: Floats,
        on_level: Floats,
        on_continuation: Floats,
    ) -> Arrays:
        p, w, f, b = plan.ravel(), weights.ravel(), factors.ravel(), beta.item()
        chosen = np.ascontiguousarray(probs)
        if not np.isnan(level.item()):
            on_payoff, on_states, on_posts = seed((
                p, states.ravel(), b, np.ascontiguousarray(log_probs), chosen,
                np.ascontiguousarray(on_log_probs), np.ascontiguousarray(on_value),
                on_level.item(), np.ascontiguousarray(on_continuation),
            ))  # fmt: skip
            if transposed((p, w, f, b, chosen, on_states, on_posts)):
                on_mixed = collect((p, w, b, chosen, on_states, on_posts, on_payoff))
                mixed, on_factors = mix((p, f, np.ascontiguousarray(value), on_mixed))
                on_weights, on_beta = on_transitions((p, w, b, mixed, on_posts))
                on_beta += on_level.item() * level.item() / (1.0 - b)
                return on_payoff, on_weights, on_factors, np.asarray(on_beta)
        nan = np.nan
        return (
            np.full(payoff.size, nan),
            np.full(w.size, nan),
            np.full(f.size, nan),
            np.asarray(nan),
        )

    return differentiate
