"""Gaps and first rows part-way through life, against powers of a dense matrix."""

import numpy as np
import pytest
from machines import RISES, TRUTH, Machine
from scipy.special import logsumexp
from vans import VANS, Plain, Van, likelihood_of, slopes

import bayesddc as ddc

TYPES = {**VANS, "cost": np.array([1.0, 3.0]), "type_share": np.array([0.3, 0.7])}


@pytest.mark.parametrize("settings", [{"given": "fuel"}, {"horizon": 7, "exits": False}], ids=str)
def test_moves_across_gaps_sum_out_the_unseen_choices(settings):
    model = Van(**settings)
    data = Plain(model, VANS).simulate(15, 7, seed=2)
    data = data[data["period"].isin([0, 2, 3, 6])]

    def total(p):
        return np.sum(Plain(model, p).by_row(data, bridge=True))

    at, other = likelihood_of(model, data, gaps="bridge"), {**VANS, "rate": 1.0, "cost": 0.5}
    assert sum(at(VANS)[:2]) - sum(at(other)[:2]) == pytest.approx(total(VANS) - total(other))
    for name, expected in slopes(total, VANS).items():
        assert at(VANS)[2][name] == pytest.approx(expected, rel=1e-6, abs=1e-8)


def test_units_seen_every_other_period():
    data = Machine().simulate(TRUTH, n_units=300, n_periods=30, random_seed=0)
    data = data[data["period"] % 2 == 0]
    with pytest.raises(ddc.DataError, match='gaps="bridge"'):
        Machine().mle(data)
    table = Machine().mle(data, gaps="bridge").summary()
    assert (abs(table["estimate"] - [0.4, 3.0, *RISES]) < 3.5 * table["se"]).all()
    assert table["se"].iloc[2:].max() < 0.02
    with pytest.raises(ddc.DataError, match="cannot move from wear = 0 to wear = 7 in 2 periods"):
        Machine().check(data.iloc[:2].assign(wear=[0, 7]), gaps="bridge")


@pytest.mark.parametrize("how", ["since_new", "type_covariates"])
def test_a_first_state_tells_of_the_type(how):
    plain_model = Van()
    data = Plain(plain_model, VANS).simulate(20, 6, seed=3)
    data = data[data["period"] >= data["unit"] % 4].assign(age=lambda d: d["period"])
    first, unit = data.groupby("unit").head(1), data.groupby("unit").ngroup()
    model, options, params = Van(n_types=2, varying=["cost"]), {"since_new": "age"}, TYPES
    if how == "type_covariates":
        model, options = model.replace(type_covariates=["wear"]), {}
        params = {**TYPES, "type_effect": np.array([[0.7]])}

    def total(p):
        plains = [Plain(plain_model, {**p, "cost": cost}) for cost in p["cost"]]
        histories = np.array([np.bincount(unit, own.by_row(data)[0]) for own in plains])
        odds = np.log(TYPES["type_share"])[:, None] + np.zeros(len(first))
        for k, own in enumerate(plains):
            if how == "type_covariates":
                odds[k] += k * 0.7 * first["wear"]
                continue
            new = 1.0 * (own.states["wear"] == 0).to_numpy()
            later = np.array([new @ np.linalg.matrix_power(own.chain, t) for t in range(4)])
            odds[k] += np.log(later[first["age"], own.at(first)])
        return logsumexp(histories + odds - logsumexp(odds, 0), 0).sum()

    choices, _, gradient = likelihood_of(model, data, **options)(params)
    assert choices == pytest.approx(total(params))
    expected = slopes(lambda p: total({**params, **p}), {"cost": TYPES["cost"]})
    np.testing.assert_allclose(gradient["cost"], expected["cost"], rtol=1e-6)


def test_what_does_not_work_says_so():
    data = Plain(Van(), VANS).simulate(6, 5, seed=0).assign(age=0, market=lambda d: d["unit"])
    sparse, typed = data[data["period"] != 2], Van(n_types=2, varying=["cost"])
    with pytest.raises(ddc.ModelError, match="does not work with a state that is shared"):
        Van(shared=True).check(sparse, gaps="bridge")
    with pytest.raises(ddc.ModelError, match="latent types and exits"):
        typed.check(sparse, gaps="bridge")
    with pytest.raises(ddc.ModelError, match="only bears on latent types"):
        Van().check(data, since_new="age")
    with pytest.raises(ddc.DataError, match="a new unit cannot reach"):
        typed.check(data[data["wear"] > 0], since_new="age")
