"""`load`: from a saved fit and its model's class to a `Fit`."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from bayesddc._api import registry
from bayesddc._api.fit import Fit
from bayesddc._api.market_fit import as_fit
from bayesddc._api.model import Model
from bayesddc._api.saving import format_1
from bayesddc._api.saving.fingerprint import in_words
from bayesddc._api.saving.fit_file import CHANGED, Contents, fingerprint_of, read
from bayesddc._api.saving.json_values import Json
from bayesddc._api.saving.saved_model import (
    require_draws,
    with_priors,
    with_settings,
)
from bayesddc._estimation.fitted import Fitted
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import FitWarning, ModelError


def _model_class(path: Path, header: Json, given: type[Model] | None) -> type[Model]:
    name, class_name = header["model"], header["class"]
    if given is None and name not in registry.registered():
        raise ModelError(
            f"{path} is a fit of {class_name}, which is not installed. Import that class and "
            f"call load(path, model={class_name}), or add --model FILE.py:{class_name}."
        )
    if given is None:
        return registry.find(name)
    if not isinstance(given, type):
        raise ModelError(f"model= takes the class itself, as in load(path, model={class_name}).")
    if given.__name__ != class_name:
        raise ModelError(f"{path} is a fit of {class_name}, not of {given.__name__}.")
    return given


def _model(model_class: type[Model], saved: Contents) -> tuple[Spec, str | None]:
    """The model as it was fitted, and a warning if its settings are in doubt."""
    if saved.settings is None or saved.priors is None:
        spec, doubt = format_1.read_model(model_class, saved.header, saved.data, saved.groups)
    else:
        spec, doubt = with_priors(with_settings(model_class, saved.settings), saved.priors), None
    require_draws(spec, saved.groups["posterior"])
    return spec, doubt


def _changes(spec: Spec, saved: Contents) -> list[str]:
    if saved.fingerprint is None:
        return format_1.changes(spec, saved.data, saved.groups, saved.info) or []
    now = fingerprint_of(spec, saved.groups["posterior"], saved.data)
    return now.changes_since(saved.fingerprint)


def load(path: str | os.PathLike[str], *, model: type[Model] | None = None) -> Fit:
    """Open a fit written by `Fit.save`, with the settings and the priors that it was made with.

    No code is taken from the file. For a model that is not installed under the entry-point group
    ``bayesddc.models``, pass its class as `model`. If the class no longer computes what it did, a
    `FitWarning` says which part has changed, and stays in `Fit.warnings`.
    """
    path = Path(path)
    saved = read(path)
    model_class = _model_class(path, saved.header, model)
    name, info = model_class.__name__, saved.info
    try:
        fitted, doubt = _model(model_class, saved)
    except ModelError as error:
        raise ModelError(
            f"{path} does not fit {name} as it is now. {error} Restore the class, or fit again. "
            "arviz.from_netcdf still reads the draws."
        ) from None
    found = [doubt] if doubt else []
    if CHANGED in info:
        found.append(info[CHANGED]["warning"])
    elif changes := _changes(fitted, saved):
        message = (
            f"{name} is not the model that this fit was sampled from. What has changed: "
            f"{in_words(changes)}. Predictions, policies and scores would mix the old draws with "
            "the new model, so do not use them. Restore the class, or fit again."
        )
        found.append(message)
        info[CHANGED] = {
            "warning": message,
            "fingerprint": saved.header.get("fingerprint"),
            "reweighted": "reweighting" in info,
        }
    for message in found:
        warnings.warn(message, FitWarning, stacklevel=2)
    if found:
        info["warnings"] = list(dict.fromkeys([*found, *info["warnings"]]))
    return as_fit(Fitted(fitted, saved.data, saved.groups, info))
