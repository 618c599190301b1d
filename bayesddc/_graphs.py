"""Small tools for PyTensor graphs."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.link.vm import VMLinker
from pytensor.tensor import TensorVariable

from bayesddc._errors import ModelError


def without_c() -> Any:
    """While a function is built, keep constant folding and inner graphs from compiling C."""
    return pytensor.config.change_flags(cxx="")


def interpret(inputs: Sequence[Variable], outputs: Sequence[Any]) -> Callable[..., list[Any]]:
    """A function that runs each Op through NumPy.

    It is ready at once and needs no C compiler, which beats Numba for anything short of NUTS.
    """
    mode = Mode(linker=VMLinker(use_cloop=False, c_thunks=False), optimizer="fast_compile")
    with without_c():
        function = pytensor.function(
            list(inputs),
            [pt.as_tensor(output) for output in outputs],
            mode=mode.excluding("cxx_only"),
            on_unused_input="ignore",
        )

    def call(*values: Any) -> list[Any]:
        with np.errstate(all="ignore"):  # callers check for NaN, and can say where it is
            return function(*values)

    return call


def as_floats(value: Any) -> TensorVariable:
    """A float64 tensor. Plain numbers do not pass through PyTensor's float32 shortcut."""
    if isinstance(value, Variable) or _holds_variables(value):
        return pt.as_tensor(value).astype("float64")
    return pt.constant(np.asarray(value, dtype=np.float64))


def _holds_variables(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_variables, value))
    return isinstance(value, Variable)


def held(values: ArrayLike, name: str) -> TensorVariable:
    """An array that the graph reads but does not contain, so compiled code is reused for others."""
    return pytensor.shared(np.asarray(values), name=f"{name}_{uuid.uuid4().hex[:8]}")


def constant_value(variable: TensorVariable) -> Any:
    """The value of a variable made of constants alone, or None."""
    if isinstance(variable, Constant):
        return variable.data
    if all(node.owner or isinstance(node, Constant) for node in ancestors([variable])):
        return interpret([], [variable])()[0]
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
