"""Each model's example, fitted at default settings. These take about an hour in all."""

import numpy as np
import pytest
from scipy.stats import binom

from bayesddc_models import CementKiln, Mainframe, Processor, Server

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("model", [CementKiln, Mainframe, Processor, Server])
def test_the_example_is_recovered(model, seed):
    example = model.example(random_seed=seed)
    fit = example.model.fit(example.data, random_seed=seed, progressbar=False)
    table, posterior = fit.summary(), fit.idata.posterior
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert not fit.idata.sample_stats["diverging"].any()
    outside = []
    for name, truth in example.truth.items():
        low, high = posterior[name].quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
        outside += np.ravel((truth < low) | (truth > high)).tolist()
    assert sum(outside) <= binom.ppf(0.999, len(outside), 0.05)
