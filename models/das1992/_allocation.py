"""Section 2.2: from a plant's output to each kiln's output and choice."""

from __future__ import annotations

import numpy as np
import pandas as pd

import bayesddc as ddc

from .._arrays import Floats, Ints


def plant_years(panel: ddc.Panel) -> Ints:
    """Each row's plant and year, numbered from 0."""
    pairs = np.column_stack([panel.codes("plant")[0], panel.period])
    return np.unique(pairs, axis=0, return_inverse=True)[1].ravel()


def of_plant(panel: ddc.Panel, column: str, missing: bool = False) -> Floats:
    """A plant's figure for each of `plant_years`. It may stand on any or all of the kilns' rows."""
    group = plant_years(panel)
    totals = panel.per(column, group, group.max() + 1)
    panel.require(~(totals[group] < 0), f"{column} is negative. Correct it.")
    panel.require(missing | ~np.isnan(totals[group]), f"the plant has no {column}. Fill it in.")
    return totals


def _shared_out(total: float, age: Floats, capacity: Floats) -> Floats:
    if total >= capacity.sum():
        return capacity * total / capacity.sum()
    output = np.zeros(age.size)
    for own in np.unique(age):
        # Of kilns of one age, as few as can do the job are heated, and to the same extent.
        twins = np.flatnonzero(age == own)
        twins = twins[np.argsort(-capacity[twins], kind="stable")]
        heated = twins[: np.searchsorted(capacity[twins].cumsum(), total) + 1]
        output[heated] = capacity[heated] * min(1, total / capacity[heated].sum())
        total = max(total - capacity[heated].sum(), 0)
    return output


def allocate_output(kilns: pd.DataFrame, *, idle_up_to: float = 0.2) -> pd.DataFrame:
    """Share each plant's output out to its kilns, youngest first, and classify the choices.

    Parameters
    ----------
    kilns
        A row for each kiln and year: unit, period, plant, age, capacity, plant_output, and retired
        (1 in the year of retirement, else 0).
    idle_up_to
        The utilisation up to which a kiln that is not retired counts as idle.

    Returns
    -------
    A copy with the columns output, utilisation and action. Output beyond a plant's capacity is
    shared in proportion, and shows as utilisation above 1.
    """
    if not 0 <= idle_up_to < 1:
        raise ddc.DataError(f"idle_up_to must be a share from 0 to under 1, not {idle_up_to!r}.")
    panel = ddc.Panel(kilns, "kiln", "year", 1)
    age, capacity, group = panel.numbers("age"), panel.numbers("capacity"), plant_years(panel)
    panel.require(capacity > 0, "capacity must be positive.")
    retired = panel.positions("retired", ["0", "1", "false", "true", "no", "yes"]) % 2 == 1
    output = np.zeros(len(panel))
    for g, total in enumerate(of_plant(panel, "plant_output")):
        output[group == g] = _shared_out(total, age[group == g], capacity[group == g])
    idle = output / capacity <= idle_up_to * (1 + 1e-12)
    action = np.select([retired, idle], ["retire", "idle"], "operate")
    columns = {"output": output, "utilisation": output / capacity, "action": action}
    return kilns.assign(**{name: x[np.argsort(panel.rows)] for name, x in columns.items()})
