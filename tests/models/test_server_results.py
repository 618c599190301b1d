"""The server model's results, against plain value iteration over single products."""

import numpy as np
import pandas as pd
import pytest
from machines import fit_at
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.special import logsumexp

import bayesddc as ddc
from bayesddc._solver.matrices import to_array
from bayesddc._statement.spec import spec_of

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore:On changing q")]

BETA, QUARTERS, SIZE = 0.97, 21, 4e6
GRID = np.array([-3.2, 0, 3.2])
USUAL = {"price_factor": np.ones(5), "upgrade_quality": np.zeros(5), "q": 0.0175}
CUT = {"price_factor": np.array([1, 0.8, 1, 1, 1])}
BETTER = {"upgrade_quality": np.array([0, 0, 0.5, 0, 0])}
# Each scenario, its changes by quarter with the last for good, and when customers learn of them.
CASES = {
    "surprise": (ddc.Scenario(CUT, start=6, periods=4), [{}] * 6 + [CUT] * 4 + [{}], 6),
    "announced": (
        ddc.Scenario(CUT, start=6, periods=4, announced=True).then(BETTER),
        [{}] * 6 + [CUT] * 4 + [BETTER],
        0,
    ),
    "cheaper": (ddc.Scenario(CUT), [CUT], 0),
    "lock-in": (BETTER, [BETTER], 0),
    "breakdowns": ({"q": 0.035}, [{"q": 0.035}], 0),
}


class Plain:
    """Aggregates move among grid points. Each format has a product at each of its price points."""

    def __init__(self, fit, p, point, full):
        self.p, self.point, self.full = p, point, full
        self.prices = np.array(fit.model.price_points)
        entries = fit.model.solve(p)._policy.entries[1]
        self.chain = to_array(spec_of(fit.model).statement.blocks[1].matrix, entries).toarray()
        aggregate = np.array(np.meshgrid(GRID, GRID, indexing="ij")).reshape(2, 9, 1)
        powers = (aggregate / 2).clip(-1, 1) ** np.arange(4)
        self.inclusive = aggregate + powers @ p["map"].transpose(0, 2, 1) @ helmert(5)
        units = fit.data.groupby(["sale", "period", "region", "format"])["units"].sum()
        units = units.to_xarray().to_numpy()
        self.offered, totals = ~np.isnan(units), np.nansum(units[0], 0) * ~np.isnan(units[0, 0])
        self.opening = 600_000 * totals / totals.sum(1, keepdims=True)

    def offers(self, changes):
        """By sale: each nest's utility at each point, and the mean list price of what it sells."""
        p, own = self.p, USUAL | changes
        products = (p["price_coefficient"] * (own["price_factor"] - 1))[..., None] * self.prices
        products = products + np.outer([0, 1], own["upgrade_quality"])[..., None] - np.log(8)
        nests = logsumexp(products, 2)
        paid = (np.exp(products - nests[..., None]) * self.prices).sum(2)
        inclusive = self.inclusive + nests[:, None]
        return p["constant"][:, None] + p["nesting"][:, None] * inclusive, paid

    def step(self, changes, later, points=slice(None), offered=(1, 1)):
        """The value of owning nothing or each format, and the chances of buying and upgrading."""
        q, (new, upgrade) = (USUAL | changes)["q"], np.exp(self.offers(changes)[0][:, points])
        future = BETA * self.chain[points] @ later
        holding = (1 - q) * future[:, 1:] + q * future[:, :1]
        odds, upgrade = offered[0] * new * np.exp(holding - future[:, :1]), offered[1] * upgrade
        total = 1 + odds.sum(1, keepdims=True)
        value = np.c_[future[:, :1] + np.log(total), holding + self.full * np.log1p(upgrade)]
        return value, odds / total, upgrade / (1 + upgrade)

    def lasting(self, changes):
        value = np.zeros((9, 6))
        for _ in range(700):
            value = self.step(changes, value)[0]
        return value

    def history(self, schedule, learnt):
        """By quarter and region: customers, their values, and (new sales, upgrades)."""
        schedule = schedule + schedule[-1:] * (QUARTERS - len(schedule))
        laters = [self.lasting(schedule[-1])]
        for changes in schedule[:0:-1]:
            laters.insert(0, self.step(changes, laters[0])[0])
        laters[:learnt] = [self.lasting({})] * learnt if learnt else []
        base, found = self.opening, []
        for t, changes in enumerate(schedule):
            value, buys, upgrades = self.step(
                changes, laters[t], self.point[:, t], self.offered[:, t]
            )
            owners = (1 - (USUAL | changes)["q"]) * base
            others = SIZE - owners.sum(1, keepdims=True)
            base = owners + others * buys
            found.append((np.c_[others, owners], value, [others * buys, owners * upgrades]))
        return [np.array(part) for part in zip(*found, strict=True)]


