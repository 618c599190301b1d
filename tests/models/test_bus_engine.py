"""The bus model, on simulated data."""

import dataclasses

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import reference
from machines import fit_at
from scipy import stats
from scipy.special import softmax

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._statement.spec import spec_of
from bayesddc_models import BusEngine

PARAMS = {"RC": 4.0, "theta": 30.0, "p": [0.3, 0.4, 0.2, 0.1]}


def test_the_solution_matches_the_reference():
    solution = BusEngine(n_states=20).solve(PARAMS)
    log_probs, value = reference.bus(4, 0.03 * np.arange(20), PARAMS["p"], 0.9999)
    assert solution.choice_probabilities.dims == ("mileage", "action")
    np.testing.assert_allclose(solution.choice_probabilities, np.exp(log_probs), atol=1e-10)
    np.testing.assert_allclose(solution.value, value, rtol=1e-9)
    chain = np.einsum("sa,ast->st", np.exp(log_probs), reference.bus_transition(PARAMS["p"], 20))
    stationary = np.linalg.matrix_power(chain, 4096)[0]
    np.testing.assert_allclose(solution.long_run_distribution, stationary, atol=1e-8)
    np.testing.assert_allclose(solution.long_run_rates, stationary @ np.exp(log_probs), atol=1e-8)


