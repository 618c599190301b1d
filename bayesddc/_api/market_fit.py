"""`MarketFit`: the posterior of a `MarketModel`, and what can be computed from it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc._api.fit import Fit, Scenarios
from bayesddc._api.model import Model
from bayesddc._compile.graphs import as_floats, depends_on
from bayesddc._estimation.fitted import Fitted
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.market_definition import MarketDefinition
from bayesddc._likelihood.market_observations import MarketObservations, labelled
from bayesddc._likelihood.observe import observe
from bayesddc._results.market_results import MarketComparison, MarketPredictive
from bayesddc._results.scenarios import (
    BASELINE,
    Changes,
    applied,
    cautions,
    changed_parameters,
    check_scenarios,
)
from bayesddc._statement.extrapolation import ENOUGH_DRAWS
from bayesddc._statement.parameters import checked
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import (
    BayesDDCError,
    EstimationError,
    FitWarning,
    ModelError,
    require_count,
    unknown,
)
from bayesddc._support.executors import in_tasks
from bayesddc._support.notes import as_notes, caution, listed


def _changed(spec: Spec, values: Mapping[str, Floats], changes: Mapping[str, Any]) -> Any:
    moved = dict(values)
    for name, change in changes.items():
        if name not in spec.parameters:
            raise ModelError(unknown("parameter", name, spec.parameters))
        parameter = spec.parameters[name]
        moved[name] = checked(name, parameter, applied(change, values[name], parameter.coords))
    return moved


def _notes_on(observations: MarketObservations, scenarios: Collection[Changes]) -> list[str]:
    """What a reader must know of these scenarios. Caveats and idle changes also warn."""
    spec, variables = observations.spec, dict(observations.spec.population.variables)
    predicted = [x[0] for x in observations.outcomes.values() if isinstance(x, tuple)]
    predicted += [measurement.predicted for measurement in observations.measurements.values()]
    caveats = cautions(spec, scenarios, depends_on(map(as_floats, predicted), variables))
    caution(caveats)
    moving = depends_on([block.matrix.values for block in spec.statement.blocks], variables)
    names = [name for name in changed_parameters(spec, scenarios) if name in moving]
    names = [name for name in names if not spec.parameters[name].caveat]  # it says more
    if not names:
        return caveats
    expectations = (
        f"Through the transitions, a change in {listed(names)} changes expectations and not the "
        "observed path: what the data gives, such as prices and qualities, stays as it was."
    )
    return [expectations, *caveats]


@dataclass
class _Tabulate:
    """From some draws to the model's series, by draw and scenario."""

    spec: Spec
    data: pd.DataFrame
    scenarios: Scenarios

    def __call__(self, task: Sequence[Mapping[str, Floats]]) -> list[xr.Dataset]:
        observations, found = observe(self.spec, self.data), []
        for values in task:
            each = []
            for name, changes in self.scenarios.items():
                try:
                    predicted = observations.predict(_changed(self.spec, values, changes))
                except BayesDDCError as error:
                    raise type(error)(f"In scenario {name!r}: {error}") from None
                each.append(xr.Dataset(self.spec.model.tabulate(predicted)))
            found.append(xr.concat(each, pd.Index([*map(str, self.scenarios)], name="scenario")))
        return found


