"""A sampled fit goes to a file and comes back whole."""

import pickle

import arviz as az
import pandas as pd
import pytest
import xarray as xr
from buses import QUICK, SUBSIDY

import bayesddc as ddc
from bayesddc_models import BusEngine

pytestmark = pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")


@pytest.mark.heavy
def test_a_saved_fit_opens_whole(bus, tmp_path):
    data = bus.data.assign(
        unit="bus/" + bus.data["unit"].astype(str),
        note=["é", None] * 6000,
        when=pd.Timestamp("1980-01-01"),
        kind=pd.Categorical(["a", "b"] * 6000, ["b", "a", "c"]),
        flag=True,
    )[::-1]
    model = BusEngine(priors={"RC": ddc.Prior("Normal", mu=10.0, sigma=10.0)})
    fit = model.fit(data, random_seed=1, **QUICK)
    for loaded in (ddc.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
        assert loaded.model == fit.model
        assert loaded.info == fit.info
        pd.testing.assert_frame_equal(loaded.data, data, check_index_type=False)
        pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
        xr.testing.assert_equal(
            *(f.compare_policies(SUBSIDY, draws=5).draws for f in (loaded, fit))
        )
        xr.testing.assert_equal(*(f.idata.log_likelihood["action"][0, 0] for f in (loaded, fit)))
    xr.testing.assert_equal(
        az.from_netcdf(tmp_path / "fit.nc").posterior["p"], fit.idata.posterior["p"]
    )
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_unreadable_fits_are_named(bus_fit, tmp_path):
    import h5netcdf

    path = bus_fit.save(tmp_path / "fit.nc")
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(ddc.DataError, match=r"cut\.nc is damaged"):
        ddc.load(tmp_path / "cut.nc")
    with h5netcdf.File(path, "a") as file:
        file.attrs["bayesddc_format"] = 99
    with pytest.raises(ddc.DataError, match=r"format 99.*Upgrade"):
        ddc.load(path)
