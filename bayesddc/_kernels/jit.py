"""How kernels are compiled, cached and called from other compiled code."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[Any]

SOURCE_HASH = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:16]

REAL = types.float64
INTEGER = types.int64
INDEX = types.Array(types.uint32, 1, "C", readonly=True)
VECTOR, MATRIX, CUBE = (types.Array(REAL, ndim, "C", readonly=True) for ndim in (1, 2, 3))

# Fused multiply-add only: the kernels rely on infinities, NaN and the order of sums.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_COMPILING = threading.RLock()


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Paste a function into its callers, so that it can take a kernel and stay cacheable."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def reduction(function: Callable[..., Any]) -> Any:
    """Like `inner`, but sums may be reordered so that they vectorise."""
    options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}}
    return numba.njit(no_cpython_wrapper=True, **options)(function)


@intrinsic
def borrowed(typing_context: Any, array: Any) -> Any:
    """A view that counts no references, of an array that the caller keeps alive.

    Every slice of an ordinary array costs two atomic operations, which outweighs a short row.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        view.meminfo, view.parent = view.meminfo.type(None), view.parent.type(None)
        return view._getvalue()

    return array(array), generate


def call_compiled(
    context: Any, builder: Any, callee: Any, signature: Any, packed: Any, packed_type: Any
) -> Any:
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


class Kernel:
    """An entry point with one signature, compiled on first use and cached on disk."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        # Numba names cache files after the function and watches only the function's own file.
        function.__qualname__ += f"_{SOURCE_HASH}"
        self._function = function
        self._arguments = arguments

    @cached_property
    def compiled(self) -> Any:
        """The kernel as Python calls it."""
        with _COMPILING:
            return numba.njit(self._arguments, cache=True, nogil=True, **_OPTIONS)(self._function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @cached_property
    def linked(self) -> Any:
        """The kernel as other compiled code calls it, with its arguments in one tuple.

        The call goes through a symbol. A direct call would make LLVM copy and optimise the whole
        solver again inside every PyTensor graph, which takes far longer than sampling does.
        """
        (result,) = self.compiled.overloads.values()
        signature = result.signature
        symbol = f"{self._function.__module__}.{self._function.__qualname__}"
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        binding.add_symbol(symbol, address)

        def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
            def callee(prototype: Any) -> Any:
                return cgutils.get_or_insert_function(builder.module, prototype, symbol)

            return call_compiled(context, builder, callee, signature, values[0], call.args[0])

        def call(typing_context: Any, arguments: Any) -> Any:
            return signature.return_type(arguments), generate

        return intrinsic(call)


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare an entry point and the types of its arguments."""
    return lambda function: Kernel(function, arguments)
