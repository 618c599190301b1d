"""Increments that the data records in a column of their own."""

import numpy as np
import pandas as pd
import pytest
from machines import (
    TRUTH,
    Machine,
    machine_log_probs,
)

import bayesddc as ddc


def worn_out(n_units=300):
    """Simulated in plain NumPy, with half the rows in the top state and each rise recorded."""
    rng, renews = np.random.default_rng(1), np.exp(machine_log_probs(0.1, 4, TRUTH["p"]))[:, 1]
    wear, rise, rows = np.zeros(n_units, int), np.full(n_units, np.nan), []
    for period in range(30):
        action = rng.random(n_units) < renews[wear]
        columns = {"unit": range(n_units), "wear": wear, "action": action * 1, "rise": rise}
        rows.append(pd.DataFrame({**columns, "period": period}))
        rise = rng.choice(3, n_units, p=TRUTH["p"])
        wear = np.minimum(np.where(action, 0, wear) + rise, 7)
    return pd.concat(rows).sort_values(["unit", "period"], ignore_index=True)


class Recorded(Machine):
    by_action: bool = False

    def transitions(self, p):
        law = ddc.Increments(p["p"], observed="rise")
        return {"wear": {"keep": law, "renew": law} if self.by_action else law}


@pytest.mark.parametrize("by_action", [False, True])
def test_recorded_rises_count_in_full_in_the_top_state(by_action):
    data = worn_out()
    model = Recorded(by_action=by_action, priors={"slope": 0.1, "cost": 4})
    expected = data["rise"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(model.mle(data, transitions="two-step").params["p"], expected, 1e-6)


def test_a_column_of_differences_between_states_is_top_coded():
    data, model = worn_out(), Recorded(priors={"slope": 0.1, "cost": 4})
    before = (data["wear"] * (1 - data["action"])).groupby(data["unit"]).shift()
    found = model.mle(data.assign(rise=data["wear"] - before), transitions="two-step")
    assert (abs(found.params["p"] - TRUTH["p"]) < 3 * found.se["p"]).all()
