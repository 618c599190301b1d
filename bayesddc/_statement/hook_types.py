"""The types of what a model's hooks take and return, by name, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike, NDArray
from pytensor.tensor import TensorVariable

Expression: TypeAlias = TensorVariable | ArrayLike
"""A PyTensor expression, or plain numbers."""

Params: TypeAlias = Mapping[str, TensorVariable]
"""`p`: the parameters by name, as PyTensor variables."""

States: TypeAlias = Mapping[str, TensorVariable]
"""`s` in `payoffs`: the state variables by name. One whose grid holds text is a NumPy array."""

StateArrays: TypeAlias = Mapping[str, NDArray[Any]]
"""`s` in `actions`: the grids by name, each along its own axis."""

Values: TypeAlias = Mapping[str, Any]
"""Numbers by name, such as parameters' values or settings: scalars, arrays or labelled tables."""
