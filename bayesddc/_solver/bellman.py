"""`bellman`: the solver for use inside any PyMC model or PyTensor graph."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import Operand, as_floats, constant_value, held, known_shape
from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Ints
from bayesddc._solver.matrices import SparseMatrix, as_sparse, invalid_row
from bayesddc._solver.ops import DensePlan, Solve, Solved
from bayesddc._solver.payoff_layout import conform
from bayesddc._solver.problem import TERMINAL, UNAVAILABLE, make_problem
from bayesddc._support.errors import ModelError, unknown
from bayesddc._support.limits import require_room


@dataclass(frozen=True)
class Transition:
    """Transitions in post-decision form: an action moves the state, and then chance does.

    Parameters
    ----------
    factors
        One transition matrix for each independent block of state variables: an array, a SciPy
        sparse matrix, a PyTensor matrix or a `SparseMatrix`. Their Kronecker product takes
        post-decision states (rows) to next period's states (columns).
    post_decision
        Integers of shape (states, actions): the row of that product to which each action leads.
        The table may cover the leading factors only; actions then leave the others alone.
    """

    factors: Sequence[Any]
    post_decision: ArrayLike


@dataclass(frozen=True)
class BellmanResult:
    """The solution of a Bellman equation, as PyTensor variables.

    Attributes
    ----------
    log_probs
        Log choice probabilities, (states, actions). Unavailable actions have -inf.
    value
        The log-sum value of each state, without Euler's constant.
    status
        0 if solved. Otherwise the others are NaN, and the cause is: 1 a NaN or +inf payoff,
        2 a transition row that is not a distribution, 3 beta outside [0, 1), 4 a state with no
        action, 5 no convergence.
    method
        The solver in use: "dense", "sparse" or "sweep".
    """

    log_probs: TensorVariable
    value: TensorVariable
    status: TensorVariable
    method: str


def bellman(
    payoff: Any,
    transition: Any,
    beta: Operand,
    *,
    terminal: Any = None,
    available: ArrayLike | None = None,
    states: ArrayLike | None = None,
    start: Operand | None = None,
    tolerance: float | None = None,
    method: str = "auto",
) -> BellmanResult:
    """Solve a dynamic logit model, differentiably in payoffs, transitions and beta.

    Parameters
    ----------
    payoff
        An array (states, actions), or a dict from action names to arrays that broadcast to the
        states' shape. A payoff of -inf makes the action unavailable in that state.
    transition
        An array (actions, states, states) whose rows sum to one, or a `Transition`.
    beta
        The discount factor, in [0, 1).
    terminal
        The actions that end the problem: their positions or names, or booleans that broadcast
        to (states, actions). With a `Transition`, to the shape of its table.
    available
        Booleans of the same shape, False where an action cannot be taken.
    states
        The flat states to give `log_probs` for. All by default.
    start
        A first guess at `value`, such as the solution at nearby parameters. It changes the time
        taken, and the result only by rounding.
    tolerance
        The largest Bellman residual to accept. By default, solving goes on to rounding error.
    method
        "auto" chooses from the structure. "dense", "sparse" and "sweep" force a solver.

    Constant inputs are checked here. Others are checked at each solve: see `status`.
    """
    beta = as_floats(beta)
    if beta.ndim:
        raise ModelError("beta must be a single number.")
    check_beta(constant_value(beta))
    if tolerance is not None and not 0 < tolerance < 1:
        raise ModelError(f"tolerance must be between 0 and 1, such as 1e-10, not {tolerance!r}.")
    start = None if start is None else as_floats(start).ravel()
    if not isinstance(transition, Transition):
        transition = as_floats(transition)
        if transition.ndim != 3:
            raise ModelError(
                "transition must have shape (actions, states, states) or be a ddc.Transition, "
                f"but it has {transition.ndim} dimensions."
            )
        sized_later = None in transition.type.shape and not isinstance(payoff, Mapping)
        if sized_later and method in ("auto", "dense") and states is None:
            return _dense(as_floats(payoff), transition, beta, terminal, available, start)

    if isinstance(transition, Transition):
        factors, table, span = _structured(transition)
    else:
        factors, table, span = _stacked(transition)
    shape = tuple(factor.shape[1] for factor in factors)
    require_room(math.prod(shape), table.shape[-1])
    payoffs = _by_action(payoff, shape, table.shape[-1])
    table = np.where(_terminal(terminal, list(payoffs), table.shape), TERMINAL, table)
    if available is not None:
        table = np.where(_mask("available", available, table.shape), table, UNAVAILABLE)
    table = table.reshape(-1, len(payoffs))
    if isinstance(transition, Transition):
        _check_factors(factors)
    else:
        factors, table = _continuing_rows(factors[0], table, list(payoffs))
    _check_payoffs(payoffs, shape, table)

    problem = make_problem(payoffs, factors, table, span, beta, method)
    wanted = np.arange(math.prod(shape)) if states is None else _states(states, math.prod(shape))
    digits = 0 if tolerance is None else math.ceil(-math.log10(tolerance) - 1e-9)
    solved = problem.solve(held(wanted.astype(np.uint32), "states"), start, digits)
    return BellmanResult(
        pt.specify_shape(solved.log_probs, (wanted.size, len(payoffs))),
        pt.specify_shape(solved.relative.ravel() + solved.level, (math.prod(shape),)),
        solved.status,
        problem.method,
    )


def check_beta(beta: float | None) -> None:
    if beta is not None and not 0 <= beta < 1:
        raise ModelError(f"beta, the discount factor, must be in [0, 1), but it is {float(beta)}.")


def _dense(
    payoff: TensorVariable,
    transition: TensorVariable,
    beta: TensorVariable,
    terminal: Any,
    available: ArrayLike | None,
    start: TensorVariable | None,
) -> BellmanResult:
    """The dense solver on arrays whose sizes are not known until the graph runs."""
    if payoff.ndim != 2:
        raise ModelError(f"payoff must have shape (states, actions), not {payoff.type.shape}.")
    n_states, n_actions = payoff.shape
    transition = pt.specify_shape(transition, (n_actions, n_states, n_states))
    kinds = pt.zeros((n_states, n_actions), dtype="uint32")
    if terminal is not None and np.size(terminal):
        ends = np.asarray(terminal)
        if ends.dtype == bool:
            kinds = pt.where(ends, at.TERMINAL, kinds)
        else:
            kinds = kinds[:, ends].set(at.TERMINAL)
    if available is not None:
        kinds = pt.where(np.asarray(available, dtype=bool), kinds, at.UNAVAILABLE)
    if None not in payoff.type.shape:
        shape = payoff.type.shape
        open_ = True if available is None else _mask("available", available, shape)
        table = np.where(open_, np.zeros(shape, int), UNAVAILABLE)
        _check_payoffs(_by_action(payoff, shape[:1], shape[1]), shape[:1], table)
    nothing = pt.constant(np.zeros(0))
    numbers = (
        payoff.ravel(),
        transition.ravel(),
        nothing,
        beta,
        nothing if start is None else start,
    )
    solved = Solved(*Solve("dense")(DensePlan()(kinds), pt.arange(n_states), *numbers))
    value = solved.relative.ravel() + solved.level
    return BellmanResult(solved.log_probs, value, solved.status, "dense")


def _stacked(transition: TensorVariable) -> tuple[list[SparseMatrix], Ints, int]:
    """One matrix for each action, as a factor with a row for each (action, state)."""
    shape = n_actions, n_states, n_next = known_shape(transition, "transition")
    if n_states != n_next:
        raise ModelError(f"transition must have shape (actions, states, states), not {shape}.")
    rows = transition.reshape((n_actions * n_states, n_states))
    table = np.arange(n_actions * n_states).reshape(n_actions, n_states).T
    return [as_sparse(rows, "transition")], table, 1


def _continuing_rows(
    matrix: SparseMatrix, table: Ints, actions: list[Any]
) -> tuple[list[SparseMatrix], Ints]:
    """Drop the rows of terminal and unavailable actions, which may hold anything."""
    n_states = matrix.shape[1]
    used = np.sort(table[table >= 0])
    if not used.size:
        return [as_sparse(np.eye(1, n_states), "transition")], table
    keep = np.isin(matrix.rows, used)
    rows = np.searchsorted(used, matrix.rows[keep])
    kept = SparseMatrix(
        matrix.values, rows, matrix.columns[keep], (used.size, n_states), matrix.index[keep]
    )
    values = constant_value(kept.values)
    if values is not None and (bad := invalid_row(kept, values)):
        action, state = divmod(int(used[bad[0]]), n_states)
        raise ModelError(
            f"The transition row of action {actions[action]!r} in state {state} {bad[1]}. "
            "If the action ends the problem, name it in terminal=."
        )
    return [kept], np.where(table < 0, table, np.searchsorted(used, table))


def _structured(transition: Transition) -> tuple[list[SparseMatrix], Ints, int]:
    if not isinstance(transition.factors, list | tuple) or not transition.factors:
        raise ModelError("Transition's factors must be a list of one or more matrices.")
    factors = [as_sparse(f, f"factors[{i}]") for i, f in enumerate(transition.factors)]
    table = np.asarray(transition.post_decision)
    if table.dtype.kind not in "iu" or table.ndim < 2:
        raise ModelError("post_decision must be an array of integers, (states, actions).")
    covered = np.cumprod([factor.shape[1] for factor in factors], dtype=object).tolist()
    n_rows = math.prod(table.shape[:-1])
    if n_rows not in covered:
        raise ModelError(
            f"post_decision covers {n_rows} states, but it must cover those of the leading "
            f"factors: one of {covered}."
        )
    span = len(covered) - covered[::-1].index(n_rows)
    n_post = math.prod(factor.shape[0] for factor in factors[:span])
    if table.min() < 0 or table.max() >= n_post:
        raise ModelError(
            f"post_decision must hold rows from 0 to {n_post - 1}, but it runs from {table.min()} "
            f"to {table.max()}. Mark actions that lead nowhere with terminal= or available=."
        )
    for i, factor in enumerate(factors[span:], span):
        if factor.shape[0] != factor.shape[1]:
            raise ModelError(f"factors[{i}] is not covered by post_decision, so it must be square.")
    return factors, table.astype(np.int64), span


def _check_factors(factors: Sequence[SparseMatrix]) -> None:
    for i, factor in enumerate(factors):
        values = constant_value(factor.values)
        # Unknown values can still leave a row with no entries at all.
        empty = np.setdiff1d(np.arange(factor.shape[0]), factor.rows)
        bad = None if values is None else invalid_row(factor, values)
        if empty.size:
            bad = empty[0], "is empty, but each row must sum to one"
        if bad:
            raise ModelError(f"Row {bad[0]} of the transition's factors[{i}] {bad[1]}.")


def _by_action(payoff: Any, shape: tuple[int, ...], n_actions: int) -> dict[Any, TensorVariable]:
    if not isinstance(payoff, Mapping):
        payoff = as_floats(payoff)
        given = payoff.type.shape
        lengths = (math.prod(shape),) if payoff.ndim == 2 else shape
        if len(given) != len(lengths) + 1 or any(
            n not in (None, 1, full) for n, full in zip(given, (*lengths, n_actions), strict=True)
        ):
            raise ModelError(
                f"payoff has shape {given}, but the transition has {math.prod(shape)} states and "
                f"{n_actions} actions. Give payoff as (states, actions)."
            )
        payoff = pt.specify_shape(payoff, (*given[:-1], n_actions))
        same_everywhere = given[:-1] == (1,)
        payoff = {a: payoff[0, a] if same_everywhere else payoff[..., a] for a in range(n_actions)}
    if len(payoff) != n_actions:
        raise ModelError(f"payoff has {len(payoff)} actions, but the transition has {n_actions}.")
    return {action: conform(value, action, shape) for action, value in payoff.items()}


def _check_payoffs(
    payoffs: Mapping[Any, TensorVariable], shape: tuple[int, ...], table: Ints
) -> None:
    possible = np.zeros((len(table), math.prod(shape) // len(table)), bool)
    for a, (action, payoff) in enumerate(payoffs.items()):
        value = constant_value(payoff)
        value = np.broadcast_to(0.0 if value is None else value, shape).reshape(possible.shape)
        bad = np.flatnonzero(~(value < np.inf))
        if bad.size:
            number = "NaN" if np.isnan(value.flat[bad[0]]) else "+inf"
            raise ModelError(
                f"The payoff of action {action!r} in state {bad[0]} is {number}. Payoffs must be "
                "finite, or -inf where an action is unavailable."
            )
        possible |= (table[:, [a]] != UNAVAILABLE) & (value > -np.inf)
    if not possible.all():
        raise ModelError(f"No action is available in state {np.argmin(possible)}.")


def _mask(name: str, mask: ArrayLike, shape: tuple[int, ...]) -> Ints:
    mask = np.asarray(mask)
    try:
        if mask.dtype == bool:
            return np.broadcast_to(mask, shape)
    except ValueError:
        pass
    raise ModelError(
        f"{name} must be booleans that broadcast to {shape}, not {mask.dtype}{mask.shape}."
    )


def _terminal(terminal: Any, actions: list[Any], shape: tuple[int, ...]) -> Ints:
    if terminal is not None and np.asarray(terminal).dtype == bool:
        return _mask("terminal", terminal, shape)
    ends = np.zeros(len(actions), bool)
    for action in () if terminal is None else np.ravel(terminal).tolist():
        if action not in actions and action not in range(len(actions)):
            raise ModelError(unknown("terminal action", action, actions))
        ends[actions.index(action) if action in actions else int(action)] = True
    return ends


def _states(states: ArrayLike, n_states: int) -> Ints:
    array = np.asarray(states)
    if array.ndim != 1 or array.dtype.kind not in "iu" or ((array < 0) | (array >= n_states)).any():
        raise ModelError(f"states must be a vector of whole numbers from 0 to {n_states - 1}.")
    return array
