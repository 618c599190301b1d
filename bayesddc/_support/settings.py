"""A model's settings, made immutable."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesddc._support.arrays import Array


class Marked:
    """An array-like whose class carries meaning, so that as a setting it stays what it is."""


class ArraySetting(np.ndarray):
    """A setting that was given as an array. It is read-only, and arithmetic is NumPy's.

    Lists become tuples, and models treat both kinds of setting alike: `self.sizes or DEFAULT`,
    `self.sizes == (2, 4)`, `(0,) + self.sizes`. So it is true unless empty, equals a tuple of its
    values, and joins a tuple that has another length.
    """

    def __array_wrap__(
        self, array: Array, context: object = None, return_scalar: bool = False
    ) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain

    def __bool__(self) -> bool:
        return self.size > 0

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(as_tuples(self))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist()) if self.ndim == 1 else super().__iter__()

    def __eq__(self, other: object) -> Any:
        return as_tuples(self) == other if isinstance(other, tuple) else np.asarray(self) == other

    def __ne__(self, other: object) -> Any:
        return as_tuples(self) != other if isinstance(other, tuple) else np.asarray(self) != other

    def _joins(self, other: object) -> bool:
        return isinstance(other, tuple) and len(other) != self.shape[-1]

    def __add__(self, other: Any) -> Any:
        return as_tuples(self) + other if self._joins(other) else np.asarray(self) + other

    def __radd__(self, other: Any) -> Any:
        return other + as_tuples(self) if self._joins(other) else other + np.asarray(self)

    def index(self, value: object) -> int:
        return self.tolist().index(value)

    def count(self, value: object) -> int:
        return self.tolist().count(value)

    def __repr__(self) -> str:
        return f"np.array({self.tolist()!r})"


def as_tuples(value: object) -> Any:
    """Arrays and lists as nested tuples of Python values."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value


def frozen(value: object) -> Any:
    """A setting that neither the model nor whoever gave it can change by accident."""
    if hasattr(value, "__array__") and not isinstance(value, Marked):
        array = np.array(value)
        if not array.ndim or array.dtype.kind not in "biufU":
            return as_tuples(array)
        array = array.view(ArraySetting)
        array.flags.writeable = False
        return array
    if type(value) is dict:
        return dict(value)
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value
