"""Values as JSON that keeps their types, so that they come back as they went in.

None, booleans, whole numbers, finite floats, text and lists are themselves. Anything else is an
object with one key, which names a kind in `_KINDS`. Decoding calls only what that table lists.
"""

from __future__ import annotations

import base64
import datetime as dt
import json
import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import Path, PurePath
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from numpy.typing import NDArray

from bayesddc._statement.priors import Prior
from bayesddc._statement.quadrature import NormalTypes
from bayesddc._statement.variables import Clock, Covariate, Grid

Json: TypeAlias = Any
_Key = TypeVar("_Key")

_FACTORIES = {factory.__name__: factory for factory in (int, float, str, list, tuple, dict, set)}


class Unsavable(TypeError):
    """A value that no kind describes."""


def encode(value: object) -> Json:
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is list:
        return _each(value)
    for name, kind in _KINDS.items():
        if type(value) is kind.type or (kind.with_subclasses and isinstance(value, kind.type)):
            return {name: kind.encode(value)}
    if isinstance(value, Enum) and isinstance(value, int | float | str):
        return encode(value.value)  # it equals its value
    raise Unsavable(f"it holds a value of type {type(value).__name__}")


def decode(stored: Json) -> Any:
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((name, content),) = stored.items()
    return _KINDS[name].decode(content)


def encode_checked(value: object) -> Json:
    """`encode`, proved by reading the result back."""
    try:
        stored = encode(value)
        text = json.dumps(stored)
        if json.dumps(encode(decode(json.loads(text)))) == text:
            return stored
    except Unsavable:
        raise
    except Exception as error:  # NumPy, pandas and Arrow each have errors of their own
        raise Unsavable(f"it could not be read back ({error})") from error
    raise Unsavable("it would not come back the same")


def objects(cells: Iterable[object]) -> NDArray[np.object_]:
    """A vector of the cells, even if they are themselves sequences."""
    return np.fromiter(cells, dtype=object)


def _each(values: Iterable[object]) -> Json:
    return [encode(value) for value in values]


def _unordered(values: Iterable[object]) -> Json:
    return sorted(_each(values), key=json.dumps)


def _items(mapping: Mapping[_Key, object]) -> Json:
    """An object if all keys are text, and else a list of pairs."""
    if all(type(key) is str for key in mapping):
        return {key: encode(value) for key, value in mapping.items()}
    return [_each(pair) for pair in mapping.items()]


def _to_dict(stored: Json) -> dict[Any, object]:
    pairs = stored.items() if isinstance(stored, dict) else stored
    return {decode(key): decode(value) for key, value in pairs}


def _defaultdict(mapping: defaultdict[_Key, object]) -> Json:
    for name, factory in _FACTORIES.items():
        if mapping.default_factory is factory:
            return [name, _items(mapping)]
    raise Unsavable("it holds a defaultdict whose default is a function")


def _array(array: NDArray[Any]) -> Json:
    if isinstance(array, np.ma.MaskedArray | np.matrix) or array.dtype.kind not in "biufcmMOSU":
        raise Unsavable(f"it holds a {type(array).__name__} of dtype {array.dtype}")
    flat = np.asarray(array).ravel()
    if flat.dtype.kind in "mM":
        flat = flat.astype(np.int64)
    elif flat.dtype.kind == "f" and flat.dtype.itemsize > 8:
        flat = flat.astype(str)
    return {"dtype": array.dtype.str, "shape": list(array.shape), "values": _each(flat.tolist())}


def _to_array(stored: Json) -> NDArray[Any]:
    dtype, values = np.dtype(stored["dtype"]), decode(stored["values"])
    if dtype.kind == "O":
        return objects(values).reshape(stored["shape"])
    flat = np.array(values, np.int64 if dtype.kind in "mM" else dtype)
    return flat.astype(dtype).reshape(stored["shape"])


def _datetime(moment: dt.datetime) -> Json:
    """A zone without a name is kept as its offset."""
    return [moment.isoformat(), getattr(moment.tzinfo, "key", None)]


def _to_datetime(stored: Json) -> dt.datetime:
    moment = dt.datetime.fromisoformat(stored[0])
    return moment.astimezone(ZoneInfo(stored[1])) if stored[1] else moment


def _to_timestamp(stored: Json) -> pd.Timestamp:
    text, zone, unit = stored
    moment = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zone) if zone else moment


def _dtype(dtype: object) -> Json:
    """A pandas dtype, by name where its name says all."""
    if isinstance(dtype, pd.ArrowDtype):
        schema = pa.schema([("values", dtype.pyarrow_dtype)]).serialize()
        return {"arrow": base64.b64encode(schema.to_pybytes()).decode()}
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return f"string[{dtype.storage}]"
    if isinstance(dtype, pd.SparseDtype):
        return {"sparse": [str(dtype.subtype), encode(dtype.fill_value)]}
    return str(dtype)


def _to_dtype(stored: Json) -> object:
    if isinstance(stored, str):
        return stored
    if "sparse" in stored:
        return pd.SparseDtype(*decode(stored["sparse"]))
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored["arrow"])))
    return pd.ArrowDtype(schema.types[0])


