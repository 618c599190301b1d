"""What a model's `likelihood` hook adds to the current PyMC model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesddc._model import Model


def add_own_likelihood(model: Model, p: Mapping[str, Any], data: object) -> Collection[str]:
    """Run the hook, and give the state variables whose transitions it stands for."""
    return model.likelihood(p, data) or ()
