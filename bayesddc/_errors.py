"""The errors and warnings that users can catch."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from numbers import Integral


class BayesDDCError(ValueError):
    """Input that bayesddc cannot use. The message names the cause and the remedy."""


class DataError(BayesDDCError):
    """Data, or a file, that cannot be read or that the model could not have produced."""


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
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
