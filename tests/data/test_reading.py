"""Files as people save them, and panels as they are."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import bayesddc as ddc
from bayesddc._cli import main
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import BusEngine

MODEL = BusEngine()


@pytest.fixture(scope="module")
def clean(bus):
    return bus.data.query("unit < 20").assign(mileage=lambda d: d["mileage"] + 0.25)


def same(data, clean):
    found, expected = (observe(spec_of(MODEL), x) for x in (data, clean))
    for name in ("state", "action"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    np.testing.assert_array_equal(found.panel.follows, expected.panel.follows)


def coded(data):
    return data.assign(action=(data["action"] == "replace") * 1.0)


def months(data):
    return pd.PeriodIndex(pd.Period("1975-01", "M") + data["period"])


def titled(data, path):
    path.write_text("Fleet records\n\n" + data.to_csv(index=False).replace("\n3,", "\n\n3,"))


FORMS = {
    "bom.csv": lambda d, p: d.to_csv(p, index=False, encoding="utf-8-sig"),
    "utf16.txt": lambda d, p: d.to_csv(p, index=False, sep="\t", encoding="utf-16"),
    "cp1252.csv": lambda d, p: d.assign(dépôt="Écluse").to_csv(p, index=False, encoding="cp1252"),
    "german.csv": lambda d, p: d.to_csv(p, index=False, sep=";", decimal=","),
    "thousands.csv": lambda d, p: d.assign(mileage=d["mileage"].map("{:,}".format)).to_csv(p),
    "titled.csv": titled,
    "case.csv": lambda d, p: (
        d.assign(action=" " + d["action"].str.upper())
        .rename(columns=" {} ".format)
        .rename(columns=str.title)
        .to_csv(p)
    ),
    "floats.csv": lambda d, p: coded(d).astype(float).to_csv(p),
    "ids.csv": lambda d, p: d.assign(unit=d["unit"].map("bus {:02}".format)).to_csv(p),
    "shuffled.csv": lambda d, p: d.sample(frac=1, random_state=0).to_csv(p),
    "months.csv": lambda d, p: d.assign(period=months(d)).to_csv(p),
    "dates.csv": lambda d, p: d.assign(period=months(d).strftime("%d/%m/%Y")).to_csv(p),
    "book.xlsx": lambda d, p: d.assign(period=months(d).to_timestamp()).to_excel(p, startrow=2),
    "stata.dta": lambda d, p: d.to_stata(p),
    "table.parquet": lambda d, p: d.set_index(["unit", "period"]).to_parquet(p),
    "vectors.mat": lambda d, p: savemat(p, coded(d).to_dict("list")),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(clean, tmp_path, name):
    FORMS[name](clean, tmp_path / name)
    same(MODEL.read(tmp_path / name), clean)


def test_columns_by_position_without_a_header(clean, tmp_path):
    coded(clean).to_csv(tmp_path / "bare.csv", index=False, header=False)
    with pytest.raises(ddc.DataError, match=r"no header.*--column unit=1"):
        MODEL.read(tmp_path / "bare.csv")
    same(
        MODEL.read(
            tmp_path / "bare.csv", columns={"unit": 1, "period": 2, "mileage": 3, "action": 4}
        ),
        clean,
    )


def test_an_ambiguous_number_needs_the_option_that_is_named(clean, tmp_path):
    points = clean["mileage"].astype(int).map("{:,}".format).str.replace(",", ".")
    clean.assign(mileage=points).to_csv(tmp_path / "points.csv", index=False, sep="\t")
    with pytest.raises(ddc.DataError, match="decimal"):
        MODEL.read(tmp_path / "points.csv")
    same(MODEL.read(tmp_path / "points.csv", decimal=","), clean)


def test_missing_values_are_counted_and_no_transition_crosses_a_gap(clean):
    data = clean.astype({"mileage": object})
    data.loc[[5, 200], "mileage"] = [None, "n/a"]
    lines = MODEL.check(data)
    assert lines["gaps"] == "2"
    assert "2 of 2,400 rows lack mileage" in lines["warning"]
    assert MODEL.build(data)["mileage_transitions_counts"].get_value().sum() == 20 * 119 - 4


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut", b"PAR1 cut", bytes(range(256)) * 4])
def test_a_damaged_file_is_named(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(ddc.DataError, match=r"Cannot read .*data\.csv"):
        MODEL.read(tmp_path / "data.csv")


def test_a_file_beyond_the_limit_is_refused(clean, tmp_path, monkeypatch):
    clean.to_csv(tmp_path / "data.csv")
    monkeypatch.setenv("BAYESDDC_MEMORY_LIMIT_GB", "0.0001")
    with pytest.raises(ddc.DataError, match=r"the limit is .*BAYESDDC_MEMORY_LIMIT_GB"):
        MODEL.read(tmp_path / "data.csv")


def test_a_mapped_column_is_read_before_one_that_could_serve_as_well(clean):
    data = clean.assign(coarse=clean["mileage"] // 10_000, id=clean["unit"], unit=0)
    model = BusEngine(bin_size=10_000)
    found = model.read(data, columns={"state": "coarse", "bus": "id"})
    assert "Column mileage is not used" in " ".join(found.attrs["notes"])
    rows = observe(spec_of(model), found)
    np.testing.assert_array_equal(rows.state, data["coarse"])
    np.testing.assert_array_equal(rows.panel.unit, data["id"])


def test_a_mapping_that_the_model_never_reads_is_named(clean, tmp_path, capsys):
    clean.assign(dx=1).to_csv(path := tmp_path / "fleet.csv", index=False)
    with pytest.warns(ddc.FitWarning, match=r"does not read.*Did you mean 'increment'"):
        MODEL.read(path, columns={"incremnt": "dx"})
    both = ["--column", "state=dx", "--column", "mileage=mileage"]
    assert main(["check", "rust1987", str(path), *both]) == 1
    assert "mapped to state, which BusEngine does not read" in capsys.readouterr().err


def test_options_for_another_format_are_named(clean, tmp_path):
    clean.to_csv(tmp_path / "fleet.csv")
    with pytest.raises(ddc.DataError, match="only to a workbook"):
        MODEL.read(tmp_path / "fleet.csv", sheet="2019")
    with pytest.warns(ddc.FitWarning, match="only to a text file"):
        MODEL.read(clean, encoding="cp1252")
