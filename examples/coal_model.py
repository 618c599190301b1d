"""A model of your own: operate, idle or retire a coal generator.

    bayesddc fit examples/coal_model.py:Coal PANEL.csv

The panel has unit, year, choice, age, mw and prev_status, as can be built from the US Energy
Information Administration's form 860. A generator may be listed again after it has retired: then
add --mend rows-after-exit.
"""

import numpy as np
import pandas as pd

import bayesddc as ddc

SIZES = ("under 100 MW", "100 to 400 MW", "over 400 MW")


class Coal(ddc.Model):
    beta: float | ddc.Prior = 0.9
    unit_name, period_name = "generator", "year"

    def states(self) -> ddc.Values:
        return {"was_idle": [0, 1], "size": [0, 1, 2], "age": np.arange(91)}

    def actions(self, s: ddc.StateArrays) -> dict[str, ddc.Action]:
        return {
            "operate": ddc.Action(sets={"was_idle": 0}),
            "idle": ddc.Action(sets={"was_idle": 1}),
            "retire": ddc.Action(terminal=True),
        }

    def parameters(self) -> dict[str, ddc.Parameter]:
        wide = ddc.Prior("Normal", mu=0, sigma=5)
        return {
            "margin": ddc.Parameter(wide, coords={"size": SIZES}, description="of a new generator"),
            "wear": ddc.Parameter(wide, description="margin lost in a decade"),
            "restart": ddc.Parameter(wide, description="cost of operating after idling"),
            "mothball": ddc.Parameter(wide, description="cost of idling after operating"),
            "upkeep": ddc.Parameter(wide, description="yearly cost of idling"),
        }

    def payoffs(self, p: ddc.Params, s: ddc.States) -> dict[str, ddc.Expression]:
        margin = p["margin"][s["size"]] - p["wear"] * s["age"] / 10
        return {
            "operate": margin - p["restart"] * s["was_idle"],
            "idle": -p["upkeep"] - p["mothball"] * (1 - s["was_idle"]),
            "retire": 0,
        }

    def transitions(self, p: ddc.Params) -> dict[str, ddc.Law]:
        return {"age": ddc.Ageing()}

    def layout(self, data: pd.DataFrame) -> dict[str, str]:
        return {"action": "choice"} if "choice" in data else {}

    def observe(self, panel: ddc.Panel) -> ddc.Values:
        """Ratings and ages are sometimes revised, so both count from a generator's first row."""
        first = np.flatnonzero(panel.is_first)[panel.unit]
        return {
            "was_idle": (panel.positions("prev_status", ["OP", "SB", "OS", "OA", "RE"]) > 0) * 1,
            "size": np.digitize(panel.numbers("mw"), [100, 400])[first],
            "age": np.minimum(
                panel.integers("age")[first] + panel.period - panel.period[first], 90
            ),
        }
