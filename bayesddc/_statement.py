"""A model's economics as PyTensor graphs, at given parameter variables."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesddc._errors import ModelError, unknown
from bayesddc._graphs import as_floats, depends_on, held
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._laws import Block, Chain, Fixed, Law
from bayesddc._outside import Outside
from bayesddc._payoffs import conform
from bayesddc._problem import UNAVAILABLE, Problem, make_problem

if TYPE_CHECKING:
    from bayesddc._model import Model


class Named(dict[str, Any]):
    """A dict whose missing keys get a helpful error."""

    def __init__(self, kind: str, items: Mapping[str, Any]) -> None:
        super().__init__(items)
        self._kind = kind

    def __missing__(self, key: str) -> Any:
        raise ModelError(unknown(self._kind, key, self))


def as_state(values: Any) -> Any:
    """Numbers become tensors. Labels stay NumPy arrays, to be compared with text."""
    return pt.constant(values) if values.dtype.kind in "biuf" else values


def placeholders(model: Model) -> dict[str, TensorVariable]:
    return {
        name: pt.tensor(name, dtype="float64", shape=parameter.shape)
        for name, parameter in model._parameters.items()
    }


class Statement:
    """`overrides` replaces the matrices of some blocks, by the block's name."""

    def __init__(
        self,
        model: Model,
        variables: Mapping[str, TensorVariable],
        overrides: Mapping[str, TensorVariable] | None = None,
    ) -> None:
        self.model = model
        self.space = model._space
        self.variables = Named("parameter", variables)
        self._overrides = overrides or {}

    @cached_property
    def blocks(self) -> list[Block]:
        names = self.space.names
        laws: dict[str, tuple[tuple[str, ...], Any]] = {name: ((name,), Fixed()) for name in names}
        stated: set[str] = set()
        for key, law in self.model.transitions(self.variables).items():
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
            laws[group[0]] = group, law if isinstance(law, Law) else Chain(law)
            for name in group[1:]:
                del laws[name]
        blocks = []
        for group, law in laws.values():
            override = self._overrides.get("_".join(group))
            moving = law if override is None else Chain(override)
            matrix = moving.matrix({name: self.space.grids[name] for name in group})
            blocks.append(Block(group, law, matrix))
        return blocks

    @cached_property
    def outside(self) -> Outside:
        return Outside(self.space, self.blocks)

    def payoffs_at(self, states: Mapping[str, Any]) -> dict[str, Any]:
        given = self.model.payoffs(self.variables, Named("state variable", states))
        for action in given:
            if action not in self.space.actions:
                raise ModelError(f"In payoffs: {unknown('action', action, self.space.actions)}")
        missing = [action for action in self.space.actions if action not in given]
        if missing:
            raise ModelError(f"payoffs() gives nothing for action {missing[0]!r}. Use 0 for none.")
        return {action: given[action] for action in self.space.actions}

    @cached_property
    def payoffs(self) -> dict[str, TensorVariable]:
        """Each action's payoff on the grid."""
        states = {name: as_state(values) for name, values in self.space.values.items()}
        return {a: conform(u, a, self.space.shape) for a, u in self.payoffs_at(states).items()}

    @cached_property
    def problem(self) -> Problem:
        space = self.space
        axes = [tuple(space.grids[name].size for name in block.names) for block in self.blocks]
        n_blocks = n_variables = 0
        while n_variables < space.span:
            n_variables += len(axes[n_blocks])
            n_blocks += 1
        table = space.table if n_variables == space.span else space.table_over(n_variables)
        factors = [block.matrix for block in self.blocks]
        # Far out in its tail, a sampled discount factor rounds to one.
        beta = pt.minimum(self.variables["beta"], np.nextafter(1.0, 0.0))
        return make_problem(self.payoffs, factors, table, n_blocks, beta, axes=axes)

    def log_probs(self, inner: Ints, point: Ints, points: Floats) -> TensorVariable:
        """Log choice probabilities at pairs of an inner state and a row of `points`."""
        outside = self.outside
        if not outside.names:
            return self.problem.solve(held(inner.astype(np.uint32), "cells")).log_probs
        states = {}
        for name in outside.inner_names:
            values = self.space.grids[name][self.space.part(inner * outside.size, [name])]
            states[name] = held(values, name) if values.dtype.kind in "biuf" else values
        for name, column in zip(outside.names, points.T, strict=True):
            states[name] = held(column[point], name)

        future = self.problem.solve(held(np.zeros(0, np.uint32), "cells")).continuation[:-2]
        if outside.interpolates:
            weights = held(outside.weights(points).T.copy(), "interpolation")
            future, width = future.reshape((outside.n_inner, outside.size)) @ weights, len(points)
        else:
            point, width = outside.cells(points)[point], outside.size
        post = outside.table[inner]
        place = np.maximum(post, 0) * width + point[:, None]
        v = future.ravel()[held(place.ravel(), "places")].reshape((-1, post.shape[1]))
        v *= held(post >= 0, "continues")
        zero = pt.zeros_like(states[outside.names[0]])
        v += pt.stack([as_floats(u) + zero for u in self.payoffs_at(states).values()], axis=1)
        v = pt.where(held(post != UNAVAILABLE, "available"), v, -np.inf)
        v -= disconnected_grad(v.max(1, keepdims=True))
        return v - pt.log(pt.exp(v).sum(1, keepdims=True))

    def only_in(self, actions: list[str]) -> list[str]:
        """The parameters that enter the payoffs of these actions, and nothing else."""
        inside = depends_on([self.payoffs[action] for action in actions], self.variables)
        others = [u for action, u in self.payoffs.items() if action not in actions]
        outside = depends_on([*others, *(b.matrix.values for b in self.blocks)], self.variables)
        return [name for name in inside if name not in outside]
