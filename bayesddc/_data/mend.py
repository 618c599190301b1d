"""`Mend`: a coding mistake in a panel, and how to put it right."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from numpy.typing import ArrayLike

from bayesddc._data.panel import Panel


@dataclass(frozen=True)
class Mend:
    """A coding mistake that `read(..., mend=name)` puts right.

    Parameters
    ----------
    mistake
        What is wrong, to follow "It looks as if".
    change
        What the mend does to the data, as a sentence.
    apply
        From the panel to the columns that change, in the panel's order.
    drops
        From the panel to a mask of the rows to leave out.
    against
        From the panel to a clause that says why it does not have this mistake, or None if it may.
        Given a clause, the mend is refused and is never advised.
    """

    mistake: str
    change: str
    apply: Callable[[Panel], Mapping[str, ArrayLike]]
    drops: Callable[[Panel], ArrayLike] | None = None
    against: Callable[[Panel], str | None] | None = None
