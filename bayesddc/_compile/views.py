"""Ops that only view an array anew, written straight into a graph's run of calls.

Each is a few instructions, where Numba would take up to a second to compile PyTensor's version.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from numba import types
from numba.core import cgutils
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import Split
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext


class Site(NamedTuple):
    """Where a node's code goes, and its inputs there. The first is the array that it views."""

    context: BaseContext
    builder: ir.IRBuilder
    kinds: Sequence[types.Type]
    values: Sequence[ir.Value]

    def array(self, i: int) -> cgutils.Structure:
        return self.context.make_array(self.kinds[i])(self.context, self.builder, self.values[i])

    def axes(self, i: int = 0) -> list[tuple[ir.Value, ir.Value]]:
        """The length and the stride of each."""
        array, unpack = self.array(i), partial(cgutils.unpack_tuple, self.builder)
        return list(zip(unpack(array.shape), unpack(array.strides), strict=True))

    def integer(self, i: int, *index: int) -> ir.Value:
        kind, at = self.kinds[i], [cgutils.intp_t(k) for k in index]
        item = cgutils.get_item_pointer(self.context, self.builder, kind, self.array(i), at)
        return self.context.cast(self.builder, self.builder.load(item), kind.dtype, types.intp)

    def refuse(self, a: ir.Value, relation: str, b: ir.Value, error: Exception) -> None:
        with cgutils.if_unlikely(self.builder, self.builder.icmp_signed(relation, a, b)):
            self.context.call_conv.return_user_exc(self.builder, type(error), error.args)

    def view(
        self, kind: types.Array, axes: Sequence[tuple[ir.Value, ir.Value]], data: ir.Value = None
    ) -> ir.Value:
        """A new reference to the first input's memory."""
        whole, view = self.array(0), self.context.make_array(kind)(self.context, self.builder)
        shape, strides = [n for n, _ in axes], [stride for _, stride in axes]
        data = whole.data if data is None else data
        self.context.populate_array(
            view,
            data=data,
            shape=shape,
            strides=strides,
            itemsize=whole.itemsize,
            meminfo=whole.meminfo,
        )
        value = view._getvalue()  # noqa: SLF001  (as in Numba's guide to extending it)
        self.context.nrt.incref(self.builder, kind, value)
        return value


class View(NamedTuple):
    """The Numba types of a node's outputs, and what emits them."""

    types: list[types.Type]
    emit: Callable[[Site], list[ir.Value]]


def _is_integers(kind: types.Type, ndim: int) -> bool:
    is_array = isinstance(kind, types.Array) and kind.ndim == ndim
    return is_array and isinstance(kind.dtype, types.Integer)


def _unit_axes(op: DimShuffle, given: types.Array) -> View | None:
    """Adding and dropping axes of length one, which keeps an array's layout."""
    kept = [axis for axis in op.new_order if axis != "x"]
    if kept != sorted(kept):
        return None
    ndim = len(op.new_order)
    is_plain = not kept or (len(kept) == 1 and given.layout != "A")
    kind = types.Array(given.dtype, ndim, "C" if is_plain else given.layout)
    error = ValueError("DimShuffle: an axis to drop does not have length one")

    def emit(site: Site) -> list[ir.Value]:
        axes, one = site.axes(), cgutils.intp_t(1)
        for axis in op.drop:
            site.refuse(axes[axis][0], "!=", one, error)
        added = one, site.array(0).itemsize
        return [site.view(kind, [added if k == "x" else axes[k] for k in op.new_order])]

    return View([kind], emit)


def _checked_shape(node: Apply, given: Sequence[types.Type]) -> View | None:
    stated = [axis for axis, kind in enumerate(given[1:]) if kind != types.none]
    if not all(_is_integers(given[axis + 1], 0) for axis in stated):
        return None
    error = AssertionError(f"SpecifyShape: an array lacks the shape {node.outputs[0].type.shape}")

    def emit(site: Site) -> list[ir.Value]:
        axes = site.axes()
        for axis in stated:
            site.refuse(axes[axis][0], "!=", site.integer(axis + 1), error)
        return [site.view(given[0], axes)]

    return View([given[0]], emit)


def _split_vector(op: Split, given: Sequence[types.Type]) -> View | None:
    """The sizes are the last input."""
    vector, last = given[0], len(given) - 1
    if (vector.ndim, vector.layout) != (1, "C") or not _is_integers(given[last], 1):
        return None
    error = ValueError("Split: the sizes do not fit the array")

    def emit(site: Site) -> list[ir.Value]:
        builder, ((length, stride),) = site.builder, site.axes()
        site.refuse(site.axes(last)[0][0], "!=", cgutils.intp_t(op.len_splits), error)
        sizes, ends = [site.integer(last, k) for k in range(op.len_splits)], [cgutils.intp_t(0)]
        for size in sizes:
            site.refuse(size, "<", ends[0], error)
            ends.append(builder.add(ends[-1], size))
        site.refuse(ends[-1], "!=", length, error)
        data = site.array(0).data
        return [
            site.view(vector, [(size, stride)], builder.gep(data, [start]))
            for start, size in zip(ends, sizes, strict=False)
        ]

    return View([vector] * op.len_splits, emit)


def as_view(node: Apply, given: Sequence[types.Type]) -> View | None:
    """None unless the node is one of these, and PyTensor knows all its outputs to be views."""
    op = node.op
    if len(op.view_map) != len(node.outputs) or not isinstance(given[0], types.Array):
        return None
    if type(op) is DimShuffle:
        return _unit_axes(op, given[0])
    if type(op) is SpecifyShape:
        return _checked_shape(node, given)
    return _split_vector(op, given) if type(op) is Split else None
