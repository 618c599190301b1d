"""Solving a model at numbers: what predictions, simulations and policies are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesddc._errors import EstimationError, ModelError
from bayesddc._graphs import interpret
from bayesddc._kernels import calls, forward
from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats
from bayesddc._matrices import invalid_row
from bayesddc._ops import Solved
from bayesddc._problem import TERMINAL
from bayesddc._statement import Statement, placeholders

if TYPE_CHECKING:
    from bayesddc._model import Model

# Long-run shares are discounted occupancies, with a discount factor this near to one. That limit
# exists for every chain, where a stationary distribution may not be unique.
PATIENCE = 1 - 1e-10

_NO_STATES, _NO_START = np.zeros(0, np.uint32), np.zeros(0)


class Solver:
    """`overridden` names blocks whose matrices are passed along with the parameters."""

    def __init__(self, model: Model, overridden: tuple[str, ...] = ()) -> None:
        self.model, self.space = model, model._space
        self.statement = model._statement
        self._inputs = dict(self.statement.variables)
        if overridden:
            shapes = {block.name: block.matrix.shape for block in self.statement.blocks}
            matrices = {name: pt.matrix(dtype="float64", shape=shapes[name]) for name in overridden}
            self.statement = Statement(model, placeholders(model), matrices)
            self._inputs = {**self.statement.variables, **matrices}
        self.problem = self.statement.problem
        entries = [block.matrix.values for block in self.statement.blocks]
        self._evaluate = interpret(list(self._inputs.values()), [*self.problem.inputs, *entries])
        self._solve = calls.solve_call(self.problem.method, calls.from_python)

    def solve(self, values: Mapping[str, Floats], near: Policy | None = None) -> Policy:
        """Solve at checked values, starting from a nearby solution if there is one."""
        arguments = [values[name] for name in self._inputs]
        payoff, weights, factors, beta, *entries = self._evaluate(*arguments)
        start = _NO_START if near is None else near.value
        numbers = (payoff, weights, factors, np.asarray(beta), start)
        solved = Solved(*self._solve(self.problem.plan, _NO_STATES, *numbers))
        if solved.status != at.SOLVED:
            self._explain(arguments, entries)
        weights, factors = np.ascontiguousarray(weights), np.ascontiguousarray(factors)
        return Policy(self, dict(values), solved, weights, factors, entries)

    def _explain(self, arguments: list[Floats], entries: list[Floats]) -> None:
        space = self.space
        for block, values in zip(self.statement.blocks, entries, strict=True):
            if bad := invalid_row(block.matrix, values):
                row = space.describe(bad[0], block.names)
                raise ModelError(f"The transition row from {row} {bad[1]}.")
        payoffs = interpret(list(self._inputs.values()), list(self.statement.payoffs.values()))
        possible = np.zeros(space.size, bool)
        for a, value in enumerate(payoffs(*arguments)):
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
            raise ModelError(
                f"No action has a finite payoff at {space.describe(int(possible.argmin()))}."
            )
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

    def advance(self, mass: Floats, periods: int) -> tuple[Floats, Floats]:
        """The mass that takes each action in each period, and the distribution afterwards."""
        mass = np.ascontiguousarray(mass).reshape(self.solved.relative.shape)
        process = (self.solver.problem.plan, self.weights, self.factors, self.solved.probs)
        taken, mass = forward.advance(*process, mass, periods)
        return taken, mass.ravel()

    def occupancy(self, start: Floats) -> Floats:
        """The long-run share of time in each state, for units that begin at `start`.

        A unit that takes a terminal action is followed by a new one from `start`.
        """
        problem = self.solver.problem
        ends = (self.solver.space.table == TERMINAL).any()
        # Without exits, solve for the change from `start`, which stays small however patient.
        source = start.copy() if ends else PATIENCE * (self.advance(start, 1)[1] - start)
        converged = calls.SOLVERS[problem.method].transposed(
            problem.plan, self.weights, self.factors, PATIENCE, self.solved.probs,
            source.reshape(self.solved.relative.shape), np.zeros(self.solved.continuation.shape),
        )  # fmt: skip
        if not converged:
            raise EstimationError(
                "The long-run distribution was not found: the chain mixes too slowly."
            )
        visits = np.maximum(source if ends else source + start, 0)
        return visits / visits.sum()


class Solution:
    """A model solved at one set of parameters. Arrays have a dimension for each state variable.

    The long run is that of a new unit. Where an action ends a unit's history, it is the average
    over that history, as if each unit were followed by a new one.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._space = policy.solver.space

    def _labelled(self, name: str, values: Floats, **more: Any) -> xr.DataArray:
        coords = {**self._space.grids, **more}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(values.reshape(shape).copy(), coords, list(coords), name)

    @property
    def choice_probabilities(self) -> xr.DataArray:
        actions = list(self._space.actions)
        return self._labelled("choice_probability", self._policy.probs, action=actions)

    @property
    def value(self) -> xr.DataArray:
        """The log-sum value of each state, without Euler's constant."""
        return self._labelled("value", self._policy.value)

    @cached_property
    def _occupancy(self) -> Floats:
        return self._policy.occupancy(self._policy.solver.model._new_units)

    @property
    def long_run_distribution(self) -> xr.DataArray:
        """The long-run share of periods spent in each state."""
        return self._labelled("long_run_share", self._occupancy)

    @property
    def long_run_rates(self) -> xr.DataArray:
        """The long-run share of periods in which each action is taken."""
        rates = self._occupancy @ self._policy.probs
        return xr.DataArray(rates, {"action": list(self._space.actions)}, name="long_run_rate")

    def __repr__(self) -> str:
        return f"<Solution on {self._space.size:,} states for actions {self._space.actions}>"
