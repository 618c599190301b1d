"""What goes into a saved fit comes back, and a class that was edited since does not pass."""

import dataclasses
import datetime as dt
import json
from collections import defaultdict
from decimal import Decimal

import h5netcdf
import numpy as np
import pandas as pd
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from machines import TRUTH, Machine, fit_at, machine_log_probs, normal
from scipy import stats

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._api.saving.fingerprint import of_array
from bayesddc._statement.spec import spec_of

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning")


def edited(base=Machine, **members):
    """Another class of the same name."""
    return type(base.__name__, (base,), members)


def with_parameters(base=Machine, **changed):
    return edited(base, parameters=lambda self: {**base.parameters(self), **changed})


def steeper(self, p, s):
    return {"keep": -p["slope"] * s["wear"] * 1.01, "renew": -p["cost"]}


def measured(self, p, data):
    pm.Normal("invoice", p["cost"], observed=1.0)


class Bonus(Machine):
    bonus: object = None
    extra: object = None

    def payoffs(self, p, s):
        return {**super().payoffs(p, s), "renew": -p["cost"] + (self.bonus or {}).get(1, 0)}


@pytest.fixture(scope="module")
def data():
    return Machine().simulate(TRUTH, n_units=30, n_periods=8, random_seed=1)


@pytest.fixture(scope="module")
def saved(data, tmp_path_factory):
    return fit_at(Machine(), data, TRUTH).save(tmp_path_factory.mktemp("saved") / "fit.nc")


def again(fit, folder, model=None):
    return ddc.load(fit.save(folder / "again.nc", overwrite=True), model=model or type(fit.model))


EDITS = {
    "the payoff of 'keep'": {"payoffs": steeper},
    "the grid of wear": {"states": lambda self: {"wear": np.arange(9)}},
    "the actions": {
        "actions": lambda self, s: {"keep": ddc.Action(), "renew": ddc.Action(sets={"wear": 1})}
    },
    "the transitions of wear": {
        "transitions": lambda self, p: {"wear": ddc.Increments(p["p"][::-1])}
    },
    "new_unit": {"new_unit": lambda self: {"wear": 2}},
    "the likelihood of the choices": {
        "observe": lambda self, panel: {"wear": np.minimum(panel.numbers("wear"), 3)}
    },
    "or likelihood": {"likelihood": measured},
    "the likelihood, which now fails": {"observe": lambda self, panel: panel.numbers("absent")},
}


@pytest.mark.parametrize("part", EDITS)
def test_an_edited_class_is_named_by_its_part(saved, part):
    with pytest.warns(ddc.FitWarning, match=part) as caught:
        fit = ddc.load(saved, model=edited(**EDITS[part]))
    assert fit.warnings == [str(caught[0].message)]


def test_saving_again_does_not_hide_an_edit(saved, tmp_path):
    other = edited(payoffs=steeper)
    with pytest.warns(ddc.FitWarning):
        fit = ddc.load(saved, model=other)
    with pytest.warns(ddc.FitWarning, match="the payoff of 'keep'"):
        assert len(again(fit, tmp_path).warnings) == 1
    assert again(fit, tmp_path, Machine).warnings == []


def test_edits_that_change_no_number_pass(saved):
    def payoffs(self, p, s):
        wear = s["wear"] * (1 + 1e-12)
        return {"renew": 0 * wear - p["cost"] * (1 - p["credit"]), "keep": -(wear * p["slope"])}

    other = edited(with_parameters(credit=ddc.Parameter(0)), payoffs=payoffs)
    assert ddc.load(saved, model=other).warnings == []


def test_a_free_variable_in_the_likelihood_is_no_edit(data, tmp_path):
    def likelihood(self, p, data):
        pm.Normal("invoice", p["cost"], pm.HalfNormal("noise"), observed=1.0)

    assert again(fit_at(edited(likelihood=likelihood)(), data, TRUTH), tmp_path).warnings == []


