"""A model's economics as PyTensor graphs, at given parameter variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import as_floats, depends_on, held
from bayesddc._compile.numpy_meaning import NoTensorVersion, numpy_meaning
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._solver.ops import Solved
from bayesddc._solver.payoff_layout import conform, transposed
from bayesddc._solver.problem import UNAVAILABLE, Problem, make_problem
from bayesddc._solver.staged import Slices, Stage, staged_problem
from bayesddc._statement.blocks import Block, blocks_of, joint_matrix, levels_after, matrix_rows
from bayesddc._statement.conditional import ByAction
from bayesddc._statement.counts import log_sum_exp
from bayesddc._statement.definition import Definition
from bayesddc._statement.hook_types import Expression, States
from bayesddc._statement.laws import Fixed, Transitions
from bayesddc._statement.outside import Outside, distinct_points
from bayesddc._statement.parameters import Parameter
from bayesddc._statement.polynomial import expected_values
from bayesddc._statement.space import Space
from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError, Named, unknown

Key = TypeVar("Key")
Item = TypeVar("Item")


class Checks(Protocol):
    """What has been found out about a model's payoffs."""

    @property
    def is_elementwise(self) -> bool: ...

    def require_elementwise_outside(self) -> None: ...


class Stated(Protocol):
    """The part of a `Spec` that a statement is made from."""

    @property
    def model(self) -> Definition: ...

    @property
    def space(self) -> Space: ...

    @property
    def parameters(self) -> Mapping[str, Parameter]: ...

    @property
    def payoff_checks(self) -> Checks: ...


def as_state(values: Array) -> TensorVariable | Array:
    """Numbers become tensors. Labels stay NumPy arrays, to be compared with text."""
    return pt.constant(values) if values.dtype.kind in "biuf" else values


def placeholders(spec: Stated) -> dict[str, TensorVariable]:
    return {
        name: pt.tensor(name, dtype="float64", shape=parameter.shape)
        for name, parameter in spec.parameters.items()
    }


def _as_dict(hook: str, given: Mapping[Key, Item]) -> Mapping[Key, Item]:
    if not isinstance(given, Mapping):
        raise ModelError(f"{hook}() must return a dict, not {given!r}.")
    return given


def in_hook(
    parameters: Mapping[str, Parameter], variables: Mapping[str, TensorVariable]
) -> AbstractContextManager[None]:
    """The context in which to call a hook that takes these variables."""
    return numpy_meaning({variables[n]: list(p.coords.values()) for n, p in parameters.items()})


def stated_transitions(spec: Stated, variables: Mapping[str, TensorVariable]) -> Transitions:
    with in_hook(spec.parameters, variables):
        return _as_dict("transitions", spec.model.transitions(Named("parameter", variables)))


