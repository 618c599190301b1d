"""A decision process in post-decision form, and the choice of a solver for it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import held, joined
from bayesddc._kernels import layout as at
from bayesddc._kernels.calls import SOLVERS
from bayesddc._kernels.jit import Ints
from bayesddc._kernels.ordering import Graph
from bayesddc._solver.matrices import SparseMatrix, kronecker_product, to_dense
from bayesddc._solver.merged_actions import pooled_sections
from bayesddc._solver.ops import Solve, Solved
from bayesddc._solver.payoff_layout import lay_out, term_sections
from bayesddc._support.errors import ModelError, unknown
from bayesddc._support.limits import limit_in_bytes, require_room

TERMINAL, UNAVAILABLE = -1, -2
METHODS = ("auto", *SOLVERS)

# A few exogenous states are cheaper inside the sparse LU than under GMRES.
MAX_FOLDED_STATES, MAX_FOLDED_ENTRIES = 6, 250_000
# A large exogenous factor with few entries is cheaper as part of the sparse factor.
MAX_DENSE_FACTOR, MIN_DENSITY = 256, 0.05
DENSE_SOLVER_DENSITY = 0.75
# Up to this size, one product with all the exogenous factors beats one with each.
MAX_MERGED_STATES = 64


@dataclass(frozen=True)
class Problem:
    """A plan for the kernels, and the expressions that fill it."""

    method: str
    plan: Ints
    inputs: tuple[TensorVariable, ...]  # payoff, weights, factors, beta

    def solve(self, states: Any, start: Any = None, digits: int = 0) -> Solved:
        """The solution as variables, with log-probabilities at the flat `states`."""
        start = held(np.zeros(0), "start") if start is None else start
        plan = held(at.with_digits(self.plan, digits, digits), "plan")
        return Solved(*Solve(self.method)(plan, states, *self.inputs, start))


def _leaves_alone(table: Ints, factor: SparseMatrix) -> Ints | None:
    """The table without its last state axis, if the actions neither read nor move that axis."""
    n = factor.shape[1]
    by_axis = table.reshape(-1, n, table.shape[1])
    first = by_axis[:, :1]
    expected = np.where(first < 0, first, first - first % n + np.arange(n)[:, None])
    if factor.shape[0] != n or not np.array_equal(by_axis, expected):
        return None
    return np.where(first < 0, first, first // n)[:, 0]


def _widen(table: Ints, factors: Sequence[SparseMatrix]) -> Ints:
    """The table over further axes, which the actions leave alone."""
    n = math.prod(factor.shape[1] for factor in factors)
    wide = np.where(table[:, None] < 0, table[:, None], table[:, None] * n + np.arange(n)[:, None])
    return wide.reshape(-1, table.shape[1])


def _suits_dense_product(factor: SparseMatrix) -> bool:
    n = factor.shape[0]
    deterministic = factor.rows.size == n
    return not deterministic and (n <= MAX_DENSE_FACTOR or factor.rows.size >= MIN_DENSITY * n * n)


def _natural_split(factors: Sequence[SparseMatrix], table: Ints, span: int) -> tuple[Ints, int]:
    """Make as many trailing factors exogenous as the table and their patterns allow."""
    split = len(factors)
    while split > 1 and _suits_dense_product(factors[split - 1]):
        if split <= span:
            narrower = _leaves_alone(table, factors[split - 1])
            if narrower is None:
                break
            table, span = narrower, split - 1
        split -= 1
    return _widen(table, factors[span:split]), split


def _graph(factors: Sequence[SparseMatrix], table: Ints) -> tuple[SparseMatrix, Graph]:
    controlled = kronecker_product(factors)
    n_post = controlled.shape[0]
    start = np.searchsorted(controlled.rows, np.arange(n_post + 1))
    following = np.where(table < 0, n_post - 1 - table, table)
    return controlled, Graph(following, start, controlled.columns)


def _kronecker(left: TensorVariable, right: TensorVariable) -> TensorVariable:
    size = left.shape[0] * right.shape[0]
    return (left[:, None, :, None] * right[None, :, None, :]).reshape((size, size))


def _entries(factors: Sequence[SparseMatrix]) -> int:
    return math.prod(factor.rows.size for factor in factors)


def make_problem(
    payoffs: Mapping[Any, TensorVariable],
    factors: Sequence[SparseMatrix],
    table: Ints,
    span: int,
    beta: TensorVariable,
    method: str = "auto",
    axes: Sequence[tuple[int, ...]] | None = None,
) -> Problem:
    """Plan a problem.

    `table` has a row for each combination of the first `span` factors' states, and a column for
    each action. It holds rows of those factors' product, or TERMINAL or UNAVAILABLE. Where a factor
    covers several axes of the payoffs, `axes` gives their lengths, factor by factor.
    """
    if method not in METHODS:
        raise ModelError(unknown("method", method, METHODS))
    shape = tuple(factor.shape[1] for factor in factors)
    n_states, n_actions = math.prod(shape), len(payoffs)
    require_room(n_states, n_actions)
    table, split = _natural_split(factors, table, span)
    exogenous_entries = sum(n * n for n in shape[split:])
    require_room(n_states, n_actions, _entries(factors[:split]) + exogenous_entries)
    controlled, graph = _graph(factors[:split], table)
    n_x = math.prod(shape[split:])

    choosing = method == "auto"
    if choosing:
        small = n_x <= MAX_FOLDED_STATES and _entries(factors) <= MAX_FOLDED_ENTRIES
        if graph.is_acyclic or (n_x > 1 and not small):
            method = "sweep"
        else:
            places = np.unique(controlled.rows * graph.n_states + controlled.columns).size
            full = places >= DENSE_SOLVER_DENSITY * math.prod(controlled.shape)
            method = "dense" if full and len(factors) == 1 else "sparse"

    sections: dict[int, ArrayLike] | None = None
    if method != "sweep":
        matrix_entries = n_states**2 // 4 if method == "dense" else 0
        require_room(n_states, n_actions, _entries(factors) + matrix_entries)
        flat = (controlled, graph)
        if split < len(factors):
            flat = _graph(factors, _widen(table, factors[split:]))
        room = int(limit_in_bytes() // 32)
        sections = {} if method == "dense" else flat[1].lu_sections(room, budgeted=choosing)
        if sections is not None:
            (controlled, graph), split, n_x = flat, len(factors), 1
        elif not choosing:
            raise ModelError("The sparse LU of this model does not fit in memory. Use 'sweep'.")
    if sections is None:
        method, sections = "sweep", graph.sweep_sections(n_x)

    axes = axes or [(n,) for n in shape]
    payoff = lay_out(payoffs, sum(axes, ()), sum(map(len, axes[:split])))
    matrices, sizes = [to_dense(factor) for factor in factors[split:]], shape[split:]
    if len(sizes) > 1 and n_x <= MAX_MERGED_STATES:
        matrices, sizes = [reduce(_kronecker, matrices)], (n_x,)
    n_factor_entries = sum(n * n for n in sizes)
    sections |= {
        at.SIZES: (graph.n_states, n_actions, n_x, graph.n_post),
        at.INPUT_SIZES: (payoff.size, controlled.n_values, n_factor_entries),
        at.RELATIVE: not (table == TERMINAL).any(),
        at.SIGNED: [1] if any(factor.signed for factor in factors) else [],
        at.DIGITS: (0, 0),
        at.NEXT: graph.following,
        at.FACTOR_SIZES: sizes,
        at.ROW_START: graph.start,
        at.COLUMN: graph.column,
        at.WEIGHT: controlled.index,
        **term_sections(payoff.terms, graph.following != graph.n_post + 1),
    }
    if method == "sweep":
        sections |= pooled_sections(sections, payoff.terms)
    plan = at.pack(sections)
    inputs = (payoff.vector, controlled.values, joined(matrices), beta)
    return Problem(method, plan, inputs)
