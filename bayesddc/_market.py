"""`MarketModel`: a model whose data is a market's totals, and not a panel of units."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from bayesddc._definition import Variables
from bayesddc._errors import EstimationError, ModelError, require_count
from bayesddc._evidence import try_own_likelihood
from bayesddc._graphs import as_floats, depends_on, structure
from bayesddc._heterogeneity import Population
from bayesddc._kernels.jit import Floats
from bayesddc._measurements import Histories, Measurement
from bayesddc._mends import Mend
from bayesddc._model import Model
from bayesddc._ops import interpret_warm
from bayesddc._own_likelihood import add_own_likelihood
from bayesddc._parameters import complete
from bayesddc._table import Table

if TYPE_CHECKING:
    from bayesddc._fit import Fit

SETTLING_PASSES = 6


class MarketModel(Model):
    """A model of many consumers, estimated from their totals.

    A subclass states one consumer's problem as any `Model` does, and adds `prepare` and `outcomes`.
    Its `likelihood` gets what `prepare` returns, and holds every transition's likelihood.
    """

    def __post_init__(self) -> None:
        if self.varying or self.n_types != 1 or self.pool_by or self.polynomial_degree:
            raise ModelError(
                "Latent types, pooling and polynomial_degree are for panels. In a market, make the "
                "segment a state variable."
            )
        super().__post_init__()

    def prepare(self, table: Table) -> Any:
        """Check the data, and return it in whatever form the other methods want, as `market`."""
        raise ModelError(f"{type(self).__name__} must define prepare().")

    def outcomes(self, p: Variables, market: Any, value: Any) -> Mapping[str, Any]:
        """What the model predicts, by name: a measurement of the data, or (expression, coords).

        `value` is the solution, with an axis for each state variable.
        """
        raise ModelError(f"{type(self).__name__} must define outcomes().")

    def tabulate(self, predicted: xr.Dataset) -> Mapping[str, xr.DataArray]:
        """From one `predict`, the series that policies compare: by period and one more axis."""
        return {
            str(name): array
            for name, array in predicted.items()
            if array.dims[:1] == ("period",) and array.ndim <= 2
        }

    def describe(self, market: Any) -> Mapping[str, str]:
        """Lines for `check`."""
        return {}

    def design(
        self,
        params: Variables,
        n_units: int | None,
        n_periods: int | None,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """For `simulate`: data with simulated prices and the like, and any valid figures."""
        raise ModelError(
            f"{type(self).__name__} has no design(). Give simulate some data as like=."
        )

    def record(
        self, data: pd.DataFrame, market: Any, drawn: xr.Dataset, rng: np.random.Generator
    ) -> pd.DataFrame:
        """For `simulate`: the data with drawn measurements in their places. NaN leaves a figure."""
        raise ModelError(f"{type(self).__name__} must define record() to be simulated.")

    def feeds_back(self) -> bool:
        """Whether predictions use other figures, so that `simulate` must go period by period."""
        return False

    def mends(self) -> Mapping[str, Mend]:
        return {}

    def predict(self, params: Variables, data: pd.DataFrame) -> xr.Dataset:
        """The model's outcomes along the data's paths, at the given parameter values."""
        observations = self._for(params)._observe(data)
        values = observations.complete(params)
        predicted = observations.predict(values)
        observations.model._extrapolation.warn([values])
        return predicted

    def simulate(  # type: ignore[override]
        self,
        params: Variables,
        *,
        n_units: int | None = None,
        n_periods: int | None = None,
        like: pd.DataFrame | None = None,
        random_seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate data that `fit` accepts: from nothing, or along the paths in `like`."""
        rng, model = np.random.default_rng(random_seed), self._for(params)
        sizes = {"n_units": n_units, "n_periods": n_periods}
        n, t = (None if x is None else require_count(name, x) for name, x in sizes.items())
        data = model.design(params, n, t, rng) if like is None else like
        observations = model._observe(data)
        model, values, table = observations.model, observations.complete(params), observations.panel
        passes: list[Any] = [None]
        if model.feeds_back():
            # Period by period, and then all at once until a figure that looks ahead has settled.
            passes = [*table.period_axis(np.unique(table.period)), *passes * SETTLING_PASSES]
        seed = rng.integers(2**63)
        for period in passes:
            observations = observations if data is table._data else observations.of(data)
            drawn = observations.draw(values, np.random.default_rng(seed), period)
            data = model.record(data, observations.market, drawn, rng)
        model._extrapolation.warn([values])
        data.attrs["simulated"] = True
        return data

    def _panel(self, data: pd.DataFrame) -> Any:
        return Table(data, self.period_name, self.periods_per_year)

    def _observe_as_given(self, data: pd.DataFrame) -> MarketObservations:
        self.check_periods_as_given(data)
        table = self._panel(data)
        return MarketObservations(self._settled(self.settings_from_data(table)), table)

    @property
    def _fit_class(self) -> type[Fit]:
        from bayesddc._market_fit import MarketFit

        return MarketFit


def _periods(measurement: Measurement) -> Floats:
    return np.asarray(measurement.coords["period"])


def labelled(name: str, values: Floats, coords: Mapping[str, Any]) -> xr.DataArray:
    return xr.DataArray(values, {dim: list(x) for dim, x in coords.items()}, list(coords), name)


