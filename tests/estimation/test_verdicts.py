"""What a fit says about its priors, and which warnings it keeps."""

import warnings

import numpy as np
import pytest
import xarray as xr
from machines import TRUTH, Machine, normal
from scipy.stats import norm, truncnorm

import bayesddc as ddc
from bayesddc._estimation.bounds import piles
from bayesddc._estimation.draws import Draws
from bayesddc._estimation.sampling import Sampled
from bayesddc._results.sensitivity import sensitivity
from bayesddc._statement.spec import spec_of

QUANTILES = (np.arange(2000) + 0.5) / 2000


def cut(mean, sd, lower=-np.inf, upper=np.inf):
    """The posterior under a normal likelihood and a prior that is flat between its bounds."""
    return truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd).ppf(QUANTILES)


def posterior(**draws):
    return xr.Dataset({name: (("chain", "draw"), [x]) for name, x in draws.items()})


def uniform(lower, upper):
    return ddc.Prior("Uniform", lower=lower, upper=upper)


TRUNCATED = ddc.Prior("Truncated", dist=normal(), upper=2)


@pytest.mark.parametrize(
    ("prior", "domain", "draws", "expected"),
    [
        (uniform(0, 2), "real", cut(3, 0.2, 0, 2), [("upper", 2)]),
        (uniform(0, 2), "real", cut(2, 0.2, 0, 2), [("upper", 2)]),
        (uniform(0, 2), "real", cut(1.6, 0.2, 0, 2), []),
        (uniform(0, 2), "real", 2 * QUANTILES, []),
        (TRUNCATED, "real", cut(3, 0.2, upper=2), [("upper", 2)]),
        (ddc.Prior("HalfNormal", sigma=5), "real", cut(-1, 0.2, 0), [("lower", 0)]),
        (ddc.Prior("HalfNormal", sigma=5), "real", cut(0, 5, 0), []),
        (ddc.Prior("HalfNormal", sigma=5), "positive", cut(-1, 0.2, 0), []),
        (ddc.Prior("HalfFlat"), "real", cut(-1, 0.2, 0), [("lower", 0)]),
        (uniform(0.5, 0.9), "discount", cut(0.3, 0.1, 0.5, 0.9), [("lower", 0.5)]),
        (uniform(0, 0.9999), "discount", cut(1, 0.1, 0, 0.9999), []),
        (ddc.Prior("Beta", alpha=1, beta=1), "unit", cut(0, 0.01, 0, 1), []),
    ],
)
def test_only_a_push_against_the_priors_own_bound_is_a_pile(prior, domain, draws, expected):
    found = piles({"x": ddc.Parameter(prior, domain)}, posterior(x=draws))
    assert [(pile.side, pile.bound) for pile in found] == expected


def verdicts(cost_prior, **draws):
    model = Machine(priors={"cost": cost_prior, "p": TRUTH["p"]})
    return sensitivity(Draws(spec_of(model), posterior(**draws)), 0).summary()


def test_the_verdict_names_the_prior_whose_bound_decides():
    cost, noise = cut(3, 0.2, 0, 2), np.random.default_rng(0).normal(0, 0.01, 2000)
    table = verdicts(uniform(0, 2), cost=cost, slope=0.2 * cost + noise)
    assert list(table["verdict"]) == ["data, given a prior's bound", "at its prior's bound"]
    assert table.loc["cost", "by the prior of"] == "cost"
    table = verdicts(uniform(0, 2), cost=cut(1, 0.1, 0, 2), slope=0.4 + noise)
    assert set(table["verdict"]) == {"data decides"}


def test_a_flat_prior_leaves_the_other_contractions():
    slope = np.random.default_rng(0).permutation(norm(0, 4.5).ppf(QUANTILES))
    table = verdicts(ddc.Prior("HalfFlat"), cost=cut(3, 0.2, 0), slope=slope)
    assert table.loc["slope", "contraction"] == pytest.approx(1 - 4.5 / 5, abs=0.06)
    assert list(table["verdict"]) == ["mostly prior", "flat prior: not measured"]


@pytest.fixture
def data():
    return Machine().simulate(TRUTH, n_units=50, n_periods=20, random_seed=1)


@pytest.mark.parametrize("action", ["ignore", "always"])
@pytest.mark.usefixtures("interpreted")
@pytest.mark.heavy
def test_a_fit_keeps_every_warning_whatever_the_filters(data, action, monkeypatch):
    class Wide(Machine):
        def parameters(self):
            rises = ddc.Parameter(ddc.Prior("Dirichlet", a=1), "simplex", {"rise": range(4)})
            return {**super().parameters(), "p": rises}

    def sample(*arguments):
        draws = posterior(cost=cut(3, 0.2, 0, 2), slope=cut(0.4, 0.01))
        stats = xr.Dataset({"diverging": draws["cost"] < 0})
        return Sampled({"posterior": draws, "sample_stats": stats}, {}, [])

    monkeypatch.setattr("bayesddc._estimation.posterior.sample", sample)
    model = Wide(priors={"cost": uniform(0, 2)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        fit = model.fit(data, transitions="two-step", chains=1, draws=2000)
    assert "p[3]" in fit.warnings[0]  # no rise of three was simulated
    assert "upper bound of the prior of cost, Uniform(lower=0, upper=2)" in fit.warnings[1]
    shown = [str(w.message) for w in caught if w.category is ddc.FitWarning]
    assert shown == (fit.warnings if action == "always" else [])


@pytest.mark.parametrize("name", ["draws", "tune", "chains"])
def test_a_run_that_cannot_fit_in_memory_is_refused(data, name):
    with pytest.raises(ddc.ModelError, match=r"2,000,000,000.*GB of memory"):
        Machine().fit(data, **{name: 2 * 10**9})
