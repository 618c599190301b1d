"""An xarray variable whose numbers are computed when they are first read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import xarray as xr

from bayesddc._compile.routes import Shortcut, require
from bayesddc._kernels.jit import Floats

Key = tuple[int | slice, ...]


class Source(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...
    def read(self, key: Key) -> Floats: ...


class _Probe:
    shape, reads = (2, 3), 0

    def read(self, key: Key) -> Floats:
        self.reads += 1
        return np.arange(6.0).reshape(self.shape)[key]


def _self_test() -> None:
    probe = _Probe()
    data = xr.Dataset({"v": _lazy(("a", "b"), probe)})
    require(not probe.reads, "a lazy array is read at once")
    found = data["v"].isel(a=1, b=[2, 0]).to_numpy()
    require(found.tolist() == [5, 3], "a lazy array is indexed wrongly")


LAZY_ARRAY = Shortcut("put off the pointwise likelihood", ("xarray",), _self_test)
with LAZY_ARRAY.importing():
    from xarray.backends import BackendArray
    from xarray.core import indexing

    class _Array(BackendArray):
        def __init__(self, source: Source) -> None:
            self.source, self.shape, self.dtype = source, source.shape, np.dtype("float64")

        def __getitem__(self, key: indexing.ExplicitIndexer) -> Floats:
            support = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, support, self.source.read)


def _lazy(dims: Sequence[str], source: Source) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Array(source)))


def lazy_variable(dims: Sequence[str], source: Source) -> xr.Variable:
    whole = (slice(None),) * len(dims)
    return LAZY_ARRAY.take(
        lambda: _lazy(dims, source), lambda: xr.Variable(dims, source.read(whole))
    )
