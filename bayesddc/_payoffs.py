"""Laying payoffs out for the kernels, so that those that broadcast are stored once."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.scalar import Add, Neg, Sub
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayesddc._errors import ModelError
from bayesddc._graphs import as_floats, joined
from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Ints

Signed = tuple[int, TensorVariable]


@dataclass(frozen=True)
class PayoffLayout:
    vector: TensorVariable
    size: int
    sections: dict[int, ArrayLike]


def conform(payoff: Any, action: object, shape: tuple[int, ...]) -> TensorVariable:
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
    payoffs: Mapping[Any, TensorVariable], shape: tuple[int, ...], split: int, available: Ints
) -> PayoffLayout:
    """Flatten conformed payoffs. The axes before `split` are the controlled ones."""
    n_actions = len(payoffs)
    parts: list[TensorVariable] = []
    placed: dict[tuple[Signed, ...], tuple[bool, Ints]] = {}
    cells: dict[bool, list[Ints]] = {False: [], True: []}
    offsets: dict[bool, list[Ints]] = {False: [], True: []}
    size = 0
    for a, payoff in enumerate(payoffs.values()):
        states = np.flatnonzero(available[:, a])
        for group in _groups(payoff, split):
            if group not in placed:
                terms = [as_floats(term) if sign > 0 else -as_floats(term) for sign, term in group]
                term = pt.add(*terms) if len(terms) > 1 else terms[0]
                own = [1 if flat else n for flat, n in zip(term.broadcastable, shape, strict=True)]
                term = pt.specify_shape(term, own) if None in term.type.shape else term
                varies = math.prod(own[split:]) > 1
                stored = (*own[:split], *(shape if varies else own)[split:])
                parts.append(term if tuple(own) == stored else pt.broadcast_to(term, stored))
                first = size + np.arange(0, math.prod(stored), math.prod(stored[split:]))
                placed[group] = varies, np.broadcast_to(first.reshape(own[:split]), shape[:split])
                size += math.prod(stored)
            varies, first = placed[group]
            cells[varies].append(states * n_actions + a)
            offsets[varies].append(first.ravel()[states])

    sections: dict[int, ArrayLike] = {}
    for varies, start, terms_at in [
        (False, at.SCALAR_START, at.SCALAR_TERM),
        (True, at.VECTOR_START, at.VECTOR_TERM),
    ]:
        cell, offset = (np.concatenate([np.zeros(0, int), *x[varies]]) for x in (cells, offsets))
        order = np.argsort(cell, kind="stable")
        sections[start] = np.searchsorted(cell[order], np.arange(available.size + 1))
        sections[terms_at] = offset[order]
    return PayoffLayout(joined(parts), size, sections)