class MarketFit(Fit):
    """A market's posterior. It has no units to leave out, so `forecast_score` stands for `loo`."""

    def _data_groups(self) -> dict[str, xr.Dataset]:
        observed = {
            name: labelled(name, m.observed, {f"{name}_{dim}": x for dim, x in m.coords.items()})
            for name, m in self._fitted.observations.measurements.items()
        }
        return {"observed_data": xr.Dataset(observed)} if observed else {}

    def predictions(
        self, changes: Mapping[str, Any] | None = None, *, draws: int = 200
    ) -> Iterator[xr.Dataset]:
        """`MarketModel.predict` at up to `draws` draws, after `changes` like a scenario's.

        What a reader must know of the changes is in each one's attrs["notes"].
        """
        notes = []
        if changes:
            check_scenarios(self._fitted.spec, {"changes": changes})
            self._warn_if_off_the_grid(changes)
            notes = _notes_on(self._fitted.observations, [changes])
        return self._predictions(changes or {}, draws, notes)

    def _predictions(self, changes: Changes, draws: int, notes: list[str]) -> Iterator[xr.Dataset]:
        observations = self._fitted.observations
        with threadpool_limits(1):
            for values in self._fitted.draws.evenly(draws):
                predicted = observations.predict(_changed(observations.spec, values, changes))
                yield predicted.assign_attrs(notes=list(notes)) if notes else predicted

    def _warn_if_off_the_grid(self, changes: Mapping[str, Any]) -> None:
        draws = self._fitted.draws.evenly(ENOUGH_DRAWS)
        self._fitted.spec.extrapolation.warn(
            _changed(self._fitted.spec, values, changes) for values in draws
        )

    def _tabulated(self, scenarios: Scenarios, draws: int, executor: Any) -> xr.Dataset:
        function = _Tabulate(
            self._fitted.observations.spec, self._fitted.data, {BASELINE: {}, **scenarios}
        )
        with threadpool_limits(1):
            found = in_tasks(function, list(self._fitted.draws.evenly(draws)), executor)
        for changes in scenarios.values():
            self._warn_if_off_the_grid(changes)
        return xr.concat(found, pd.RangeIndex(len(found), name="draw"))

    def outcomes(self, *, draws: int = 200) -> xr.Dataset:
        """The model's main series, by draw. `Bands(outcomes[name])` plots one."""
        return self._tabulated({}, draws, None).sel(scenario=BASELINE, drop=True)

    def compare_policies(  # type: ignore[override]
        self, scenarios: Scenarios, *, draws: int = 200, executor: Any = None
    ) -> MarketComparison:
        """The market's history run again from its start under each scenario, for each draw."""
        check_scenarios(self._fitted.spec, scenarios)
        tabulated = self._tabulated(scenarios, draws, executor)
        whom = (
            "The whole market's observed history is run again from its start, with each change "
            f"in force throughout. Means weigh all {self._fitted.spec.model.period_name}s equally."
        )
        notes = _notes_on(self._fitted.observations, scenarios.values())
        return MarketComparison(tabulated, as_notes([whom, *notes]))

    def posterior_predictive(  # type: ignore[override]
        self, *, draws: int = 400, random_seed: int | None = None
    ) -> MarketPredictive:
        """Each measured series, drawn again under each draw."""
        seed = self._fitted.info["random_seed"] if random_seed is None else random_seed
        rng = np.random.default_rng(seed)
        with threadpool_limits(1):
            return self._predictive([self._drawn(x, rng) for x in self._fitted.draws.evenly(draws)])

    def _prior_predictive(self, draws: int, random_seed: int | None) -> MarketPredictive:
        """A prior can reach explosive expectations, at which nothing can be solved."""
        rng, solved, drawn, failures = np.random.default_rng(random_seed), [], [], []
        with threadpool_limits(1):
            for values in self._fitted.draws.evenly(draws):
                try:
                    drawn.append(self._drawn(values, rng))
                    solved.append(values)
                except EstimationError as error:
                    failures.append(error)
        if not drawn:
            raise failures[0]
        if failures:
            message = f"{len(failures)} of {draws} draws were left out. {failures[0]}"
            warnings.warn(message, FitWarning, stacklevel=3)
        self._fitted.spec.extrapolation.warn(solved)
        return self._predictive(drawn)

    def _drawn(self, values: Mapping[str, Floats], rng: np.random.Generator) -> dict[str, Floats]:
        one = self._fitted.observations.draw(values, rng)
        return {name: one[name].to_numpy() for name in self._fitted.observations.measurements}

    def _predictive(self, drawn: Sequence[Mapping[str, Floats]]) -> MarketPredictive:
        measurements = self._fitted.observations.measurements
        return MarketPredictive(
            {
                name: labelled(
                    name,
                    np.array([d[name] for d in drawn]),
                    {"draw": range(len(drawn)), **m.coords},
                )
                for name, m in measurements.items()
            },
            {name: labelled(name, m.observed, m.coords) for name, m in measurements.items()},
            ("Each figure is drawn again for the whole market, along the data's observed paths.",),
        )

    def forecast_score(
        self,
        series: Sequence[str] | None = None,
        *,
        share: float = 1 / 3,
        blocks: int = 6,
        draws: int = 2000,
    ) -> pd.DataFrame:
        """The log predictive density of the last periods, block by block, given only earlier ones.

        Prices and the like count as known throughout. Each score is a ratio of two marginal
        likelihoods, found by importance sampling from this posterior; `k_hat` says how well.

        Parameters
        ----------
        series
            The measured series to score: by default, all. Others are used only before the forecast.
        share, blocks
            The share of the periods to forecast, and the number of blocks to score them in.
        """
        from bayesddc._estimation.density import Density
        from bayesddc._estimation.posterior import build
        from bayesddc._estimation.transport import MAX_K_HAT, Source, thinned

        observations, known = (
            copy.copy(self._fitted.observations),
            self._fitted.observations.measurements,
        )
        scored = [series] if isinstance(series, str) else list(series or known)
        for name in scored:
            if name not in known:
                raise ModelError(unknown("series", name, known))
        table = observations.panel
        periods = table.period_axis(np.unique(table.period))
        n_kept = round(periods.size * (1 - share))
        if not scored or not 0 < n_kept <= periods.size - require_count("blocks", blocks):
            raise ModelError(
                f"There is too little to forecast in {blocks} blocks. Change share or blocks."
            )
        ends = periods[np.linspace(n_kept - 1, periods.size - 1, blocks + 1).round().astype(int)]
        source = Source(
            Density(build(self._fitted.spec, observations)),
            thinned(self._fitted.draws.posterior, draws),
        )
        carried = []
        for end in ends:
            observations.keep = lambda name, at, end=end: at <= (end if name in scored else ends[0])  # type: ignore[misc]
            carried.append(source.carry(Density(build(self._fitted.spec, observations))))
        k_hat = np.array([one.k_hat for one in carried])
        if not k_hat.max() < MAX_K_HAT:
            message = (
                f"The forecast score is rough: k-hat reaches {k_hat.max():.2f}, above {MAX_K_HAT}. "
                "Trust only large differences, or forecast a smaller share."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        scores = np.diff([one.log_ratio for one in carried])
        columns = {"score": scores, "k_hat": np.maximum(k_hat[1:], k_hat[:-1])}
        return pd.DataFrame(columns, pd.Index(ends[1:], name="up to"))

    def _shared_series(self, rivals: Sequence[Any]) -> list[str]:
        mine = self._fitted.observations.measurements
        return [
            name
            for name in mine
            if all(name in f._fitted.observations.measurements for f in rivals)
        ]

    def _scores_same_data(self, other: Any) -> bool:
        mine, theirs = (
            self._fitted.observations.measurements,
            other._fitted.observations.measurements,
        )
        names = self._shared_series([other])
        same = (np.array_equal(mine[n].observed, theirs[n].observed, equal_nan=True) for n in names)
        return bool(names) and all(same)

    def _scores(self, rivals: Sequence[Fit], **options: Any) -> pd.DataFrame:
        return self.forecast_score(**{"series": self._shared_series(rivals), **options})

    def _units(self) -> None:
        return None

    @cached_property
    def _pointwise(self) -> Any:
        raise ModelError("A market has no units to leave out. Use forecast_score or ddc.compare.")

    @property
    def observations(self) -> pd.DataFrame:
        raise ModelError("A market has no rows of states. Its series are in idata.observed_data.")

    def demand_curve(self, *arguments: Any, **options: Any) -> Any:
        raise ModelError(
            "demand_curve is for panels. Give compare_policies a scenario for each value."
        )


def as_fit(fitted: Fitted) -> Fit:
    """The user's handle on a posterior."""
    model = cast("Model", fitted.spec.model)
    kind = MarketFit if isinstance(model, MarketDefinition) else Fit
    return kind(model, fitted.data, fitted.groups, fitted.info, fitted.known_observations)
