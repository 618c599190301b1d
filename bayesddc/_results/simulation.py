"""`simulate`: a panel of units that begin together."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._results.drawn_outcomes import DrawnOutcomes
from bayesddc._results.histories import Paths, Units, draw_categories
from bayesddc._results.new_units import trait_cautions
from bayesddc._statement.hook_types import Values
from bayesddc._statement.outcomes import outcome_names
from bayesddc._statement.spec import Spec
from bayesddc._statement.variables import combinations_of, distinct_combinations
from bayesddc._support.errors import ModelError
from bayesddc._support.notes import caution

MAX_ROWS = 50_000_000


def draw_types(
    spec: Spec, values: Mapping[str, Floats], covariates: Floats, rng: np.random.Generator
) -> Ints:
    shares = softmax(spec.classes.odds(values, covariates), axis=1)
    return draw_categories(np.broadcast_to(shares, (len(covariates), shares.shape[1])), rng)


def _members(
    spec: Spec,
    values: Mapping[str, Floats],
    traits: dict[str, NDArray[Any]],
    n_units: int,
    rng: np.random.Generator,
) -> tuple[Ints, list[dict[str, Floats]]]:
    """Each unit's class, and each class's values. What the data should show goes into `traits`.

    With random coefficients each unit is a class of its own, so no quadrature enters.
    """
    classes = spec.classes
    if classes.normal:
        scores = rng.normal(size=(n_units, len(classes.varying)))
        each = [classes.values_at(own, values) for own in scores]
        traits |= {f"true_{n}": np.array([own[n] for own in each]) for n in classes.varying}
        return np.arange(n_units), each
    member = np.zeros(n_units, np.int64)
    if spec.model.pool_by:
        labels = traits.setdefault(classes.dim, np.resize(classes.labels, n_units))
        member = np.array([spec.class_of(label) for label in labels.tolist()])
    elif classes.latent:
        if absent := [name for name in classes.covariates if name not in traits]:
            raise ModelError(
                f"Give each unit's {absent[0]} in start, since its type depends on it."
            )
        covariates = np.reshape([traits[name] for name in classes.covariates], (-1, n_units)).T
        member = traits["true_type"] = draw_types(spec, values, covariates, rng)
    return member, spec.by_class(values)


def _with_covariates(
    spec: Spec, initial: dict[str, NDArray[Any]], n_units: int, rng: np.random.Generator
) -> Spec:
    """The model for the units' covariates. Those not in `initial` are drawn, and put there."""
    if absent := {name: own for name, own in spec.covariates.items() if name not in initial}:
        found = {name: x for name, x in spec.decided.covariates.items() if name in absent}
        known = combinations_of(absent, found)
        picks = rng.integers(len(next(iter(known.values()))), size=n_units)
        initial |= {name: values[picks] for name, values in known.items()}
    if not spec.covariates:
        return spec
    return spec.deciding(covariates=distinct_combinations({n: initial[n] for n in spec.covariates}))


def _starting_values(spec: Spec, start: Any, n_units: int) -> dict[str, NDArray[Any]]:
    """Each unit's value of what `start` gives, and otherwise of what `new_unit()` does."""
    if start is None or (isinstance(start, str) and start == "new"):
        start = {}
    try:
        given = dict(start)
    except (TypeError, ValueError):
        name = next(iter(spec.model.states()))
        raise ModelError(
            f"start must be 'new', or values by state variable such as {{{name!r}: ...}}, not "
            f"{start!r}. A simulation has no data whose first or last rows it could start from."
        ) from None
    for name, value in given.items():
        if isinstance(value, Mapping) or np.shape(value) not in ((), (n_units,)):
            raise ModelError(f"start gives {np.size(value)} values of {name}, for {n_units} units.")
    stated = {name: value for name, value in spec.model.new_unit().items() if name not in given}
    new = dict(zip(stated, np.broadcast_arrays(*stated.values()), strict=True))
    if spec.model.pool_by and spec.model.pool_by in spec.model.states():
        new.setdefault(spec.model.pool_by, np.array(spec.classes.labels))
    return {name: np.resize(value, n_units) for name, value in {**new, **given}.items()}


def simulate(
    spec: Spec,
    params: Values,
    n_units: int,
    n_periods: int,
    start: Values | str | None,
    seed: int | None,
) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    if n_units * n_periods > MAX_ROWS:
        raise ModelError(f"{n_units * n_periods:,} rows are more than the limit of {MAX_ROWS:,}.")
    initial = _starting_values(spec, start, n_units)
    spec = _with_covariates(spec, initial, n_units, rng)
    space, outside = spec.space, spec.statement.outside
    of_outcomes = spec.plain.parameters if outcome_names(spec.model) else ()
    values = spec.values(params, "type_share", "type_effect", *of_outcomes)
    for i in range(len(spec.statement.blocks)):
        spec.population.varies(i)
    names = ("market", spec.model.pool_by, *spec.model.type_covariates)
    present = [name for name in names if name and name in initial]
    traits = {n: initial[n] if n in space.names else initial.pop(n) for n in present}
    off_grid = {name for block in outside.blocks if block.law.off_grid for name in block.names}
    on_grid = {name: value for name, value in initial.items() if name not in off_grid}
    first = np.zeros(n_units, np.int64)
    inner = first + space.locate(on_grid, "start") // outside.size
    paths = np.full((n_units, n_periods, len(outside.names)), np.nan)
    for i, name in enumerate(outside.names):
        paths[:, 0, i] = initial.get(name, space.grids[name][0])
    market = pd.factorize(traits.get("market", first))[0]
    leader = np.unique(market, return_index=True)[1][market]
    for block, columns in outside.columns():
        if block.law.shared and (paths[:, 0, columns] != paths[leader, 0, columns]).any():
            raise ModelError(
                f"Units in one market must start with the same {' and '.join(block.names)}. "
                "Give each unit's market in start."
            )
    member, by_class = _members(spec, values, traits, n_units, rng)
    leading = spec.solver.solve(by_class[0])
    policies = itertools.chain([leading], map(spec.solver.solve, by_class[1:]))
    caution(trait_cautions(leading, initial))
    units = Units(inner, first, first + n_periods - 1, Paths(paths, 0, market))
    rows = units.run(policies, member, rng)
    frame = rows.with_outcomes(space, DrawnOutcomes(spec, rng), by_class, member).to_frame(space)
    traits = {name: own for name, own in traits.items() if name not in space.names}
    return frame.assign(**{name: own[frame["unit"]] for name, own in traits.items()})
