"""Predictive checks where units leave the sample."""

import numpy as np
import pandas as pd
import pytest
from machines import fit_at
from shops import SIZES, Shop

import bayesddc as ddc
from bayesddc._results.attrition import Attrition

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning")


def sampled(design, data, rng):
    n, unit, age = data["unit"].max() + 1, data["unit"], data["period"]
    period = age + (0 if design == "attrition" else rng.integers(8, size=n)[unit])
    kept = {
        "window": age < 4,
        "attrition": age < rng.geometric(0.2, n)[unit],
        "staggered": period < 9,
        "by size": age < 2 + 2 * data["size"],
        "missing rows": rng.random(len(data)) > 0.2,
    }
    kept["all"] = kept["window"] & kept["attrition"] & kept["staggered"]
    return data.assign(period=period)[kept[design]]


@pytest.mark.parametrize(
    "design", ["window", "attrition", "staggered", "all", "by size", "missing rows"]
)
@pytest.mark.heavy
def test_the_predictive_check_allows_for_units_that_leave_the_sample(design):
    truth = {"margin": 0.8, "scale": 0.4, "wear": 0.4}
    start = {"size": np.resize(SIZES, 6000)}
    whole = Shop().simulate(truth, n_units=6000, n_periods=30, start=start, random_seed=1)
    data = sampled(design, whole, np.random.default_rng(1))

    def z_scores(params):
        predictive = fit_at(Shop(), data, params, draws=40).posterior_predictive()
        simulated, observed = (
            counts["period"].sum("period").to_numpy()
            for counts in (predictive.simulated, predictive.observed)
        )
        share = simulated[:, 1] / simulated.sum(1)
        return (observed[1] / observed.sum() - share.mean()) / share.std()

    assert abs(z_scores(truth)) < 3
    assert abs(z_scores({**truth, "margin": 0.6})) > 5


def test_a_window_is_drawn_as_the_window():
    rng = np.random.default_rng(0)
    first, life = rng.integers(10, size=500), rng.geometric(0.15, 500)
    rows = [
        (unit, first[unit] + t, t + 1 == life[unit])
        for unit in range(500)
        for t in range(min(life[unit], 5, 12 - first[unit]))
    ]
    data = pd.DataFrame(rows, columns=["unit", "period", "exits"])
    weights = np.ones(len(data), int)
    drawn = Attrition(ddc.Panel(data), data["exits"].to_numpy(), {}, weights).draw(rng)[1]
    np.testing.assert_array_equal(drawn, np.minimum(first + 4, 11))
