import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import reference
import xarray as xr
from machines import fit_at
from shops import POOLED, SHOP, Shop, shops

from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import BusEngine, Processor, Server
from bayesddc_models.rust1987 import read_madison

matplotlib.use("Agg")

# These compile for a minute or more. Starting with them lets the two workers finish together.
LONG = ["studies", "own_models", "processor", "fit", "server", "bellman", "saved_fits"]
LONG += ["extrapolation", "mainframe", "docs", "structured"]


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in LONG)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BAYESDDC_TEST_DATA")
    if not folder:
        pytest.skip("BAYESDDC_TEST_DATA does not name a folder of real data (see docs/testing.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def madison(real_data):
    return read_madison(real_data / "madison")


@pytest.fixture(scope="session")
def bus():
    return BusEngine.example(random_seed=1)


@pytest.fixture(scope="session")
def bus_fit(bus):
    return bus.model.fit(bus.data, random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def check_gradient():
    """Compares the log posterior's gradient with finite differences, in random directions."""
    from bayesddc._estimation.density import Density

    def check(model, data, at=None):
        density, rng = Density(model.build(data), compiled=False), np.random.default_rng(0)
        x = density.centre()
        if at is not None:
            values = {**observe(spec_of(model), data).spec.model.prior_centre(), **at}
            draws = {
                n: (["c", "d", *(f"{n}{k}" for k in range(np.ndim(v)))], [[v]])
                for n, v in values.items()
            }
            x = density.unconstrained(xr.Dataset(draws))[0]
        x = x + rng.normal(0, 1e-3, x.size)
        gradient = density(x)[1]
        for _ in range(3):
            # Scaled so that small elements of the gradient count as much as large ones.
            step = rng.normal(size=x.size) / (1 + abs(gradient))
            expected = reference.finite_difference(
                lambda t, step=step: density(x + t * step)[0], 0.0, 3e-3
            )
            assert gradient @ step == pytest.approx(expected, rel=1e-5, abs=1e-4)

    return check


@pytest.fixture(scope="session")
def processors():
    return Processor.example(random_seed=1)


@pytest.fixture(scope="session")
def servers():
    return Server.example(random_seed=1)


@pytest.fixture(scope="session")
def shop_fit():
    return fit_at(Shop(), shops(Shop(), SHOP), SHOP, draws=1)


@pytest.fixture(scope="session")
def pooled_fit():
    model = Shop(varying=["margin"], pool_by="region", pool_levels=["north", "south"])
    return fit_at(model, shops(model, POOLED), POOLED, draws=1)
