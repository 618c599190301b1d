"""The error of the cheap solutions.

    python benchmarks/accuracy.py mainframe
    python benchmarks/accuracy.py processor FIT

FIT is a saved fit of the processor example.
"""

import sys

import numpy as np

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._compile.graphs import interpret
from bayesddc._estimation.density import Density
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import Mainframe


def mainframe() -> None:
    """At the example's true values, against the exact solution on 540,000 states."""
    example = Mainframe.example(random_seed=1)

    def log_probs(**settings: int) -> np.ndarray:
        rows = observe(spec_of(example.model.replace(**settings)), example.data)
        population, values = rows.spec.population, rows.spec.values(example.truth)
        function = interpret([*population.variables.values()], [rows.choices.by_row(population)])
        return function(*values.values())[0][rows.choices.column]

    exact = log_probs(n_demand=30, n_cost=15)
    grids = [{"n_demand": n, "n_cost": n} for n in (4, 8)]
    for settings in [*grids, *({"polynomial_degree": n} for n in (2, 4, 6, 8))]:
        found = log_probs(**settings)
        error, total = abs(np.exp(found) - np.exp(exact)), (found - exact).sum()
        print(settings, f"mean {error.mean():.5f}, largest {error.max():.4f}, total {total:.2f}")


def processor(path: str) -> None:
    """How far one Newton step on a finer grid moves the posterior mean, in standard deviations."""
    fit = ddc.load(path)
    finer = fit.model.replace(n_lags=4 * fit.model.n_lags, n_prices=128)
    coarse, fine = (Density(model.build(fit.data), compiled=False) for model in (fit.model, finer))
    x = coarse.unconstrained(fitted_of(fit).draws.posterior)
    shift = abs(np.cov(x.T) @ (fine(x.mean(0))[1] - coarse(x.mean(0))[1])) / x.std(0)
    print(f"median {np.median(shift):.3f}, largest {shift.max():.3f}")


if __name__ == "__main__":
    {"mainframe": mainframe, "processor": processor}[sys.argv[1]](*sys.argv[2:])
