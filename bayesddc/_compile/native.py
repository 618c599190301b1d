"""Handing a compiled log density to nutpie as a C function, so that chains run without Python.

nutpie can do this for a PyMC model, but it then optimises the whole graph again in every process.
Here one cached callback serves every model, and finds the graph and its data through a table of
addresses. Only a small adapter depends on the types of the graph's data.
"""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
import pyarrow
import pytensor
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayesddc._compile.caches import despite_the_cache
from bayesddc._compile.chains import N_STATUSES, RAISED, SOFT, Chains, Rejections, Target
from bayesddc._compile.kernel_calls import machine_code
from bayesddc._compile.late_import import nutpie
from bayesddc._compile.parts import quickly
from bayesddc._compile.routes import Shortcut, require
from bayesddc._kernels.jit import SOURCE_HASH

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.ccallback import CFunc
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Context, Signature

_FIELDS = {
    "compiled_logp_func", "compiled_expand_func", "initial_point_func", "user_data", "shared_data",
    "logp_func", "n_expanded", "shape_info", "dims", "_n_dim", "_shapes", "_coords",
}  # fmt: skip


def _self_test() -> None:
    """What can be known before a run. `sample` checks the run itself."""
    missing = _FIELDS - {item.name for item in dataclasses.fields(CompiledPyMCModel)}
    require(not missing, f"a compiled model has no {', '.join(sorted(missing))}")
    require("return_raw_trace" in inspect.signature(nutpie.sample).parameters, "no raw trace")


NATIVE = Shortcut("run chains without Python", ("nutpie", "pytensor", "numba"), _self_test)
with NATIVE.importing():
    from llvmlite import ir
    from numba.core import cgutils
    from numba.np.numpy_support import as_dtype
    from nutpie.compile_pymc import CompiledPyMCModel
    from pytensor.link.numba.cache import compile_numba_function_src

_callbacks: dict[str, CFunc] = {}
_HASH = SOURCE_HASH + hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
_DOUBLES = types.CPointer(types.float64)
_TABLE = types.CPointer(types.int64)
_LOGP = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _TABLE)
_ADAPTER = types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, _TABLE)
_EXPAND = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)

# table: the graph, the `Rejections`, the `Whitening`, the `Shear`, their sizes, the adapter, then
# each array's address and shape. A positive result tells nutpie to reject the point and carry on.
_FIRST_ARRAY = 11
_SOURCE = f"""
def logp(size, u, gradient, result, table):
    n, loose = np.int64(size), table[8]
    centre, columns, bends = doubles(table[3]), doubles(table[4]), doubles(table[5])
    z, x = np.empty(n), np.empty(n)
    for i in range(n):
        z[i], x[i] = u[i], centre[i]
    row = 0
    for j in range(loose):
        for k in range(j, loose):
            product = u[j] * u[k]
            for i in range(n):
                z[i] += product * bends[row + i]
            row += n
    for j in range(n):
        for i in range(n):
            x[i] += columns[j * n + i] * z[j]
    shear, leans, n_logs = doubles(table[6]), doubles(table[7]), table[9]
    for j in range(n_logs):
        at, origin, stretch = np.int64(shear[3 * j]), shear[3 * j + 1], shear[3 * j + 2]
        z[j] = t = x[at] - origin
        d = t - stretch * (np.sqrt(t * t + {SOFT**2}) - t) ** 2 / 4
        x[at], beyond = origin + d, np.expm1(d) - t
        for i in range(n):
            x[i] += beyond * leans[j * n + i]
    status = adapted(table[10], n, x, gradient, result, table)
    if status < 0:
        if count(table[1] + 8 * {RAISED}) == 0:
            first = doubles(table[2])
            for i in range(n):
                first[i] = x[i]
        result[0] = -np.inf
        return 4
    if status:
        count(table[1] + 8 * (status if status < {N_STATUSES} else {N_STATUSES - 1}))
    for j in range(n_logs):
        at, origin, stretch = np.int64(shear[3 * j]), shear[3 * j + 1], shear[3 * j + 2]
        t, total = z[j], 0.0
        for i in range(n):
            total += leans[j * n + i] * gradient[i]
        h = np.sqrt(t * t + {SOFT**2})
        excess = stretch * (h - t) ** 2 / (2 * h)
        result[0] += np.log1p(excess)
        gradient[at] += excess * gradient[at] + (np.exp(x[at] - origin) * (1 + excess) - 1) * total
        gradient[at] -= excess / (1 + excess) * (2 + t / h) / h
    for j in range(n):
        total = 0.0
        for i in range(n):
            total += columns[j * n + i] * gradient[i]
        z[j] = total
    for j in range(n):
        gradient[j] = z[j]
    row = 0
    for j in range(loose):
        for k in range(j, loose):
            total = 0.0
            for i in range(n):
                total += bends[row + i] * z[i]
            gradient[j] += total * u[k]
            gradient[k] += total * u[j]
            row += n
    finite = abs(result[0]) < np.inf
    for j in range(n):
        finite &= abs(gradient[j]) < np.inf
    return 0 if finite else 4
"""
_ADAPTER_SOURCE = """
def adapter(n, x, gradient, result, table):
    raised, (value, on_x, status) = graph(n, x, table)
    if raised:
        return -1
    result[0] = value.item()
    for i in range(n):
        gradient[i] = on_x[i]
    return status.item()
"""
_EXPAND_SOURCE = """
def expand(size, n_out, z, out, table):
    for i in range(size):
        out[i] = z[i]
    return 0
"""