def _cells(values: pd.Series | pd.Index) -> Json:
    """The content of a Series or an Index, with its dtype."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return {
            "categories": encode(values.dtype.categories),
            "ordered": bool(values.dtype.ordered),
            "codes": values.array.codes.tolist(),
        }
    if isinstance(values.dtype, np.dtype):
        return {"array": _array(values.to_numpy())}
    return {"dtype": _dtype(values.dtype), "cells": _each(values.tolist())}


def _to_cells(stored: Json) -> pd.Series:
    if "categories" in stored:
        categories = decode(stored["categories"])
        return pd.Series(pd.Categorical.from_codes(stored["codes"], categories, stored["ordered"]))
    if "array" in stored:
        array = _to_array(stored["array"])
        return pd.Series(array, dtype=array.dtype)
    cells = pd.Series(objects(decode(stored["cells"])), dtype=object)
    # Before pandas 3, "str" is no dtype and would turn missing values into text.
    if stored["dtype"] == "str" and isinstance(pd.api.types.pandas_dtype("str"), np.dtype):
        return cells
    return cells.astype(_to_dtype(stored["dtype"]))


def index_from(levels: list[pd.Series], names: list[object]) -> pd.Index:
    indexes = [pd.Index(level, dtype=level.dtype, tupleize_cols=False) for level in levels]
    index = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)
    return index.set_names(names)


def _index(index: pd.Index) -> Json:
    names = _each(index.names)
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [_cells(index.get_level_values(i)) for i in range(index.nlevels)]
    return {"names": names, "levels": levels}


def _to_index(stored: Json) -> pd.Index:
    names = decode(stored["names"])
    if "range" in stored:
        return pd.RangeIndex(*stored["range"], name=names[0])
    return index_from([_to_cells(level) for level in stored["levels"]], names)


def _series(series: pd.Series) -> Json:
    return {"name": encode(series.name), "index": _index(series.index), "values": _cells(series)}


def _to_series(stored: Json) -> pd.Series:
    series = _to_cells(stored["values"]).set_axis(_to_index(stored["index"]))
    series.name = decode(stored["name"])
    return series


def frame_from(columns: list[pd.Series], names: pd.Index, index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
    return frame.set_axis(names, axis=1).set_axis(index)


def _frame(frame: pd.DataFrame) -> Json:
    columns = [_cells(column) for _, column in frame.items()]
    return {"names": _index(frame.columns), "index": _index(frame.index), "columns": columns}


def _to_frame(stored: Json) -> pd.DataFrame:
    columns = [_to_cells(column) for column in stored["columns"]]
    return frame_from(columns, _to_index(stored["names"]), _to_index(stored["index"]))


def _data_array(array: xr.DataArray) -> Json:
    coords = {name: (axis.dims, axis.to_numpy()) for name, axis in array.coords.items()}
    label: object = array.name
    return encode([array.to_numpy(), coords, array.dims, label])


class _Kind(NamedTuple):
    type: type
    encode: Callable[[Any], Json]
    decode: Callable[[Json], object]
    with_subclasses: bool = False


def _built_from(cls: type, *attributes: str) -> _Kind:
    """The kind of a class that takes some of its attributes as arguments."""
    return _Kind(
        cls,
        lambda value: _each(getattr(value, name) for name in attributes),
        lambda stored: cls(*decode(stored)),
    )


def _mapping(cls: type) -> _Kind:
    return _Kind(cls, _items, lambda stored: cls(_to_dict(stored)))


_KINDS = {
    "float": _Kind(float, repr, float),
    "tuple": _Kind(tuple, _each, lambda x: tuple(decode(x))),
    "dict": _mapping(dict),
    "read_only_dict": _mapping(MappingProxyType),
    "ordered_dict": _mapping(OrderedDict),
    "counter": _mapping(Counter),
    "defaultdict": _Kind(
        defaultdict, _defaultdict, lambda x: defaultdict(_FACTORIES[x[0]], _to_dict(x[1]))
    ),
    "set": _Kind(set, _unordered, lambda x: set(decode(x))),
    "frozenset": _Kind(frozenset, _unordered, lambda x: frozenset(decode(x))),
    "range": _built_from(range, "start", "stop", "step"),
    "complex": _built_from(complex, "real", "imag"),
    "fraction": _built_from(Fraction, "numerator", "denominator"),
    "decimal": _Kind(Decimal, str, Decimal),
    "bytes": _Kind(bytes, bytes.hex, bytes.fromhex),
    "path": _Kind(PurePath, PurePath.as_posix, Path, with_subclasses=True),
    "date": _Kind(dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": _Kind(dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "datetime": _Kind(dt.datetime, _datetime, _to_datetime),
    "timedelta": _built_from(dt.timedelta, "days", "seconds", "microseconds"),
    "prior": _Kind(
        Prior,
        lambda prior: [prior.distribution, _items(prior.arguments)],
        lambda x: Prior(x[0], **_to_dict(x[1])),
    ),
    "grid": _built_from(Grid, "start", "step", "size"),
    "clock": _built_from(Clock, "size", "start"),
    "covariate": _built_from(Covariate, "values"),
    "normal_types": _built_from(NormalTypes, "nodes"),
    "array": _Kind(np.ndarray, _array, _to_array, with_subclasses=True),
    "scalar": _Kind(np.generic, lambda x: _array(np.asarray(x)), lambda x: _to_array(x)[()], True),
    "NA": _Kind(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": _Kind(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": _Kind(pd.Timestamp, lambda x: [*_datetime(x), x.unit], _to_timestamp),
    "duration": _built_from(pd.Timedelta, "asm8"),
    "period": _Kind(
        pd.Period, lambda x: [x.ordinal, x.freqstr], lambda x: pd.Period(ordinal=x[0], freq=x[1])
    ),
    "interval": _built_from(pd.Interval, "left", "right", "closed"),
    "index": _Kind(pd.Index, _index, _to_index, with_subclasses=True),
    "series": _Kind(pd.Series, _series, _to_series),
    "frame": _Kind(pd.DataFrame, _frame, _to_frame),
    "data_array": _Kind(xr.DataArray, _data_array, lambda x: xr.DataArray(*decode(x))),
}
