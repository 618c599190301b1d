"""Compiling a graph as a run of calls to its Ops' machine code.

PyTensor's Numba linker pastes every Op into one function, which LLVM then optimises twice over. For
a graph of a thousand nodes that takes minutes, and any change to the graph repeats it. Here each
distinct Op is compiled and cached alone, and the graph only calls their addresses.
"""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph

from bayesddc._compile.caches import despite_the_cache
from bayesddc._compile.compat import cacheable
from bayesddc._compile.graphs import Variables, interpret, is_foreign, without_c
from bayesddc._compile.kernel_calls import KERNEL_CALLS, call_compiled, machine_code
from bayesddc._compile.parts import quickly
from bayesddc._compile.routes import Shortcut, require
from bayesddc._support.garbage import seldom_collecting

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Context, Signature

Function = Callable[..., Sequence[Any]]
"""From a graph's inputs to its outputs."""


def _self_test() -> None:
    """Two Ops of one class must keep their own machine code, whatever the cache names them."""
    x = pt.vector(dtype="float64")
    found = _link([x], [x[::-1], x[1:][None]])(np.arange(3.0))
    require([v.tolist() for v in found] == [[2, 1, 0], [[1, 2]]], "a graph is linked wrongly")


LINKER = Shortcut("compile a model", ("pytensor", "numba"), _self_test)
with LINKER.importing():
    from numba.core import cgutils
    from pytensor.link.numba.dispatch.basic import (
        numba_funcify_ensure_cache,
        numba_njit,
        numba_typify,
    )
    from pytensor.link.numba.linker import NumbaLinker

    from bayesddc._compile.views import Site, View, as_view

_functions: dict[Hashable, Dispatcher] = {}
"""By what identifies them in PyTensor's cache. This also keeps their machine code alive."""


class _Call(NamedTuple):
    """A call to an Op's machine code. It answers to what a `View` does."""

    signature: Signature
    address: int
    n_outputs: int

    @property
    def types(self) -> Sequence[types.Type]:
        """An Op with several outputs returns a tuple of them or, as Split may, a list."""
        returned = self.signature.return_type
        if self.n_outputs == 1:
            return [returned]
        return [returned.dtype] * self.n_outputs if isinstance(returned, types.List) else returned

    def emit(self, site: Site) -> list[ir.Value]:
        context, builder, own = site.context, site.builder, self.signature

        def callee(prototype: ir.FunctionType) -> ir.Value:
            return builder.inttoptr(cgutils.intp_t(self.address), prototype.as_pointer())

        given, outer = context.make_tuple(builder, own.args[0], site.values), types.Tuple(own.args)
        result = call_compiled(
            context, builder, callee, own, context.make_tuple(builder, outer, [given]), outer
        )
        return _unpacked(context, builder, result, own.return_type, self.n_outputs)


def _call(node: Apply, arguments: Sequence[types.Type]) -> _Call:
    cached = pytensor.config.numba__cache and not is_foreign(node.op)
    with pytensor.config.change_flags(numba__cache=cached):
        function, key = numba_funcify_ensure_cache(node.op, node=node, storage_map={})
    packed = numba_njit(lambda *values: function(*values)) if key is None else function
    given = (types.StarArgTuple(arguments),)
    packed = _functions.setdefault((key or packed, given), packed)
    with quickly():
        packed.compile(given)
    return _Call(*machine_code(packed, given), len(node.outputs))


def _unpacked(
    context: BaseContext, builder: ir.IRBuilder, result: ir.Value, returned: types.Type, n: int
) -> list[ir.Value]:
    if n == 1 or not isinstance(returned, types.List):
        return cgutils.unpack_tuple(builder, result) if n > 1 else [result]
    item = context.get_function(operator.getitem, returned.dtype(returned, types.intp))
    items = [item(builder, (result, context.get_constant(types.intp, i))) for i in range(n)]
    context.nrt.decref(builder, returned, result)
    return items


