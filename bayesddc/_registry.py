"""Finding installed models and data sets through their entry points."""

from __future__ import annotations

from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from bayesddc._errors import ModelError, unknown

if TYPE_CHECKING:
    from bayesddc._model import Model


def registered(kind: str = "model") -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=f"bayesddc.{kind}s")}


def require(name: str, kind: str = "model") -> EntryPoint:
    entries = registered(kind)
    if name not in entries:
        raise ModelError(unknown(kind, name, entries))
    return entries[name]


def find(name: str, kind: str = "model") -> Any:
    return require(name, kind).load()


def name_of(model_class: type[Model]) -> str | None:
    """The name under which exactly this class is registered."""
    for name, entry in registered().items():
        if entry.attr == model_class.__name__ and entry.load() is model_class:
            return name
    return None
