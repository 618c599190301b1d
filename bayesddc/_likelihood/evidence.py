"""What a panel can say about the laws of motion that are estimated from it."""

# PyMC is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import depends_on
from bayesddc._kernels.jit import Ints
from bayesddc._likelihood.copies import (
    MAX_MOVES,
    Moves,
    chance_of_change,
    copies,
    frequency,
    joined,
)
from bayesddc._likelihood.own_likelihood import call_likelihood
from bayesddc._likelihood.rows import Rows
from bayesddc._statement.blocks import Block
from bayesddc._statement.conditional import ByAction, base_laws
from bayesddc._statement.laws import Increments, Law, Steps
from bayesddc._statement.spec import Spec
from bayesddc._support.arrays import Bools


@dataclass(frozen=True)
class OwnLikelihood:
    """The parameters that a `likelihood` hook has data on, and the variables that it covers."""

    informs: frozenset[str] = frozenset()
    covers: frozenset[str] = frozenset()


def try_own_likelihood(spec: Spec, data: object) -> OwnLikelihood:
    """Run the hook, if the model has one, in a PyMC model that is then thrown away."""
    if sum("likelihood" in vars(base) for base in type(spec.model).__mro__) < 2:
        return OwnLikelihood()
    import pymc as pm

    population = spec.population
    with pm.Model(model=None) as scratch:
        covered = call_likelihood(spec, population.common, data) or ()

    def has_data(variable: TensorVariable) -> bool:
        value = scratch.rvs_to_values[variable]
        data = value.get_value() if hasattr(value, "get_value") else getattr(value, "data", 0)
        return np.size(data) > 0

    terms = [*filter(has_data, scratch.observed_RVs), *scratch.potentials]
    informs = depends_on(terms, dict(population.variables))
    return OwnLikelihood(
        frozenset(informs), frozenset([covered] if isinstance(covered, str) else covered)
    )


@dataclass(frozen=True)
class _Estimated:
    """A block's law, or its law after one action, with its free parameters and its moves."""

    block: Block
    law: Law
    action: str | None
    parameters: list[str]
    seen: Bools


class Evidence:
    def __init__(self, rows: Rows, steps: Mapping[str, Steps], is_bridged: bool) -> None:
        self.rows, self.steps, self.spec, self._is_bridged = rows, steps, rows.spec, is_bridged

    @cached_property
    def _own(self) -> OwnLikelihood:
        return try_own_likelihood(self.spec, self.rows.panel)

    def _free_in(self, *expressions: TensorVariable) -> list[str]:
        names = depends_on(expressions, self.spec.statement.variables)
        return [name for name in names if self.spec.is_free(name)]

    @cached_property
    def _estimated(self) -> list[_Estimated]:
        found = []
        for block in self.spec.statement.blocks:
            steps, law = self.steps[block.name], block.law
            if not (free := self._free_in(block.matrix.values)):
                continue
            if not isinstance(law, ByAction):
                found.append(_Estimated(block, law, None, free, steps.seen))
                continue
            which = steps.before // law.height
            for i, (action, own) in enumerate(law.laws.items()):
                if free := self._free_in(own.matrix(law.grids).values):
                    found.append(_Estimated(block, own, action, free, steps.seen & (which == i)))
        return found

    def unobserved(self) -> Iterator[tuple[str, str, str]]:
        """For each law without a move: what is missing, the parameters at stake, and the remedy."""
        if self._is_bridged or all(law.seen.any() for law in self._estimated):
            return
        spec = self.spec
        informed = {n for law in self._estimated if law.seen.any() for n in law.parameters}
        informed |= {*self._own.informs, *self._free_in(*spec.statement.payoffs.values())}
        for law in self._estimated:
            if not (names := [name for name in law.parameters if name not in informed]):
                continue
            after = f" after {law.action!r}" if law.action else ""
            remedy = (
                f"Add rows for consecutive {spec.model.period_name}s of one {spec.model.unit_name}"
            )
            if isinstance(law.law, Increments) and law.law.observed:
                remedy += f", or a column {law.law.observed} with the rise that led to each row"
            yield (
                f"the data has no transition of {', '.join(law.block.names)}{after}",
                ", ".join(names),
                f'{remedy}, or fix {", ".join(names)}: priors={{"{names[0]}": VALUE}}, or '
                f"--set {names[0]}=VALUE.",
            )

    def _moves(self, block: Block, name: str) -> tuple[Ints, Moves]:
        """The rows with a move of one variable, in order of path and period, and those moves."""
        panel, space, steps = self.rows.panel, self.spec.space, self.steps[block.name]
        path = self.rows.market if block.law.shared else panel.unit
        size, axis = block.matrix.shape[1], block.names.index(name)
        laws = [b for law in self._estimated if law.block is block for b in base_laws(law.law)]
        is_rise = len(block.names) == 1 and all(isinstance(law, Increments) for law in laws)
        # At the top of the grid every rise looks alike.
        rows = np.flatnonzero(steps.seen & (steps.after < size - 1) if is_rise else steps.seen)
        rows = rows[np.lexsort((panel.period[rows], path[rows]))][:MAX_MOVES]
        before, after, period = steps.before[rows], steps.after[rows], panel.period[rows]
        if block.law.continuous:
            before, after = before[:, axis], after[:, axis]
            chance = chance_of_change(period, before, after)
        else:
            shape, which_law = [space.grids[own].size for own in block.names], before // size
            before, after = (np.unravel_index(x % size, shape)[axis] for x in (before, after))
            chance = frequency(after - before, which_law if is_rise else joined(which_law, before))
        return rows, Moves(path[rows], period, before, after, chance)

    def copied(self) -> Iterator[str]:
        """A warning for each block whose estimated law counts one path many times."""
        for block in {law.block.name: law.block for law in self._estimated}.values():
            pairs = {}
            for name in block.names:
                rows, moves = self._moves(block, name)
                if pair := copies(moves):
                    pairs[name] = rows[list(pair)]
            if pairs and not self._own.covers >= set(block.names):
                yield self._same_paths(block, list(pairs), next(iter(pairs.values())))

    def _same_paths(self, block: Block, names: list[str], rows: Ints) -> str:
        panel, unit, listed = self.rows.panel, self.spec.model.unit_name, ", ".join(names)
        if block.law.shared:
            markets = panel.codes("market")[1]
            owner, labels = "market", [markets[self.rows.market[row]] for row in rows]
            remedy = (
                "Give markets with one path one name in the column market, or drop that column if "
                "the path is national. If they differ in another variable, fix these parameters "
                "at estimates from a single copy."
            )
        else:
            owner, labels = unit, [panel.unit_label(row) for row in rows]
            remedy = (
                f"If the path is common to a market, give {listed} one law with shared=True, "
                "and tell any markets apart in a column named market. If the rows are "
                "duplicates, drop them."
            )
        return (
            f"The paths of {listed} are the same for more than one {owner}, such as {labels[0]} "
            f"and {labels[1]}. Each copy counts as new data, so the uncertainty about "
            f"{', '.join(self._free_in(block.matrix.values))} is understated. {remedy}"
        )