@intrinsic
def _doubles(
    typing_context: Context, address: types.Integer
) -> tuple[Signature, Callable[..., ir.Value]]:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.inttoptr(values[0], context.get_value_type(_DOUBLES))

    return _DOUBLES(types.int64), generate


@intrinsic
def _count(
    typing_context: Context, address: types.Integer
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Add one to the integer at an address, atomically, since chains are threads."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        target = builder.inttoptr(values[0], values[0].type.as_pointer())
        return builder.atomic_rmw("add", target, values[0].type(1), "monotonic")

    return types.int64(types.int64), generate


@intrinsic
def _adapted(
    typing_context: Context,
    address: types.Integer,
    n: types.Integer,
    x: types.Array,
    gradient: types.CPointer,
    result: types.CPointer,
    table: types.CPointer,
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Call the adapter at an address."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        given = [values[1], context.make_array(x)(context, builder, values[2]).data, *values[3:]]
        prototype = ir.FunctionType(values[0].type, [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), given)

    return types.int64(types.int64, types.int64, x, *_ADAPTER.args[2:]), generate


def _array_types(signature: Signature) -> Sequence[types.Array]:
    """Of x and the data. Numba packs the arguments of a function of *args in a tuple."""
    return signature.args[0] if isinstance(signature.args[0], types.BaseTuple) else signature.args


def _array(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Array,
    data: ir.Value,
    shape: Sequence[ir.Value],
) -> ir.Value:
    """A C-ordered array in memory that someone else owns."""
    array = context.make_array(kind)(context, builder)
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(data, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides[1:], itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()  # noqa: SLF001  (as in Numba's guide to extending it)


def _by_address(signature: Signature) -> Callable[..., object]:
    """A call that gives whether the function raised, and its result if it did not.

    An exception must not leave the callback: C would see a result of 0, which means success.
    """
    returned = types.Tuple([types.boolean, signature.return_type])

    def generate(
        context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        n, x, table = values

        def entry(i: int) -> ir.Value:
            return builder.load(builder.gep(table, [cgutils.intp_t(i)]))

        of_x, *of_data = _array_types(signature)
        arguments = [_array(context, builder, of_x, builder.ptrtoint(x, n.type), [n])]
        at = _FIRST_ARRAY
        for kind in of_data:
            data, *shape = map(entry, range(at, at + 1 + kind.ndim))
            arguments.append(_array(context, builder, kind, data, shape))
            at += 1 + kind.ndim
        if isinstance(signature.args[0], types.BaseTuple):
            arguments = [context.make_tuple(builder, signature.args[0], arguments)]
        prototype = context.call_conv.get_function_type(signature.return_type, signature.args)
        function = builder.inttoptr(entry(0), prototype.as_pointer())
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

    def graph(
        typing_context: Context, n: types.Integer, x: types.CPointer, table: types.CPointer
    ) -> tuple[Signature, Callable[..., ir.Value]]:
        return returned(types.int64, _DOUBLES, _TABLE), generate

    return intrinsic(graph)


def _callback(
    source: str, name: str, signature: Signature, key: str = "", **names: object
) -> CFunc:
    key = hashlib.sha256((_HASH + source + key).encode()).hexdigest()

    def compiled() -> CFunc:
        function = compile_numba_function_src(source, name, {**globals(), **names}, cache_key=key)
        return numba.cfunc(signature, cache=pytensor.config.numba__cache)(function)

    if key not in _callbacks:
        with quickly():
            _callbacks[key] = despite_the_cache(compiled)
    return _callbacks[key]


def _model(target: Target) -> tuple[CompiledPyMCModel, Rejections]:
    """A nutpie model, and its record of the points that it rejects."""
    graph: Dispatcher = target.function
    whitening, shear = target.coordinates.whitening, target.coordinates.shear
    signature, address = machine_code(graph)
    n = whitening.centre.size
    rejections = Rejections.none(n)
    numbers = [whitening.centre, whitening.root.T, whitening.bends]
    numbers += [np.column_stack([shear.logs, shear.origins, shear.stretches]), shear.leans]
    own = [rejections.counts, rejections.first_raised, *(np.array(x, order="C") for x in numbers)]
    data = [np.array(array, order="C") for array in target.data]
    expected = [(as_dtype(kind.dtype), kind.ndim) for kind in _array_types(signature)]
    given = [(array.dtype, array.ndim) for array in (whitening.centre, *data)]
    require(given == expected, "the data is not of the graph's types")
    adapter = _callback(
        _ADAPTER_SOURCE, "adapter", _ADAPTER, str(signature), graph=_by_address(signature)
    )
    table = [address, *(array.ctypes.data for array in own)]
    table += [whitening.loose, shear.logs.size, adapter.address]
    for array in data:
        table += [array.ctypes.data, *array.shape]
    names = {"doubles": _doubles, "count": _count, "adapted": _adapted}
    fields = {
        "compiled_logp_func": _callback(_SOURCE, "logp", _LOGP, **names),
        "compiled_expand_func": _callback(_EXPAND_SOURCE, "expand", _EXPAND),
        "initial_point_func": target.initial_point,
        "user_data": np.array(table, np.int64),
        "shared_data": dict(enumerate([*own, *data])),  # keeps the arrays alive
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


def _after_tuning(trace: Any, stats: Sequence[str]) -> Iterator[list[NDArray[np.generic]]]:
    """Each chain's draws and statistics, from nutpie's raw trace."""
    for draws, table in zip(*trace.get_arrow_trace(), strict=True):
        kept = ~np.asarray(table.column("tuning").to_pylist(), dtype=bool)
        if kept.any():
            z = pyarrow.array(draws.column("z")).flatten().to_numpy()
            columns = [pyarrow.array(table.column(name)).to_numpy(False) for name in stats]
            yield [x[kept] for x in (z.reshape(kept.size, -1), *columns)]


def sample(target: Target, stats: Sequence[str], options: Mapping[str, object]) -> Chains:
    """`target.function` must be machine code, and `stats` must include "logp"."""
    model, rejections = _model(target)
    trace = nutpie.sample(model, return_raw_trace=True, **options)
    chains = Chains.of(list(_after_tuning(trace, stats)), stats, rejections)
    for draws, logp in zip(chains.draws, chains.stats.get("logp", ()), strict=True):
        expected = target.function(target.coordinates.to_x(draws[-1]), *target.data)[0]
        expected = expected + target.coordinates.log_jacobian(draws[-1])
        agree = np.isclose(logp[-1], expected, rtol=1e-6, atol=0.1)
        require(agree, "the chains did not see the model's log density")
    return chains
