"""Each model's example, fitted at default settings. The slow tests take an hour or two in all."""

import numpy as np
import pytest
import recovery

import bayesddc as ddc
from bayesddc._estimation.density import Density
from bayesddc._estimation.start import starting_point
from bayesddc_models import Processor, Server
from bayesddc_models.gordon2009 import mean_cycles, replacement_cycle


@pytest.mark.parametrize("model", recovery.STRUCTURAL)
def test_a_fit_that_returns_the_prior_is_no_recovery(model):
    """Even where the truth is the prior's own centre, so that every interval covers it."""
    rng = np.random.default_rng(0)
    prior, again = (recovery.prior_draws(model(), rng) for _ in range(2))
    truth = {name: draws.mean(0) for name, draws in prior.items()}

    def faults(posterior):
        return recovery.faults(
            recovery.scores(posterior, prior, truth), recovery.MOSTLY_PRIOR.get(model, ())
        )

    learnt = {name: truth[name] + (x - truth[name]) / 10 for name, x in again.items()}
    first = next(iter(truth))
    assert not faults(learnt)
    assert "the data adds little" in faults(again)
    assert "is mostly its prior" in faults(learnt | {first: again[first]})[0]
    assert "far from the truth" in faults(learnt | {first: learnt[first] + again[first].std(0)})[0]


@pytest.mark.slow
@pytest.mark.parametrize("model", recovery.STRUCTURAL)
def test_the_example_is_recovered(model):
    example = model.example(random_seed=1)
    fit = example.model.fit(example.data, random_seed=1, progressbar=False)
    table, posterior = fit.summary(), fit.idata.posterior
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert not fit.idata.sample_stats["diverging"].any()
    prior = recovery.prior_draws(fit.model, np.random.default_rng(0))
    scores = recovery.scores(recovery.posterior_draws(fit), prior, example.truth)
    print(scores)
    assert not recovery.faults(scores, recovery.MOSTLY_PRIOR.get(model, ()))
    if model is Processor:
        cycles = mean_cycles(fit).draws.sel(buyers="all")
        truth = replacement_cycle(example.model.predict(example.truth, example.data))
        assert abs(cycles.mean() - truth) < 3 * cycles.std()
    if model is Server:  # an error in step 1's coefficients must not shrink the inclusive values
        paths, truth = posterior["aggregate"].to_numpy(), example.truth["aggregate"]
        scale = (paths * truth).sum((2, 3, 4)) / (truth**2).sum()
        assert abs(scale.mean() - 1) < 3 * scale.std()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 6])
def test_the_search_leaves_a_mode_that_pairs_the_segments_wrongly(seed):
    """On this data, a plain climb ends about 200 below the mode, with price tastes exchanged."""
    example = Processor.example(random_seed=seed)
    density = Density(example.model.build(example.data), compiled=False)
    found = density.values(starting_point(density, density.centre()))
    for estimates in (found, example.model.mle(example.data, transitions="two-step").params):
        assert estimates["price"] == pytest.approx(example.truth["price"], rel=0.05)


@pytest.mark.slow
def test_the_comparison_finds_the_processor_examples_two_segments():
    example = Processor.example(random_seed=1)
    models = example.model.specifications()
    fits = {
        name: model.fit(example.data, random_seed=1, progressbar=False)
        for name, model in models.items()
    }
    assert ddc.compare(fits, draws=600).summary().index[0] == "two segments"
    with pytest.raises(ddc.EstimationError, match="beyond their grid"):
        models["one segment"].fit(example.data, transitions="joint", random_seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("specification", ["static", "stopping", "full"])
def test_the_comparison_tells_whether_buyers_count_on_upgrades(specification):
    example = Server.example(random_seed=1, specification=specification)
    fits = {
        name: model.fit(example.data, random_seed=1, progressbar=False)
        for name, model in example.model.specifications().items()
    }
    ranking = ddc.compare(fits, share=0.5, blocks=11).summary().index
    # Static and stopping forecast alike, so only their place against the full model is checked.
    assert ranking[0 if specification == "full" else -1] == "full"
