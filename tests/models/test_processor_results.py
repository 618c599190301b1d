"""The processor model's results, against the plain market of `processors`.

The model interpolates on 80 lags, which puts choice probabilities within 1% of the plain ones.
"""

import numpy as np
import processors as plain
import pytest
from machines import fit_at
from numpy.testing import assert_allclose
from processors import MONTHS, SIZE, TRUTH

import bayesddc as ddc
from bayesddc_models.gordon2009 import (
    cycle_spread,
    cycles_by_year,
    elasticities,
    mean_cycles,
    owned_ages,
)

pytestmark = pytest.mark.heavy

GRID = 0.01
CUT, RISE = {"price_factor": [0.9, 0.8]}, {"price_factor": [1.1, 1]}
SCENARIOS = {
    "surprise": ddc.Scenario(CUT, start=12, periods=4),
    "announced": ddc.Scenario(CUT, start=12, periods=4, announced=True),
    "phases": ddc.Scenario(CUT, start=3, periods=4).then(periods=2).then(RISE),
    "for good": RISE,
}


@pytest.fixture(scope="module")
def fit():
    return fit_at(plain.MODEL, plain.data(), TRUTH, draws=1)


@pytest.fixture(scope="module")
def compared(fit):
    others = {"faster": {"innovation": 1.25}, "long": ddc.Scenario(RISE, periods=200)}
    return fit.compare_policies(SCENARIOS | others)


def schedule(name):
    """Each month's factors on prices, and the month in which households learn them."""
    factors, cut, rise = np.ones((MONTHS, 2)), CUT["price_factor"], RISE["price_factor"]
    if name == "for good":
        return factors * rise, 0
    if name == "phases":
        factors[3:7], factors[9:] = cut, rise
        return factors, 3
    factors[12:16] = cut
    return factors, 12 * (name == "surprise")


@pytest.mark.parametrize("name", SCENARIOS)
def test_price_changes_match_the_plain_market(compared, name):
    factors, learnt = schedule(name)
    usual, changed = plain.steady(), plain.timed(factors, learnt)
    before, after = (SIZE[:, None] * plain.buyers(own.buys).sum(1) for own in (usual, changed))
    assert_allclose(compared.draws["sales"].sel(scenario=name)[0], after, rtol=GRID)
    accounts, added = compared.accounts.sel(scenario=name, draw=0), (after - before).sum(1)
    assert_allclose(accounts["additional"], added, atol=GRID * abs(added).max())

    gain = (plain.masses(usual.buys)[learnt] * (changed.value - usual.value[:MONTHS])[learnt]).sum(
        1
    )
    surplus = plain.BETA**learnt * SIZE[learnt] * gain * 100 / TRUTH["price"]
    assert_allclose(accounts["surplus"], [*surplus, surplus.sum()], rtol=GRID)
    spending = (after * (1 - factors) * plain.PRICE[:MONTHS]).sum(1)
    assert_allclose(accounts["spending"], spending, rtol=GRID, atol=1e-6)
    outlay = spending @ plain.BETA ** np.arange(MONTHS) if (factors[-1] == 1).all() else np.nan
    assert_allclose(accounts["outlay"], outlay, rtol=GRID)


def test_a_change_that_ends_long_after_the_history_is_one_for_good(compared):
    for results in (compared.draws, compared.accounts):
        for name, array in results.items():
            both = array.sel(scenario=["long", "for good"]).transpose("scenario", ...)
            assert_allclose(*both, rtol=1e-6, err_msg=name)


def test_the_plot_shows_the_dip_the_surge_and_the_slump(compared):
    first = compared.plot().axes[0]
    lines = {line.get_gid(): line.get_ydata() for line in first.lines}
    assert first.get_title() == "additional purchases"
    assert np.sign(lines["announced"][[11, 12, 15, 16]]).tolist() == [-1, 1, 1, -1]
    assert_allclose(lines["surprise"][:12], 0, atol=0.01)


def test_effects_say_whom_they_are_for_and_leave_out_what_is_not_defined(compared):
    table = compared.effects()
    means, notes = table["mean"], " ".join(table.attrs["notes"])
    added = compared.accounts["additional"].sel(scenario="announced", draw=0)
    for when, months in [("its start", 12), ("its end", 16), ("the last period", MONTHS)]:
        found = means["announced", f"additional purchases by {when}", "all"]
        assert found == pytest.approx(added[:months].sum())
    assert ("surprise", "outlay", "all") in means
    assert ("for good", "outlay", "all") not in means
    assert [quantity for quantity, _ in means["faster"].index] == [
        "additional purchases by the last period"
    ]
    assert "all households" in notes
    assert "'faster' has no surplus" in notes
    assert "normalisation" not in notes


def test_faster_innovation_matches_taller_rungs(compared):
    buys = plain.steady(innovation=1.25).buys
    found, mass = compared.draws.sel(scenario="faster", draw=0), plain.masses(buys)[1:]
    owners = mass[..., 1:].sum(2)
    assert_allclose(found["sales"], SIZE[:, None] * plain.buyers(buys).sum(1), rtol=GRID)
    assert_allclose(found["penetration"], owners.sum(1), rtol=GRID)
    assert_allclose(found["share_of_owners"], owners / owners.sum(1, keepdims=True), rtol=GRID)


