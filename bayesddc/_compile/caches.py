"""Compiling where a cache cannot be written, or has been emptied or damaged."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import pickle
import shutil
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pytensor

from bayesddc._compile.routes import cause_of, public_only
from bayesddc._kernels.jit import NO_CACHE

try:
    from numba.core.caching import CacheImpl, _CacheLocator
except ImportError:
    CacheImpl, _CacheLocator = None, object
try:
    from pytensor.link.numba.cache import NUMBA_CACHE_PATH
except ImportError:
    NUMBA_CACHE_PATH = Path(pytensor.config.base_compiledir)

T = TypeVar("T")


@functools.cache
def _temporary_folder() -> str:
    warnings.warn(NO_CACHE, RuntimeWarning, stacklevel=2)
    folder = tempfile.mkdtemp(prefix="bayesddc-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


class _LastResort(_CacheLocator):
    """Numba refuses to compile a kernel that it has nowhere to cache."""

    def __init__(self, function: Callable[..., object], source: str) -> None:
        self._py_file, self._line = source, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return _temporary_folder()

    def get_source_stamp(self) -> float:
        return os.stat(self._py_file).st_mtime

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Callable[..., object], source: str) -> _LastResort | None:
        return cls(function, source) if Path(__file__).parents[1] in Path(source).parents else None


def allow_read_only_install() -> None:
    """Let the kernels be cached in a temporary folder, if no other can be written to.

    Where Numba keeps no such list of places, a kernel warns and compiles without a cache.
    """
    locators = getattr(CacheImpl, "_locator_classes", None)
    if isinstance(locators, list) and _LastResort not in locators and not public_only():
        locators.append(_LastResort)


def despite_the_cache(compile_: Callable[[], T]) -> T:
    """Compile with PyTensor's cache or, if that cannot be read or written, without it."""
    with contextlib.suppress(OSError):  # PyTensor makes the folder only when it is imported
        NUMBA_CACHE_PATH.mkdir(parents=True, exist_ok=True)
    try:
        return compile_()
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        cause = cause_of(error)
    with pytensor.config.change_flags(numba__cache=False):
        compiled = compile_()
    warnings.warn(
        f"The cache in {NUMBA_CACHE_PATH} cannot be used ({cause}), so every run compiles again. "
        "Delete it if it is damaged, or name a folder that you can write to with "
        "PYTENSOR_FLAGS=base_compiledir=FOLDER.",
        RuntimeWarning,
        stacklevel=2,
    )
    return compiled
