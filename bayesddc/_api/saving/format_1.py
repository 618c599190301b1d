"""Opening fits in format 1, which has no fingerprint, no default priors and only text for keys."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.replace import graph_replace

from bayesddc._api import registry
from bayesddc._api.saving.json_values import Json, frame_from, index_from, objects
from bayesddc._api.saving.saved_model import with_settings
from bayesddc._compile.graphs import interpret
from bayesddc._estimation.posterior import build
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.observe import observe
from bayesddc._statement.definition import Definition
from bayesddc._statement.prior_model import UNSORTED
from bayesddc._statement.priors import Prior
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError

N_DRAWS = 4
# The sampler solved to six digits, so its log density is off by a share of its size.
ABSOLUTE, RELATIVE = 0.01, 1e-6
# These installed models were sampled in more than one set of coordinates, and under more than one
# version of their likelihood, while format 1 was in use. A file does not say which.
UNCHECKED = ("gordon2009", "lorincz2005")


def _column(values: Any, column: Json) -> pd.Series:
    if column["dtype"] == "category":
        levels = pd.Index(column["levels"], tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values, levels, column["ordered"]))
    if "levels" not in column:
        return pd.Series(values)
    cells = pd.Series(objects([*column["levels"], None])[values], dtype=object)
    # Before pandas 3, "str" is no dtype and would turn missing values into text.
    if column["dtype"] == "str":
        return cells.infer_objects()
    try:
        return cells.astype(column["dtype"])
    except (TypeError, ValueError, NotImplementedError):  # intervals and the like were kept as text
        return cells


def read_data(group: xr.Dataset, header: Json) -> pd.DataFrame:
    columns = [_column(group[f"column_{i}"].to_numpy(), c) for i, c in enumerate(header["columns"])]
    names = [c["name"] for c in header["columns"]]
    names = [tuple(name) if isinstance(name, list) else name for name in names]
    n = sum(column["index"] for column in header["columns"])
    index = index_from(columns[:n], names[:n]) if n else pd.RangeIndex(group.sizes["row"])
    data = frame_from(columns[n:], pd.Index(names[n:], tupleize_cols=False), index)
    attrs = {"simulated": header["info"].get("simulated"), "notes": header.get("notes")}
    data.attrs = {key: value for key, value in attrs.items() if value}
    return data


def _with_old_defaults(model_class: type[Definition], settings: Mapping[str, object]) -> Spec:
    spec = with_settings(model_class, settings)
    defaults = spec.model.parameters()
    old = {
        name: prior for name, prior in spec.model.priors_in_format_1().items() if name in defaults
    }
    return spec.replace(priors={**old, **spec.model.priors}) if old else spec


def _key(text: str) -> object:
    """The number, boolean or None that JSON would have written as this key, or else the text."""
    with suppress(ValueError):
        key = json.loads(text)
        if not isinstance(key, str | list | dict) and json.dumps(key) == text:
            return key
    return text


def _with_keys(value: Json) -> Any:
    if isinstance(value, dict):
        return {_key(key): _with_keys(item) for key, item in value.items()}
    return [_with_keys(item) for item in value] if isinstance(value, list) else value


def _log_densities(spec: Spec, data: pd.DataFrame, draws: list[dict[str, Floats]]) -> Floats:
    """The density that the sampler saw, in its unconstrained coordinates."""
    built = build(spec, observe(spec, data))
    given = {rv: rv.type() for rv in built.free_RVs}
    unconstrained = []
    for rv, value in given.items():
        transform = built.rvs_to_transforms[rv]
        unconstrained.append(transform.forward(value, *rv.owner.inputs) if transform else value + 0)
    outputs = graph_replace(unconstrained, given, strict=False)
    forward = interpret(list(given.values()), outputs, simplify=False)
    density = interpret([built.rvs_to_values[rv] for rv in given], [built.logp()], simplify=False)
    names = [rv.name.removesuffix(UNSORTED) for rv in given]
    points = [[np.array(x) for x in forward(*(draw[name] for name in names))] for draw in draws]
    # A draw that was rounded onto the edge of its domain has lost its coordinates.
    known = [all(np.isfinite(x).all() for x in point) for point in points]
    return np.array([density(*x)[0] if ok else np.inf for x, ok in zip(points, known, strict=True)])


def _has_unknown_order(spec: Spec) -> bool:
    """Whether the density depends on the order in which sorted values were sampled."""
    return any(
        np.ndim(argument) > 0
        for parameter in spec.parameters.values()
        if parameter.ordered and isinstance(parameter.prior, Prior)
        for argument in parameter.prior.arguments.values()
    )


def changes(
    spec: Spec, data: pd.DataFrame, groups: Mapping[str, xr.Dataset], info: Mapping[str, object]
) -> list[str] | None:
    """What the sampler's log density shows to have changed, or None if it cannot tell."""
    stats, posterior = groups.get("sample_stats", xr.Dataset()), groups["posterior"]
    if "lp" not in stats or "reweighting" in info or _has_unknown_order(spec):
        return None
    if registry.name_of(type(spec.model)) in UNCHECKED:
        return None
    shape, size = stats["lp"].shape, stats["lp"].size
    places = [np.unravel_index(i, shape) for i in np.unique(np.arange(N_DRAWS) * size // N_DRAWS)]
    draws = [{str(n): np.array(x.to_numpy()[at]) for n, x in posterior.items()} for at in places]
    then = np.array([stats["lp"].to_numpy()[at] for at in places])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            now = _log_densities(spec, data, draws)
    except Exception as error:  # the class is the user's, and its draws can still be read
        return [f"the likelihood, which now fails ({type(error).__name__}: {error})"]
    gaps = (now - then)[now != np.inf]
    if gaps.size < 2:
        return None
    if np.isfinite(gaps).all() and np.ptp(gaps) <= ABSOLUTE + RELATIVE * abs(then).max():
        return []
    return ["the likelihood or a default prior, since the draws' log density is another"]


def read_model(
    model_class: type[Definition],
    header: Json,
    data: pd.DataFrame,
    groups: Mapping[str, xr.Dataset],
) -> tuple[Spec, str | None]:
    """The model under the priors of its time, and a warning if its settings are in doubt."""
    as_text = header["settings"]
    as_numbers = _with_keys(as_text)
    doubtful = [name for name in as_text if repr(as_text[name]) != repr(as_numbers[name])]
    if not doubtful:
        return _with_old_defaults(model_class, as_text), None
    candidates, errors = [], []
    for settings in (as_numbers, as_text):
        try:
            candidates.append(_with_old_defaults(model_class, settings))
        except (ValueError, LookupError, TypeError) as error:
            errors.append(error)
    if not candidates:
        raise ModelError(f"Its settings are refused: {errors[0]}")
    fitting = [m for m in candidates if changes(m, data, groups, header["info"]) in ([], None)]
    if len(fitting) == 1:
        return fitting[0], None
    spec = (fitting or candidates)[0]
    taken = ", ".join(f"{name}={getattr(spec.model, name)!r}" for name in doubtful)
    return spec, (
        "This fit was saved in format 1, which turned the keys of a dict into text, and its draws "
        f"do not show what they were. It was opened with {taken}. If that is wrong, fit again."
    )
