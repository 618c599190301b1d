"""The ready-made models, one folder for each paper. Each uses only what `bayesddc` exports."""

from .rust1987 import BusEngine

__all__ = ["BusEngine"]
