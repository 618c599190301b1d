"""The layout of a plan: one integer vector, so that an Op takes any structure as one input.

The vector starts with the offsets of its sections, which follow in the order below.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from bayesddc._kernels.jit import INDEX, Ints, inner

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

(
    SIZES,  # E, A, X, P
    INPUT_SIZES,  # the lengths of payoff, weights and factors
    RELATIVE,  # 1 if no action is terminal, so that a constant can be taken out of the values
    SIGNED,  # not empty if transition entries may be negative, as quadrature weights may
    DIGITS,  # decimal digits wanted of the Bellman residual and the adjoint; 0 is all there are
    NEXT,  # (E * A) rows of `continuation`
    FACTOR_SIZES,
    # The controlled factor by rows: entry k is weights[WEIGHT[k]], in column COLUMN[k].
    ROW_START,
    COLUMN,
    WEIGHT,
    # Where in `payoff` the terms of each (e, a) are: single numbers, and runs of X numbers.
    SCALAR_START,
    SCALAR_TERM,
    VECTOR_START,
    VECTOR_TERM,
    # Sparse LU of the system whose unknowns are the E states and then the P post-decision states.
    POSITION,
    LU_START,
    LU_DIAGONAL,
    LU_COLUMN,
    CHOICE_SLOT,
    ENTRY_SLOT,
    # Sweeps. Block b first updates its post-decision states and then its states.
    STATE_ORDER,
    STATE_BLOCK,
    POST_ORDER,
    POST_BLOCK,
    FEEDBACK,  # the states that a sweep reads before it has updated them
    SOURCE,  # COLUMN, with E + i in place of FEEDBACK[i] for those early reads
    # If some actions are pooled: the others and then those, and the two plans that result.
    POOLED_ORDER,
    POOLED_PLAN,
    POOL,
    # Backward induction. `stages.py` describes these.
    PERIODS,
    TABLE,
    STAGES,
    LEVEL,
    BAND,
    N_SECTIONS,
) = range(35)

SOLVED, BAD_PAYOFF, BAD_TRANSITION, BAD_BETA, NO_ACTION, NOT_CONVERGED = range(6)

CONTINUES, TERMINAL, UNAVAILABLE = range(3)

ROW_SUM_TOLERANCE = 1e-6


def pack(sections: Mapping[int, ArrayLike]) -> Ints:
    """Join sections into a plan. Those left out are empty."""
    parts = [np.ravel(sections.get(name, ())).astype(np.uint32) for name in range(N_SECTIONS)]
    offsets = np.cumsum([N_SECTIONS + 1, *(part.size for part in parts)])
    return np.concatenate([offsets.astype(np.uint32), *parts])


def with_digits(plan: Ints, residual: int, adjoint: int) -> Ints:
    plan = plan.copy()
    plan[plan[DIGITS] : plan[DIGITS + 1]] = residual, adjoint
    return plan


def n_states(plan: Ints) -> int:
    return int(plan[plan[SIZES]]) * int(plan[plan[SIZES] + 2])


def iterates(plan: Ints) -> bool:
    """Whether a first guess matters: it does not to a sweep with no feedback."""
    return bool(plan[FEEDBACK + 1] > plan[FEEDBACK] or plan[STATE_ORDER + 1] == plan[STATE_ORDER])


@inner
def tolerance(plan: Ints, which: int) -> float:
    """The tolerance of the residual (0) or of the adjoint (1). Zero asks for full precision."""
    digits = plan[plan[DIGITS] + which] if plan[DIGITS + 1] > plan[DIGITS] else 0
    return 0.1**digits if digits else 0.0


@intrinsic
def section(
    typing_context: Context, plan: types.Array, name: types.Integer
) -> tuple[Signature, Callable[..., ir.Value]] | None:
    """`borrowed(plan)[plan[name] : plan[name + 1]]`, which Numba is much slower to compile."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        whole, at = context.make_array(plan)(context, builder, values[0]), values[1]
        start, stop = (
            builder.zext(builder.load(builder.gep(whole.data, [i])), at.type)
            for i in (at, builder.add(at, at.type(1)))
        )
        view = context.make_array(plan)(context, builder)
        context.populate_array(
            view,
            data=builder.gep(whole.data, [start]),
            shape=[builder.sub(stop, start)],
            strides=whole.strides,
            itemsize=whole.itemsize,
            meminfo=None,
        )
        return view._getvalue()  # noqa: SLF001  (as in Numba's guide to extending it)

    is_plan = plan.copy(readonly=True) == INDEX
    return (plan(plan, types.intp), generate) if is_plan else None


@inner
def sizes(plan: Ints) -> tuple[np.int64, np.int64, np.int64, np.int64]:
    at = np.int64(plan[SIZES])
    return (
        np.int64(plan[at]),
        np.int64(plan[at + 1]),
        np.int64(plan[at + 2]),
        np.int64(plan[at + 3]),
    )
