"""Saved fits: one netCDF file with no code in it. docs/formats.md describes the format."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc import _registry
from bayesddc._errors import DataError, ModelError
from bayesddc._files import writing
from bayesddc._fit import Fit
from bayesddc._model import Model
from bayesddc._priors import to_json

FORMAT = 1
_GROUPS = ("posterior", "sample_stats")


def _encode(data: pd.DataFrame) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """Columns by position, since netCDF restricts names. All but plain numbers become codes."""
    frame = data.reset_index(allow_duplicates=True) if _has_own_index(data) else data
    variables, columns = {}, []
    for i, (name, series) in enumerate(frame.items()):
        column = {
            "name": name,
            "dtype": str(series.dtype),
            "index": i < frame.shape[1] - data.shape[1],
        }
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
            values = series.to_numpy()
        elif isinstance(series.dtype, pd.CategoricalDtype):
            values = series.cat.codes.to_numpy()
            column.update(levels=series.cat.categories.tolist(), ordered=bool(series.cat.ordered))
        else:
            try:
                values, levels = pd.factorize(series)
            except TypeError:  # unhashable cells, in a column that no model reads
                values, levels = pd.factorize(series.map(str))
            column["levels"] = levels.tolist()
        variables[f"column_{i}"] = ("row", values)
        columns.append(column)
    for column, name in zip(columns, data.index.names, strict=False):
        if column["index"]:
            column["name"] = name
    return xr.Dataset(variables), columns


def _has_own_index(data: pd.DataFrame) -> bool:
    return data.index.names != [None] or not data.index.equals(pd.RangeIndex(len(data)))


def _decode(stored: xr.Dataset, columns: list[dict[str, Any]]) -> pd.DataFrame:
    series = []
    for i, column in enumerate(columns):
        values: Any = stored[f"column_{i}"].to_numpy()
        if column["dtype"] == "category":
            values = pd.Categorical.from_codes(values, column["levels"], column["ordered"])
        elif "levels" in column:
            values = pd.Series([*column["levels"], None], dtype=object).to_numpy()[values]
            values = pd.Series(values, dtype=object)
            # Before pandas 3, "str" is no dtype and would turn missing values into text.
            values = (
                values.infer_objects()
                if column["dtype"] == "str"
                else values.astype(column["dtype"])
            )
        series.append(pd.Series(values, name=column["name"], dtype=values.dtype))
    n_index = sum(column["index"] for column in columns)
    data = pd.concat(series[n_index:], axis=1)
    return (
        data.set_index(series[:n_index]).rename_axis([c["name"] for c in columns[:n_index]])
        if n_index
        else data
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def save(fit: Fit, path: Path, overwrite: bool) -> Path:
    model_class = type(fit.model)
    data, columns = _encode(fit._data)
    try:
        settings = json.loads(json.dumps(to_json(fit.model._settings())))
    except TypeError as error:
        raise ModelError(
            f"The settings of {model_class.__name__} cannot be saved: {error}. Settings must be "
            "numbers, text, or lists of them."
        ) from None
    header = {
        "model": _registry.name_of(model_class),
        "class": model_class.__name__,
        "settings": settings,
        "info": fit._info,
        "columns": columns,
        "notes": list(fit._data.attrs.get("notes", ())),
    }
    root = xr.Dataset(
        attrs={"bayesddc_format": FORMAT, "bayesddc": json.dumps(header, default=_plain)}
    )
    tree = xr.DataTree.from_dict({"/": root, **fit._groups, "data": data})
    # The checksums make a damaged number an error, and not a wrong result.
    encoding = {
        node.path: {name: {"zlib": True, "fletcher32": True} for name in node.data_vars}
        for node in tree.children.values()
    }
    with writing(path, overwrite) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
    return path


def load(path: str | os.PathLike[str], *, model: type[Model] | None = None) -> Fit:
    """Open a fit written by `Fit.save`.

    No code is taken from the file. For a model that is not installed under the entry-point group
    ``bayesddc.models``, pass its class as `model`.
    """
    path = Path(path)
    if not path.is_file():
        raise DataError(f"{path} is not a file. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(
            f"{path} is damaged, or is not a saved fit ({error}). Copy it again, or fit again."
        ) from None
    if "bayesddc_format" not in tree.attrs:
        raise DataError(f"{path} is a netCDF file, but not one written by Fit.save.")
    if tree.attrs["bayesddc_format"] > FORMAT:
        raise DataError(
            f"{path} has format {tree.attrs['bayesddc_format']}, and this bayesddc reads formats "
            f"up to {FORMAT}. Upgrade bayesddc."
        )
    try:
        header = json.loads(tree.attrs["bayesddc"])
        name, class_name, settings = header["model"], header["class"], header["settings"]
        groups = {group: tree[group].to_dataset() for group in _GROUPS}
        data, info = _decode(tree["data"].to_dataset(), header["columns"]), header["info"]
    except (KeyError, ValueError, IndexError) as error:
        raise DataError(f"{path} is damaged ({error!r}). Copy it again, or fit again.") from None
    if model is None and name not in _registry.registered():
        raise ModelError(
            f"{path} is a fit of {class_name}, which is not installed. Import that class and "
            f"call load(path, model={class_name}), or add --model FILE.py:{class_name}."
        )
    model_class = model or _registry.find(name)
    if model is not None and model.__name__ != class_name:
        raise ModelError(f"{path} is a fit of {class_name}, not of {model.__name__}.")
    attrs = {"simulated": info.get("simulated"), "notes": header.get("notes")}
    data.attrs = {key: value for key, value in attrs.items() if value}
    fitted = model_class(**settings)
    return fitted._fit_class(fitted, data, groups, info)
