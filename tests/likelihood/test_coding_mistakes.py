"""Common mistakes in coding the bus data are refused, and their mends undo them."""

import json

import numpy as np
import pytest

import bayesddc as ddc
from bayesddc._cli import main
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import BusEngine

MODEL = BusEngine()


def states(data):
    return data.assign(state=data["mileage"] // 5000).drop(columns="mileage")


def odometer(data):
    driven = data["mileage"].where(data["action"] == "replace", 0).groupby(data["unit"])
    return data.assign(
        mileage=data["mileage"] + driven.transform(lambda x: x.cumsum().shift(fill_value=0))
    )


MISTAKES = {
    "late-action": lambda d: d.assign(action=d.groupby("unit")["action"].shift(fill_value="keep")),
    "early-reset": lambda d: d.assign(mileage=d["mileage"].mask(d["action"] == "replace", 0)),
    "swapped-codes": lambda d: d.assign(action=(d["action"] == "keep") * 1),
    "odometer": odometer,
    "thousands": lambda d: d.assign(mileage=d["mileage"] / 1000),
    "states-from-one": lambda d: states(d).assign(state=lambda x: x["state"] + 1),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_coding_mistake_is_refused_and_its_mend_works(bus, name):
    data = MISTAKES[name](bus.data)
    with pytest.raises(ddc.DataError, match=f"--mend {name}"):
        MODEL.check(data)
    mended = MODEL.read(data, mend=name)
    assert f"Mended ({name})" in MODEL.check(mended)["note"]
    found, expected = (observe(spec_of(MODEL), x) for x in (mended, bus.data))
    inside = found.panel.period < 119  # a late action on the last row is lost
    np.testing.assert_array_equal(found.action[inside], expected.action[inside])
    assert abs(found.state - expected.state).max() <= (name == "early-reset")


def test_the_course_files(real_data, capsys):
    late, early = (
        str(real_data / "as-found" / n) for n in ("busdata1234.csv", "rust_data_2020.csv")
    )
    assert main(["mle", "rust1987", late]) == 1
    message = capsys.readouterr().err
    assert "one row late" in message
    option = message.rstrip(".\n").split()[-2:]
    assert main(["mle", "rust1987", late, *option, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"]["RC"] == pytest.approx(9.76, abs=0.02)
    assert main(["check", "rust1987", early]) == 1
    assert "already reset on the replacement's row" in capsys.readouterr().err
