"""The parametric approximation: values as polynomials, fitted to the Bellman residual.

The basis is the complete Chebyshev polynomials of a degree. Each is the product of a function of
the inner states and one of the outside variables, so its expectation is a product too.
`_kernels/collocation.py` describes the arrays.
"""

# scipy.stats is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import as_floats, constant_value, held
from bayesddc._kernels import collocation
from bayesddc._kernels.calls import Bind, Call
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._solver.matrices import kronecker_product, to_array, to_dense
from bayesddc._solver.ops import IterativeOp, KernelOp, floats
from bayesddc._statement.blocks import Block
from bayesddc._statement.hook_types import TensorOrFloats
from bayesddc._statement.outside import Outside
from bayesddc._support.errors import ModelError

MAX_BASIS = 1000
POINTS_PER_FUNCTION, MIN_POINTS = 12, 512


class Collocate(IterativeOp):
    """(plan, payoff, basis, inner, outer, start) -> (coefficients, status)"""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [*floats(1), pt.scalar(dtype="int64")])

    def call(self, bind: Bind) -> Call:
        return collocation.fit_call(bind)

    def guess(self, node: Apply) -> TensorVariable:
        return node.outputs[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i in (1, 3, 4), False] for i in range(6)]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        payoff, inner, outer = CollocateGradient()(*inputs[:5], outputs[0], cotangents[0])
        apart = DisconnectedType()
        return [apart(), payoff, apart(), inner, outer, apart()]


class CollocateGradient(KernelOp):
    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [inputs[i].type() for i in (1, 3, 4)])

    def call(self, bind: Bind) -> Call:
        return collocation.gradient_call(bind)


def _exponents(caps: Sequence[int], degree: int) -> Ints:
    rows: list[tuple[int, ...]] = [()]
    for cap in caps:
        rows = [(*row, k) for row in rows for k in range(min(cap, degree - sum(row)) + 1)]
        if len(rows) > MAX_BASIS:
            raise ModelError(
                f"polynomial_degree={degree} needs more than {MAX_BASIS:,} basis functions. "
                "Lower it, or solve exactly."
            )
    return np.array(rows)


def _polynomials(x: TensorOrFloats, exponents: Ints) -> TensorOrFloats:
    """(..., functions) from (..., variables) in [-1, 1], as arrays or as tensors."""
    xp = np if isinstance(x, np.ndarray) else pt
    product = xp.ones_like(x[..., :1]) if exponents.shape[1] else np.ones((*x.shape[:-1], 1))
    for i, own in enumerate(exponents.T):
        terms = [xp.ones_like(x[..., i]), x[..., i]]
        while len(terms) <= own.max():
            terms.append(2 * x[..., i] * terms[-1] - terms[-2])
        product = product * xp.stack(terms, axis=-1)[..., own]
    return product


def _positions(states: Ints, shape: Sequence[int]) -> Floats:
    index = (
        np.column_stack(np.unravel_index(states, shape)) if shape else np.zeros((len(states), 0))
    )
    return 2 * index / np.maximum(np.array(shape) - 1, 1) - 1


def _scaled(outside: Outside, block: Block, coordinates: TensorOrFloats) -> TensorOrFloats:
    """From the range of the block's grids to [-1, 1]."""
    grids = [outside.space.grids[name] * 1.0 for name in block.names]
    ends = np.array([[grid.min(), grid.max()] for grid in grids]).T
    low, high = block.law.coordinate(ends)
    return (2 * coordinates - low - high) / np.maximum(high - low, 1e-300)


def _outer(outside: Outside, points: Floats, exponents: Ints) -> tuple[Floats, TensorVariable]:
    """The outer functions at some points, and their expectations one period on."""
    now, expected = np.ones((len(points), 1)), pt.ones((1, 1))
    for block, columns in outside.columns():
        law, values = block.law, points[:, columns]
        own, column = np.unique(exponents[:, columns], axis=0, return_inverse=True)
        now = now * _polynomials(_scaled(outside, block, law.coordinate(values)), own)[:, column]
        if law.continuous:
            given = pt.specify_shape(held(values.copy(), "points"), (None, values.shape[1]))
            nodes, weights = law.quadrature(given)
            later = (_polynomials(_scaled(outside, block, nodes), own) * weights[:, None]).sum(1)
        else:
            grid = outside.at_cells(np.arange(block.matrix.shape[1]), block.names)
            on_grid = to_dense(block.matrix) @ _polynomials(_scaled(outside, block, grid), own)
            later = on_grid[held(outside.cells(values, block.names), "cells")]
        expected = expected * later[:, column]
    return now, expected


