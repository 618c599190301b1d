"""A model's economics as PyTensor graphs, at given parameter variables."""

from __future__ import annotations

from collections.abc import Mapping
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
from bayesddc._solver.matrices import as_sparse
from bayesddc._solver.ops import Solved
from bayesddc._solver.payoff_layout import conform
from bayesddc._solver.problem import UNAVAILABLE, Problem, make_problem
from bayesddc._statement.counts import log_sum_exp
from bayesddc._statement.definition import Definition
from bayesddc._statement.hook_types import Expression, States
from bayesddc._statement.laws import Block, ByAction, Chain, Fixed, Grids, Law, Motion, matrix_rows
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


def _as_law(law: Motion) -> Law:
    return Fixed() if law is None else law if isinstance(law, Law) else Chain(law)


def _as_dict(hook: str, given: Mapping[Key, Item]) -> Mapping[Key, Item]:
    if not isinstance(given, Mapping):
        raise ModelError(f"{hook}() must return a dict, not {given!r}.")
    return given


class Statement:
    """`overrides` replaces the matrices of some blocks, by the block's name."""

    def __init__(
        self,
        spec: Stated,
        variables: Mapping[str, TensorVariable],
        overrides: Mapping[str, TensorVariable] | None = None,
    ) -> None:
        self.spec = spec
        self.space = spec.space
        self.variables = Named("parameter", variables)
        self._overrides = overrides or {}

    def in_hook(self) -> AbstractContextManager[None]:
        """The context in which to call a hook that takes these variables."""
        parameters = self.spec.parameters
        return numpy_meaning(
            {self.variables[name]: list(p.coords.values()) for name, p in parameters.items()}
        )

    @cached_property
    def blocks(self) -> list[Block]:
        names = self.space.names
        laws: dict[str, tuple[tuple[str, ...], Motion]] = {
            name: ((name,), Fixed()) for name in names
        }
        stated: set[str] = set()
        with self.in_hook():
            given = _as_dict("transitions", self.spec.model.transitions(self.variables))
        for key, law in given.items():
            group = (key,) if isinstance(key, str) else tuple(key)
            for name in group:
                if name not in names:
                    raise ModelError(f"In transitions: {unknown('state variable', name, names)}")
            first = names.index(group[0])
            if names[first : first + len(group)] != group or stated & set(group):
                raise ModelError(
                    f"In transitions: {group} must be adjacent in states(), in that order, and "
                    "have one law of motion."
                )
            stated.update(group)
            laws[group[0]] = group, law
            for name in group[1:]:
                del laws[name]
        blocks = []
        for group, law in laws.values():
            grids = {name: self.space.grids[name] for name in group}
            law = self._by_action(law, grids) if isinstance(law, Mapping) else _as_law(law)
            override = self._overrides.get("_".join(group))
            matrix = law.matrix(grids) if override is None else as_sparse(override, "a scenario")
            blocks.append(Block(group, law, matrix))
        return blocks

    def _by_action(self, given: Mapping[str, Motion], grids: Grids) -> ByAction:
        space, where = self.space, f"In the transitions of {', '.join(grids)}"
        for action in given:
            if action not in space.actions:
                raise ModelError(f"{where}: {unknown('action', action, space.actions)}")
        laws: dict[str, Law] = {}
        first, choice = {}, np.zeros(len(space.actions), np.int64)
        for a, action in enumerate(space.actions):
            if action in given:
                if id(given[action]) not in first:
                    first[id(given[action])], laws[action] = len(laws), _as_law(given[action])
                choice[a] = first[id(given[action])]
            elif (space.table[:, a] >= 0).any():
                raise ModelError(f"{where}: action {action!r} has no law. Give one, or None.")
        if any(law.shared or law.off_grid for law in laws.values()):
            raise ModelError(f"{where}: a shared, binned or continuous law cannot vary by action.")
        return ByAction(laws, choice, grids)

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

    def payoffs_at(self, states: States) -> dict[str, Expression]:
        """Each action's payoff at states among which those from outside are not a whole grid."""
        self.spec.payoff_checks.require_elementwise_outside()
        return self._unchecked_at(states)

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
        states = {name: as_state(values) for name, values in self.space.values.items()}
        return {a: conform(u, a, self.space.shape) for a, u in self._unchecked_at(states).items()}

    @cached_property
    def payoffs(self) -> dict[str, TensorVariable]:
        """Each action's payoff on the grid, once the model has passed its checks."""
        self.spec.payoff_checks  # noqa: B018
        return self.stated_payoffs

    @cached_property
    def problem(self) -> Problem:
        space = self.space
        axes = [tuple(space.grids[name].size for name in block.names) for block in self.blocks]
        n_blocks = n_variables = 0
        by_action = [i for i, block in enumerate(self.blocks) if isinstance(block.law, ByAction)]
        while n_variables < space.span or n_blocks <= max(by_action, default=-1):
            n_variables += len(axes[n_blocks])
            n_blocks += 1
        table = space.table if n_variables == space.span else space.table_over(n_variables)
        table = matrix_rows(table, self.blocks[:n_blocks])
        factors = [block.matrix for block in self.blocks]
        return make_problem(self.payoffs, factors, table, n_blocks, self.beta, axes=axes)

    @property
    def beta(self) -> TensorVariable:
        # Far out in its tail, a sampled discount factor rounds to one.
        return pt.minimum(self.variables["beta"], np.nextafter(1.0, 0.0))

    @cached_property
    def solved(self) -> Solved:
        return self.problem.solve(held(np.zeros(0, np.uint32), "cells"))

    def payoffs_by_row(self, inner: Ints, values: Floats) -> TensorVariable:
        """(rows, actions), from each row's own inner state and outside values."""
        outside, space, states = self.outside, self.space, {}
        for name in outside.inner_names:
            own = space.grids[name][space.part(inner * outside.size, [name])]
            states[name] = held(own, name) if own.dtype.kind in "biuf" else own
        for name, column in zip(outside.names, values.T, strict=True):
            states[name] = held(column.copy(), name)
        zero = pt.zeros_like(states[outside.names[0]])
        return pt.stack([as_floats(u) + zero for u in self._unchecked_at(states).values()], axis=1)

    def payoffs_by_point(self, inner: Ints, values: Floats) -> TensorVariable:
        """The same at more cost, from the inner states' whole grids at each outside point."""
        outside, n = self.outside, len(self.outside.inner_names)
        points, point = distinct_points(values)
        states = {
            name: as_state(
                self.space.grids[name].reshape([-1 if k == i else 1 for k in range(n + 1)])
            )
            for i, name in enumerate(outside.inner_names)
        }
        for name, column in zip(outside.names, points.T, strict=True):
            states[name] = pt.shape_padleft(held(column.copy(), name), n)
        zero = pt.zeros((*self.space.shape[:n], 1)) + pt.zeros_like(states[outside.names[0]])
        at = held(inner * len(points) + point, "cells")
        payoffs = self._unchecked_at(states).values()
        return pt.stack([(as_floats(u) + zero).ravel()[at] for u in payoffs], axis=1)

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
