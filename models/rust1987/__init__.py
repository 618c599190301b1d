"""Rust (1987): when to replace a bus engine. README.md in this folder is the model card."""

from ._madison import download_madison, read_madison
from ._model import BusEngine

__all__ = ["BusEngine", "download_madison", "read_madison"]
