"""Where new units begin, and so whom a long-run result averages over.

`new_unit()` has the first word. Of the variables that it leaves out, an age or wear begins at the
start of its law. The others are open: the order of a grid says nothing of where they begin, so
they come from the data's units, and without data a result that depends on them is warned of.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.observations import Observations
from bayesddc._solver.matrices import to_array
from bayesddc._statement.conditional import base_laws
from bayesddc._statement.laws import Ageing, Increments, Law
from bayesddc._statement.policy import Policy
from bayesddc._statement.space import Space
from bayesddc._statement.spec import Spec, spec_of
from bayesddc._support.notes import listed, plural

# Two long-run shares count as the same within these, which are far above the solver's error.
RELATIVE, ABSOLUTE = 1e-4, 1e-8


def _rises(law: Law) -> bool:
    return any(isinstance(base, Ageing | Increments) for base in base_laws(law))


def _left_out(spec: Spec, rising: bool) -> list[str]:
    stated, grids = {*spec.plain.model.new_unit(), *spec.space.covariates}, spec.space.grids
    names = (n for b in spec.statement.blocks if _rises(b.law) == rising for n in b.names)
    return [name for name in names if name not in stated and grids[name].size > 1]


def open_variables(spec: Spec) -> list[str]:
    """The state variables whose start neither `new_unit()` nor their law of motion gives."""
    return _left_out(spec, rising=False)


def _margin(space: Space, mass: Floats, without: Collection[str]) -> Floats:
    """A flat distribution, summed over some variables. It keeps an axis for each."""
    axes = tuple(space.names.index(name) for name in without)
    return mass.reshape(space.shape).sum(axes, keepdims=True)


def _changes(rows: Observations, name: str) -> bool:
    """Whether a state variable takes several values within some unit."""
    values = rows.observed.get(name, rows.panel.unit)
    return not (rows.panel.is_first | (values == rows.panel.previous(values))).all()


@dataclass(frozen=True)
class NewUnits:
    """One new unit for each unit in the data, with its own first values of `from_data`."""

    from_data: tuple[str, ...]
    first_rows: sparse.csr_array  # (units, states)
    count: int  # of the units, with their weights

    @classmethod
    def like(cls, rows: Observations) -> NewUnits:
        spec = rows.spec
        # A variable that tells a unit's class must go with that class, whatever new_unit() says.
        telling = [name for name in spec.model.type_covariates if not _changes(rows, name)]
        names = {*open_variables(spec), *spec.space.covariates, spec.model.pool_by, *telling}
        from_data = tuple(name for name in spec.space.names if name in names)
        return cls(from_data, rows.spread(rows.panel.is_first), int(rows.unit_weights.sum()))

    def mass(self, spec: Spec, weights: Floats) -> Floats:
        """The mass on each state, when each unit has the given weight."""
        space = spec.space
        others = [name for name in space.names if name not in self.from_data]
        stated = _margin(space, spec.plain.new_units, self.from_data)
        return (stated * _margin(space, weights @ self.first_rows, others)).ravel()

    def describe(self, spec: Spec) -> str:
        """Where they begin, in a sentence."""
        stated = [name for name in spec.plain.model.new_unit() if name not in self.from_data]
        parts = [f"{listed(stated)} as new_unit() says"] if stated else []
        for name in _left_out(spec, rising=True):
            if name not in self.from_data:
                parts.append(f"{name} at {spec.space.grids[name][0]}")
        if self.from_data:
            units = f"{self.count:,} {plural(spec.model.unit_name)}"
            parts.append(f"{listed(self.from_data)} as on the first rows of the data's {units}")
        return f"New {plural(spec.model.unit_name)} begin with {'; '.join(parts)}." if parts else ""


def _scattered(spec: Spec, names: Sequence[str]) -> Floats:
    """New units with some variables all over their grids, unevenly so that nothing cancels."""
    space, rng = spec.space, np.random.default_rng(0)
    shape = [space.grids[name].size if name in names else 1 for name in space.names]
    mass = _margin(space, spec.new_units, names) * rng.uniform(0.1, 1, shape)
    return mass.ravel() / mass.sum()


def _at_first_points(space: Space, names: Sequence[str]) -> str:
    return listed([f"{name} = {space.grids[name][0]}" for name in names])


def start_cautions(
    policy: Policy, occupancy: Floats, result: Callable[[Floats], Floats]
) -> list[str]:
    """A caution, if some `result` of the long-run `occupancy` rests on an open variable's start."""
    spec = spec_of(policy.solver.spec.model)

    def matter(names: Sequence[str]) -> bool:
        other = policy.occupancy(_scattered(spec, names))
        return not np.allclose(result(other), result(occupancy), RELATIVE, ABSOLUTE)

    names = open_variables(spec)
    if not names or not matter(names):
        return []
    if len(names) > 1:
        names = [name for name in names if matter([name])] or names
    return [
        f"The long run depends on the start of {listed(names)}, which new_unit() leaves out. This "
        f"one is only for {plural(spec.model.unit_name)} that begin with "
        f"{_at_first_points(spec.space, names)}, first on the grid. Give {listed(names)} in "
        "new_unit(), as one value or an array of equally likely ones. A panel's fit takes them "
        "from its data."
    ]


def _set_by_actions(space: Space, name: str) -> bool:
    lead = np.arange(len(space.table))[:, None]
    n_rest, goes_on = space.size // len(lead), space.table >= 0
    before, after = (space.part(x * n_rest, [name]) for x in (lead, space.table))
    return bool((goes_on & (before != after)).any())


def _confined(policy: Policy, name: str) -> bool:
    """Whether chance never moves a variable from its first value, or never links it to another."""
    space, blocks = policy.solver.space, policy.solver.statement.blocks
    i, block = next((i, block) for i, block in enumerate(blocks) if name in block.names)
    shape, axis = [space.grids[own].size for own in block.names], block.names.index(name)
    moves = to_array(block.matrix, policy.entries[i]).nonzero()
    before, after = (np.unravel_index(x % block.matrix.shape[1], shape)[axis] for x in moves)
    links = sparse.csr_array((np.ones(before.size), (before, after)), (shape[axis], shape[axis]))
    return not after[before == 0].any() or csgraph.connected_components(links)[0] > 1


def trait_cautions(policy: Policy, given: Collection[str]) -> list[str]:
    """A caution, if simulated units would all share a lasting trait that nobody chose."""
    spec, space = spec_of(policy.solver.spec.model), policy.solver.space
    names = [
        name
        for name in open_variables(spec)
        if name not in given and not _set_by_actions(space, name) and _confined(policy, name)
    ]
    if not names:
        return []
    return [
        f"Every simulated {spec.model.unit_name} begins with {_at_first_points(space, names)}, "
        "first on the grid, from where other values are never reached. "
        f"Give {listed(names)} in start= or in new_unit()."
    ]
