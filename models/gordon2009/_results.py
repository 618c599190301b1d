"""Replacement cycles, the age of what is owned, and elasticities."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import xarray as xr

import bayesddc as ddc

from .._arrays import Floats

BEYOND = 360  # months past the data for which the last owners are followed
RECENT = 12  # the last months, whose mean replacement rates they then have
YEARS = 6


def _per_year(predicted: xr.Dataset) -> float:
    return float(predicted.get("periods_per_year", 12))


def _buyers(predicted: xr.Dataset) -> Floats:
    """(month, segment, product)"""
    buyers = (predicted["mass"].to_numpy() * predicted["buy_probability"].to_numpy()).sum(2)
    return buyers[..., None] * predicted["product_share"].to_numpy()


def _as_bought(values: Floats, predicted: xr.Dataset) -> Floats:
    """From (month, segment, owned) to (month, segment, product)."""
    return np.take_along_axis(values, predicted["becomes"].to_numpy().astype(int)[:, None], axis=2)


def cycles(predicted: xr.Dataset) -> xr.DataArray:
    """By month and segment, the expected years until that month's buyers buy again.

    Past the data, products fall behind at the usual rate, and are replaced as those that far
    behind were in the last year.
    """
    buys, quality, firm = (
        predicted[n].to_numpy() for n in ("buy_probability", "owned_quality", "owned_firm")
    )
    later = quality[:, None] - predicted["growth"].item() * np.arange(1, BEYOND)
    months = np.ones(buys.shape)
    index = quality[predicted["becomes"].to_numpy().astype(int)].mean(1)[-RECENT:]
    for maker in np.unique(firm[1:]):
        own = np.flatnonzero(firm == maker)
        own = own[np.argsort(quality[own])]
        for segment, recent in enumerate(buys[-RECENT:, :, own].swapaxes(0, 1)):
            rates = [
                np.interp(quality[own] + then - index[-1], quality[own], rate)
                for then, rate in zip(index, recent, strict=True)
            ]
            stays = 1 - np.interp(later[own], quality[own], np.mean(rates, 0))
            months[-1, segment, own] += stays.cumprod(1).sum(1)
    for t in range(len(buys) - 2, -1, -1):
        months[t] += (1 - buys[t + 1]) * months[t + 1]
    waits = (predicted["product_share"] * _as_bought(months, predicted)).sum("product")
    return (waits / _per_year(predicted)).rename("years until the next purchase")


def replacement_cycle(predicted: xr.Dataset) -> float:
    """The expected years until the next purchase, over all purchases in one of `predictions`."""
    return float(np.average(cycles(predicted), weights=_buyers(predicted).sum(2)))


def mean_cycles(fit: ddc.MarketFit, *, draws: int = 200) -> ddc.Bands:
    """`replacement_cycle` by draw: of each segment's purchases, and of all."""
    if fit.model.adoption_only:  # type: ignore[attr-defined]
        raise ddc.ModelError("With adoption_only nobody buys again, so there is no cycle.")
    found = []
    for predicted in fit.predictions(draws=draws):
        years, buyers = cycles(predicted).to_numpy(), _buyers(predicted).sum(2)
        found.append([*np.average(years, 0, buyers), np.average(years, weights=buyers)])
    labels = [*(f"segment {i}" for i in range(len(found[0]) - 1)), "all"]
    return ddc.Bands.of("years until the next purchase", found, {"buyers": labels})


def _position(month: int | str, axis: Floats) -> int:
    with suppress(IndexError, TypeError, ValueError):
        if not isinstance(month, str):
            return range(axis.size)[month]
        year, part = map(int, month.split("-"))
        return np.round(12 * axis).tolist().index(12 * year + range(12).index(part - 1))
    raise ddc.ModelError(
        f"The data has no month {month!r}. Give a position from 0 to {axis.size - 1}, or for dated "
        "data one of its months in the form 2001-03."
    )


def owned_ages(fit: ddc.MarketFit, month: int | str = -1, *, draws: int = 100) -> ddc.Bands:
    """The share of each segment's owners whose product was bought 0, 1, ... 5 or more years ago.

    `month` is a position among the data's months, or one of them such as "2001-03". What was owned
    at their start is dated by its quality.
    """
    found = []
    for predicted in fit.predictions(draws=draws):
        t = _position(month, predicted["period"].to_numpy())
        logs = np.log1p(-predicted["buy_probability"].to_numpy().clip(max=1 - 1e-16))
        kept = np.exp(logs[: t + 1].sum(0) - logs.cumsum(0))[: t + 1]
        bought = (
            _buyers(predicted)[: t + 1] * _as_bought(kept, predicted.isel(period=slice(t + 1)))
        ).sum(2)
        older = predicted["mass"].to_numpy()[0, :, 1:] * np.exp(logs[: t + 1, :, 1:].sum(0))
        quality = predicted["owned_quality"].to_numpy()
        ages = np.append(
            t - np.arange(t + 1), t + (quality[0] - quality[1:]) / predicted["growth"].item()
        )
        years = np.clip(ages // _per_year(predicted), 0, YEARS - 1).astype(int)
        totals = np.eye(YEARS)[years].T @ np.vstack([bought, older.T])
        found.append(totals / totals.sum(0))
    labels = [*map(str, range(YEARS - 1)), f"{YEARS - 1}+"]
    return ddc.Bands.of(
        "share of owners", found, {"years": labels, "segment": range(found[0].shape[1])}
    )


def elasticities(fit: ddc.MarketFit, change: float = 0.1, *, draws: int = 100) -> ddc.Bands:
    """The response of each product's sales to a permanent rise in each price, meaned over months.

    The rise starts in each month in turn, from what is then owned, and consumers expect it to last.
    """
    if not change > -1 or not change:
        raise ddc.ModelError(f"change must be a share of the price such as 0.1, not {change!r}.")
    labels = next(fit.predictions(draws=1))["product"].to_numpy().tolist()
    changed = [
        fit.predictions({"price_factor": lambda old, j=j: old * (1 + change * j)}, draws=draws)
        for j in np.eye(len(labels))
    ]
    found = []
    for usual, *dearer in zip(fit.predictions(draws=draws), *changed, strict=True):
        sales = np.array([_buyers(one.assign(mass=usual["mass"])).sum(1) for one in dearer])
        found.append((sales / _buyers(usual).sum(1) - 1).mean(1).T / change)
    return ddc.Bands.of(
        "elasticity",
        found,
        {"sales of": labels, "change": [f"price of {label}" for label in labels]},
    )
