"""Laying payoffs out for the kernels, so that those that broadcast are stored once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.scalar import Add, Neg, Sub
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayesddc._compile.graphs import Operand, as_floats, joined
from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Ints
from bayesddc._support.errors import ModelError

Signed = tuple[int, TensorVariable]


@dataclass(frozen=True, eq=False)
class Term:
    """A part of a payoff: where it starts in the vector, for each controlled state."""

    first: Ints
    varies: bool  # with the exogenous states

    @property
    def is_uniform(self) -> bool:
        return bool(self.first[0] == self.first[-1])


@dataclass(frozen=True)
class PayoffLayout:
    vector: TensorVariable
    size: int
    terms: list[list[Term]]  # by action


def conform(payoff: Operand, action: object, shape: tuple[int, ...]) -> TensorVariable:
    """One action's payoff, with an axis for each state variable."""
    payoff = as_floats(payoff)
    given = payoff.type.shape
    if payoff.ndim == 1 and len(shape) > 1 and given[0] in (None, math.prod(shape)):
        return payoff.reshape(shape)
    if payoff.ndim not in (0, len(shape)) or any(
        n not in (None, 1, full) for n, full in zip(given, shape, strict=False)
    ):
        raise ModelError(
            f"The payoff of action {action!r} has shape {given}, but the states have shape "
            f"{shape}. Give a number, or an array with one axis for each state variable, of "
            "length 1 where the payoff does not depend on that variable."
        )
    return pt.shape_padleft(payoff, len(shape) - payoff.ndim) if payoff.ndim == 0 else payoff


def _summands(expression: TensorVariable, sign: int = 1) -> list[Signed]:
    node = expression.owner
    op = node.op.scalar_op if node and isinstance(node.op, Elemwise) else None
    if isinstance(op, Add):
        return [term for part in node.inputs for term in _summands(part, sign)]
    if isinstance(op, Sub):
        return _summands(node.inputs[0], sign) + _summands(node.inputs[1], -sign)
    if isinstance(op, Neg):
        return _summands(node.inputs[0], -sign)
    return [(sign, expression)]


def transposed(payoff: TensorVariable, order: Sequence[int]) -> TensorVariable:
    """The payoff with its axes in another order, summand by summand, so that each stays small."""
    if list(order) == sorted(order):
        return payoff
    moved = [(sign, as_floats(term).dimshuffle(*order)) for sign, term in _summands(payoff)]
    return reduce(pt.add, [term if sign > 0 else -term for sign, term in moved])


def _groups(payoff: TensorVariable, split: int) -> list[tuple[Signed, ...]]:
    """A payoff's summands, gathered by the axes that they vary along."""
    if split == payoff.ndim:
        return [((1, payoff),)]
    groups: dict[tuple[bool, ...], list[Signed]] = {}
    for sign, term in _summands(payoff):
        flat = term.type.broadcastable
        groups.setdefault((*flat[:split], all(flat[split:])), []).append((sign, term))
    return [tuple(group) for group in groups.values()]


def lay_out(
    payoffs: Mapping[Any, TensorVariable], shape: tuple[int, ...], split: int
) -> PayoffLayout:
    """Flatten conformed payoffs. The axes before `split` are the controlled ones."""
    parts: list[TensorVariable] = []
    placed: dict[tuple[Signed, ...], Term] = {}
    by_action = [_groups(payoff, split) for payoff in payoffs.values()]
    size = 0
    for group in dict.fromkeys(group for groups in by_action for group in groups):
        terms = [as_floats(term) if sign > 0 else -as_floats(term) for sign, term in group]
        term = pt.add(*terms) if len(terms) > 1 else terms[0]
        own = [1 if flat else n for flat, n in zip(term.broadcastable, shape, strict=True)]
        term = pt.specify_shape(term, own) if None in term.type.shape else term
        varies = math.prod(own[split:]) > 1
        stored = (*own[:split], *(shape if varies else own)[split:])
        parts.append(term if tuple(own) == stored else pt.broadcast_to(term, stored))
        first = size + np.arange(0, math.prod(stored), math.prod(stored[split:]))
        first = np.broadcast_to(first.reshape(own[:split]), shape[:split])
        placed[group] = Term(first.ravel(), varies)
        size += math.prod(stored)
    return PayoffLayout(joined(parts), size, [[placed[g] for g in groups] for groups in by_action])


def term_sections(terms: list[list[Term]], available: Ints) -> dict[int, ArrayLike]:
    """The sections of a plan that list the terms of each available (state, action)."""
    sections: dict[int, ArrayLike] = {}
    for varies, start, terms_at in [
        (False, at.SCALAR_START, at.SCALAR_TERM),
        (True, at.VECTOR_START, at.VECTOR_TERM),
    ]:
        cells, offsets = [np.zeros(0, int)], [np.zeros(0, int)]
        for a, own in enumerate(terms):
            states = np.flatnonzero(available[:, a])
            for term in own:
                if term.varies == varies:
                    cells.append(states * len(terms) + a)
                    offsets.append(term.first[states])
        cell = np.concatenate(cells)
        order = np.argsort(cell, kind="stable")
        sections[start] = np.searchsorted(cell[order], np.arange(available.size + 1))
        sections[terms_at] = np.concatenate(offsets)[order]
    return sections