class MarketObservations:
    """A market's data checked against a model. `keep` picks the rows for the likelihood."""

    def __init__(self, model: MarketModel, table: Table) -> None:
        self.model, self.panel, self.market = model, table, model.prepare(table)
        self.keep: Callable[[str, Floats], Any] = lambda name, periods: np.ones(periods.size, bool)

    def _outcomes(self, population: Population) -> Mapping[str, Any]:
        statement = population.statements[0]
        value = (statement.solved.relative + statement.solved.level).reshape(statement.space.shape)
        value = pt.specify_shape(value, statement.space.shape)
        with statement.in_hook():
            return population.model.outcomes(statement.variables, self.market, value)  # type: ignore[attr-defined]

    def add_first_step(self, population: Population) -> None:
        add_own_likelihood(self.model, population.common, self.market)

    def add_choices(self, population: Population) -> None:
        for name, outcome in self._outcomes(population).items():
            if isinstance(outcome, Measurement):
                outcome._add(name, self.keep(name, _periods(outcome)))

    def try_own_likelihood(self) -> None:
        """Let the model's `likelihood` read the data, without keeping what it builds."""
        try_own_likelihood(self.model, self.market)

    def require_maximum(self) -> None:
        """Totals give no sign in advance that an estimate is infinite."""

    def concerns(self) -> list[str]:
        return list(self.panel._concerns)

    def describe(self) -> pd.Series:
        table = self.panel
        ends = (str(table.period_label(end)) for end in (table.period.min(), table.period.max()))
        lines = {"rows": f"{len(table):,}", f"{self.model.period_name}s": " to ".join(ends)}
        return table._described({**lines, **self.model.describe(self.market)})

    @cached_property
    def outcomes(self) -> Mapping[str, Any]:
        import pymc as pm

        with pm.Model(model=None):  # the hook may add a Potential
            return self._outcomes(self.model._population)

    @cached_property
    def measurements(self) -> dict[str, Measurement]:
        """Those that can be drawn and plotted."""
        return {
            name: outcome
            for name, outcome in self.outcomes.items()
            if isinstance(outcome, Measurement) and not isinstance(outcome, Histories)
        }

    @cached_property
    def _graph(self) -> dict[str, Any]:
        graph = {name: as_floats(x[0]) for name, x in self.outcomes.items() if isinstance(x, tuple)}
        for name, measurement in self.measurements.items():
            graph[name] = as_floats(measurement.predicted)
            graph[f"{name} noise"] = as_floats(getattr(measurement, "noise", 0.0))
        return graph

    @cached_property
    def _function(self) -> Callable[..., list[Floats]]:
        return interpret_warm(self._inputs, [*self._graph.values()])

    @property
    def _inputs(self) -> list[Any]:
        return list(self.model._population.variables.values())

    @cached_property
    def _structure(self) -> tuple[Any, list[Any]]:
        return structure(self._inputs, [*self._graph.values()])

    def of(self, data: pd.DataFrame) -> MarketObservations:
        """Other figures for the same model. It takes over this one's function, if that fits."""
        other, inputs = MarketObservations(self.model, self.model._panel(data)), self._inputs
        key, held = structure(inputs, [*other._graph.values()])
        if key == self._structure[0]:
            for old, new in zip(self._structure[1], held, strict=True):
                old.set_value(new.get_value())
            other._function, other._structure = self._function, self._structure
        return other

    def complete(self, params: Variables) -> dict[str, Floats]:
        needed = depends_on(self._graph.values(), dict(self.model._population.variables))
        return complete(self.model._parameters, params, needed)

    def _evaluate(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        results = self._function(*(values[name] for name in self.model._parameters))
        found = dict(zip(self._graph, map(np.array, results), strict=True))
        for name, array in found.items():
            if np.isnan(array).any():
                self.model._solver.solve(values)  # names the cause, if it is there
                raise EstimationError(f"{name} is NaN at these parameters. Check their values.")
        return found

    def _dataset(self, found: Mapping[str, Floats]) -> xr.Dataset:
        """A measured series has its own frequency, so its axes carry its name."""
        arrays = {}
        for name, outcome in self.outcomes.items():
            if name in self.measurements:
                coords = {f"{name}_{dim}": labels for dim, labels in outcome.coords.items()}
                arrays[name] = labelled(name, found[name], coords)
            elif isinstance(outcome, tuple):
                arrays[name] = labelled(name, found[name], outcome[1])
        return xr.Dataset(arrays)

    def predict(self, values: Mapping[str, Floats]) -> xr.Dataset:
        return self._dataset(self._evaluate(values))

    def draw(
        self, values: Mapping[str, Floats], rng: np.random.Generator, period: Any = None
    ) -> xr.Dataset:
        """`predict`, with new figures where the data has them: in all periods, or in one."""
        found = self._evaluate(values)
        for name, measurement in self.measurements.items():
            drawn = measurement._draw(found[name], found[f"{name} noise"], rng)
            drawn[np.isnan(measurement.observed)] = np.nan
            if period is not None:
                drawn[_periods(measurement) != period] = np.nan
            found[name] = drawn
        return self._dataset(found)
