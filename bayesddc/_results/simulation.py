"""Running whole histories forward under a solution."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._results.new_units import trait_cautions
from bayesddc._solver.matrices import SparseMatrix
from bayesddc._statement.hook_types import Values
from bayesddc._statement.outside import distinct_points
from bayesddc._statement.policy import Policy
from bayesddc._statement.space import Space
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError
from bayesddc._support.notes import caution

TABLE_NUMBERS = 2**23
MAX_ROWS = 50_000_000


@dataclass(frozen=True)
class Histories:
    """Simulated rows, each unit's in order of period."""

    unit: Ints
    period: Ints
    state: Ints
    action: Ints
    outside: dict[str, Floats] = field(default_factory=dict)

    def to_frame(self, space: Space) -> pd.DataFrame:
        order = np.argsort(self.unit, kind="stable")
        states = {
            name: grid[space.part(self.state[order], [name])] for name, grid in space.grids.items()
        }
        states |= {name: values[order] for name, values in self.outside.items()}
        actions = np.array(space.actions, dtype=object)[self.action[order]]
        frame = pd.DataFrame(
            {"unit": self.unit[order], "period": self.period[order], **states, "action": actions}
        )
        frame.attrs["simulated"] = True  # a report on this data says so
        return frame


def _sampler(matrix: SparseMatrix, values: Floats) -> Callable[[Ints, Floats], Ints]:
    """A function from rows and uniform numbers to columns drawn from those rows."""
    if matrix.signed:
        raise ModelError("A signed chain cannot be simulated.")
    cumulative = np.append(0.0, np.cumsum(values[matrix.index]))
    start = np.searchsorted(matrix.rows, np.arange(matrix.shape[0] + 1))
    low, width = cumulative[start[:-1]], np.diff(cumulative[start])

    def draw(rows: Ints, uniform: Floats) -> Ints:
        entry = np.searchsorted(cumulative, low[rows] + uniform * width[rows], side="right") - 1
        return matrix.columns[np.minimum(entry, start[rows + 1] - 1)]

    return draw


def draw_categories(probs: Floats, rng: np.random.Generator) -> Ints:
    cumulative = probs.cumsum(1)
    return (cumulative <= rng.random((len(probs), 1)) * cumulative[:, -1:]).sum(1)


@dataclass(frozen=True)
class Paths:
    """The outside variables (unit, period, variable), with NaN where they are still to be drawn."""

    values: Floats
    first_period: int
    market: Ints  # of each unit

    def drawn(self, policy: Policy, rng: np.random.Generator) -> Floats:
        """Every path carried on from its first known value. A market's units share theirs."""
        outside, values = policy.solver.statement.outside, self.values.copy()
        entries = policy.entries[len(outside.inner_blocks) :]
        for (block, columns), own in zip(outside.columns(), entries, strict=True):
            owner = self.market if block.law.shared else np.arange(self.market.size)
            paths = np.full((owner.max() + 1, values.shape[1], len(block.names)), np.nan)
            unit, period = np.nonzero(~np.isnan(values[..., columns.start]))
            paths[owner[unit], period] = values[unit, period, columns]
            if block.law.continuous:
                arguments = policy.solver.law_arguments(policy.params, block)
            else:
                chain = _sampler(block.matrix, own)
            for t in np.flatnonzero(np.isnan(paths[:, 1:, 0]).any(0)):
                open_ = np.isnan(paths[:, t + 1, 0]) & ~np.isnan(paths[:, t, 0])
                before = paths[open_, t]
                if block.law.continuous:
                    paths[open_, t + 1] = block.law.draw(arguments, before, rng)
                else:
                    cells = chain(outside.cells(before, block.names), rng.random(len(before)))
                    paths[open_, t + 1] = outside.at_cells(cells, block.names)
            values[..., columns] = paths[owner]
        return values


