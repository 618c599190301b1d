"""Calling machine code by its address, and so the kernels from inside PyTensor's Numba graphs.

Without this, PyTensor calls a kernel through its Op's `perform`, in Python.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numba
from numba import types
from numba.extending import intrinsic

from bayesddc._compile.routes import Shortcut, require
from bayesddc._kernels.calls import Bind, Bound, Call
from bayesddc._kernels.jit import REAL, SOURCE_HASH, Kernel, kernel

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Context, Signature

_VERSION = int(SOURCE_HASH + hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:16], 16)


@kernel(REAL, REAL)
def _difference(a: float, b: float) -> float:
    return a - b


def _self_test() -> None:
    call = linked(_difference)
    found = numba.njit(lambda a, b: call((a, b)), no_cfunc_wrapper=True)(5.0, 3.0)
    require(found == 2.0, "a call by address gives a wrong result")


KERNEL_CALLS = Shortcut("call its solver from compiled code", ("numba", "pytensor"), _self_test)
with KERNEL_CALLS.importing():
    from llvmlite import binding
    from numba.core import cgutils
    from pytensor.link.numba.dispatch import numba_funcify
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key


class CallsKernels(Protocol):
    def call(self, bind: Bind) -> Call: ...


def machine_code(function: Dispatcher, given: object = None) -> tuple[Signature, int]:
    """The signature and address of a function's version for the `given` types, or its only one."""
    (result,) = function.overloads.values() if given is None else [function.overloads[given]]
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    require(address, "a compiled function has no address")
    return result.signature, address


def call_compiled(
    context: BaseContext,
    builder: ir.IRBuilder,
    callee: Callable[[ir.FunctionType], ir.Value],
    signature: Signature,
    packed: ir.Value,
    packed_type: types.BaseTuple,
) -> ir.Value:
    """Emit a call to `callee(prototype)`, a Numba function, with a tuple of arguments."""
    given = zip(cgutils.unpack_tuple(builder, packed), packed_type, signature.args, strict=True)
    arguments = [context.cast(builder, value, have, want) for value, have, want in given]
    convention = context.call_conv
    function = callee(convention.get_function_type(signature.return_type, signature.args))
    status, returned = convention.call_function(
        builder, function, signature.return_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return returned


@functools.cache
def linked(callee: Kernel) -> Bound:
    """A kernel as other compiled code calls it, with its arguments in one tuple.

    The call goes through a symbol. A direct call would make LLVM copy and optimise the whole
    solver again inside every PyTensor graph, which takes far longer than sampling does.
    """
    signature, address = machine_code(callee.compiled)
    binding.add_symbol(callee.name, address)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        def declared(prototype: ir.FunctionType) -> ir.Value:
            return cgutils.get_or_insert_function(builder.module, prototype, callee.name)

        return call_compiled(context, builder, declared, signature, values[0], call.args[0])

    def call(
        typing_context: Context, arguments: types.BaseTuple
    ) -> tuple[Signature, Callable[..., ir.Value]]:
        return signature.return_type(arguments), generate

    return intrinsic(call)


def _funcify(op: CallsKernels, **kwargs: object) -> tuple[Dispatcher, int]:
    """The Op's Numba function, and a number that tells its versions apart in PyTensor's cache."""
    return KERNEL_CALLS.take(
        lambda: (numba_njit(op.call(linked), fastmath=False), _VERSION),
        lambda: (numba_funcify.dispatch(object)(op, **kwargs), 0),
    )


def register(op_type: type[CallsKernels]) -> None:
    """Have PyTensor's Numba backend call the kernels of these Ops directly."""
    if not KERNEL_CALLS.fault:
        with KERNEL_CALLS.importing():
            register_funcify_default_op_cache_key(op_type)(_funcify)
