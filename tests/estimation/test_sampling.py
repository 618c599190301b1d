"""NUTS on the simulated bus fleet."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from buses import QUICK
from pytensor.compile.mode import Mode

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._compile.graphs import plain_mode
from bayesddc._estimation.diagnostics import problems, summary

pytestmark = pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")


def test_the_fit_recovers_the_truth(bus, bus_fit):
    table = bus_fit.summary()
    assert list(table.index) == ["RC", "theta", "p[0]", "p[1]", "p[2]"]
    truth = np.hstack(list(bus.truth.values()))
    assert np.all(abs(table["mean"] - truth) < 3.5 * table["sd"])
    rc = bus_fit.idata.posterior["RC"]
    assert table.loc["RC", "97.5%"] == pytest.approx(np.quantile(rc, 0.975))
    assert bus_fit.summary(0.9).loc["RC", "5%"] == pytest.approx(np.quantile(rc, 0.05))
    assert bus_fit.idata.posterior["p"].dims == ("chain", "draw", "increment")
    assert bus_fit.warnings == []


@pytest.mark.heavy
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(bus):
    one, two, other = (
        bus.model.fit(bus.data, random_seed=seed, cores=cores, **QUICK).idata.posterior["RC"]
        for seed, cores in [(3, 1), (3, 2), (4, 2)]
    )
    np.testing.assert_array_equal(one, two)
    assert not np.allclose(one, other)


@pytest.mark.heavy
def test_two_step_fixes_the_increments_at_their_frequencies(bus):
    built = bus.model.build(bus.data, transitions="two-step")
    assert [rv.name for rv in built.free_RVs] == ["RC", "theta"]
    fit = bus.model.fit(bus.data, transitions="two-step", random_seed=1, **QUICK)
    counts = built["mileage_transitions_counts"].get_value()
    np.testing.assert_allclose(fit.model.priors["p"], counts / counts.sum(), atol=1e-7)
    with pytest.raises(ddc.ModelError, match="transitions 'twostep'"):
        bus.model.fit(bus.data, transitions="twostep")


def test_problems_are_put_in_plain_words(bus, bus_fit):
    with pytest.warns(ddc.FitWarning) as caught:
        bus.model.fit(bus.data, draws=20, tune=50, random_seed=1, progressbar=False)
    assert any("effective sample size is below 400" in str(w.message) for w in caught)
    posterior, stats = (
        fitted_of(bus_fit).groups[name].copy(deep=True) for name in ("posterior", "sample_stats")
    )
    posterior["RC"][0] += 1
    stats["diverging"][0, :3] = True
    text = " ".join(problems({"posterior": posterior, "sample_stats": stats}, {1: 7}))
    assert "3 of 4000 draws ended in a divergence" in text
    assert "R-hat is above 1.01 for RC" in text
    assert re.search(r"7 solves .* failed.*payoff was NaN", text)


@pytest.mark.long
def test_pymc_works_on_the_built_model_with_spawned_workers(bus, bus_fit):
    with bus.model.build(bus.data):
        with pytensor.config.change_flags(mode=plain_mode(), cxx=""):
            mode = pm.find_MAP(progressbar=False)
        idata = pm.sample(
            300, tune=300, chains=2, cores=2, nuts_sampler="pymc", mp_ctx="spawn",
            random_seed=1, progressbar=False,
        )  # fmt: skip
    assert mode["RC"] == pytest.approx(bus.model.mle(bus.data).params["RC"], abs=0.1)
    assert "diverging" in idata.sample_stats  # NUTS ran, so every gradient was there
    row = bus_fit.summary().loc["RC"]
    error = az.mcse(idata, var_names=["RC"])["RC"].item()
    assert idata.posterior["RC"].mean().item() == pytest.approx(row["mean"], abs=4 * error)


def test_forward_sampling_sees_choices_and_transitions(bus):
    built = bus.model.build(bus.data)
    assert not built.potentials
    mode = Mode(linker="py", optimizer="fast_compile")
    choices, rises = pm.draw(
        [built["choices"], built["mileage_transitions"]], random_seed=1, mode=mode
    )
    np.testing.assert_array_equal(choices.sum(1), built["choices_counts"].get_value().sum(1))
    assert rises.sum() == built["mileage_transitions_counts"].get_value().sum()


@pytest.mark.parametrize("shape", [(4, 1000), (1, 301), (3, 51), (2, 12), (4, 7), (2, 4)], ids=str)
def test_the_diagnostics_are_those_of_arviz(shape):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(*shape, 8))
    kinds = [
        noise,
        noise.cumsum(1),
        noise[:, ::-1] - 0.9 * np.roll(noise[:, ::-1], 1, axis=1),
        noise + np.arange(shape[0])[:, None, None],
        np.round(2 * noise),
        np.repeat(noise, 3, axis=1)[:, : shape[1]],
        rng.standard_cauchy(noise.shape),
    ]
    posterior = xr.Dataset({"x": (("chain", "draw", "k"), np.concatenate(kinds, axis=-1))})
    posterior = posterior.assign_coords({dim: range(n) for dim, n in posterior.sizes.items()})
    with np.errstate(all="ignore"):
        expected = {
            "mcse_mean": az.mcse(posterior, method="mean"),
            "ess_bulk": az.ess(posterior, method="bulk"),
            "ess_tail": az.ess(posterior, method="tail", prob=(0.05, 0.95)),
            "r_hat": az.rhat(posterior),
        }
    table = summary(posterior)
    # Between two equal draws, ArviZ 0's quantile can round to just below them both.
    x = posterior["x"].to_numpy().reshape(-1, len(table))
    is_tied = (x[:, None] == np.quantile(x, [0.05, 0.95], axis=0)).any((0, 1))
    for name, values in expected.items():
        same = ~(is_tied & (name == "ess_tail") & az.__version__.startswith("0."))
        np.testing.assert_allclose(table[name][same], values["x"][same], rtol=1e-9, err_msg=name)
