"""Solving a model at numbers: what predictions, simulations and policies are made from."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayesddc._compile.graphs import interpret
from bayesddc._kernels import calls, forward, periods
from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._solver.matrices import invalid_row
from bayesddc._solver.ops import Solved
from bayesddc._solver.problem import TERMINAL, UNAVAILABLE
from bayesddc._statement.blocks import joint_entries
from bayesddc._statement.statement import Stated, Statement, placeholders
from bayesddc._support.errors import EstimationError, ModelError

# Long-run shares are discounted occupancies, with a discount factor this near to one. That limit
# exists for every chain, where a stationary distribution may not be unique.
PATIENCE = 1 - 1e-10

PER_CURRENCY = "payoff per unit of currency"

_NO_STATES, _NO_START = np.zeros(0, np.uint32), np.zeros(0)

Numbers = Mapping[str, Floats]


class Solvable(Stated, Protocol):
    """The part of a `Spec` that a solver and its solutions need."""

    @property
    def statement(self) -> Statement: ...

    @property
    def new_units(self) -> Floats: ...


class Terms(NamedTuple):
    """What a policy pays for actions, in currency and on the engine's axes, and those it bars."""

    payments: Mapping[str, Floats]
    barred: Collection[str]


class Solver:
    """`overridden` names blocks whose matrices are passed along with the parameters.

    With `terms`, so is `PER_CURRENCY`.
    """

    def __init__(
        self, spec: Solvable, overridden: tuple[str, ...] = (), terms: Terms | None = None
    ) -> None:
        self.spec, self.space, self.terms = spec, spec.space, terms or Terms({}, ())
        self.statement = spec.statement
        self._inputs = dict(self.statement.variables)
        if overridden or terms:
            shapes = {block.name: block.matrix.shape for block in self.statement.blocks}
            matrices = {name: pt.matrix(dtype="float64", shape=shapes[name]) for name in overridden}
            rate = pt.scalar(dtype="float64")
            added = {action: rate * amount for action, amount in self.terms.payments.items()}
            added |= {action: pt.constant(np.float64(-np.inf)) for action in self.terms.barred}
            self.statement = Statement(spec, placeholders(spec), matrices, added)
            self._inputs = {**self.statement.variables, **matrices}
            self._inputs |= {PER_CURRENCY: rate} if terms else {}
        self.problem = self.statement.problem
        entries = [block.matrix.values for block in self.statement.blocks]
        self._evaluate = interpret(list(self._inputs.values()), [*self.problem.inputs, *entries])
        self._solve = calls.solve_call(self.problem.method, calls.from_python)

    def function(self, outputs: list[TensorVariable]) -> Callable[[Numbers], list[Floats]]:
        """From values by name to expressions in the statement's variables."""
        function = interpret(list(self._inputs.values()), outputs)
        return lambda values: function(*(values[name] for name in self._inputs))

    @cached_property
    def own_payoffs(self) -> Callable[[Numbers], list[Floats]]:
        """Each action's payoff without the terms, broadcasting to the states."""
        return self.function(list(self.statement.stated_payoffs.values()))

    @cached_property
    def one_period(self) -> Callable[[Numbers], list[Floats]]:
        """The inputs of the staged problem, and then each block's entries."""
        entries = [block.matrix.values for block in self.statement.blocks]
        return self.function([*self.statement.staged.inputs, *entries])

    @cached_property
    def payoffs_at(self) -> Callable[..., list[Floats]]:
        """(values, points) -> each action's payoff, broadcasting to (inner states..., points)."""
        points = pt.matrix(dtype="float64")
        function = interpret([*self._inputs.values(), points], self.statement.payoffs_at(points))
        return lambda values, at: function(*(values[name] for name in self._inputs), at)

    @cached_property
    def law_arguments(self) -> Callable[..., list[Floats]]:
        """(values, block) -> the numbers that the block's law draws from."""
        functions = {
            block.name: interpret(
                list(self._inputs.values()), block.law.arguments(len(block.names))
            )
            for block in self.statement.outside.blocks
            if block.law.continuous
        }
        return lambda values, block: functions[block.name](*(values[n] for n in self._inputs))

    @cached_property
    def inner_entries(self) -> tuple[Ints, Ints, list[Ints]]:
        return joint_entries(self.space, self.statement.outside.inner_blocks)

    def solve(self, values: Mapping[str, Floats], near: Policy | None = None) -> Policy:
        """Solve at checked values, starting from a nearby solution if there is one."""
        arguments = [values[name] for name in self._inputs]
        payoff, weights, factors, beta, *entries = self._evaluate(*arguments)
        start = _NO_START if near is None else near.value
        numbers = (payoff, weights, factors, np.asarray(beta), start)
        solved = Solved(*self._solve(self.problem.plan, _NO_STATES, *numbers))
        if solved.status != at.SOLVED:
            self.explain(values, entries)
        weights, factors = np.ascontiguousarray(weights), np.ascontiguousarray(factors)
        return Policy(self, dict(values), solved, weights, factors, entries)

    def explain(self, values: Numbers, entries: list[Floats]) -> NoReturn:
        """Say why there is no solution."""
        space = self.space
        for block, own in zip(self.statement.blocks, entries, strict=True):
            if bad := invalid_row(block.matrix, own):
                row = block.describe_row(space, bad[0])
                raise ModelError(f"The transition row from {row} {bad[1]}.")
        payoffs = self.function(list(self.statement.payoffs.values()))
        possible = np.zeros(space.size, bool)
        for a, value in enumerate(payoffs(values)):
            value = np.broadcast_to(value, space.shape).ravel()
            available = np.repeat(space.table[:, a] >= TERMINAL, space.size // len(space.table))
            invalid = np.flatnonzero(~(value < np.inf))
            if invalid.size:
                number = "NaN" if np.isnan(value[invalid[0]]) else "+inf"
                raise ModelError(
                    f"The payoff of action {space.actions[a]!r} is {number} at "
                    f"{space.describe(invalid[0])}. Check the parameters and the payoff's formula."
                )
            possible |= available & (value > -np.inf)
        if not possible.all():
            place = space.describe(int(possible.argmin()))
            remedy = " Take fewer actions away." if self.terms.barred else ""
            raise ModelError(f"No action has a finite payoff at {place}.{remedy}")
        raise EstimationError(
            "The Bellman equation did not converge at these parameters. Check the payoffs for "
            "extreme values, or lower beta."
        )


@dataclass(frozen=True)
class Policy:
    """A solution as bare arrays. Distributions over states are flat."""

    solver: Solver
    params: dict[str, Floats]
    solved: Solved
    weights: Floats
    factors: Floats
    entries: list[Floats]  # the values of each block's matrix

    @cached_property
    def value(self) -> Floats:
        return self.solved.relative.ravel() + self.solved.level

    @cached_property
    def probs(self) -> Floats:
        """(states, actions)"""
        return self.solved.probs.transpose(0, 2, 1).reshape(self.solver.space.size, -1)

    def probs_at(self, points: Floats) -> Floats:
        """(inner states, points, actions), by one Bellman step from the grid."""
        space, outside = self.solver.space, self.solver.statement.outside
        if not outside.names:
            return self.probs[:, None]
        future = self.solved.continuation[:-2].reshape(-1, outside.size)
        if outside.interpolates:
            future = future @ outside.weights(points).T
        else:
            future = future[:, outside.cells(points)]
        ends = np.zeros((2, len(points)))
        ends[UNAVAILABLE] = -np.inf
        v = np.concatenate([future, ends])[outside.table.T]
        shape = (*space.shape[: len(outside.inner_names)], len(points))
        for row, payoff in zip(v, self.solver.payoffs_at(self.params, points), strict=True):
            row.reshape(shape)[...] += payoff
        v = np.exp(v - v.max(0))
        if not np.isfinite(v).all():
            raise ModelError("A payoff is not finite at these states. Check their values.")
        return (v / v.sum(0)).transpose(1, 2, 0)

    @cached_property
    def inner_moves(self) -> sparse.csr_array:
        """The matrix from the mass on each (inner state, action) to next period's inner states."""
        outside = self.solver.statement.outside
        rows, columns, parts = self.solver.inner_entries
        values = np.ones(rows.size)
        for entries, part in zip(self.entries, parts, strict=False):
            values *= entries[part]
        chance = sparse.csr_array((values, (rows, columns)), (rows[-1] + 1, outside.n_inner))
        post = outside.table.ravel()
        return sparse.csr_array(chance[np.maximum(post, 0)].multiply((post >= 0)[:, None]).T)

    def advance(self, mass: Floats, n_periods: int) -> tuple[Floats, Floats]:
        """The mass that takes each action in each period, and the distribution afterwards."""
        mass = np.ascontiguousarray(mass).reshape(self.solved.relative.shape)
        plan, probs = self.solver.problem.plan, self.solved.probs
        if self.solver.space.clock:
            taken, mass = periods.advance(plan, self.weights, probs, mass, n_periods)
        else:
            taken, mass = forward.advance(plan, self.weights, self.factors, probs, mass, n_periods)
        return taken, mass.ravel()

    def occupancy(self, start: Floats) -> Floats:
        """The long-run share of time in each state, for units that begin at `start`.

        A unit that takes a terminal action is followed by a new one from `start`.
        """
        visits = self.visits(start)
        return visits / visits.sum()

    def visits(self, mass: Floats) -> Floats:
        """The time spent in each state by a mass of new units, which adds up across masses.

        It counts the periods of their lives. If no action ends a life, it is their long-run shares.
        """
        if self.solver.space.clock:
            mass = np.ascontiguousarray(mass).reshape(self.solved.relative.shape)
            plan = self.solver.problem.plan
            return periods.visits(plan, self.weights, self.solved.probs, mass).ravel()
        visits = np.maximum(self.discounted_visits(mass, PATIENCE), 0)
        ends = (self.solver.space.table == TERMINAL).any()
        return visits if ends or not mass.any() else visits * mass.sum() / visits.sum()

    def discounted_visits(self, mass: Floats, beta: float) -> Floats:
        """Without a clock, the discounted number of periods that a mass spends in each state."""
        total, problem = mass.sum(), self.solver.problem
        if not total:
            return np.zeros(mass.size)
        start, ends = mass / total, (self.solver.space.table == TERMINAL).any()
        # Without exits, solve for the change from `start`, which stays small however patient.
        source = start.copy() if ends else beta * (self.advance(start, 1)[1] - start)
        converged = calls.SOLVERS[problem.method].transposed(
            problem.plan, self.weights, self.factors, beta, self.solved.probs,
            source.reshape(self.solved.relative.shape), np.zeros(self.solved.continuation.shape),
        )  # fmt: skip
        if not converged:
            raise EstimationError(
                "The long-run distribution was not found: the chain mixes too slowly."
            )
        return total * (source if ends else (source + start) / (1 - beta))
