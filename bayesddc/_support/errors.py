"""The errors and warnings that users can catch."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import TypeVar

Item = TypeVar("Item")


class BayesDDCError(ValueError):
    """Input that bayesddc cannot use. The message names the cause and the remedy."""


class DataError(BayesDDCError):
    """Data, or a file, that cannot be read or that the model could not have produced.

    Its `mend`, if it is not None, is the value of `Model.read`'s option that would help.
    """

    def __init__(self, message: str, *, mend: str | None = None) -> None:
        super().__init__(message)
        self.mend = mend


class ModelError(BayesDDCError):
    """A setting, prior, parameter value or model statement that is not valid."""


class EstimationError(BayesDDCError):
    """An estimate or a solution that does not exist or was not found."""


class FitWarning(UserWarning):
    """A reason not to trust a fit as it stands."""


def suggestion(name: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), known, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Say that `name` is not one of `known`, with the nearest match."""
    options = [str(option) for option in known]
    return f"Unknown {kind} {name!r}. Use one of: {', '.join(options)}.{suggestion(name, options)}"


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`, or raise a ModelError."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


class Named(dict[str, Item]):
    """A dict whose missing keys get a helpful error."""

    def __init__(self, kind: str, items: Mapping[str, Item]) -> None:
        super().__init__(items)
        self._kind = kind

    def __missing__(self, key: str) -> Item:
        raise ModelError(unknown(self._kind, key, self))
