"""The types of what a model's hooks take and return, by name, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayesddc._kernels.jit import Floats
from bayesddc._support.arrays import Array

Expression: TypeAlias = TensorVariable | ArrayLike
"""A PyTensor expression, or plain numbers."""

Labelled: TypeAlias = tuple[Expression, Mapping[str, Collection[object]]]
"""An expression with the name and the labels of each of its axes."""

TensorOrFloats: TypeAlias = TensorVariable | Floats
"""For code that serves both in a graph and on arrays."""

Params: TypeAlias = Mapping[str, TensorVariable]
"""`p`: the parameters by name, as PyTensor variables."""

States: TypeAlias = Mapping[str, TensorVariable]
"""`s` in `payoffs`: the state variables by name. One whose grid holds text is a NumPy array."""

StateArrays: TypeAlias = Mapping[str, Array]
"""`s` in `actions`: the grids by name, each along its own axis."""

Columns: TypeAlias = Mapping[str, ArrayLike]
"""By name, a value for each row of a panel, in the panel's order."""

Values: TypeAlias = Mapping[str, Any]
"""Numbers by name, such as parameters' values or settings: scalars, arrays or labelled tables."""
