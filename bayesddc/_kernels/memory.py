"""Huge pages for large arrays. Without them, page faults cost more than filling the array."""

from __future__ import annotations

import sys

import numpy as np
from numba import types

from bayesddc._kernels.jit import Floats, inner
from bayesddc._kernels.vectors import copy, fill

_PAGE, _LARGE = 2**16, 2**21
_MADV_HUGEPAGE = 14

if sys.platform == "linux":
    _madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))

    @inner
    def use_huge_pages(fresh: Floats) -> None:
        first = (np.int64(fresh.ctypes.data) // _PAGE + 1) * _PAGE
        if fresh.nbytes >= _LARGE:
            _madvise(first, fresh.nbytes - _PAGE, np.intc(_MADV_HUGEPAGE))

else:

    @inner
    def use_huge_pages(fresh: Floats) -> None:
        pass


@inner
def empty(n_rows: int, n_columns: int) -> Floats:
    array = np.empty((n_rows, n_columns))
    use_huge_pages(array.ravel())
    return array


@inner
def zeros(n_rows: int, n_columns: int) -> Floats:
    array = empty(n_rows, n_columns)
    fill(array.ravel(), 0.0)
    return array


@inner
def copied(matrix: Floats) -> Floats:
    array = empty(matrix.shape[0], matrix.shape[1])
    copy(array.ravel(), matrix.ravel())
    return array