def _inner(outside: Outside, functions: Floats) -> TensorVariable:
    """The expected inner functions after each post-decision state."""
    if not outside.inner_blocks:
        return as_floats(functions)
    matrix = kronecker_product([block.matrix for block in outside.inner_blocks])
    if (values := constant_value(matrix.values)) is not None:
        return held(to_array(matrix, values) @ functions, "expected")
    entries = matrix.values[held(matrix.index, "index")][:, None]
    moved = entries * held(functions[matrix.columns], "functions")
    return pt.zeros((matrix.shape[0], functions.shape[1]))[held(matrix.rows, "rows")].inc(moved)


def _sobol(n: int, dimensions: int) -> Floats:
    from scipy.stats import qmc

    # Unscrambled, so that the points are the same in every version of SciPy.
    points = qmc.Sobol(max(dimensions, 1), scramble=False).random_base2(math.ceil(math.log2(n)))
    return points[:, :dimensions] + 0.5 / len(points)


def _collocation(outside: Outside, n_functions: int, n_outer: int) -> tuple[Ints, Ints, Floats]:
    """Each collocation point's inner state and outer point, and the outer points."""
    space, shape = outside.space, outside.space.shape[: len(outside.inner_names)]
    uniform = _sobol(4 * n_outer if outside.names else 1, len(outside.names))
    points = np.empty(uniform.shape)
    for block, columns in outside.columns():
        for name, i in zip(block.names, itertools.count(columns.start)):
            grid = space.grids[name]
            between = np.interp(uniform[:, i] * (grid.size - 1), np.arange(grid.size), grid)
            on_grid = grid[(uniform[:, i] * grid.size).astype(int)]
            points[:, i] = between if block.law.continuous else on_grid
    n = max(POINTS_PER_FUNCTION * n_functions, MIN_POINTS)
    if outside.n_inner * len(points) <= 2 * n:
        return *np.divmod(np.arange(outside.n_inner * len(points)), len(points)), points
    index = (_sobol(n, len(shape)) * shape).astype(int)
    inner = np.ravel_multi_index(tuple(index.T), shape)
    return inner, np.arange(inner.size) * len(points) // inner.size, points


class Economics(Protocol):
    """What the approximation needs of a model's statement."""

    @property
    def outside(self) -> Outside: ...

    @property
    def beta(self) -> TensorVariable: ...

    def payoff_table(self, inner: Ints, values: Floats) -> TensorVariable: ...


def expected_values(statement: Economics, degree: int, observed: Floats) -> TensorVariable:
    """The discounted expected value after each inner post-decision state, by observed point."""
    outside, space = statement.outside, statement.outside.space
    n = len(outside.inner_names)
    free = {name for block in outside.blocks if block.law.continuous for name in block.names}
    caps = [degree if name in free else grid.size - 1 for name, grid in space.grids.items()]
    exponents = _exponents(caps, degree)
    (own, first), (other, second) = (
        np.unique(part, axis=0, return_inverse=True) for part in np.hsplit(exponents, [n])
    )
    state, point, points = _collocation(outside, len(exponents), len(other))
    functions = _polynomials(_positions(np.arange(outside.n_inner), space.shape[:n]), own)
    now, expected = _outer(outside, np.vstack([points, observed]), other)
    inner = statement.beta * _inner(outside, functions)
    outer = expected[: len(points)]
    post = outside.table[state] + 1  # row 0 of the padded matrix is for actions that end
    plan = np.concatenate([np.column_stack([np.maximum(post, 0), point]).ravel(), first, second])
    coefficients, _ = Collocate()(
        held(plan.astype(np.uint32), "plan"),
        statement.payoff_table(state, points[point]),
        held(functions[state][:, first] * now[point][:, second], "basis"),
        pt.concatenate([np.zeros((1, len(own))), inner]),
        outer if outside.names else as_floats(np.ones((1, 1))),
        held(np.zeros(0), "start"),
    )
    table = pt.zeros((len(own), len(other)))[first, second].set(coefficients)
    return inner @ (table @ expected[len(points) :].T if outside.names else table)
