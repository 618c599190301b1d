"""A panel's actions, checked against what happened to each system's capacity and age."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import bayesddc as ddc

from .._arrays import Ints

KINDS = ("keep", "upgrade", "replace")
UPGRADES = (1, 2)


def labels(sizes: Sequence[int]) -> list[str]:
    return ["keep", *(f"upgrade_{h}" for h in UPGRADES), *(f"replace_{size}" for size in sizes)]


def actions(panel: ddc.Panel, sizes: Sequence[int]) -> Ints:
    """Positions among `labels`. A plain "upgrade" or "replace" takes its size from the next row."""
    exact, capacity = labels(sizes), panel.integers("capacity")
    if set(map(str, panel.codes("action")[1])) <= {"0", "1", "2"}:
        given = np.array([0, len(exact), len(exact) + 1])[panel.actions(KINDS)]
    else:
        given = panel.actions([*exact, *KINDS[1:]])
    kind = np.array([0, *[1] * len(UPGRADES), *[2] * len(sizes), 1, 2])[given]
    results = np.column_stack([capacity[:, None] + [0, *UPGRADES], np.tile(sizes, (len(panel), 1))])
    kinds, plain = np.array([KINDS.index(a.split("_")[0]) for a in exact]), given >= len(exact)
    meant = np.where(
        plain[:, None], kinds == kind[:, None], np.arange(len(exact)) == given[:, None]
    )
    followed = np.roll(panel.follows, -1)
    panel.require(
        followed | ~plain,
        lambda i: (
            f"no next month shows the size of this {KINDS[kind[i]]}. Name it on this row, as in "
            f"upgrade_1 or replace_{sizes[-1]}."
        ),
    )
    fitting = meant & (~followed[:, None] | (results == np.roll(capacity, -1)[:, None]))

    def unexplained(i: int) -> str:
        remedy = [
            "Record an upgrade or a replacement on that row, or correct the capacity.",
            "An upgrade adds 1 or 2: correct the capacity, or count it in larger units.",
            f"A replacement has one of the sizes {list(sizes)}: correct it, or set sizes.",
        ]
        return (
            f"capacity goes from {capacity[i - 1]} to {capacity[i]}, which the action of the month "
            f"before, {[*exact, *KINDS[1:]][given[i - 1]]!r}, does not explain. "
            + remedy[kind[i - 1]]
        )

    panel.require(panel.previous(fitting.any(1)), unexplained)
    age = panel.integers("age")
    panel.require(
        ~(panel.follows & (panel.previous(kind) == 2)) | (age != 0),
        "age is 0, but a system is 1 month old in the month after it was bought.",
        mend="age-from-zero",
    )
    return fitting.argmax(1)


def _older(panel: ddc.Panel) -> dict[str, Ints]:
    return {"age": panel.integers("age") + 1}


AGE_MEND = ddc.Mend("ages are counted from 0", "1 is added to each age.", _older)
