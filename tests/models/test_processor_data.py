import numpy as np
import pandas as pd
import pytest

import bayesddc as ddc
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import Processor
from bayesddc_models.gordon2009 import composite_products
from bayesddc_models.gordon2009._results import _position


def dated(data):
    return data.assign(period=lambda d: (pd.Period("1993-01", "M") + d["period"]).astype(str))


def warnings_of(data, **settings):
    lines = Processor(**settings).check(data)
    return " ".join(lines[lines.index == "warning"])


def test_composites_split_each_line_at_its_median():
    line = pd.DataFrame({"quality": [1, 2, 3, 4, 5], "price": [10, 20, 30, 40, 80], "sales": 2})
    found = composite_products(line.assign(period="2001-03", firm="A")).set_index("product")
    assert found.loc["frontier", ["quality", "price", "sales"]].tolist() == [4, 50, 6]
    assert found.loc["nonfrontier", ["quality", "price", "period"]].tolist() == [1.5, 15, "2001-03"]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("penetration", 41, "Month 11, .*penetration is 41, but a share"),
        ("replacement_share", 1.2, "Month 11, .*replacement_share is 1.2"),
        ("owned_share", 0.4, "Month 11, .*owned_share sums to 2.4"),
        ("sales", 9e7, "Month 11, .*sales total 360,000,000, but market_size allows"),
        ("months", 6, "Month 11, .*covers 6 months, which overlap"),
        ("months", np.nan, "Month 11, .*not given monthly"),
        ("quality", -3, "Month 11, .*quality falls"),
    ],
)
def test_bad_figures_name_the_period(processors, column, value, message):
    data = processors.data.copy()
    data.loc[(data["period"] == 11) & data[column].notna(), column] = value
    with pytest.raises(ddc.DataError, match=message):
        Processor().check(data)


def test_periods_that_do_not_line_up_are_named(processors):
    data = processors.data
    with pytest.raises(ddc.DataError, match="Month 40: AMD frontier has no price"):
        Processor().check(data[data["period"] != 40])
    with pytest.raises(ddc.DataError, match=r"Month 143, .*prices run from 0 to 137"):
        Processor().check(data.assign(period=data["period"] + 6 * data["penetration"].notna()))


def test_series_may_come_in_separate_files_with_gaps(processors):
    data = dated(processors.data)
    prices = data.dropna(subset="price")[
        ["period", "firm", "product", "price", "quality", "market_size"]
    ]
    sales = data.dropna(subset="sales")[["period", "firm", "product", "sales", "months"]][8:]
    sales["period"] = pd.PeriodIndex(sales["period"], freq="M").asfreq("Q").astype(str)
    lines = Processor().check(Processor().read(prices, sales))
    assert lines["months"] == "1993-01 to 2004-06"
    assert lines["sales"] == f"176 figures on 44 dates, mean {sales['sales'].mean():,.7g}"


def test_columns_of_quarters_stack_with_columns_of_months(processors):
    data = processors.data.assign(year=lambda d: 1993 + d["period"] // 12)
    data["month"] = data.pop("period") % 12 + 1
    prices = data.dropna(subset="price").drop(columns=["sales", "months", "replacement_share"])
    sales = data.dropna(subset="sales")[["year", "month", "firm", "product", "sales", "months"]]
    by_quarter = sales.assign(quarter=sales["month"] // 3).drop(columns="month")
    model = Processor()
    found, expected = (observe(spec_of(model), model.read(prices, x)) for x in (by_quarter, sales))
    np.testing.assert_array_equal(*(x.market.series["sales"].window for x in (found, expected)))
    assert ddc.Table(by_quarter, "month", 12).period[0] == 12 * 1993 + 2


def test_figures_whose_months_are_in_doubt_get_a_warning(processors):
    data = dated(processors.data).drop(columns="replacement_share")
    assert not warnings_of(data)
    early = data.copy()
    early.loc[early["price"].notna(), ["sales", "months"]] = data[["sales", "months"]].shift(4)
    assert "dated at the starts of quarters" in warnings_of(early)
    mixed = data.drop(columns="months")
    mixed.loc[(mixed["period"] >= "2000") & mixed["price"].notna(), "sales"] = 1000
    assert "Month 1993-03: sales stands alone" in warnings_of(mixed)


def test_prices_and_qualities_that_the_grids_cannot_carry(processors):
    data = processors.data
    falling = data.assign(price=data["price"] * 0.99 ** data["period"])
    assert "Log prices range widely" in warnings_of(falling)
    assert not warnings_of(falling, n_prices=128)
    with pytest.raises(ddc.DataError, match="price of Intel frontier never changes"):
        Processor().check(data.assign(price=data["price"].mask(data.index % 4 == 2, 300)[:552]))
    with pytest.raises(ddc.DataError, match="Set a larger quality_step"):
        Processor(quality_step=0.01).check(data)


def test_bins_hold_products_by_their_stated_quality(processors):
    data = processors.data.dropna(subset="price").assign(quality=lambda d: d["quality"] + 0.04)
    best = data.loc[data["period"] == 50, "quality"].max()
    survey = pd.DataFrame({"period": [50], "owned_share": 0.1, "sample_size": 1000})
    market = observe(
        spec_of(Processor()), pd.concat([data, survey.assign(quality_from=best)])
    ).market
    (members,) = np.nonzero(market.series["ownership"].members[0, 0])
    assert market.owned.quality[members] == pytest.approx([best - 0.04])
    with pytest.raises(ddc.DataError, match=r"Month 50, .*cannot be by product"):
        Processor().check(pd.concat([data, survey.assign(firm="AMD", product="frontier")]))


@pytest.mark.parametrize(
    ("first", "last", "message"),
    [
        ({"owns_quality": 486}, {}, "Month 3, .*owns_quality is 486"),
        ({}, {"firm": "AMD"}, "Month 9, .*a firm but no buys"),
        ({}, {"owns": "Intel"}, "Month 9, .*owns is not what"),
    ],
)
def test_histories_that_contradict_themselves(processors, first, last, message):
    prices, start = processors.data.dropna(subset="price"), {"owns": "AMD", "owns_quality": -0.5}

    def history(first, last):
        rows = pd.DataFrame([{"period": 3, **start, **first}, {"period": 9, **last}])
        return pd.concat([prices, rows.assign(household=1)], ignore_index=True)

    assert not warnings_of(history({}, {"owns": "AMD"}))
    assert "far from any product" in warnings_of(history({"owns_quality": -9}, {}))
    with pytest.raises(ddc.DataError, match=message):
        Processor().check(history(first, last))


def test_composites_keep_instruments_and_refuse_partial_sales():
    line = pd.DataFrame({"quality": [1, 2, 3, 4], "price": 10, "cost": [1, 3, 5, 9]})
    line = line.assign(period="2001-03", firm="A")
    assert composite_products(line, ["cost"])["cost"].tolist() == [7, 2]
    with pytest.raises(ddc.DataError, match=r"Month 2001-03, row 2: sales is missing"):
        composite_products(line.assign(sales=[5, None, 5, 5]))


def test_a_month_is_a_position_or_a_date(processors):
    axis = observe(spec_of(Processor()), dated(processors.data)).market.products.axis
    assert [_position(m, axis) for m in (0, -1, "1993-01", "2001-03")] == [0, 137, 0, 98]
    for month in (138, "2004-07", "2001-13", "March", 1.5):
        with pytest.raises(ddc.ModelError, match="The data has no month"):
            _position(month, axis)
