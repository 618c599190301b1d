"""A line for each stage of a long run. Unlike a bar, lines also show in a log or a notebook."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

REMINDER_SECONDS = 60.0

_LOG = logging.getLogger("bayesddc")
_SHOWN: ContextVar[bool] = ContextVar("progress", default=False)


@contextmanager
def showing_progress(shown: bool = True) -> Iterator[None]:
    """Print the stages within, if asked here or further out. They are logged in any case."""
    token = _SHOWN.set(shown or _SHOWN.get())
    try:
        yield
    finally:
        _SHOWN.reset(token)


def _say(line: str, shown: bool) -> None:
    _LOG.info(line)
    if shown:
        print(line, file=sys.stderr, flush=True)


def note(line: str) -> None:
    _say(line, _SHOWN.get())


@contextmanager
def stage(doing: str) -> Iterator[None]:
    """Say what begins, as in "Sampling", and say so again for each minute that it lasts."""
    shown, began, ended = _SHOWN.get(), time.monotonic(), threading.Event()

    def remind() -> None:
        while not ended.wait(REMINDER_SECONDS):
            _say(f"{doing}: {(time.monotonic() - began) / 60:.0f} min so far", shown)

    _say(f"{doing}...", shown)
    reminder = threading.Thread(target=remind, daemon=True)
    reminder.start()
    try:
        yield
    finally:
        ended.set()
        reminder.join()