class _Program:
    """A graph's calls in order, with the Numba type of each variable."""

    def __init__(self, graph: FunctionGraph) -> None:
        self.inputs, self.outputs = graph.inputs, graph.outputs
        self.constants = {
            v: numba_typify(v.data, variable=v) for v in graph.variables if isinstance(v, Constant)
        }
        self.types = {v: numba.typeof(value) for v, value in self.constants.items()}
        for v in graph.inputs:
            self.types[v] = types.Array(numba.from_dtype(np.dtype(v.dtype)), v.ndim, "C")
        self.steps: dict[Apply, View | _Call] = {}
        for node in graph.toposort():
            given = [self.types[v] for v in node.inputs]
            self.steps[node] = step = as_view(node, given) or _call(node, given)
            self.types.update(zip(node.outputs, step.types, strict=True))

    def emit(
        self,
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        """A callee borrows its arguments, and what it returns is released after its last use."""
        for attribute in ("noinline", "optnone"):  # a run of calls leaves nothing to optimise
            builder.function.attributes.add(attribute)
        values = dict(zip(self.inputs, cgutils.unpack_tuple(builder, arguments[0]), strict=True))
        for v, value in self.constants.items():
            values[v] = context.get_constant_generic(builder, self.types[v], value)
        last = {v: node for node in self.steps for v in (*node.inputs, *node.outputs)}
        for node, step in self.steps.items():
            kinds, given = [self.types[v] for v in node.inputs], [values[v] for v in node.inputs]
            each = step.emit(Site(context, builder, kinds, given))
            values.update(zip(node.outputs, each, strict=True))
            for v in dict.fromkeys([*node.inputs, *node.outputs]):
                if v.owner and last[v] is node and v not in self.outputs:
                    context.nrt.decref(builder, self.types[v], values[v])
        for i, v in enumerate(self.outputs):
            if not v.owner or v in self.outputs[:i]:
                context.nrt.incref(builder, self.types[v], values[v])
        return context.make_tuple(builder, signature.return_type, [values[v] for v in self.outputs])

    def jitted(self) -> Dispatcher:
        given = types.Tuple([self.types[v] for v in self.inputs])
        returned = types.Tuple([self.types[v] for v in self.outputs])

        @intrinsic
        def run(
            typing_context: Context, arguments: types.BaseTuple
        ) -> tuple[Signature, Callable[..., ir.Value]]:
            return returned(arguments), self.emit

        return numba.njit([(given,)], no_cfunc_wrapper=True)(lambda *values: run(values))


with LINKER.importing():

    class _Linker(NumbaLinker):
        def fgraph_convert(self, fgraph: FunctionGraph, **kwargs: object) -> _Program:
            return _Program(fgraph)

        def jit_compile(self, program: _Program) -> Dispatcher:
            return program.jitted()


def _link(inputs: Variables, outputs: Variables) -> Dispatcher:
    """A Numba function of `*inputs`, which must be C-ordered arrays, with one signature."""
    # That sparse rewrite searches for a BLAS to link C against, and warns if it finds none.
    rewrites = pytensor.compile.get_mode("NUMBA").excluding("local_usmm").provided_optimizer
    outputs, mode = cacheable(outputs), Mode(_Linker(), rewrites)
    # With fast math, rounding depends on which parts came from the cache, and so would the draws.
    exact = pytensor.config.change_flags(numba__fastmath=False)
    with without_c(), exact, seldom_collecting(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # it only leaves two loops for one
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)  # users cannot act on it
        function = despite_the_cache(
            lambda: pm.pytensorf.compile(inputs, outputs, mode=mode, on_unused_input="ignore")
        )
    machine_code(function.vm.jit_fn)  # raises unless this is the function that `_Linker` made
    return function.vm.jit_fn


def is_machine_code(function: Function) -> bool:
    return numba.extending.is_jitted(function)


def compile_graph(inputs: Variables, outputs: Variables) -> Function:
    """The graph as machine code or, where the libraries do not allow that, interpreted."""
    interpreted = partial(interpret, inputs, outputs)
    if not KERNEL_CALLS.is_open():
        return interpreted()
    return LINKER.take(partial(_link, inputs, outputs), interpreted)
