"""One period of a model at given numbers: a step back for values, and forward for units."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels import periods
from bayesddc._kernels.jit import Floats
from bayesddc._solver.problem import UNAVAILABLE
from bayesddc._statement.policy import PER_CURRENCY, Numbers, Solver
from bayesddc._support.errors import ModelError


def by_state(cube: Floats) -> Floats:
    """(states, actions), from the kernels' (slices, actions, states of a slice)."""
    return cube.transpose(0, 2, 1).reshape(-1, cube.shape[1])


def as_table(solver: Solver, arrays: list[Floats]) -> Floats:
    """(states, actions), from an array for each action that broadcasts to the states."""
    table = np.empty((*solver.space.shape, len(arrays)))
    for a, array in enumerate(arrays):
        table[..., a] = array
    return table.reshape(-1, len(arrays))


class Period:
    """Values and masses are flat. `later` is next period's value of each state."""

    def __init__(self, solver: Solver, params: Numbers) -> None:
        self.solver, self.params = solver, params
        self._payoff, weights, _, beta, *self.entries = solver.one_period(params)
        self._plan, self._weights = solver.statement.staged.plan, np.ascontiguousarray(weights)
        self.beta, self._n_slices = float(beta), solver.statement.slices.count

    def _sliced(self, flat: Floats) -> Floats:
        return np.ascontiguousarray(flat).reshape(self._n_slices, -1)

    def back(self, later: Floats) -> tuple[Floats, Floats]:
        """This period's values, and its choice probabilities as `forward` takes them."""
        numbers = (self._payoff, self._weights, self.beta, self._sliced(later))
        status, value, probs = periods.step(self._plan, *numbers)
        if status != at.SOLVED:
            self.solver.explain(self.params, self.entries)
        return value.ravel(), probs

    def forward(self, probs: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """The mass that takes each action, and next period's mass."""
        taken, mass = periods.advance(self._plan, self._weights, probs, self._sliced(mass), 1)
        return taken[0], mass.ravel()

    def after(self, taken: Floats) -> Floats:
        """Next period's mass, from the mass on each (state, action)."""
        cube = taken.reshape(self._n_slices, -1, taken.shape[1]).transpose(0, 2, 1)
        return self.forward(np.ascontiguousarray(cube), np.ones(len(taken)))[1]

    def expected(self, later: Floats) -> Floats:
        """(states, actions): the mean of `later`, or 0 where no period follows."""
        return by_state(periods.expected(self._plan, self._weights, self._sliced(later)))

    @cached_property
    def _payments(self) -> Floats:
        space, payments = self.solver.space, self.solver.terms.payments
        table = as_table(self.solver, [payments.get(a, np.zeros(())) for a in space.actions])
        return table * self.params.get(PER_CURRENCY, 0.0)

    def probs_at(self, later: Floats, points: Floats) -> Floats:
        """As `Policy.probs_at`. Payments are read from the grid, as the future is."""
        solver, space, outside = self.solver, self.solver.space, self.solver.statement.outside
        future = self.beta * self.expected(later) + self._payments
        future = future.reshape(outside.n_inner, outside.size, -1)
        if outside.interpolates:
            v = outside.weights(points) @ future
        else:
            v = future[:, outside.cells(points)]
        shape = (*space.shape[: len(outside.inner_names)], len(points))
        for a, payoff in enumerate(solver.payoffs_at(self.params, points)):
            v[..., a] += np.broadcast_to(payoff, shape).reshape(v.shape[:2])
        barred = (outside.table == UNAVAILABLE) | np.isin(space.actions, list(solver.terms.barred))
        v = np.where(barred[:, None], -np.inf, v)
        v = np.exp(v - v.max(-1, keepdims=True))
        if not np.isfinite(v).all():
            raise ModelError("A payoff is not finite at these states. Check their values.")
        return v / v.sum(-1, keepdims=True)
