"""Step 1: the logit within one format, by two-stage least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import bayesddc as ddc

from .._arrays import Bools, Floats


@dataclass(frozen=True)
class WithinLogit:
    """The result of `within_logit`. Covariances take the errors as homoskedastic.

    Attributes
    ----------
    coefficients, covariance
        Of price, and then of the characteristics. They are the paper's gamma / (1 - sigma), and
        NaN for a characteristic that the effects or earlier characteristics already account for.
    inclusive_values, inclusive_covariance
        Minus each market's effect, in the order of the markets' sorted labels. With firm effects,
        that of the firm whose label sorts first is 0.
    inclusive_noise
        The part of each one's variance that is its own, and not from the coefficients.
    first_stage_f
        The F statistic of the excluded instruments. Below 10 they are weak.
    """

    coefficients: Floats
    covariance: Floats
    inclusive_values: Floats
    inclusive_covariance: Floats
    inclusive_noise: Floats
    first_stage_f: float


def _span(columns: Floats, scale: Floats) -> tuple[Floats, Bools]:
    """An orthonormal basis of the columns, and which of them add to those before.

    `scale` says what counts as rounding in each.
    """
    basis, adds = np.zeros(columns.shape), np.zeros(len(scale), bool)
    for i, rest in enumerate(columns.T):
        for _ in range(2):
            rest = rest - basis[:, :i] @ (rest @ basis[:, :i])
        if (length := np.linalg.norm(rest)) > 1e-9 * scale[i]:
            basis[:, i], adds[i] = rest / length, True
    return basis, adds


def within_logit(
    units: ArrayLike,
    price: ArrayLike,
    characteristics: ArrayLike,
    market: ArrayLike,
    *,
    firm: ArrayLike | None = None,
    instruments: ArrayLike | None = None,
    firm_effects: bool = True,
) -> WithinLogit:
    """Regress log shares within each market on price, characteristics, and market and firm effects.

    Each argument has a row for each product and market, in one format. Without `instruments`, they
    are appendix A.3's, built from `firm`: the number of the firm's other products in the market,
    and the sums of their characteristics. Market effects make those of rivals redundant.
    Products that sold nothing count towards the instruments only. Firm effects need `firm`.
    """
    units, group = np.asarray(units, float), pd.factorize(np.asarray(market), sort=True)[0]
    own = np.asarray(characteristics, float).reshape(units.size, -1)
    if instruments is None:
        if firm is None:
            raise ddc.DataError("Give instruments, or firm to build them from.")
        counted = pd.DataFrame(np.column_stack([np.ones(units.size), own]))
        instruments = counted.groupby([group, np.asarray(firm)]).transform("sum") - counted
    sold = units > 0
    group = pd.factorize(group[sold], sort=True)[0]
    makers = np.asarray(firm)[sold] if firm is not None and firm_effects else 0 * group
    dummies = pd.get_dummies(makers, drop_first=True, dtype=float)
    own, instruments, price = (np.asarray(x, float)[sold] for x in (own, instruments, price))
    logs = np.log(units[sold] / np.bincount(group, units[sold])[group])
    table = pd.DataFrame(np.column_stack([logs, price, dummies, own, instruments]))
    means, scale = table.groupby(group).mean().to_numpy(), np.linalg.norm(table, axis=0)
    within = table.to_numpy() - means[group]

    n_dummies, n_exogenous = dummies.shape[1], dummies.shape[1] + own.shape[1]
    basis, adds = _span(within[:, 2:], scale[2:])
    if not adds[:n_dummies].all():
        raise ddc.DataError(
            "some markets share no firm with the rest, so the firms' effects cannot be told from "
            "theirs. Set firm_effects=False."
        )
    used = np.append(1, 2 + np.flatnonzero(adds[:n_exogenous]))
    y, x, centres = within[:, 0], within[:, used], means[:, used]
    on_basis, spare = x[:, 0] @ basis, len(y) - len(means) - adds.sum()
    rest = x[:, 0] - basis[:, :n_exogenous] @ on_basis[:n_exogenous]
    if not np.linalg.norm(rest) > 1e-9 * scale[1] or spare < 1:
        raise ddc.DataError(
            "price does not vary enough within markets to be told from the characteristics and "
            "the firms. Leave out a characteristic, or add products."
        )
    if not (excluded := adds[n_exogenous:].sum()):
        raise ddc.DataError("no instrument varies within markets. Supply some in instruments.")
    fitted = basis @ (basis.T @ x)
    inverse = np.linalg.pinv(fitted / scale[used]) / scale[used, None]
    slopes = inverse @ y
    variance = np.sum((y - x @ slopes) ** 2) / (len(y) - len(means) - used.size)
    spread, noise = variance * inverse @ inverse.T, variance / np.bincount(group)

    coefficients = np.full(2 + n_exogenous, np.nan)
    covariance = np.full((coefficients.size,) * 2, np.nan)
    coefficients[used], covariance[np.ix_(used, used)] = slopes, spread
    shown = np.append(1, np.arange(2 + n_dummies, coefficients.size))
    unexplained = np.sum((x - fitted)[:, 0] ** 2) / spare
    return WithinLogit(
        coefficients[shown],
        covariance[np.ix_(shown, shown)],
        centres @ slopes - means[:, 0],
        np.diag(noise) + centres @ spread @ centres.T,
        noise,
        float(np.sum(on_basis[n_exogenous:] ** 2) / excluded / unexplained),
    )
