"""While a user's hook runs, tensors mean what NumPy arrays would.

PyTensor compares variables by identity, so `s["x"] == 5` is plain False, and NumPy's functions take
a tensor for one opaque object. Either way a term would vanish in silence. An expression can pass
through any of PyTensor's functions first, so no wrapper around the hook's arguments could mend
that. The methods are lent to the tensor class itself, and answer only the user's own code.
"""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import Operand, constant_value
from bayesddc._kernels.jit import Ints
from bayesddc._support.errors import FitWarning, ModelError, unknown

Axes = Sequence[Sequence[object]]

_LIBRARIES = {"pytensor", "pymc", "numpy", "scipy", "xarray", "pandas", "numba", "bayesddc"}
_RENAMED = {
    "absolute": "abs", "amax": "max", "amin": "min", "around": "round", "bitwise_and": "and_",
    "bitwise_or": "or_", "bitwise_xor": "xor", "divide": "true_div", "equal": "eq", "fabs": "abs",
    "floor_divide": "int_div", "greater": "gt", "greater_equal": "ge", "less": "lt",
    "less_equal": "le", "multiply": "mul", "negative": "neg", "not_equal": "neq", "power": "pow",
    "remainder": "mod", "rint": "round", "subtract": "sub",
}  # fmt: skip
# NumPy's functions whose namesakes in PyTensor take the same arguments and mean the same.
_ALIKE = {
    "all", "any", "broadcast_to", "clip", "concatenate", "cumprod", "cumsum", "diff", "dot",
    "full_like", "max", "mean", "min", "ones_like", "outer", "prod", "reshape", "round", "stack",
    "sum", "take", "where", "zeros_like",
}  # fmt: skip
_INSPECTING = {"ndim", "shape", "size"}

_lock = threading.RLock()
_axes: list[dict[int, tuple[TensorVariable, Axes]]] = []  # the labels known to each open context


class NoTensorVersion(TypeError):
    """A NumPy function that cannot be applied to a tensor."""


def _from_user() -> bool:
    """Whether the caller of the method that asks is a model's own code."""
    caller = sys._getframe(2)  # noqa: SLF001  (documented, despite its name)
    package = str(caller.f_globals.get("__name__")).partition(".")[0]
    return package not in _LIBRARIES and package not in sys.stdlib_module_names


def _compared(
    compare: Callable[..., TensorVariable], left: TensorVariable, right: object
) -> TensorVariable:
    if isinstance(right, str):
        raise ModelError(
            f"A number is compared with the text {right!r}, which it never equals. Compare it with "
            "a number, or give the state variable a grid of labels."
        )
    return NotImplemented if right is None else compare(left, right)


def _equal(self: TensorVariable, other: object) -> TensorVariable:
    return _compared(pt.eq, self, other) if _from_user() else NotImplemented


def _unequal(self: TensorVariable, other: object) -> TensorVariable:
    return _compared(pt.neq, self, other) if _from_user() else NotImplemented


def _isin(element: Operand, test_elements: Operand, invert: bool = False) -> TensorVariable:
    if isinstance(test_elements, Set):
        raise ModelError(
            "np.isin takes a set for one value, which no number equals. Give it a list instead."
        )
    if isinstance(test_elements, TensorVariable):
        found = pt.eq(pt.shape_padright(element), test_elements.ravel()).any(-1)
    else:
        matches = (_compared(pt.eq, element, value) for value in np.ravel(test_elements).tolist())
        found = reduce(pt.or_, matches, pt.zeros_like(element, dtype="bool"))
    return ~found if invert else found


def _select(
    condlist: Sequence[Operand], choicelist: Sequence[Operand], default: Operand = 0
) -> Operand:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = pt.where(condition, choice, default)
    return default


def _isclose(
    a: TensorVariable, b: TensorVariable, rtol: float = 1e-5, atol: float = 1e-8
) -> TensorVariable:
    return abs(a - b) <= atol + rtol * abs(b)


def _logical(combine: Callable[..., TensorVariable]) -> Callable[..., TensorVariable]:
    return lambda *values: combine(*(pt.neq(value, 0) for value in values))


_OWN: dict[str, Callable[..., Operand]] = {
    "isclose": _isclose,
    "isin": _isin,
    "select": _select,
    "logical_and": _logical(pt.and_),
    "logical_not": _logical(pt.invert),
    "logical_or": _logical(pt.or_),
    "logical_xor": _logical(pt.xor),
}


def _no_version(name: str) -> NoTensorVersion:
    return NoTensorVersion(f"NumPy's {name} cannot be used here. Use pytensor.tensor for it.")


def _array_function(
    self: TensorVariable,
    function: Any,
    _: object,
    given: Sequence[object],
    named: Mapping[str, object],
) -> object:
    name = _RENAMED.get(function.__name__, function.__name__)
    if name in _INSPECTING or not _from_user():
        return function.__wrapped__(*given, **named)
    if name in _OWN or name in _ALIKE:
        return (_OWN.get(name) or getattr(pt, name))(*given, **named)
    try:
        result = function.__wrapped__(*given, **named)  # some only call the tensor's own method
    except ModelError:
        raise
    except (ValueError, AttributeError, NotImplementedError):
        result = None
    if not isinstance(result, TensorVariable):
        raise _no_version(function.__name__)
    return result


