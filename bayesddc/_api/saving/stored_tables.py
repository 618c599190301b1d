"""A fit's data and draws as netCDF groups, with a JSON record of what netCDF cannot hold."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesddc._api.saving.json_values import (
    Json,
    Unsavable,
    decode,
    encode_checked,
    frame_from,
    index_from,
    objects,
)


class _Column(NamedTuple):
    """Plain numbers, or codes into `levels`."""

    values: NDArray[Any]
    levels: Json = None
    as_text: bool = False  # whether some cells could only be kept as text

    def decoded(self) -> pd.Series:
        if self.levels is None:
            return pd.Series(self.values)
        return decode(self.levels).take(self.values).reset_index(drop=True)


def _is_number(dtype: object) -> bool:
    """Whether netCDF has this dtype."""
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in ("f4", "f8"))


def _by_value(series: pd.Series) -> _Column:
    try:
        codes = pd.factorize(series, use_na_sentinel=False)[0]
        first = np.unique(codes, return_index=True)[1]
    except (TypeError, ValueError, NotImplementedError):  # cells that cannot be hashed
        codes = first = np.arange(len(series))
    return _Column(codes, encode_checked(series.take(first).reset_index(drop=True)))


def _by_object(series: pd.Series) -> _Column:
    """Cell by cell, since 1, 1.0 and True are equal, and pandas takes None for NaN."""
    cells = objects(series)
    identities = np.fromiter(map(id, cells), np.uint64)
    _, first, codes = np.unique(identities, return_index=True, return_inverse=True)
    texts, as_text = [], False
    for cell in cells[first]:
        try:
            texts.append(json.dumps(encode_checked(cell)))
        except Unsavable:
            texts.append(json.dumps(str(cell)))
            as_text = True
    codes, distinct = pd.factorize(objects(texts)[codes])
    levels = pd.Series(objects(decode(json.loads(text)) for text in distinct), dtype=object)
    return _Column(codes, encode_checked(levels), as_text)


def _column(series: pd.Series) -> _Column:
    if _is_number(series.dtype):
        return _Column(series.to_numpy())
    if series.dtype != object or all(type(cell) is str for cell in series):
        # A dtype that does not come back the same gives way to plain objects.
        with suppress(TypeError, ValueError, NotImplementedError):
            column = _by_value(series)
            if column.decoded().equals(series):
                return column
    return _by_object(series)


def _names(names: pd.Index) -> Json:
    try:
        return encode_checked(names)
    except Unsavable:
        cells = _by_object(pd.Series(names.to_flat_index())).decoded()
        return encode_checked(index_from([cells], [None]))


def encode_data(data: pd.DataFrame) -> tuple[xr.Dataset, Json, list[Hashable]]:
    """The group, its record, and the columns with cells that could only be kept as text.

    Columns go by position, since netCDF restricts names. An index of its own comes first.
    """
    index = data.index
    counts_rows = index.names == [None] and index.equals(pd.RangeIndex(len(data)))
    index_names = [] if counts_rows else list(index.names)
    levels = [index.get_level_values(i).to_series() for i in range(len(index_names))]
    every = [*levels, *(series for _, series in data.items())]
    columns = [_column(series.reset_index(drop=True)) for series in every]
    attrs = {}
    for key, value in data.attrs.items():
        with suppress(Unsavable):  # other libraries leave their own objects here
            encode_checked({key: value})
            attrs[key] = value
    record = {
        "names": _names(data.columns),
        "index_names": _names(pd.Index(objects(index_names), dtype=object)),
        "levels": [column.levels for column in columns],
        "attrs": encode_checked(attrs),
    }
    group = xr.Dataset({f"column_{i}": ("row", c.values) for i, c in enumerate(columns)})
    names = [*index_names, *data.columns]
    return group, record, [name for name, c in zip(names, columns, strict=True) if c.as_text]


def decode_data(group: xr.Dataset, record: Json) -> pd.DataFrame:
    columns = [
        _Column(group[f"column_{i}"].to_numpy(), levels).decoded()
        for i, levels in enumerate(record["levels"])
    ]
    index_names = list(decode(record["index_names"]))
    n = len(index_names)
    index = index_from(columns[:n], index_names) if n else pd.RangeIndex(group.sizes["row"])
    data = frame_from(columns[n:], decode(record["names"]), index)
    data.attrs = decode(record["attrs"])
    return data


def encode_draws(draws: xr.Dataset) -> tuple[xr.Dataset, Json]:
    """The group with names and labels that netCDF takes, and a record of the true ones."""
    labels = {}
    for dim, index in draws.indexes.items():
        if not _is_number(index.dtype) and not all(isinstance(label, str) for label in index):
            labels[dim] = _names(index)
            draws = draws.assign_coords({dim: [str(label) for label in index]})
    names = list(dict.fromkeys([*draws.variables, *draws.dims]))
    safe = {
        name: f"{re.sub(r'[^A-Za-z0-9]', '_', str(name))}_{i}"
        for i, name in enumerate(names)
        if not re.fullmatch(r"\w[^/\x00-\x1f]*(?<!\s)", str(name))
    }
    record = {"names": {new: old for old, new in safe.items()}, "labels": labels}
    return draws.rename(safe).drop_encoding(), record


def decode_draws(group: xr.Dataset, record: Json) -> xr.Dataset:
    labels = {dim: (dim, decode(index)) for dim, index in record["labels"].items()}
    return group.rename(record["names"]).assign_coords(labels)
