"""What consumers expect: prices on a random grid, and how fast what they own falls behind.

Quality is measured as a lag behind an index. Owning nothing is like owning the first month's index
with no brand, so the index itself adds the same to every action and drops out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import expit

import bayesddc as ddc

from .._arrays import Floats, Ints
from .._settings import plain
from ._products import Products
from ._settings import Outlook

MAX_JUMP = 12  # rungs in a month, in expectations
WIDE = 0.2  # the sd of a log price above which the default grid errs by over 1%
TASTES = np.array([1.0, 2.0, 3.0])  # the grid of the aggregate taste for quality
EXPECTATIONS_ONLY = (
    "This changes what households expect, and not the path of prices and qualities, which stays as "
    "in the data. For faster or slower innovation change innovation, and for prices price_factor."
)


def stencil(grid: Floats, values: Floats) -> tuple[Ints, Floats]:
    """Three grid points and their weights for each value, on a new last axis.

    The interpolation is quadratic, since linear weights would blur the lag a little each month.
    """
    values = np.minimum(values, grid[-1])
    cell = np.clip(np.searchsorted(grid, values + 1e-12) - 1, 0, grid.size - 2)
    index = np.minimum(cell[..., None] + np.arange(3), grid.size - 1)
    a, b, c = np.moveaxis(grid[index], -1, 0)
    bend = (values - a) * (values - b) * (c > b) / (c - a)
    rise, far = (values - a) / (b - a), bend / np.where(c > b, c - b, 1)
    return index, np.stack([1 - rise + bend / (b - a), rise - far - bend / (b - a), far], -1)


def _lag_grid(low: float, growth: float, n_months: int, size: int) -> Floats:
    """Dense where purchases land, and thinning out to 15 years past the data.

    The last point is so far off that a product that is never replaced goes on losing value.
    """
    along = np.linspace(0, 1, size - 1)
    near = max(growth * (n_months + 36) - low, 1) * along**1.5 + 150 * growth * along**6
    return low + np.append(near, near[-1] + 1000 * growth)


def _jump_logp(jumps: TensorVariable, odds: TensorVariable, rate: TensorVariable) -> TensorVariable:
    """Equations 7 and 8: no change, or a Poisson number of rungs given that it is not zero."""
    size = jumps * pt.log(rate) - pt.log(pt.expm1(rate)) - pt.gammaln(jumps + 1)
    return (jumps > 0) * (odds + size) - pt.softplus(odds)


def draw_jumps(
    odds: Floats, rate: Floats, rng: np.random.Generator, size: tuple[int, ...] | None = None
) -> Floats:
    from scipy.stats import poisson  # noqa: PLC0415 (checking data does without it)

    size = np.shape(odds) if size is None else size
    return (rng.random(size) < expit(odds)) * poisson.ppf(rng.uniform(np.exp(-rate), 1, size), rate)


def _leaders(firm: Ints, gaps: Floats) -> Ints:
    return np.array([np.where(firm == f, gaps, np.inf).argmin() for f in range(firm.max() + 1)])


def _variables(
    products: Products, joint: bool, centre: Floats, gaps: Floats, index: Floats
) -> Floats:
    """The VAR's variables by month, as departures from their usual values."""
    prices = np.log(products.price / centre)
    if not joint:
        return prices
    leaders = _leaders(products.firm, gaps)
    return np.hstack([prices[:, leaders], (products.quality - index[:, None] + gaps)[:, leaders]])


def _index(products: Products, joint: bool, growth: float | Floats) -> Floats:
    mean, trend = products.quality.mean(1), growth * np.arange(products.axis.size)
    return trend + (mean - trend).mean() if joint else mean


def settings(outlook: Outlook, products: Products) -> dict[str, object]:
    """The market's usual values, where the model leaves them to the data."""

    def given(name: str, found: Floats) -> Floats:
        stated = getattr(outlook, name)
        return np.round(found, 8) if stated is None else np.array(stated)

    joint, months = outlook.joint, np.arange(products.axis.size)
    growth = given("growth", np.polyfit(months, products.quality.mean(1), 1)[0])
    if not growth > 0:
        raise ddc.DataError("Quality does not grow in this data, so nothing would become obsolete.")
    index = _index(products, joint, growth)
    centre = given("usual_prices", np.exp(np.log(products.price).mean(0)))
    gaps = given("usual_lags", (index[:, None] - products.quality).mean(0))
    x = _variables(products, joint, centre, gaps, index)
    if outlook.grid_covariance is None:
        for j in np.flatnonzero(np.ptp(products.price, axis=0) == 0)[:1]:
            raise ddc.DataError(
                f"The price of {products.labels[j]} never changes, so it has no VAR. Give real "
                "prices, or merge the product with another."
            )
    if outlook.n_prices is None and (spread := np.log(products.price).std(0).max()) > WIDE:
        products.rows.warn(
            f"Log prices range widely (sd {spread:.2f}), so the default grid may put sales off by "
            "several percent. Set n_prices, to 128 say, and check that more changes little."
        )
    usual = {
        "growth": growth,
        "usual_prices": centre,
        "usual_lags": gaps,
        "lag_spread": given("lag_spread", (index[:, None] - products.quality).std(0)),
        "grid_covariance": given("grid_covariance", x.T @ x / len(x)),
    }
    stated = {name: x for name in usual if (x := getattr(outlook, name)) is not None}
    return {name: plain(x) for name, x in usual.items()} | stated | {"n_months": months.size}


