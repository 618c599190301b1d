"""What a reader must know of a result: notes that travel with it, and cautions that also warn."""

from __future__ import annotations

import inspect
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import pandas as pd

from bayesddc._support.errors import FitWarning

_COLLECTED: ContextVar[list[str] | None] = ContextVar("cautions", default=None)


def as_notes(notes: Iterable[str] | str | None) -> tuple[str, ...]:
    """The distinct notes, in order, from one or several."""
    several = [notes] if isinstance(notes, str) else notes or ()
    return tuple(dict.fromkeys(str(note) for note in several if note))


def listed(names: Sequence[str]) -> str:
    """Names in a sentence: a, b and c."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def plural(noun: str) -> str:
    if noun.endswith(("s", "x", "ch", "sh")):
        return f"{noun}es"
    return f"{noun[:-1]}ies" if re.search("[^aeiou]y$", noun) else f"{noun}s"


def with_notes(text: str, notes: Sequence[str]) -> str:
    """A result as text, and its notes below it."""
    wrapped = (textwrap.fill(f"Note: {n}", 100, subsequent_indent="  ") for n in as_notes(notes))
    return "\n".join([text, *wrapped])


def noted(table: pd.DataFrame, notes: Sequence[str]) -> pd.DataFrame:
    """The table, with the notes in attrs["notes"], where a report looks for them."""
    if notes:
        table.attrs["notes"] = list(as_notes(notes))
    return table


def caution(notes: Sequence[str]) -> None:
    """Give the notes as one warning at the caller's own line, or to the report being written."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.extend(notes)
    elif notes:
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith("bayesddc."):
            frame, level = frame.f_back, level + 1
        warnings.warn(" ".join(notes), FitWarning, stacklevel=level)


@contextmanager
def collected_cautions() -> Iterator[list[str]]:
    """Gather cautions in a list, in place of warning of them."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
