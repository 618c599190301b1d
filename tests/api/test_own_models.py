"""A model written with the public interface alone, from its statement to a saved fit."""

import numpy as np
import pandas as pd
import pytest
import reference
from recovery import z_scores

import bayesddc as ddc

WIDE = ddc.Prior("Normal", mu=0, sigma=3)


class Roof(ddc.Model):
    """Over twelve years, damage moves by one chain if it is ignored and by another if patched."""

    beta = 0.95

    def states(self):
        return {"age": np.arange(12), "damage": np.arange(4)}

    def actions(self, s):
        return {name: ddc.Action(terminal=s["age"] == 11) for name in ("ignore", "patch")}

    def parameters(self):
        return {
            "leak": ddc.Parameter(WIDE),
            "cost": ddc.Parameter(WIDE),
            "worsens": ddc.Parameter(ddc.Prior("Dirichlet", a=1), "simplex", {"rise": [0, 1]}),
            "patched": ddc.Chain.parameter("damage", range(4)),
        }

    def payoffs(self, p, s):
        return {"ignore": -p["leak"] * s["damage"], "patch": -p["cost"]}

    def transitions(self, p):
        laws = {"ignore": ddc.Increments(p["worsens"]), "patch": ddc.Chain(p["patched"])}
        return {"age": ddc.Ageing(), "damage": laws}


ROOF = {
    "leak": 0.4,
    "cost": 1.5,
    "worsens": [0.6, 0.4],
    "patched": 0.1 + 0.6 * np.eye(4)[[0, 0, 0, 1]],
}


@pytest.mark.long
def test_a_finite_horizon_with_transitions_by_action_is_solved_and_recovered(tmp_path):
    value, ignored = np.zeros(4), reference.bus_transition(ROOF["worsens"], 4)[0]
    for _ in range(12):
        value = np.logaddexp(
            -0.4 * np.arange(4) + 0.95 * ignored @ value, -1.5 + 0.95 * ROOF["patched"] @ value
        )
    np.testing.assert_allclose(Roof().solve(ROOF).value[0], value)

    data = Roof().simulate(ROOF, n_units=1000, n_periods=12, random_seed=1)
    fit = Roof().fit(data, random_seed=1, progressbar=False)
    assert fit.warnings == []
    assert abs(z_scores(fit, ROOF)).max() < 3.5
    estimate = Roof().mle(data)
    assert estimate.params["leak"] == pytest.approx(
        fit.summary().loc["leak", "mean"], abs=estimate.se["leak"] / 2
    )
    cheaper = fit.compare_policies({"grant": {"cost": 1.0}}, start="new", draws=20).differences
    assert (cheaper["horizon_rate"].sel(action="patch") > 0).all()
    with pytest.raises(ddc.ModelError, match="model=Roof"):
        ddc.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(
        ddc.load(tmp_path / "fit.nc", model=Roof).summary(), fit.summary()
    )