def mean_and_spread(spells, buyers):
    """In years, of each segment's purchases and of all."""
    counts, years = (buyers[..., None] * spells).sum(0), np.arange(1, spells.shape[2] + 1) / 12
    found = []
    for own in [*counts, counts.sum(0)]:
        mean = np.average(years, weights=own)
        found.append([mean, np.average((years - mean) ** 2, weights=own) ** 0.5])
    return np.array(found)


@pytest.mark.parametrize("innovation", [1.0, 1.25])
def test_cycles_and_their_spread_match_purchases_followed_past_the_data(fit, innovation):
    buys = plain.steady(innovation=innovation).buys
    spells, buyers = plain.spells(buys), plain.buyers(buys).sum(2)
    found = cycle_spread(fit, {"innovation": innovation}, split="2002-07").draws[0]
    spans = {
        "all months": slice(None),
        "before 2002-07": slice(18),
        "from 2002-07": slice(18, None),
    }
    for name, months in spans.items():
        expected = mean_and_spread(spells[months], buyers[months])
        assert_allclose(found.sel(bought=name), expected, rtol=GRID)
    if innovation == 1:
        assert_allclose(mean_cycles(fit).draws[0], mean_and_spread(spells, buyers)[:, 0], rtol=GRID)


def test_cycles_by_year_are_those_of_the_benchmarks_buyers(fit):
    buyers = plain.buyers(plain.steady().buys).sum(2)
    spells = [plain.spells(plain.steady(innovation=x).buys) for x in (1.0, 1.25)]
    years = np.arange(MONTHS).reshape(-1, 12)
    means = np.array([[mean_and_spread(x[t], buyers[t])[-1, 0] for x in spells] for t in years])
    found = cycles_by_year(fit, [1.25]).draws[0]
    assert found["year"].to_numpy().tolist() == [2001, 2002, 2003, 2004]
    assert_allclose(found[:, 0], means, rtol=GRID)
    assert_allclose(found[:, 1], 100 * (means / means[:, :1] - 1), rtol=GRID)


def test_elasticities_match_the_plain_market(fit):
    mass = plain.masses(plain.steady().buys)[:MONTHS]

    def demand(factor):
        buys = plain.steady(factor).buys[:MONTHS]
        waiting = (mass * (1 - buys.sum(3))).sum(1)
        return np.c_[plain.buyers(buys, mass).sum(1), waiting[:, 1:].sum(1), waiting[:, 0]]

    expected = [10 * (demand(x) / demand((1, 1)) - 1).mean(0) for x in [(1.1, 1), (1, 1.1)]]
    found = elasticities(fit, no_purchase=True).draws[0]
    assert_allclose(found.T, expected, rtol=GRID)
    assert_allclose(elasticities(fit).draws[0], found[:2])


def test_ages_match_single_households(fit):
    buys, rng, n, last = plain.steady().buys, np.random.default_rng(0), 200_000, 29
    first = plain.masses(buys)[0]
    segment, owned = np.divmod(rng.choice(first.size, n, p=first.ravel()), first.shape[1])
    bought = plain.QUALITY[owned] / plain.GROWTH  # what is owned at first is dated by its quality
    for t in range(last + 1):
        choice = (rng.random((n, 1)) > buys[t, segment, owned].cumsum(1)).sum(1)
        acts = choice < 2
        owned[acts], bought[acts] = plain.OFFERS[choice[acts], plain.STEP[t]], t
    years, found = ((last - bought) // 12).clip(max=5).astype(int), owned_ages(fit, last).draws[0]
    for i in range(2):
        counts = np.bincount(years[(segment == i) & (owned > 0)], minlength=6)
        expected = found.sel(segment=i).to_numpy() * counts.sum()
        assert (abs(counts - expected) <= 4 * np.sqrt(expected) + GRID * expected + 1).all()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (ddc.Scenario({"innovation": 1.25}, start=12), "use cycles_by_year"),
        (ddc.Scenario({"segment_share": [0.5, 0.5]}, periods=3), "only change for good"),
        (ddc.Scenario(CUT, start=2002), "first month: 0 to 47"),
        (ddc.Scenario(subsidy={"A x": 20}), "change price_factor"),
        (ddc.Scenario(CUT, periods=2).then(tax={"A x": 20}), "change price_factor"),
        (ddc.Scenario(without=["A x"]), "raise price_factor"),
        (ddc.Scenario(CUT, outlay={"A x": 20}), "from the change in price_factor"),
    ],
)
def test_what_a_market_cannot_honour_is_refused(fit, scenario, message):
    for call in (lambda: fit.predictions(scenario), lambda: fit.compare_policies({"a": scenario})):
        with pytest.raises(ddc.ModelError, match=message):
            call()
