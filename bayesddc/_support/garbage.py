"""Importing and compiling make millions of objects, which Python's collector goes over and over."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator

NEW_OBJECTS = 200_000  # between collections; Python's own number is 700 or 2,000


@contextlib.contextmanager
def seldom_collecting() -> Iterator[None]:
    """Look for reference cycles less often. All other garbage is freed at once, as ever."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < NEW_OBJECTS:
        yield
        return
    gc.set_threshold(NEW_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)