class Statement:
    """`overrides` replaces blocks' matrices, by name. `added` joins the payoffs on the grid."""

    def __init__(
        self,
        spec: Stated,
        variables: Mapping[str, TensorVariable],
        overrides: Mapping[str, TensorVariable] | None = None,
        added: Mapping[str, TensorVariable] | None = None,
    ) -> None:
        self.spec = spec
        self.space = spec.space
        self.variables = Named("parameter", variables)
        self._overrides, self._added = overrides or {}, added or {}

    def in_hook(self) -> AbstractContextManager[None]:
        return in_hook(self.spec.parameters, self.variables)

    @cached_property
    def blocks(self) -> list[Block]:
        transitions = stated_transitions(self.spec, self.variables)
        with self.in_hook():  # a law may hold a function of the variable that it is given
            return blocks_of(self.space, transitions, self._overrides)

    @cached_property
    def outside(self) -> Outside:
        return Outside(self.space, self.blocks)

    def _call_payoffs(self, states: States) -> Mapping[str, Expression]:
        with self.in_hook():
            try:
                return self.spec.model.payoffs(self.variables, Named("state variable", states))
            except (TypeError, IndexError) as error:
                # Some of NumPy takes no tensors, but states on a grid can be plain arrays.
                plain = {n: x.data if isinstance(x, Constant) else x for n, x in states.items()}
                try:
                    return self.spec.model.payoffs(self.variables, Named("state variable", plain))
                except NoTensorVersion as remaining:  # the first may have been about a grid
                    raise remaining from None
                except Exception:
                    raise error from None

    def payoffs_at(self, points: TensorVariable) -> list[TensorVariable]:
        """Each action's payoff, broadcasting to (inner states..., rows of outside values)."""
        self.spec.payoff_checks.require_elementwise_outside()
        return self._at_points([points[:, i] for i in range(len(self.outside.names))])

    def _at_points(self, columns: Sequence[TensorVariable]) -> list[TensorVariable]:
        axes = self.outside.inner_axes
        states = {name: as_state(x) for name, x in self.space.broadcasting(axes).items()}
        for name, column in zip(self.outside.names, columns, strict=True):
            states[name] = pt.shape_padleft(column, len(axes) - 1)
        payoffs = map(as_floats, self._unchecked_at(states).values())
        order = self.space.order(axes)
        return [transposed(pt.atleast_Nd(u, n=len(axes)), order) for u in payoffs]

    def _unchecked_at(self, states: States) -> dict[str, Expression]:
        given = _as_dict("payoffs", self._call_payoffs(states))
        for action in given:
            if action not in self.space.actions:
                raise ModelError(f"In payoffs: {unknown('action', action, self.space.actions)}")
        missing = [action for action in self.space.actions if action not in given]
        if missing:
            raise ModelError(f"payoffs() gives nothing for action {missing[0]!r}. Use 0 for none.")
        return {action: given[action] for action in self.space.actions}

    @cached_property
    def stated_payoffs(self) -> dict[str, TensorVariable]:
        space, order = self.space, self.space.order(self.space.stated_names)
        states = {name: as_state(values) for name, values in space.stated_values.items()}
        payoffs = self._unchecked_at(states).items()
        return {a: transposed(conform(u, a, space.stated_shape), order) for a, u in payoffs}

    @cached_property
    def payoffs(self) -> dict[str, TensorVariable]:
        """Each action's payoff on the grid, once the model has passed its checks."""
        self.spec.payoff_checks  # noqa: B018
        added = self._added
        return {a: u + added[a] if a in added else u for a, u in self.stated_payoffs.items()}

    def _controlled(self) -> tuple[Ints, int]:
        """The table of actions over the leading blocks that they bear on, and their number."""
        space, blocks = self.space, self.blocks
        special = [i for i, b in enumerate(blocks) if b.given or isinstance(b.law, ByAction)]
        n_blocks = n_variables = 0
        while n_variables < space.span or n_blocks <= max(special, default=-1):
            n_variables += len(blocks[n_blocks].names)
            n_blocks += 1
        table = space.table if n_variables == space.span else space.table_over(n_variables)
        return matrix_rows(table, blocks[:n_blocks]), n_blocks

    @cached_property
    def slices(self) -> Slices:
        space = self.space
        n_periods = space.grids[space.clock].size if space.clock else 0
        return Slices(space.shape, len(space.covariates) + bool(space.clock), n_periods)

    @cached_property
    def staged(self) -> Problem:
        """The problem with one law applied at a time: for a clock, and for single periods."""
        space, blocks, slices = self.space, self.blocks, self.slices
        n_lead = bool(space.covariates) + bool(space.clock)
        stages = []
        for k, block in list(enumerate(blocks))[n_lead:]:
            is_still = isinstance(block.law, Fixed) and block.name not in self._overrides
            levels = None
            if block.given:
                levels = levels_after(space, blocks[:k], block.given).reshape(slices.count, -1)
            matrix = None if is_still else block.matrix
            stages.append(Stage(block.size, matrix, block.n_levels, levels))
        return staged_problem(self.payoffs, stages, self._controlled()[0], slices, self.beta)

    @cached_property
    def problem(self) -> Problem:
        space, blocks = self.space, self.blocks
        if space.clock:
            return self.staged
        table, span = self._controlled()
        factors = [block.matrix for block in blocks]
        axes = [tuple(space.length([name]) for name in block.names) for block in blocks]
        if n := max((i + 1 for i, block in enumerate(blocks) if block.given), default=0):
            factors[:n], axes[:n] = [joint_matrix(space, blocks[:n])], [sum(axes[:n], ())]
            span -= n - 1
        return make_problem(self.payoffs, factors, table, span, self.beta, axes=axes)

    @property
    def beta(self) -> TensorVariable:
        if self.space.clock:
            return self.variables["beta"]
        # Far out in its tail, a sampled discount factor rounds to one.
        return pt.minimum(self.variables["beta"], np.nextafter(1.0, 0.0))

    @cached_property
    def solved(self) -> Solved:
        return self.problem.solve(held(np.zeros(0, np.uint32), "cells"))

    def states_by_row(self, inner: Ints, values: Floats) -> dict[str, TensorVariable | Array]:
        """`s` for some rows, from each one's inner state and outside values."""
        outside, space, states = self.outside, self.space, {}
        for name in outside.inner_names:
            own = space.grids[name][space.part(inner * outside.size, [name])]
            states[name] = held(own, name) if own.dtype.kind in "biuf" else own
        for name, column in zip(outside.names, values.T, strict=True):
            states[name] = held(column.copy(), name)
        return states

    def payoffs_by_row(self, inner: Ints, values: Floats) -> TensorVariable:
        """(rows, actions), from each row's own inner state and outside values."""
        states = self.states_by_row(inner, values)
        zero = pt.zeros_like(states[self.outside.names[0]])
        return pt.stack([as_floats(u) + zero for u in self._unchecked_at(states).values()], axis=1)

    def payoffs_by_point(self, inner: Ints, values: Floats) -> TensorVariable:
        """The same at more cost, from the inner states' whole grids at each outside point."""
        names, (points, point) = self.outside.names, distinct_points(values)
        columns = [held(x.copy(), name) for name, x in zip(names, points.T, strict=True)]
        zero = pt.zeros((*self.space.shape[: -len(names)], 1)) + pt.zeros_like(columns[0])
        at = held(inner * len(points) + point, "cells")
        return pt.stack([(u + zero).ravel()[at] for u in self._at_points(columns)], axis=1)

    def payoff_table(self, inner: Ints, values: Floats) -> TensorVariable:
        """(rows, actions) at inner states and outside values, and -inf where unavailable."""
        outside, checks = self.outside, self.spec.payoff_checks
        if not outside.names:
            at, shape = held(inner, "cells"), self.space.shape
            columns = [pt.broadcast_to(u, shape).ravel()[at] for u in self.payoffs.values()]
            table = pt.stack(columns, axis=1)
        elif checks.is_elementwise:
            table = self.payoffs_by_row(inner, values)
        else:
            checks.require_elementwise_outside()
            table = self.payoffs_by_point(inner, values)
        barred = held(np.where(outside.table[inner] == UNAVAILABLE, -np.inf, 0.0), "unavailable")
        return table + barred

    def log_probs(self, inner: Ints, point: Ints, points: Floats) -> TensorVariable:
        """Log choice probabilities at pairs of an inner state and a row of `points`."""
        outside, degree = self.outside, self.spec.model.polynomial_degree
        if not outside.names and degree is None:
            return self.problem.solve(held(inner.astype(np.uint32), "cells")).log_probs
        space = self.space
        is_plain = len(space.covariates) < 2 and not any(block.given for block in self.blocks)
        if degree is not None and (space.clock or not is_plain):
            raise ModelError(
                "polynomial_degree does not work with a Clock, a law with given=, or several "
                "covariates. Leave it out, to solve exactly."
            )
        v, width = self.payoff_table(inner, points[point]), len(points)
        if degree is not None:
            future = expected_values(self, degree, points)
        else:
            future = self.solved.continuation[:-2].reshape((-1, outside.size))
            if outside.interpolates:
                future = future @ held(outside.weights(points).T.copy(), "interpolation")
            else:
                point, width = outside.cells(points)[point], outside.size
        post = outside.table[inner]
        place = held((np.maximum(post, 0) * width + point[:, None]).ravel(), "places")
        v += future.ravel()[place].reshape((-1, post.shape[1])) * held((post >= 0) * 1.0, "stays")
        return v - log_sum_exp(v, 1)[:, None]

    def only_in(self, actions: list[str]) -> list[str]:
        """The parameters that enter the payoffs of these actions, and nothing else."""
        inside = depends_on([self.payoffs[action] for action in actions], self.variables)
        others = [u for action, u in self.payoffs.items() if action not in actions]
        outside = depends_on([*others, *(b.matrix.values for b in self.blocks)], self.variables)
        return [name for name in inside if name not in outside]