def _array_ufunc(
    self: TensorVariable, ufunc: np.ufunc, method: str, *given: object, **named: object
) -> object:
    name = _RENAMED.get(ufunc.__name__, ufunc.__name__)
    if name in ("eq", "neq") and not _from_user():
        return name == "neq"
    function = _OWN.get(name) or getattr(pt, name, None)
    # `array += tensor` passes `out`, and then takes the result in the array's place.
    if function is None or method != "__call__" or named.keys() - {"out"}:
        raise _no_version(ufunc.__name__)
    return function(*given)


def _is_text(key: object) -> bool:
    return isinstance(key, str | list | np.ndarray) and np.asarray(key).dtype.kind == "U"


def _get_item(self: TensorVariable, key: object) -> TensorVariable:
    """Text picks a parameter's elements by label."""
    by_position = super(TensorVariable, self).__getitem__
    keys = list(key) if isinstance(key, tuple) else [key]
    if not _from_user():
        return by_position(key)
    axes = _axes[-1].get(id(self), (self, ()))[1]
    for i, own in enumerate(keys):
        if _is_text(own):
            if i >= len(axes) or any(k is None or k is Ellipsis for k in keys):
                raise ModelError(
                    f"Only a parameter with coords can be indexed by a label such as {own!r}."
                )
            keys[i] = _positions(own, axes[i])
        elif i < len(axes) and not any(k is None or k is Ellipsis for k in keys[: i + 1]):
            _refuse_labels_as_positions(own, axes[i])
    found = by_position(tuple(keys) if isinstance(key, tuple) else keys[0])
    if axes and all(isinstance(own, int) for own in keys):
        _axes[-1][id(found)] = found, axes[len(keys) :]
    return found


def _refuse_labels_as_positions(index: object, labels: Sequence[object]) -> None:
    """Numbers are positions. Speak up where they are plainly meant as an axis's numeric labels."""
    n = len(labels)
    if not all(isinstance(label, Real) for label in labels) or list(labels) == list(range(n)):
        return
    if isinstance(index, TensorVariable):
        index = constant_value(index)
    if isinstance(index, list) and not all(isinstance(item, Real) for item in index):
        return
    values = np.asarray(index)
    used = set(values.ravel().tolist()) if values.dtype.kind in "iuf" else set()
    if not used or not used <= set(labels):
        return
    example = next(str(label) for label in labels if label in used)
    message = (
        f"A parameter whose labels are {', '.join(map(str, labels))} is indexed by such numbers, "
        f"but numbers are positions, from 0 to {n - 1}. To index by label, use text, as in "
        f'p[name]["{example}"], or a state variable whose grid holds the labels as text.'
    )
    if values.dtype.kind == "f" or min(used) < -n or max(used) >= n:
        raise ModelError(message)
    if values.ndim and len(used) == n:
        warnings.warn(message, FitWarning, stacklevel=3)


def _truth(self: TensorVariable) -> bool:
    try:
        return super(TensorVariable, self).__bool__()
    except TypeError:
        if not _from_user():
            raise
    raise NoTensorVersion(
        "Python's max, min, if, and, or and not need one truth value, which an expression in "
        "parameters or states does not have. Use np.maximum, np.minimum, np.where, &, | and ~."
    )


def _positions(wanted: object, labels: Sequence[object]) -> Ints | int:
    position = {str(label): i for i, label in enumerate(labels)}
    texts = np.asarray(wanted)
    for text in texts.ravel().tolist():
        if text not in position:
            raise ModelError(unknown("label", text, labels))
    found = np.array([position[text] for text in texts.ravel()]).reshape(texts.shape)
    return found if found.ndim else int(found)


_LENT = {
    "__eq__": _equal,
    "__ne__": _unequal,
    "__bool__": _truth,
    "__getitem__": _get_item,
    "__array_function__": _array_function,
    "__array_ufunc__": _array_ufunc,
}


@contextmanager
def numpy_meaning(labels: Mapping[TensorVariable, Axes]) -> Iterator[None]:
    """`labels` gives those of each axis of the parameters, so that text can index them."""
    # PyTensor would otherwise store 100 in one byte, in which 100 + 100 is negative.
    numbers = pytensor.config.change_flags(cast_policy="numpy+floatX", floatX="float64")
    with _lock, numbers:
        own = {name: vars(TensorVariable).get(name) for name in _LENT}
        _axes.append({id(variable): (variable, axes) for variable, axes in labels.items()})
        for name, method in _LENT.items():
            setattr(TensorVariable, name, method)
        try:
            yield
        finally:
            _axes.pop()
            for name, before in own.items():
                if before is None:
                    delattr(TensorVariable, name)
                else:
                    setattr(TensorVariable, name, before)