def test_a_sketch_sees_one_entry_among_many_and_not_rounding():
    rng = np.random.default_rng(0)
    for shape in [(), (7,), (40, 50, 30)]:
        array = rng.normal(size=shape)
        assert of_array(array).matches(of_array(array * (1 + 1e-9 * rng.normal(size=shape))))
        for place in rng.integers(array.size, size=5):
            moved = array.copy()
            moved.flat[place] += 0.01
            assert not of_array(array).matches(of_array(moved))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (with_parameters(more=ddc.Parameter(normal())), "now estimates more"),
        (with_parameters(cost=ddc.Parameter(normal(), coords={"k": [1, 2]})), "cost now has shape"),
        (
            with_parameters(
                p=dataclasses.replace(Machine().parameters()["p"], coords={"rise": [2, 1, 0]})
            ),
            "another order",
        ),
        (edited(parameters=lambda self: {"cost": ddc.Parameter(normal())}), "parameter slope"),
    ],
)
def test_other_parameters_are_refused(saved, other, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.load(saved, model=other)


@pytest.mark.parametrize(
    ("settings", "params"),
    [
        ({}, {}),
        ({"n_types": 2, "varying": ["cost"]}, {"cost": [2, 4], "type_share": [0.3, 0.7]}),
        (
            {"pool_by": "half", "varying": ["cost"]},
            {"cost": [2, 4], "cost_mean": 3, "cost_spread": 1},
        ),
    ],
)
def test_a_fit_keeps_its_priors_when_the_defaults_change(data, tmp_path, settings, params):
    old = with_parameters(slope=ddc.Parameter(0.4))
    new = with_parameters(slope=ddc.Parameter(normal()), cost=ddc.Parameter(normal(1, 20)))
    params = {"cost": 3, "p": TRUTH["p"], **params}
    model = old(**settings, **({"pool_levels": [0, 1]} if "pool_by" in settings else {}))
    fit = fit_at(model, data.assign(half=data["unit"] % 2), params)
    assert again(fit, tmp_path).model == fit.model
    parameters = spec_of(ddc.load(tmp_path / "again.nc", model=new).model).parameters
    assert parameters["slope"].prior == 0.4
    assert parameters["cost_mean" if "pool_by" in settings else "cost"].prior == normal(0, 5)
    if "pool_by" in settings:
        assert parameters["cost_spread"].prior == spec_of(fit.model).parameters["cost_spread"].prior


def assert_same(found, given):
    assert type(found) is type(given)
    if isinstance(given, dict):
        assert_same(list(found.items()), list(given.items()))
    elif isinstance(given, list | tuple):
        for pair in zip(found, given, strict=True):
            assert_same(*pair)
    elif isinstance(given, np.ndarray):
        np.testing.assert_array_equal(found, given, strict=True)
    elif isinstance(given, pd.DataFrame | pd.Series):
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(given))
    else:
        assert found == given or repr(found) == repr(given)


def test_settings_and_info_come_back_as_they_went_in(data, tmp_path):
    values = {
        0: [1, 1.0, True, None, "1", (2, [3])],
        0.5: {(1, "a"): {1, 2}, None: frozenset("ab"), "tuple": [np.inf, -np.inf, np.nan]},
        "arrays": [np.eye(2, dtype="f4"), np.zeros((0, 3), int), np.array(["2001"], "M8[D]")],
        "scalars": [np.int8(3), np.float64(0.1), np.bool_(True), np.str_("a"), 2**70],
        "priors": [normal(), {"distribution": "Normal"}, ddc.Prior("Normal", mu=normal())],
        "tables": [pd.Series([1.0, 2], ["b", "a"], name=3), pd.DataFrame({1: ["x"], "y": [2]})],
        "others": [range(3), dt.date(2001, 2, 3), pd.Period("2001Q1"), defaultdict(float, a=1)],
    }
    fit = fit_at(Bonus(bonus={0: 0.0, 1: 0.5}, extra=values), data, TRUTH)
    fitted_of(fit).info["values"] = values
    loaded = again(fit, tmp_path)
    assert_same(loaded.model.extra, values)
    assert_same(loaded.info["values"], values)
    expected = np.exp(machine_log_probs(0.4, 2.5, TRUTH["p"]))
    np.testing.assert_allclose(
        spec_of(loaded.model).solver.solve(next(loaded.parameter_draws())).probs, expected
    )