@pytest.fixture(scope="module", params=["full", pytest.param("stopping", marks=pytest.mark.slow)])
def both(request, servers):
    point = np.random.default_rng(0).integers(9, size=(3, QUARTERS))
    p = servers.truth | {"aggregate": GRID[np.stack(np.divmod(point, 3), -1)]}
    model = servers.model.replace(n_points=3, specification=request.param)
    fit = fit_at(model, servers.data, p, draws=1)
    scenarios = {name: case[0] for name, case in CASES.items()}
    scenarios |= {"scaled": {"constant": lambda c: 0.9 * c}, "lump": {"constant": lambda c: c + 1}}
    return Plain(fit, p, point, request.param == "full"), fit.compare_policies(scenarios)


@pytest.mark.parametrize("name", CASES)
def test_scenarios_match_plain_value_iteration(both, name):
    (plain, compared), (_, schedule, learnt) = both, CASES[name]
    customers, value, sold = plain.history(schedule, learnt)
    found, (new, upgrades) = compared.draws.sel(scenario=name, draw=0), sold.sum(2).swapaxes(0, 1)
    others, owners = np.split(customers.sum(1), [1], axis=1)
    assert_allclose(found["share_of_new_sales"], new / new.sum(1, keepdims=True), rtol=1e-6)
    assert_allclose(found["purchase_rate"], (new / others).sum(1), rtol=1e-6)
    assert_allclose(found["installed_base"], owners + new, rtol=1e-6)
    assert_allclose(found["upgrade_rate"].fillna(0), upgrades / owners.clip(1e-9), rtol=1e-6)

    usual_customers, usual_value, usual_sold = plain.history([{}], 0)
    accounts = compared.accounts.sel(scenario=name, draw=0)
    assert_allclose(accounts["additional"], (sold - usual_sold).sum((1, 2, 3)), 1e-6, atol=0.01)
    gain = BETA**learnt * (usual_customers * (value - usual_value))[learnt].sum(1)
    if not plain.full and any(changes is BETTER for changes in schedule):
        gain = np.nan * gain  # nobody counts on upgrades, so their quality has no value
    assert_allclose(accounts["surplus_in_payoffs"], [*gain, gain.sum()], rtol=1e-6)
    if name == "surprise":
        cut = 0.2 * (sold[6:10, ..., 1].sum(2) @ plain.offers(CUT)[1][:, 1])
        assert_allclose(accounts["spending"], np.r_[[0] * 6, cut, [0] * 11], rtol=1e-6)
        assert_allclose(accounts["outlay"], cut @ BETA ** np.arange(6, 10), rtol=1e-6)
        revenue = usual_sold[6:10, ..., 1].sum((0, 2)) * plain.prices[:, 1].mean(1)
        slope = np.average(0.5 * plain.p["nesting"][:, 1], weights=revenue * [1, plain.full])
        assert_allclose(accounts["surplus"][-1], gain.sum() / slope, rtol=1e-6)


def test_only_scenarios_that_rest_on_a_normalisation_say_so(both):
    said = [note.split("'")[1] for note in both[1].notes if "rests on a normalisation" in note]
    assert said == ["breakdowns", "scaled"]


def test_a_small_cut_for_one_quarter_is_worth_what_it_costs(servers):
    """Roy's identity, which needs no solution. Each format has its own worth of money."""
    fit = fit_at(servers.model.replace(n_points=3), servers.data, servers.truth, draws=1)
    cuts = {
        name: ddc.Scenario({"price_factor": 1 - 1e-5 * own}, start=10, periods=1)
        for name, own in zip(fit.model.formats, np.eye(5), strict=True)
    }
    means = fit.compare_policies(cuts).effects()["mean"]
    pd.testing.assert_series_equal(means[:, "surplus", "all"], means[:, "outlay", "all"], rtol=1e-4)
    with pytest.raises(ddc.ModelError, match="q can only change for good"):
        fit.predictions(ddc.Scenario({"q": 0.03}, start=4))
