"""Finding installed models and data sets through their entry points."""

from __future__ import annotations

import importlib.util
import sys
import traceback
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesddc._support.errors import ModelError, unknown

if TYPE_CHECKING:
    from bayesddc._api.model import Model


def registered(kind: str = "model") -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=f"bayesddc.{kind}s")}


def require(name: str, kind: str = "model") -> EntryPoint:
    entries = registered(kind)
    if name not in entries:
        raise ModelError(unknown(kind, name, entries))
    return entries[name]


def find(name: str, kind: str = "model") -> Any:
    return require(name, kind).load()


def require_model(name: str) -> None:
    if ".py" not in name:
        require(name)


def model_class(name: str) -> type[Model]:
    """An installed model, or a class in the user's own file: "my_model.py:MyModel"."""
    if ".py" not in name:
        return find(name)
    import cloudpickle  # noqa: PLC0415  (--help imports this module)

    from bayesddc._api.model import Model  # noqa: PLC0415

    file, _, wanted = name.rpartition(":")
    path = Path(file)
    spec = importlib.util.spec_from_file_location(f"bayesddc_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ModelError(f"Cannot find {name}. Give an existing file and a class: FILE.py:CLASS.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent.resolve()))
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)
    found = {n: x for n, x in vars(module).items() if isinstance(x, type) and issubclass(x, Model)}
    if wanted not in found:
        raise ModelError(f"In {path}: {unknown('subclass of ddc.Model', wanted, found)}")
    return found[wanted]


def place_in_model(error: BaseException, name: str | None) -> str | None:
    """The line of the user's own model file at which an error arose, if it did."""
    path = Path((name or "").rpartition(":")[0])
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((error.filename or "", error.lineno))
    lines = [line for file, line in places if Path(file).resolve() == path.resolve()]
    return f"{path}, line {lines[-1]}" if lines else None


def name_of(model: type[object]) -> str | None:
    """The name under which exactly this class is registered."""
    for name, entry in registered().items():
        if entry.attr == model.__name__ and entry.load() is model:
            return name
    return None
