"""Handing a compiled log density to nutpie as a C function, so that chains run without Python.

nutpie can do this for a PyMC model, but it then optimises the whole graph again in every process.
Here a small cached callback finds the graph and its data through a table of addresses.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import numba
import numpy as np
import pyarrow
import pytensor
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor.link.numba.cache import compile_numba_function_src

from bayesddc._compile.caches import despite_the_cache
from bayesddc._kernels.jit import SOURCE_HASH, Floats, Ints

N_STATUSES = 64
RAISED = 0  # a solve that succeeds has this status, so its count is free for exceptions
_callbacks: dict[str, Any] = {}
_HASH = SOURCE_HASH + hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
_DOUBLES = types.CPointer(types.float64)
_LOGP = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.CPointer(types.int64))
_EXPAND = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)

# table: the graph, the `Rejections`, the `Whitening`, then each array's address and shape.
# A positive result tells nutpie to reject the point and carry on.
_SOURCE = """
def logp(size, u, gradient, result, table):
    n, loose = np.int64(size), table[6]
    centre = carray(pointer(table[3]), n, np.float64)
    columns = carray(pointer(table[4]), (n, n), np.float64)
    bends = carray(pointer(table[5]), (loose * (loose + 1) // 2, n), np.float64)
    z, x = np.empty(n), np.empty(n)
    for i in range(n):
        z[i], x[i] = u[i], centre[i]
    pair = 0
    for j in range(loose):
        for k in range(j, loose):
            product = u[j] * u[k]
            for i in range(n):
                z[i] += product * bends[pair, i]
            pair += 1
    for j in range(n):
        for i in range(n):
            x[i] += columns[j, i] * z[j]
    raised, outputs = graph(table[0], {arguments})
    if raised:
        if count(table[1] + 8 * {raised}) == 0:
            first = carray(pointer(table[2]), n, np.float64)
            for i in range(n):
                first[i] = x[i]
        result[0] = -np.inf
        return 4
    value, on_x, status = outputs
    if status.item():
        count(table[1] + 8 * min(status.item(), {last}))
    result[0] = value.item()
    for j in range(n):
        total = 0.0
        for i in range(n):
            total += columns[j, i] * on_x[i]
        z[j] = gradient[j] = total
    pair = 0
    for j in range(loose):
        for k in range(j, loose):
            total = 0.0
            for i in range(n):
                total += bends[pair, i] * z[i]
            gradient[j] += total * u[k]
            gradient[k] += total * u[j]
            pair += 1
    finite = abs(result[0]) < np.inf
    for j in range(n):
        finite &= abs(gradient[j]) < np.inf
    return 0 if finite else 4
"""
_EXPAND_SOURCE = """
def expand(size, n_out, z, out, table):
    for i in range(size):
        out[i] = z[i]
    return 0
"""


@dataclasses.dataclass(frozen=True)
class Rejections:
    """What the chains write as they run: counts by status, and the first point that raised."""

    counts: Ints
    first_raised: Floats

    @property
    def raised(self) -> int:
        return int(self.counts[RAISED])

    @property
    def failed_solves(self) -> dict[int, int]:
        return {status: int(n) for status, n in enumerate(self.counts) if n and status != RAISED}


class Whitening(Protocol):
    """x = centre + root (u + bends' products), for each pair of the first `loose` of u."""

    @property
    def centre(self) -> Floats: ...
    @property
    def root(self) -> Floats: ...
    @property
    def loose(self) -> int: ...
    @property
    def bends(self) -> Floats: ...


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def _count(typing_context: Any, address: Any) -> Any:
    """Add one to the integer at an address, atomically, since chains are threads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = builder.inttoptr(values[0], values[0].type.as_pointer())
        return builder.atomic_rmw("add", target, values[0].type(1), "monotonic")

    return types.int64(types.int64), generate


def _by_address(signature: Any) -> Any:
    """A call that gives whether the function raised, and its result if it did not.

    An exception must not leave the callback: C would see a result of 0, which means success.
    """
    returned = types.Tuple([types.boolean, signature.return_type])

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        given = zip(
            cgutils.unpack_tuple(builder, values[1]), call.args[1], signature.args, strict=True
        )
        arguments = [context.cast(builder, value, have, want) for value, have, want in given]
        prototype = context.call_conv.get_function_type(signature.return_type, signature.args)
        function = builder.inttoptr(values[0], prototype.as_pointer())
        status, result = context.call_conv.call_function(
            builder, function, signature.return_type, signature.args, arguments
        )
        with cgutils.if_unlikely(builder, status.is_python_exc):  # from an Op that runs in Python
            python = context.get_python_api(builder)
            lock = python.gil_ensure()
            python.err_clear()
            python.gil_release(lock)
        result = builder.select(status.is_error, cgutils.get_null_value(result.type), result)
        return context.make_tuple(builder, returned, [status.is_error, result])

    def graph(typing_context: Any, address: Any, arguments: Any) -> Any:
        return returned(types.int64, arguments), generate

    return intrinsic(graph)


def _callback(source: str, name: str, signature: Any, key: str = "", **names: Any) -> Any:
    key = hashlib.sha256((_HASH + source + key).encode()).hexdigest()

    def compiled() -> Any:
        function = compile_numba_function_src(source, name, {**globals(), **names}, cache_key=key)
        return numba.cfunc(signature, cache=pytensor.config.numba__cache)(function)

    if key not in _callbacks:
        _callbacks[key] = despite_the_cache(compiled)
    return _callbacks[key]


def for_nutpie(
    graph: Any,
    arrays: Sequence[Any],
    whitening: Whitening,
    initial_point: Callable[[int], Floats],
) -> tuple[Any, Rejections]:
    """A nutpie model in the whitening's coordinates, and its record of the points that it rejects.

    `graph(*(x, *arrays))` is a Numba function, already called once, that gives the log density, its
    gradient and a status.
    """
    (compiled,) = graph.overloads.values()
    rejections = Rejections(np.zeros(N_STATUSES, np.int64), np.zeros(whitening.centre.size))
    numbers = (whitening.centre, whitening.root.T, whitening.bends, *arrays)
    held = [rejections.counts, rejections.first_raised]
    held += [np.array(array, order="C") for array in numbers]
    table = [compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)]
    table += [*(array.ctypes.data for array in held[:5]), whitening.loose]
    views = ""
    for array in held[5:]:
        shape = "".join(f"table[{len(table) + 1 + axis}], " for axis in range(array.ndim))
        views += f"carray(pointer(table[{len(table)}]), ({shape}), np.{array.dtype.name}), "
        table += [array.ctypes.data, *array.shape]
    names = {"carray": numba.carray, "pointer": _pointer, "count": _count}
    signature, n = compiled.signature, whitening.centre.size
    # PyTensor wraps a graph that it can cache in a function of *args, which Numba packs in a tuple.
    packed = isinstance(signature.args[0], types.BaseTuple)
    arguments = f"((x, {views}),)" if packed else f"(x, {views})"
    source = _SOURCE.format(arguments=arguments, last=N_STATUSES - 1, raised=RAISED)
    fields = {
        "compiled_logp_func": _callback(
            source, "logp", _LOGP, str(signature), graph=_by_address(signature), **names
        ),
        "compiled_expand_func": _callback(_EXPAND_SOURCE, "expand", _EXPAND),
        "initial_point_func": initial_point,
        "user_data": np.array(table, np.int64),
        "shared_data": dict(enumerate(held)),  # keeps the arrays alive
        "logp_func": graph,
        "n_expanded": n,
        "shape_info": (["z"], [slice(0, n)], [(n,)]),
        "dims": {},
        "_n_dim": n,
        "_shapes": {"z": (n,)},
        "_coords": {},
    }
    others = dict.fromkeys(item.name for item in dataclasses.fields(CompiledPyMCModel))
    return CompiledPyMCModel(**{**others, **fields}), rejections


def kept_draws(trace: Any, stats: Sequence[str]) -> tuple[Floats, dict[str, Any]]:
    """z and some statistics after tuning, by chain and draw, from nutpie's raw trace.

    After an interrupt, the chains at least half as long as the longest are cut to one length.
    """
    chains = []
    for draws, table in zip(*trace.get_arrow_trace(), strict=True):
        kept = ~np.asarray(table.column("tuning").to_pylist(), dtype=bool)
        if kept.any():
            z = pyarrow.array(draws.column("z")).flatten().to_numpy()
            columns = [pyarrow.array(table.column(name)).to_numpy(False) for name in stats]
            chains.append([x[kept] for x in (z.reshape(kept.size, -1), *columns)])
    chains = [c for c in chains if 2 * len(c[0]) >= max(len(other[0]) for other in chains)]
    if not chains:
        return np.zeros((0, 0, 0)), {}
    n = min(len(chain[0]) for chain in chains)
    z, *found = (np.stack([x[:n] for x in column]) for column in zip(*chains, strict=True))
    return z, dict(zip(stats, found, strict=True))