class Expectations:
    """`landings` has, by product and lag, the log chance at each grid point of landing there."""

    def __init__(self, outlook: Outlook) -> None:
        self.names = names = outlook.products or [("", "")]
        self.firms = [*dict.fromkeys(firm for firm, _ in names)]
        self.firm = np.array([self.firms.index(firm) for firm, _ in names])
        self.labels = [" ".join(name) for name in names]
        self.joint, self.step = outlook.joint, outlook.quality_step
        self.growth = outlook.growth or 0.03
        self.centre = np.array(outlook.usual_prices or np.ones(len(names)))
        self.gaps = np.array(outlook.usual_lags or np.zeros(len(names)))
        self.spread = np.array(outlook.lag_spread or np.zeros(len(names)))
        if not self.centre.shape == self.gaps.shape == self.spread.shape == self.firm.shape:
            raise ddc.ModelError(
                "usual_prices, usual_lags and lag_spread need one number for each product."
            )
        self.variables = [f"price {label}" for label in self.labels]
        if self.joint:
            self.variables = [
                f"{kind} {firm}" for kind in ("price", "quality") for firm in self.firms
            ]
        n = len(self.variables)
        self.grid = ddc.RandomGrid(
            np.zeros(n), plain(outlook.grid_covariance) or 0.01 * np.eye(n), outlook.n_prices
        )
        points, lags = self.grid.points, np.zeros((1, len(names)))
        if self.joint:
            points, lags = points[:, self.firm], -points[:, len(self.firms) + self.firm]
        self.prices = self.centre * np.exp(points) / outlook.price_unit  # (points, products)

        landing = self.gaps + lags
        self.lags = _lag_grid(
            landing.min() - 0.15, self.growth, outlook.n_months or 120, outlook.n_lags
        )
        taken = np.zeros(self.lags.size, bool)
        for gap in np.unique(self.gaps):
            nearest = abs(self.lags - gap).argmin()
            if not taken[nearest]:
                self.lags[nearest], taken[nearest] = gap, True
        # A purchase that still lands between grid points becomes a lottery over those around it.
        hats = np.stack(
            [np.interp(landing, self.lags, unit) for unit in np.eye(self.lags.size)], -1
        )
        self.landings = {
            (int(j), float(self.lags[i])): np.log(np.maximum(hats[:, j, i], 1e-30))
            for j, i in np.argwhere(hats.max(0) > 1e-9)
        }

    def paths(self, products: Products) -> tuple[Floats, Floats]:
        """The observed index and the VAR's variables, by month."""
        index = _index(products, self.joint, self.growth)
        return index, _variables(products, self.joint, self.centre, self.gaps, index)

    def parameters(self) -> dict[str, ddc.Parameter]:
        return {name: replace(x, caveat=EXPECTATIONS_ONLY) for name, x in self._processes().items()}

    def _processes(self) -> dict[str, ddc.Parameter]:
        prior, parameter, names = ddc.Prior, ddc.Parameter, self.variables
        pairs = [
            f"{names[i]} on {names[j]}"
            for i, j in zip(*np.tril_indices(len(names), -1), strict=True)
        ]
        rows, own = {"variable": names}, np.eye(len(names))
        found = {
            "var_intercept": parameter(
                prior("Normal", mu=0, sigma=0.05), "real", rows, "VAR intercept"
            ),
            "var_slope": parameter(
                prior("Normal", mu=0.8 * own, sigma=0.1 + 0.1 * own),
                "real",
                {**rows, "lagged": names},
                "VAR slope",
            ),
            "var_scale": parameter(
                prior("LogNormal", mu=-2.5, sigma=1), "positive", rows, "sd of a shock"
            ),
            "var_spillover": parameter(
                prior("Normal", mu=0, sigma=0.5),
                "real",
                {"pair": pairs},
                "a shock's slope on another",
            ),
        }
        if not pairs:
            del found["var_spillover"]
        if self.joint:
            return found
        each = {"product": self.labels}
        return found | {
            "jump_odds": parameter(
                prior("Normal", mu=-1, sigma=1.5), "real", each, "log odds of a rise in quality"
            ),
            "catch_up": parameter(
                prior("Normal", mu=0, sigma=5), "real", {}, "their slope in the lag"
            ),
            "jump_size": parameter(
                prior("Gamma", alpha=2, beta=2), "positive", each, "Poisson rate of a rise"
            ),
        }

    def law(self, p: ddc.Params | ddc.Values) -> ddc.Autoregression:
        return ddc.Autoregression(
            p["var_intercept"], p["var_slope"], p["var_scale"], p.get("var_spillover")
        )

    def likelihood(self, p: ddc.Params, products: Products) -> None:
        import pymc as pm  # noqa: PLC0415 (checking data does without it)

        index, x = self.paths(products)
        self.law(p).observe("prices", x[:-1], x[1:])
        if not self.joint:
            behind = ddc.as_data((index[:, None] - products.quality - self.gaps)[:-1])
            odds, jumps = (
                p["jump_odds"] + p["catch_up"] * behind,
                pm.Data("rungs", products.jumps * 1.0),
            )
            pm.CustomDist(
                "jumps", odds, p["jump_size"], logp=_jump_logp, random=draw_jumps, observed=jumps
            )

    def _rises(self, p: ddc.Params) -> tuple[Floats, TensorVariable | Floats]:
        """The index's possible rises in a month, and their probabilities."""
        if self.joint:
            return np.array([self.growth]), np.ones(1)
        rungs, n = np.arange(1, MAX_JUMP + 1), len(self.labels)
        sizes = pt.exp(pt.log(p["jump_size"])[:, None] * rungs - np.log(rungs).cumsum())
        # The chance of a rise is convex in the lag, so it is averaged over the lag's usual spread.
        behind = ddc.as_data(np.outer(self.spread, [-(3**0.5), 0, 3**0.5]))
        chances = pt.sigmoid(p["jump_odds"][:, None] + p["catch_up"] * behind)
        chance = (chances * np.array([1, 4, 1]) / 6).sum(1, keepdims=True)
        each = pt.concatenate([1 - chance, chance * sizes / sizes.sum(1, keepdims=True)], axis=1)
        # Their sum's distribution, by a Fourier transform written out in real numbers.
        size = n * MAX_JUMP + 1
        angles = 2 * np.pi * np.outer(np.arange(size), np.arange(size)) / size
        cos, sin = each @ np.cos(angles[: MAX_JUMP + 1]), each @ np.sin(angles[: MAX_JUMP + 1])
        real, imaginary = cos[0], sin[0]
        for j in range(1, n):
            real, imaginary = real * cos[j] - imaginary * sin[j], real * sin[j] + imaginary * cos[j]
        return np.arange(size) * self.step / n, (
            real @ np.cos(angles) + imaginary @ np.sin(angles)
        ) / size

    def ageing(self, p: ddc.Params) -> tuple[TensorVariable, ddc.Chain]:
        """The matrix that moves the lag, and the same as a law of motion."""
        rises, chances = self._rises(p)
        n = self.lags.size
        index, weights = stencil(self.lags, self.lags + rises[:, None])
        moves = np.zeros((rises.size, n, n))
        np.add.at(
            moves, (np.arange(rises.size)[:, None, None], np.arange(n)[:, None], index), weights
        )
        rows, columns = np.nonzero(moves.any(0))
        matrix = pt.specify_shape(chances @ ddc.as_data(moves.reshape(-1, n * n)), (n * n,))
        law = ddc.Chain(
            ddc.SparseMatrix(matrix, rows, columns, (n, n), rows * n + columns), signed=True
        )
        return matrix.reshape((n, n)), law


def taste_matrix(p: ddc.Params) -> TensorVariable:
    rises = pt.minimum(p["taste_growth"], 1) * np.array([[-1, 1, 0], [0, -1, 1], [0, 0, 0]])
    return np.eye(TASTES.size) + rises


def taste_path(p: ddc.Params) -> tuple[TensorVariable, TensorVariable]:
    """The factor on the taste for quality by month, and its weights on `TASTES`."""
    spread = p["taste_spread"]
    rises = p["taste_growth"] * pt.exp(spread * p["taste_shocks"] - spread**2 / 2)
    taste = 1 + pt.concatenate([np.zeros(1), pt.cumsum(rises)])
    return taste, pt.stack([taste**0, taste, taste**2], axis=1) @ np.linalg.inv(
        np.vander(TASTES, increasing=True)
    )
