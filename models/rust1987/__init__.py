"""Rust (1987): when to replace a bus engine. README.md in this folder is the model card."""

from bayesddc_models.rust1987._madison import download_madison, read_madison
from bayesddc_models.rust1987._model import BusEngine

__all__ = ["BusEngine", "download_madison", "read_madison"]
