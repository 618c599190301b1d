"""Small tools for PyTensor graphs."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse
from numpy.typing import ArrayLike
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out, node_rewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MissingInputError
from pytensor.link.vm import VMLinker
from pytensor.scalar import Add, Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayesddc._kernels.jit import Floats
from bayesddc._support.errors import ModelError
from bayesddc._support.garbage import seldom_collecting

Operand: TypeAlias = TensorVariable | ArrayLike
"""A PyTensor expression, or plain numbers."""
Variables: TypeAlias = Sequence[TensorVariable]

_SIMPLIFYING = ("canonicalize", "useless", "stabilize", "specialize", "ShapeOpt")
# At every product or transpose, these search all that is above it for a matrix of a special kind.
_SEARCHING = (
    "dot_diag_to_elemwise",
    "orthogonal_dot_transpose_to_eye",
    "selection_dot_to_indexing",
    "useless_symmetric_transpose",
)


def without_c() -> AbstractContextManager[None]:
    """While a function is built, keep constant folding and inner graphs from compiling C."""
    return pytensor.config.change_flags(cxx="")


@node_rewriter([Elemwise])
def _in_pairs(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """NumPy has no sum or product of three arrays, so PyTensor would loop over them in Python."""
    if len(node.inputs) < 3 or not isinstance(node.op.scalar_op, Add | Mul):
        return None
    output = node.outputs[0]
    total = reduce(Elemwise(node.op.scalar_op), (x.astype(output.dtype) for x in node.inputs))
    return [output.type.filter_variable(total)]


def plain_mode() -> Mode:
    mode = Mode(linker=VMLinker(use_cloop=False, c_thunks=False), optimizer="fast_compile")
    return mode.excluding("cxx_only", *_SEARCHING).register((in2out(_in_pairs), 49))


def interpret(
    inputs: Sequence[Variable], outputs: Sequence[Operand], simplify: bool = True
) -> Callable[..., list[Any]]:
    """A function that runs each Op through NumPy.

    It is ready at once and needs no C compiler, which beats Numba for anything short of NUTS. For
    a few calls, to `simplify` the graph takes longer than they do.
    """
    mode = plain_mode() if simplify else plain_mode().excluding(*_SIMPLIFYING)
    with without_c(), seldom_collecting():
        function = pytensor.function(
            list(inputs),
            [pt.as_tensor(output) for output in outputs],
            mode=mode,
            on_unused_input="ignore",
        )

    def call(*values: object) -> list[Any]:
        with np.errstate(all="ignore"):  # callers check for NaN, and can say where it is
            return function(*values)

    return call


def over_rows(inputs: Variables, outputs: Variables, rows: Sequence[Floats]) -> list[Floats]:
    """The outputs for each row of the inputs' values."""
    many = [pt.tensor(dtype="float64", shape=(None, *v.type.shape)) for v in inputs]
    graph = vectorize_graph(list(outputs), dict(zip(inputs, many, strict=True)))
    return [
        np.broadcast_to(value, (len(rows[0]), *value.shape[value.ndim - output.ndim :])).copy()
        for output, value in zip(outputs, interpret(many, graph)(*rows), strict=True)
    ]


def as_floats(value: object) -> TensorVariable:
    """A float64 tensor. Plain numbers do not pass through PyTensor's float32 shortcut."""
    if isinstance(value, Variable) or _holds_variables(value):
        return pt.as_tensor(value).astype("float64")
    return pt.constant(np.asarray(value, dtype=np.float64))


def _holds_variables(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_variables, value))
    return isinstance(value, Variable)


def held(values: ArrayLike, name: str) -> TensorVariable:
    """An array that the graph reads but does not contain, so compiled code is reused for others."""
    return pytensor.shared(np.asarray(values), name=f"{name}_{uuid.uuid4().hex[:8]}")


def as_data(values: ArrayLike) -> TensorVariable:
    """An array as a PyTensor input. Unlike with a constant, other data needs no new compilation."""
    return held(np.array(values, order="C"), "data")


def constant_value(variable: TensorVariable) -> Any:
    """The value of a variable made of constants alone, or None."""
    if isinstance(variable, Constant):
        return variable.data
    if all(node.owner or isinstance(node, Constant) for node in ancestors([variable])):
        return interpret([], [variable], simplify=False)()[0]
    return None


def known_shape(variable: TensorVariable, what: str) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    try:
        mode = Mode(linker="py", optimizer="fast_run").excluding("fusion", "inplace", "cxx_only")
        with without_c():
            return tuple(int(n) for n in pytensor.function([], variable.shape, mode=mode)())
    except MissingInputError:
        raise ModelError(
            f"The shape of {what} is not known when the graph is built. "
            "Give it with pytensor.tensor.specify_shape."
        ) from None


def depends_on(outputs: Iterable[Variable], candidates: dict[str, Variable]) -> list[str]:
    """The names of the candidates that the outputs are computed from."""
    found = set(ancestors(outputs))
    return [name for name, variable in candidates.items() if variable in found]


def joined(parts: Sequence[TensorVariable]) -> TensorVariable:
    """The parts, flattened into one vector."""
    flat = [part.ravel() for part in parts]
    if len(flat) > 1:
        return pt.concatenate(flat)
    return flat[0] if flat else pt.constant(np.zeros(0))


def merged(output: TensorVariable) -> TensorVariable:
    """The graph with equal nodes made one, so that a gradient goes through each only once."""
    graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    return graph.outputs[0]


def is_foreign(op: Op) -> bool:
    """Whether an Op is a user's own, whose equality and cache key may leave out what it does."""
    parts = [op, *(getattr(op, name) for name in ("scalar_op", "core_op") if hasattr(op, name))]
    packages = {type(part).__module__.partition(".")[0] for part in parts}
    return not packages <= {"pytensor", "pymc", "bayesddc"}


def _content(value: Any) -> Hashable:
    """A key that is equal only for equal constants. One of an unknown kind equals no other."""
    if scipy.sparse.issparse(value) and value.format in ("csr", "csc"):
        arrays = (value.data, value.indices, value.indptr)
        return value.format, value.shape, *map(_content, arrays)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, slice):
        return slice, *map(_content, (value.start, value.stop, value.step))
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    return object()


def structure(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> tuple[Hashable, list[SharedVariable]]:
    """A key that is equal for graphs that differ only in their data, and the data's variables."""
    number = {variable: i for i, variable in enumerate(inputs)}
    key: list[Hashable] = [variable.type for variable in inputs]
    data = []

    def numbered(variable: Variable) -> int:
        if variable not in number:
            number[variable] = len(number)
            if isinstance(variable, SharedVariable):
                data.append(variable)
                key.append(variable.type)
            else:
                key.append((variable.type, _content(variable.data)))
        return number[variable]

    for node in toposort(outputs):
        key.append((object() if is_foreign(node.op) else node.op, *map(numbered, node.inputs)))
        for output in node.outputs:
            number[output] = len(number)
    key.append(tuple(map(numbered, outputs)))
    return tuple(key), data