def test_the_reports_demand_curve_and_subsidy_match_the_reference():
    model = BusEngine(n_states=20, beta=0.99)
    data = model.simulate(PARAMS, n_units=10, n_periods=12, random_seed=1)
    demand, subsidy = model.results(fit_at(model, data, PARAMS, draws=1), 2).values()

    def solved(rc):
        """The chance of replacing, the value, the chain, and long-run replacements a month."""
        log_probs, value = reference.bus(rc, 0.03 * np.arange(20), PARAMS["p"], 0.99)
        probs = np.exp(log_probs)
        chain = np.einsum("sa,ast->st", probs, reference.bus_transition(PARAMS["p"], 20))
        return probs[:, 1], value, chain, np.linalg.matrix_power(chain, 4096)[0] @ probs[:, 1]

    prices = np.linspace(0.8, 5.6, 13)
    np.testing.assert_allclose(demand.draws["RC"], prices)
    np.testing.assert_allclose(demand.draws[0, :, 0], [12 * solved(rc)[3] for rc in prices], 1e-8)

    start = np.bincount(data.query("period == 11")["mileage"].astype(int) // 5000, None, 20) / 10
    replaces, value, chain, rate = solved(3)
    gain = start @ (value - solved(4)[1])
    outlay = start @ np.linalg.solve(np.eye(20) - 0.99 * chain, (4 - 3) * replaces)
    found = subsidy.draws.sel(scenario="subsidy", action="replace", draw=0)
    expected = {"long_run_rate": rate, "gain": gain, "outlay": outlay, "net": gain - outlay}
    assert {name: found[name].item() for name in expected} == pytest.approx(expected, rel=1e-8)


def test_the_demand_curve_at_the_published_estimates_for_group_4():
    """The rates are an independent solver's, and the ends are ruspy's too."""
    params = {"RC": 10.075, "theta": 2.293, "p": np.array([1682, 2555, 55]) / 4292}
    data = pd.DataFrame({"unit": 1, "period": [1, 2], "state": [0, 2], "action": "keep"})
    fit = fit_at(BusEngine(), data, params, draws=1)
    found = fit.demand_curve("RC", [2, 4, 8, 13], actions="replace").draws[0, :, 0]
    np.testing.assert_allclose(found, [1.53393, 0.43178, 0.16300, 0.10493], 0, 2e-5)


def test_the_likelihood_is_the_sum_over_rows_with_gaps_and_the_top_state():
    model = BusEngine(n_states=8, beta=0.95)
    data = model.simulate(PARAMS, n_units=20, n_periods=30, random_seed=1)
    data = data.sample(frac=0.9, random_state=1)
    estimate = model.mle(data)
    found = estimate.params
    log_probs, _ = reference.bus(
        found["RC"], found["theta"] * np.arange(8) / 1000, found["p"], 0.95
    )
    transition = reference.bus_transition(found["p"], 8)
    rows = {
        (r.unit, r.period): (int(r.mileage // 5000), int(r.action == "replace"))
        for r in data.itertuples()
    }
    assert max(rows.values())[0] == 7
    moves = [(rows[unit, t - 1], now) for (unit, t), now in rows.items() if (unit, t - 1) in rows]
    assert estimate.choice_loglik == pytest.approx(sum(log_probs[row] for row in rows.values()))
    assert estimate.transition_loglik == pytest.approx(
        sum(np.log(transition[action, state, now[0]]) for (state, action), now in moves)
    )


def test_exponential_increments_match_binned_exponential_mileage():
    rng = np.random.default_rng(1)
    miles = rng.uniform(0, 5000, 400_000) + rng.exponential(3500, 400_000)
    p = np.bincount((miles // 5000).astype(int), minlength=30) / miles.size
    exponential = BusEngine(n_states=30, increments="exponential")
    solved = exponential.solve({"RC": 4, "theta": 30, "mean_miles": 3500})
    binned = BusEngine(n_states=30).solve({"RC": 4, "theta": 30, "p": p})
    np.testing.assert_allclose(solved.long_run_rates, binned.long_run_rates, rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "truth"),
    [
        ({}, {"RC": 6, "theta": 8, "p": [0.2, 0.3, 0.3, 0.1, 0.1]}),
        ({"increments": "exponential", "n_states": 40}, {"RC": 6, "theta": 8, "mean_miles": 4000}),
        (
            {"beta": ddc.Prior("Beta", alpha=8, beta=2), "n_states": 30},
            {"RC": 5, "theta": 40, "p": [0.4, 0.6], "beta": 0.9},
        ),
    ],
)
@pytest.mark.heavy
def test_maximum_likelihood_recovers_simulated_values(settings, truth):
    model = BusEngine(**settings)
    estimate = model.mle(model.simulate(truth, n_units=1000, n_periods=200, random_seed=1))
    for name, value in truth.items():
        assert np.all(abs(estimate.params[name] - np.array(value)) < 4 * estimate.se[name])
        assert np.all(estimate.se[name] < 0.2 * np.array(value))


def test_the_nonparametric_cost_nests_the_linear_one_and_has_no_mle(bus):
    model = BusEngine(cost="nonparametric")
    flat = model.solve({**bus.truth, "roughness": 5, "bends": 0}).choice_probabilities
    np.testing.assert_allclose(flat, bus.model.solve(bus.truth).choice_probabilities, atol=1e-12)
    bent = model.solve({**bus.truth, "roughness": 5, "bends": np.eye(88)[9]}).choice_probabilities
    cost = 0.001 * (2.63 * np.arange(90) + 5 * np.maximum(np.arange(90) - 10, 0) / np.sqrt(90))
    np.testing.assert_allclose(
        np.log(bent), reference.bus(9.75, cost, bus.truth["p"], 0.9999)[0], atol=1e-8
    )
    small = BusEngine(cost="nonparametric", n_states=5)
    data = BusEngine(n_states=5).simulate({**PARAMS, "RC": 2, "p": [0.5, 0.5]}, random_seed=1)
    with pytest.raises(ddc.EstimationError, match="No finite, unique"):
        small.mle(data)


def test_perfect_separation_has_no_estimate():
    state = np.tile([0, 1, 2, 3], 30)
    data = pd.DataFrame({"unit": 1, "period": range(120), "state": state, "action": state == 3})
    with pytest.raises(ddc.EstimationError, match=r"No finite.*RC"):
        BusEngine(beta=0).mle(data)


def test_an_increment_that_never_occurs_has_no_standard_error(bus):
    with pytest.warns(ddc.FitWarning, match=r"edge of its range.*p\[3\]"):
        estimate = BusEngine(max_increment=3).mle(bus.data)
    plain = bus.model.mle(bus.data)
    assert np.isnan(estimate.se["p"]).tolist() == [False, False, False, True]
    assert estimate.params["RC"] == pytest.approx(plain.params["RC"], abs=1e-5)
    assert estimate.se["RC"] == pytest.approx(plain.se["RC"], rel=1e-4)


def test_states_codes_and_row_order_do_not_matter(bus):
    data = bus.data
    other = pd.DataFrame(
        {
            "unit": "bus " + data["unit"].astype(str),
            "period": data["period"] + 1980.0,
            "state": data["mileage"] // 5000,
            "action": (data["action"] == "replace").astype(int),
        }
    ).sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(bus.model.mle(other).summary(), bus.model.mle(data).summary())


def test_a_seed_fixes_the_simulation(bus):
    pd.testing.assert_frame_equal(BusEngine.example(random_seed=1).data, bus.data)
    assert not BusEngine.example(random_seed=2).data.equals(bus.data)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("action", "scrap", "Bus 0, month 5: Unknown action 'scrap'. Use one of: keep, replace"),
        ("action", 2, "Unknown action '2'"),
        ("mileage", "high", "mileage is 'high', not a number"),
        ("mileage", -3, "mileage is negative"),
        ("mileage", 460_000, "beyond the grid.*n_states to 92"),
        ("mileage", 400_000, "Bus 0, month 6: the mileage falls"),
        ("period", 4, "Bus 0, month 4: there is more than one row"),
        ("period", 4.5, "Row 6 of the data: period is 4.5"),
        ("unit", None, "Row 6 of the data: unit is missing"),
    ],
)
def test_bad_rows_are_named(bus, column, value, message):
    data = bus.data.astype({column: object})
    data.loc[5, column] = value
    with pytest.raises(ddc.DataError, match=message):
        bus.model.check(data)


def test_bad_tables_are_named(bus):
    with pytest.raises(ddc.DataError, match="no column 'mileage'"):
        bus.model.check(bus.data.drop(columns="mileage"))
    with pytest.raises(ddc.DataError, match="no rows"):
        bus.model.check(bus.data[:0])
    with pytest.raises(ddc.DataError, match="p covers rises up to 1"):
        BusEngine(max_increment=1).check(bus.data)
    with pytest.raises(ddc.EstimationError, match="probability zero"):
        BusEngine(priors={"p": [0.5, 0.5, 0]}).mle(bus.data)


@pytest.fixture(scope="module")
def wild(bus):
    """A small simulated fleet, whose last reading of bus 5 is 200,000 miles too high."""
    data = bus.data.query("unit < 8 and period < 60").copy()
    data.loc[(data["unit"] == 5) & (data["period"] == 59), "mileage"] += 200_000
    return data


def test_a_wild_reading_is_named(bus, wild):
    assert "wild reading at bus 5, month 59" in bus.model.check(wild)["warning"]
    emptied = wild.assign(mileage=wild["mileage"].mask(wild["mileage"].diff() > 100_000))
    assert "wild" not in bus.model.check(emptied)["warning"]
    skewed = BusEngine(increments="exponential", n_states=200)
    for miles in (1000, 2400, 6000):
        data = skewed.simulate({"RC": 6, "theta": 8, "mean_miles": miles}, random_seed=1)
        assert "warning" not in skewed.check(data)


@pytest.mark.heavy
def test_unseen_rises_get_no_count_each(bus):
    counts = np.array([175, 295, 2])

    def mean_rise(width):
        """The posterior mean, from the prior's density and importance sampling of the sticks."""
        import pymc as pm

        from bayesddc._statement.prior_model import prior_model

        parameter = spec_of(BusEngine(max_increment=width - 1)).parameters["p"]
        n = np.pad(counts, (0, width - 3))
        sticks = stats.beta(1 + n[:-1], 2 + n[::-1].cumsum()[::-1][1:])
        cut = sticks.rvs((200, width - 1), random_state=0)
        left = np.column_stack([np.ones(200), np.cumprod(1 - cut, 1)])
        p = left * np.column_stack([cut, np.ones(200)])
        built, value = prior_model({"p": parameter})[0], pt.vector()
        prior = interpret([value], [pm.logp(built["p"], value)])
        proposal = sticks.logpdf(cut).sum(1) - np.log(left[:, :-1]).sum(1)
        weights = softmax([float(prior(row)[0]) for row in p] + np.log(p) @ n - proposal)
        assert weights.max() < 0.01
        return weights @ p @ np.arange(width)

    for width in (10, 40):
        assert mean_rise(width) == pytest.approx(counts @ [0, 1, 2] / counts.sum(), abs=0.03)


def test_fits_in_format_1_keep_the_uniform_prior_of_p():
    class Own(BusEngine):
        def parameters(self):
            found = super().parameters()
            return found | {"p": dataclasses.replace(found["p"], prior=ddc.Prior("Dirichlet", a=5))}

    uniform = ddc.Prior("Dirichlet", a=1)
    assert spec_of(BusEngine()).parameters["p"].prior == uniform
    assert BusEngine(max_increment=5).priors_in_format_1() == {"p": uniform}
    assert not Own(max_increment=5).priors_in_format_1()
    assert not BusEngine(max_increment=5, increments="exponential").priors_in_format_1()
    assert not BusEngine(priors={"p": [0.25] * 4}).priors_in_format_1()


@pytest.mark.parametrize("groups", [2, [2, 7], np.array([1, 2, 3, 4])])
def test_groups_are_chosen_from_any_data(bus, groups):
    data = bus.data.assign(group=bus.data["unit"] % 8 + 1)
    expected, model = data[data["group"].isin(np.ravel(groups))], BusEngine(groups=groups)
    assert model.read(data).to_numpy().tolist() == expected.to_numpy().tolist()
    assert model.check(data)["rows"] == f"{len(expected):,}"
    assert len(BusEngine().read(data)) == len(data)


def test_groups_that_cannot_be_chosen_are_refused(bus):
    with pytest.raises(ddc.DataError, match="no column 'group'"):
        BusEngine(groups=2).read(bus.data)
    with pytest.raises(ddc.DataError, match="no row is in group 9"):
        BusEngine(groups=[1, 9]).read(bus.data.assign(group=1))
    with pytest.raises(ddc.DataError, match="no row is in group 9"):
        BusEngine(groups=9).mle(bus.data.assign(group=1))


def test_single_rows_need_increments_or_a_fixed_p(bus):
    apart = bus.data[:600].assign(unit=range(600))
    for model in (BusEngine(), BusEngine(increments="exponential")):
        with pytest.raises(ddc.EstimationError, match=r"no transition.*increment.*or fix"):
            model.mle(apart.assign(mileage=apart["mileage"] + 1))
    with pytest.raises(ddc.DataError, match="beyond the grid"):
        BusEngine(n_states=20).check(apart)
