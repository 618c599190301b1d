import os
from pathlib import Path

import matplotlib
import pytest

from bayesddc_models import BusEngine
from bayesddc_models.rust1987 import read_madison

matplotlib.use("Agg")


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
