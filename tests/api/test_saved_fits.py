"""Fits in each format, which every release must open."""

import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from machines import TRUTH, Machine, machine_log_probs

import bayesddc as ddc
import bayesddc_models

FOLDER = Path(__file__).parents[1] / "fits"

# For each file: the versions that wrote it, a scenario, and what it gave then.
EXPECTED = json.loads((FOLDER / "format1.json").read_text("utf-8"))

# The credit that also covers the fixed cost, as this fit's scenario did, now has another name.
RENAMED = {"replace_credit": "broad_replace_credit"}


def opened(name, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ddc.FitWarning)
        return ddc.load(FOLDER / name, **options)


def rows_of(policies):
    """All that a format 1 summary had, the time between two "keep"s included."""
    means = policies.draws.sel(scenario="policy").mean("draw")
    names = ["long_run_rate", "horizon_rate", "periods_between", "value"]
    return pd.concat({n: pd.Series(means[n].values.ravel()) for n in names}, names=["quantity"])


def weighed(name):
    quick = name.startswith(("rust1987", "gordon2009"))  # a panel and a market
    return pytest.param(name, marks=() if quick else pytest.mark.heavy)


@pytest.mark.parametrize("name", [weighed(name) for name in EXPECTED])
def test_a_format_1_fit_gives_what_it_gave_and_so_does_its_copy_in_format_2(name):
    fit, expected = opened(name), EXPECTED[name]
    assert fit.info["versions"]["pymc"] == expected["pymc"]
    np.testing.assert_allclose(fit.summary()["mean"][:20], expected["means"], rtol=1e-9)
    scenario = {RENAMED.get(key, key): value for key, value in expected["scenario"].items()}
    policies = fit.compare_policies({"policy": scenario}, draws=3)
    found = policies.summary()["policy"] if isinstance(fit, ddc.MarketFit) else rows_of(policies)
    # The kilns' long run was that of an even mix of capacities. It is now that of the data's mix.
    is_long_run = found.index.isin(["long_run_rate", "periods_between"], level="quantity")
    same = ~(is_long_run & name.startswith("das1992"))
    np.testing.assert_allclose(found[same], np.array(expected["policy"])[same], 1e-5, 1e-9)
    copy = opened(f"format2/{name}")
    assert copy.model == fit.model
    assert copy.info == fit.info
    assert copy.data.equals(fit.data)
    assert copy.summary().equals(fit.summary())


class Graded(Machine):
    """The model of format2/graded.nc, whose data is simulated and whose draws are the truth."""

    rebate: object = None
    upkeep: object = None

    def payoffs(self, p, s):
        return {
            "keep": -p["slope"] * self.upkeep[1] * s["wear"],
            "renew": self.rebate[1] - p["cost"],
        }


def test_a_format_2_fit_keeps_its_dict_and_its_array():
    fit = opened("format2/graded.nc", model=Graded)
    assert fit.model.rebate == {0: 0.0, 1: 0.5, (2, "a"): np.inf}
    np.testing.assert_array_equal(fit.model.upkeep, np.array([1, 2], "i2"), strict=True)
    expected = np.exp(machine_log_probs(0.8, 2.5, TRUTH["p"]))
    np.testing.assert_allclose(next(fit.solutions()).choice_probabilities, expected)


@pytest.mark.heavy
def test_an_edit_to_a_markets_outcomes_is_seen():
    class Processor(bayesddc_models.Processor):
        def outcomes(self, p, market, value):
            found = dict(super().outcomes(p, market, value))
            sales = found["sales"]
            return {**found, "sales": dataclasses.replace(sales, predicted=1.01 * sales.predicted)}

    with pytest.warns(ddc.FitWarning, match=r"changed: the outcome sales\."):
        ddc.load(FOLDER / "format2/gordon2009-pymc6.nc", model=Processor)


def test_a_damaged_number_is_an_error(tmp_path):
    import h5py

    source = next(FOLDER.glob("rust1987-pymc*.nc"))
    with h5py.File(source) as file:
        place = file["posterior/RC"].id.get_chunk_info(0).byte_offset + 20
    content = bytearray(source.read_bytes())
    content[place] ^= 1
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(ddc.DataError, match="is damaged"):
        ddc.load(tmp_path / "fit.nc")