def _chooser(policy: Policy, values: Floats) -> Callable[[Ints, Ints, Ints], Floats]:
    """A function from units, periods and inner states to choice probabilities."""
    outside = policy.solver.statement.outside
    if not outside.names:
        return lambda unit, period, state: policy.probs[state]
    known = ~np.isnan(values).any(-1)
    point = np.zeros(known.shape, np.int64)
    points, point[known] = distinct_points(values[known])
    per_table = max(1, TABLE_NUMBERS // outside.table.size)
    if len(points) <= per_table:
        table = policy.probs_at(points)
        return lambda unit, period, state: table[state, point[unit, period]]

    def in_parts(unit: Ints, period: Ints, state: Ints) -> Floats:
        parts = np.array_split(np.arange(unit.size), -(-unit.size // per_table))
        return np.concatenate(
            [policy.probs_at(values[unit[i], period[i]])[state[i], i - i[0]] for i in parts]
        )

    return in_parts


def _run(
    policy: Policy, unit: Ints, units: Units, values: Floats, rng: np.random.Generator
) -> list[tuple[Ints, Ints, Ints, Ints]]:
    space, outside = policy.solver.space, policy.solver.statement.outside
    blocks = outside.inner_blocks
    samplers = [_sampler(b.matrix, own) for b, own in zip(blocks, policy.entries, strict=False)]
    choose = _chooser(policy, values)
    period, state, rows = units.first[unit], units.start[unit], []
    while unit.size:
        action = draw_categories(choose(unit, period - units.paths.first_period, state), rng)
        rows.append((unit, period, state, action))
        post = space.after(state * outside.size, action)
        stays = (post >= 0) & (period < units.last[unit])
        unit, period, post, action = unit[stays], period[stays] + 1, post[stays], action[stays]
        state = np.zeros(unit.size, np.int64)
        for block, draw in zip(blocks, samplers, strict=True):
            moved = draw(block.row(space.part(post, block.names), action), rng.random(unit.size))
            state = state * block.matrix.shape[1] + moved
    return rows


@dataclass(frozen=True)
class Units:
    """Each is followed from inner state `start` in period `first` until `last`, or its exit."""

    start: Ints
    first: Ints
    last: Ints
    paths: Paths

    def run(self, policies: Sequence[Policy], member: Ints, rng: np.random.Generator) -> Histories:
        """`member` is each unit's class, which has one of the policies."""
        outside, values = policies[0].solver.statement.outside, self.paths.drawn(policies[0], rng)
        rows = [
            row
            for k, policy in enumerate(policies)
            for row in _run(policy, np.flatnonzero(member == k), self, values, rng)
        ]
        unit, period, state, action = map(np.concatenate, zip(*rows, strict=True))
        seen = values[unit, period - self.paths.first_period]
        state = state * outside.size + outside.cells(seen)
        return Histories(unit, period, state, action, dict(zip(outside.names, seen.T, strict=True)))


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
) -> Ints:
    """Each unit's class. What the data should show of it goes into `traits`."""
    classes = spec.classes
    if spec.model.pool_by:
        labels = traits.setdefault(classes.dim, np.resize(classes.labels, n_units))
        return np.array([spec.class_of(label) for label in labels.tolist()])
    if not classes.latent:
        return np.zeros(n_units, np.int64)
    if absent := [name for name in classes.covariates if name not in traits]:
        raise ModelError(f"Give each unit's {absent[0]} in start, since its type depends on it.")
    covariates = np.reshape([traits[name] for name in classes.covariates], (-1, n_units)).T
    traits["true_type"] = draw_types(spec, values, covariates, rng)
    return traits["true_type"]


def _starting_values(spec: Spec, start: Any, n_units: int) -> dict[str, NDArray[Any]]:
    """Each unit's value of what `start` gives, and otherwise of what `new_unit()` does."""
    if start is None or (isinstance(start, str) and start == "new"):
        start = {}
    try:
        given = dict(start)
    except (TypeError, ValueError):
        raise ModelError(
            f"start must be 'new', or values by state variable such as "
            f"{{{spec.space.names[0]!r}: ...}}, not {start!r}. A simulation has no data whose "
            "first or last rows it could start from."
        ) from None
    for name, value in given.items():
        if isinstance(value, Mapping) or np.shape(value) not in ((), (n_units,)):
            raise ModelError(f"start gives {np.size(value)} values of {name}, for {n_units} units.")
    stated = {name: value for name, value in spec.model.new_unit().items() if name not in given}
    new = dict(zip(stated, np.broadcast_arrays(*stated.values()), strict=True))
    if spec.model.pool_by in spec.space.names:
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
    """A panel of units that begin together."""
    space, outside, rng = spec.space, spec.statement.outside, np.random.default_rng(seed)
    if n_units * n_periods > MAX_ROWS:
        raise ModelError(f"{n_units * n_periods:,} rows are more than the limit of {MAX_ROWS:,}.")
    values = spec.values(params, "type_share", "type_effect")
    for i in range(len(spec.statement.blocks)):
        spec.population.varies(i)
    initial = _starting_values(spec, start, n_units)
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
    member = _members(spec, values, traits, n_units, rng)
    policies = [spec.solver.solve(own) for own in spec.by_class(values)]
    caution(trait_cautions(policies[0], initial))
    units = Units(inner, first, first + n_periods - 1, Paths(paths, 0, market))
    frame = units.run(policies, member, rng).to_frame(space)
    return frame.assign(**{name: own[frame["unit"]] for name, own in traits.items()})
