"""Names for the kinds of array that the kernels do not take."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # numbers or labels, as a grid or a column may hold
Bools: TypeAlias = NDArray[np.bool_]
