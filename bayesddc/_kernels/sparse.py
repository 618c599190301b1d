"""The sparse solver: LU on a pattern that is found once.

States and post-decision states are both unknowns. Then the matrix holds choice probabilities and
transition entries and never their products, and a reset costs one column, not a band of them.
The matrix is diagonally dominant, so it needs no pivoting.
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.direct import discounted_entries, newton
from bayesddc._kernels.gradient import TRANSPOSED_ARGUMENTS
from bayesddc._kernels.jit import INDEX, INTEGER, Floats, Ints, inner, kernel
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.newton import SOLVE_ARGUMENTS, Solved


@kernel(INDEX, INDEX, INTEGER, INTEGER)
def fill_pattern(start: Ints, column: Ints, max_entries: int, max_work: int) -> tuple[Ints, Ints]:
    """The pattern of L + U by rows, unsorted. Empty if it passes either budget."""
    n = start.size - 1
    lu_start = np.zeros(n + 1, np.int64)
    upper_start = np.zeros(n + 1, np.int64)
    lu_column = np.empty(max_entries + n, np.int32)
    upper_column = np.empty(max_entries + n, np.int32)
    seen = np.zeros(n, np.int64)
    end = upper_end = work = 0
    for i in range(n):
        for k in range(start[i], start[i + 1]):
            seen[column[k]] = i + 1
            lu_column[end] = column[k]
            end += 1
        k = lu_start[i]
        while k < end:
            j = lu_column[k]
            if j < i:
                work += upper_start[j + 1] - upper_start[j]
                for m in range(upper_start[j], upper_start[j + 1]):
                    if seen[upper_column[m]] != i + 1:
                        seen[upper_column[m]] = i + 1
                        lu_column[end] = upper_column[m]
                        end += 1
            elif j > i:
                upper_column[upper_end] = j
                upper_end += 1
            k += 1
        if end > max_entries or work > max_work:
            return lu_start[:0], lu_column[:0]
        lu_start[i + 1], upper_start[i + 1] = end, upper_end
    return lu_start, lu_column[:end]


@inner
def _factorise(plan: Ints, entries: Floats, probs: Floats) -> Floats:
    """L and U in one array, with the reciprocals of the pivots on the diagonal."""
    start, diagonal = section(plan, at.LU_START), section(plan, at.LU_DIAGONAL)
    column = section(plan, at.LU_COLUMN)
    choice_slot, entry_slot = section(plan, at.CHOICE_SLOT), section(plan, at.ENTRY_SLOT)
    lu = np.zeros(column.size + 1)  # the spare slot takes terminal and unavailable actions
    for k in range(choice_slot.size):
        lu[choice_slot[k]] -= probs[k]
    for k in range(entry_slot.size):
        lu[entry_slot[k]] -= entries[k]
    row = np.empty(diagonal.size)
    one = np.uint64(1)
    for i in range(diagonal.size):
        first, middle, last = np.uint64(start[i]), np.uint64(diagonal[i]), np.uint64(start[i + 1])
        for m in range(first, last):
            row[column[m]] = lu[m]
        for m in range(first, middle):
            j = np.uint64(column[m])
            multiplier = row[j] * lu[diagonal[j]]
            lu[m] = multiplier
            for n in range(diagonal[j] + one, np.uint64(start[j + one])):
                row[column[n]] -= multiplier * lu[n]
        lu[middle] = 1.0 / (1.0 + row[i])
        for m in range(middle + one, last):
            lu[m] = row[column[m]]
    return lu


@inner
def _linear_step(plan: Ints, entries: Floats, probs: Floats, residual: Floats) -> Floats:
    start, diagonal = section(plan, at.LU_START), section(plan, at.LU_DIAGONAL)
    column, position = section(plan, at.LU_COLUMN), section(plan, at.POSITION)
    lu = _factorise(plan, entries, probs)
    y = np.zeros(diagonal.size)
    one = np.uint64(1)
    for e in range(residual.size):
        y[position[e]] = residual[e]
    for i in range(y.size):
        total = y[i]
        for k in range(np.uint64(start[i]), np.uint64(diagonal[i])):
            total -= lu[k] * y[column[k]]
        y[i] = total
    for i in range(y.size - 1, -1, -1):
        total = y[i]
        for k in range(diagonal[i] + one, np.uint64(start[i + 1])):
            total -= lu[k] * y[column[k]]
        y[i] = total * lu[diagonal[i]]
    for e in range(residual.size):
        residual[e] = y[position[e]]
    return residual


@kernel(*SOLVE_ARGUMENTS)
def solve(
    plan: Ints, payoff: Floats, weights: Floats, factors: Floats, beta: float, start: Floats
) -> Solved:
    return newton(_linear_step, plan, payoff, weights, beta, start)


@kernel(*TRANSPOSED_ARGUMENTS)
def transposed(
    plan: Ints,
    weights: Floats,
    factors: Floats,
    beta: float,
    probs: Floats,
    on_states: Floats,
    on_posts: Floats,
) -> bool:
    n_states, _, _, n_post = sizes(plan)
    start, diagonal = section(plan, at.LU_START), section(plan, at.LU_DIAGONAL)
    column, position = section(plan, at.LU_COLUMN), section(plan, at.POSITION)
    lu = _factorise(plan, discounted_entries(plan, weights, beta), probs.ravel())
    y = np.empty(diagonal.size)
    one = np.uint64(1)
    for e in range(n_states):
        y[position[e]] = on_states[e, 0]
    for p in range(n_post):
        y[position[n_states + p]] = on_posts[p, 0]
    for i in range(y.size):
        known = y[i] * lu[diagonal[i]]
        y[i] = known
        for k in range(diagonal[i] + one, np.uint64(start[i + 1])):
            y[column[k]] -= lu[k] * known
    for i in range(y.size - 1, -1, -1):
        known = y[i]
        for k in range(np.uint64(start[i]), np.uint64(diagonal[i])):
            y[column[k]] -= lu[k] * known
    for e in range(n_states):
        on_states[e, 0] = y[position[e]]
    for p in range(n_post):
        on_posts[p, 0] = y[position[n_states + p]]
    return True
