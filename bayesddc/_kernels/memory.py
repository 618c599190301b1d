"""Huge pages for large arrays. Without them, page faults cost more than filling the array."""

from __future__ import annotations

import sys

import numpy as np
from numba import types

from bayesddc._kernels.jit import Floats, inner

_HUGE_PAGE = 2**21
_MADV_HUGEPAGE = 14

if sys.platform == "linux":
    _madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))

    @inner
    def use_huge_pages(fresh: Floats) -> None:
        first = (np.int64(fresh.ctypes.data) // _HUGE_PAGE + 1) * _HUGE_PAGE
        if fresh.nbytes >= 2 * _HUGE_PAGE:
            _madvise(first, fresh.nbytes - _HUGE_PAGE, np.intc(_MADV_HUGEPAGE))

else:

    @inner
    def use_huge_pages(fresh: Floats) -> None:
        pass
