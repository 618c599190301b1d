"""Values that carry labels are read by them, and never by position."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import issparse

from bayesddc._support.errors import ModelError

Coords = Mapping[str, Sequence[Any]]


def labels(name: str, coords: Coords) -> list[str]:
    """A name for each element: theta[linear], p[0]."""
    axes = list(coords.values())
    return [
        f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, index, strict=True))}]"
        if index
        else name
        for index in np.ndindex(*map(len, axes))
    ]


def has_labels(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_labels, value))
    return isinstance(value, pd.Series | pd.DataFrame | xr.DataArray | Mapping) and not issparse(
        value
    )


def without_labels(value: object) -> Any:
    """The values in the order given."""
    if isinstance(value, Mapping | list | tuple):
        return [
            without_labels(x) for x in (value.values() if isinstance(value, Mapping) else value)
        ]
    return value


def first_labels(value: Any, dim: str) -> list[Hashable]:
    """The labels along `dim` or else the first axis, or its positions. A number has none."""
    if isinstance(value, xr.DataArray) and value.ndim:
        return value.get_index(dim if dim in value.dims else value.dims[0]).tolist()
    if isinstance(value, pd.Series | pd.DataFrame | Mapping):
        return list(value if isinstance(value, Mapping) else value.index.unique(0))
    return list(range(len(value))) if _depth(value) else []


def _text(label: object) -> str:
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return f"{label:.0f}" if whole else str(label)


def _order(given: Sequence[object], wanted: Sequence[object], what: str) -> list[int]:
    """The position of each wanted label among the given ones."""
    texts = [_text(label) for label in given]
    if all(text.endswith("]") for text in texts) and set(texts) != set(map(_text, wanted)):
        texts = [text.partition("[")[2][:-1] for text in texts]  # the rows of a summary
    if sorted(texts) == sorted(map(_text, wanted)):
        return [texts.index(_text(label)) for label in wanted]
    if isinstance(given, pd.RangeIndex) and list(given) == list(range(len(given))):
        return list(range(len(given)))  # pandas' stand-in for no labels
    raise ModelError(
        f"The labels of {what} are {', '.join(map(str, list(given)[:12]))}, but they must be "
        f"{', '.join(map(str, list(wanted)[:12]))}, in any order. Correct them, or give a plain "
        "array in that order."
    )


def _depth(value: Any) -> int:
    if isinstance(value, Mapping | list | tuple):
        items = list(value.values() if isinstance(value, Mapping) else value)
        return 1 + max(map(_depth, items), default=0)
    return int(np.ndim(value))


def by_label(value: Any, coords: Coords, what: str) -> Any:
    """A Series, DataFrame, DataArray or dict, in the order of the last axes of `coords`."""
    if not has_labels(value):
        return value
    if isinstance(value, pd.Series) and value.index.nlevels > 1:
        value = xr.DataArray.from_series(value)
    depth = _depth(value)
    if depth > len(coords):
        return without_labels(value)  # whoever checks its shape will refuse it
    dims = list(coords)[len(coords) - depth :]
    if isinstance(value, Mapping | list | tuple):
        inner = {dim: coords[dim] for dim in dims[1:]}
        items = list(value)
        if isinstance(value, Mapping):
            items = [value[items[i]] for i in _order(items, coords[dims[0]], what)]
        return [by_label(item, inner, what) for item in items]
    if isinstance(value, xr.DataArray):
        if value.ndim and set(value.dims) <= set(coords):
            lacking = [dim for dim in dims if dim not in value.dims]
            dims = [dim for dim in coords if dim in value.dims or dim in lacking]
            value = value.expand_dims({dim: list(coords[dim]) for dim in lacking}).transpose(*dims)
        given = [value.get_index(dim) for dim in value.dims]
    else:
        given = value.axes
    array = np.asarray(value)
    for axis, (own, dim) in enumerate(zip(given, dims, strict=True)):
        array = array.take(_order(own, coords[dim], what), axis)
    return array
