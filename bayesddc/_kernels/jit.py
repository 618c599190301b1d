"""How kernels are compiled and cached."""

from __future__ import annotations

import hashlib
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Context, Signature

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
NO_CACHE = (
    "Numba can write its cache neither beside bayesddc nor in your home folder, so every run "
    "compiles the solver again. Set NUMBA_CACHE_DIR to a folder that you can write to."
)


def inner(function: Callable[..., object]) -> Dispatcher:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., object]) -> Dispatcher:
    """Paste a function into its callers, so that it can take a kernel and stay cacheable."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def reduction(function: Callable[..., object]) -> Dispatcher:
    """Like `inner`, but sums may be reordered so that they vectorise."""
    options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}}
    return numba.njit(no_cpython_wrapper=True, **options)(function)


@intrinsic
def borrowed(
    typing_context: Context, array: types.Array
) -> tuple[Signature, Callable[..., ir.Value]]:
    """A view that counts no references, of an array that the caller keeps alive.

    Every slice of an ordinary array costs two atomic operations, which outweighs a short row.
    """

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        view = context.make_array(array)(context, builder, values[0])
        view.meminfo, view.parent = view.meminfo.type(None), view.parent.type(None)
        return view._getvalue()  # noqa: SLF001  (as in Numba's guide to extending it)

    return array(array), generate


class Kernel:
    """An entry point with one signature, compiled on first use and cached on disk."""

    while_compiling: ClassVar[Callable[[Kernel], AbstractContextManager[object]]] = nullcontext
    """Entered around the loading or compiling of each kernel."""

    def __init__(self, function: Callable[..., object], arguments: tuple[types.Type, ...]) -> None:
        # Numba names cache files after the function and watches only the function's own file.
        function.__qualname__ += f"_{SOURCE_HASH}"
        self.name = f"{function.__module__}.{function.__qualname__}"
        self._function = function
        self._arguments = arguments

    @cached_property
    def compiled(self) -> Dispatcher:
        """The kernel as Python calls it."""
        jit = partial(numba.njit, self._arguments, nogil=True, **_OPTIONS)
        with _COMPILING, Kernel.while_compiling(self):
            try:
                return jit(cache=True)(self._function)
            except RuntimeError:  # Numba has nowhere to cache it. Any other cause will recur.
                uncached = jit(cache=False)(self._function)
        warnings.warn(NO_CACHE, RuntimeWarning, stacklevel=1)
        return uncached

    def __call__(self, *arguments: object) -> Any:
        return self.compiled(*arguments)


def kernel(*arguments: types.Type) -> Callable[[Callable[..., object]], Kernel]:
    """Declare an entry point and the types of its arguments."""
    return lambda function: Kernel(function, arguments)