def test_a_setting_that_is_code_is_refused_by_name(data, tmp_path):
    with pytest.raises(ddc.ModelError, match=r"setting extra of Bonus.*type function"):
        fit_at(Bonus(extra={"f": lambda x: x}), data, TRUTH).save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_any_column_comes_back(data, tmp_path):
    days = pd.date_range("2001-10-27", periods=3)
    columns = [
        pd.cut([1, 5, np.nan], 2),
        pd.arrays.IntervalArray.from_breaks([0, 1, 2, 3]),
        pd.Categorical([(1, 2), (0, 1), None]),
        pd.PeriodIndex(["2001Q1", None, "2002Q1"], freq="Q"),
        days.tz_localize("Europe/Berlin"),
        pd.DatetimeIndex([days[0], None, days[2]]).as_unit("s"),
        days - days[0],
        *(pd.array([1, None, 0], dtype) for dtype in ("Int8", "Float32", "boolean")),
        *(pd.array(["a", None, ""], dtype) for dtype in ("string[python]", "string[pyarrow]")),
        pd.array(["a", None, "b"], pd.ArrowDtype(pa.string())),
        pd.array([1.5, None, 2], "double[pyarrow]"),
        pd.array([[1], None, [2, 3]], pd.ArrowDtype(pa.list_(pa.int8()))),
        pd.array([Decimal("1.10"), None, Decimal(2)], pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.array([*days.date], "date32[pyarrow]"),
        pd.arrays.SparseArray([0, 0, 1.5]),
        np.array([1, 2, 3], "f2"),
        np.array([1j, 2, 3]),
        pd.Series([1, True, 1.0], dtype=object),
        pd.Series([[1], {2: 3}, b"x"]),
        pd.Series([None, np.nan, "a"], dtype=object),
    ]
    wide = data.copy()
    for i, column in enumerate(columns):
        repeated = pd.Series(column, dtype=column.dtype).take(np.arange(len(data)) % 3)
        wide[[i, (i, "a/b"), f"x/{i}"][i % 3]] = repeated.set_axis(data.index)
    wide.index = pd.MultiIndex.from_arrays([pd.cut(data["wear"], 2), data.index], names=[0, None])
    loaded = again(fit_at(Machine(), wide, TRUTH), tmp_path).data
    pd.testing.assert_frame_equal(loaded, wide)
    assert [type(cell) for cell in loaded.iloc[:3, -3]] == [int, bool, float]
    assert loaded.attrs == wide.attrs


def test_objects_in_the_data_do_not_cost_the_draws(data, tmp_path):
    with pytest.warns(ddc.FitWarning, match="column 'shape' holds objects"):
        path = fit_at(Machine(), data.assign(shape=object()), TRUTH).save(tmp_path / "fit.nc")
    assert ddc.load(path, model=Machine).summary().loc["cost", "mean"] == 3


def test_any_name_and_label_of_the_draws_comes_back(data, tmp_path):
    fit = fit_at(Machine(), data, TRUTH)
    ratio = (
        xr.DataArray([1.0, 2], {"a/b": pd.interval_range(0, 2)})
        * fitted_of(fit).groups["posterior"].cost
    )
    posterior = (
        fitted_of(fit).groups["posterior"].assign({"cost/slope": ratio.transpose(..., "a/b")})
    )
    fit = ddc.Fit(fit.model, data, {"posterior": posterior}, fit.info)
    pd.testing.assert_frame_equal(again(fit, tmp_path).summary(), fit.summary())


def write_format_1(path, model_class, data, *, bonus=0.0, sigma=5, settings=(), info=()):
    """A file as format 1 had it, whose log densities are worked out here."""
    slope, cost = np.array([0.38, 0.4, 0.45, 0.41]), np.array([3.0, 2.7, 3.1, 3.4])
    renew = (data["action"] == "renew").to_numpy().astype(int)
    lp = stats.norm.logpdf(slope, 0, 5) + stats.norm.logpdf(cost, 0, sigma)
    for i in range(4):
        lp[i] += machine_log_probs(slope[i], cost[i] - bonus, TRUTH["p"])[data["wear"], renew].sum()
    columns = {**data[["unit", "period", "wear"]], "action": renew, "band": renew}
    described = [{"name": name, "dtype": "int64", "index": False} for name in columns]
    described[-1] |= {"dtype": "interval[int64, right]", "levels": ["(0, 1]", "(1, 2]"]}
    header = {
        "model": None,
        "class": model_class.__name__,
        "settings": {"beta": 0.9, "priors": {"p": TRUTH["p"].tolist()}, **dict(settings)},
        "info": {"warnings": [], **dict(info)},
        "columns": described,
    }
    dims = ("chain", "draw")
    groups = {
        "/": xr.Dataset(attrs={"bayesddc_format": 1, "bayesddc": json.dumps(header)}),
        "posterior": xr.Dataset({"slope": (dims, [slope]), "cost": (dims, [cost])}),
        "sample_stats": xr.Dataset({"lp": (dims, [lp])}),
        "data": xr.Dataset(
            {f"column_{i}": ("row", np.asarray(x)) for i, x in enumerate(columns.values())}
        ),
    }
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")
    return path


def test_format_1_shows_an_edit_by_its_log_density(data, tmp_path):
    path = write_format_1(tmp_path / "old.nc", Machine, data)
    assert ddc.load(path, model=Machine).warnings == []
    with pytest.warns(ddc.FitWarning, match="log density"):
        fit = ddc.load(path, model=edited(payoffs=steeper))
    with pytest.warns(ddc.FitWarning, match="log density"):
        again(fit, tmp_path)
    # Reweighted draws carry the log density of the model that they were sampled under.
    write_format_1(path, Machine, data, bonus=1, info={"reweighting": {}})
    assert ddc.load(path, model=Machine).warnings == []


def test_format_1_opens_with_the_priors_of_its_time(data, tmp_path):
    path = write_format_1(tmp_path / "old.nc", Machine, data, sigma=1)
    then = {"cost": normal(0, 1), "p": ddc.Prior("Dirichlet", a=9)}
    fit = ddc.load(path, model=edited(priors_in_format_1=lambda self: then))
    assert fit.model.priors["cost"] == normal(0, 1)
    np.testing.assert_array_equal(fit.model.priors["p"], TRUTH["p"])
    assert again(fit, tmp_path).model == fit.model


def test_format_1_gets_its_keys_back_or_says_that_it_cannot_tell(data, tmp_path):
    path, bonus = tmp_path / "old.nc", {0: 0.0, 1: 0.5}
    write_format_1(path, Bonus, data, bonus=0.5, settings={"bonus": bonus})
    assert ddc.load(path, model=Bonus).model.bonus == bonus
    write_format_1(path, Bonus, data, settings={"bonus": {"1": 0.5}})
    assert ddc.load(path, model=Bonus).model.bonus == {"1": 0.5}
    write_format_1(path, Bonus, data, settings={"extra": bonus})
    with pytest.warns(ddc.FitWarning, match=r"keys of a dict.*extra=\{0: 0.0"):
        ddc.load(path, model=Bonus)


def test_a_file_cannot_name_code_to_run(saved, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(saved.read_bytes())
    with h5netcdf.File(path, "a") as file:
        header = json.loads(file.attrs["bayesddc"])
        header["settings"]["beta"] = {"print": ["hello"]}
        file.attrs["bayesddc"] = json.dumps(header)
    with pytest.raises(ddc.DataError, match="is damaged"):
        ddc.load(path, model=Machine)
