"""From what `transitions` returns to blocks: variables that move together, with their matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import held
from bayesddc._kernels.jit import Ints
from bayesddc._solver.matrices import SparseMatrix, as_sparse, in_rows
from bayesddc._statement.arrangement import Mover
from bayesddc._statement.conditional import ByAction, conditioned, given_of
from bayesddc._statement.laws import Ageing, Chain, Fixed, Grids, Law, Motion, Transitions
from bayesddc._statement.space import Space
from bayesddc._support.errors import ModelError, unknown
from bayesddc._support.limits import require_room


@dataclass(frozen=True)
class Block:
    """State variables that move together. `given` is the other one that their law depends on."""

    names: tuple[str, ...]
    law: Law
    matrix: SparseMatrix
    given: str | None = None
    n_levels: int = 1

    @property
    def name(self) -> str:
        return "_".join(self.names)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def n_post(self) -> int:
        """The number of post-decision positions: one for each value and each action's law."""
        return self.matrix.shape[0] // self.n_levels

    def law_after(self, action: Ints) -> Ints | int:
        return self.law.choice[action] if isinstance(self.law, ByAction) else 0

    def row(self, space: Space, post: Ints, action: Ints) -> Ints:
        """The row of the matrix, from the flat post-decision state and the action."""
        level = space.part(post, [self.given]) if self.given else 0
        matrix = self.law_after(action) * self.n_levels + level
        return matrix * self.size + space.part(post, self.names)

    def describe_row(self, space: Space, row: int) -> str:
        text = space.describe(row % self.size, self.names)
        if not self.given:
            return text
        return f"{text}, {self.given} = {space.grids[self.given][row // self.size % self.n_levels]}"


def _as_law(law: Motion) -> Law:
    return Fixed() if law is None else law if isinstance(law, Law) else Chain(law)


def _group(key: str | Sequence[str]) -> tuple[str, ...]:
    return (key,) if isinstance(key, str) else tuple(key)


def _givens(motion: Motion | Mapping[str, Motion]) -> tuple[str, ...]:
    each = motion.values() if isinstance(motion, Mapping) else [motion]
    return tuple(dict.fromkeys(filter(None, map(given_of, each))))


def movers(transitions: Transitions) -> list[Mover]:
    found = []
    for key, motion in transitions.items():
        law = None if isinstance(motion, Mapping) else _as_law(motion)
        is_still, by_chance = isinstance(law, Fixed), not isinstance(law, Fixed | Ageing | None)
        is_outside = law is not None and (law.shared or law.off_grid)
        found.append(Mover(_group(key), _givens(motion), is_still, by_chance, is_outside))
    return found


def _by_action(space: Space, given: Mapping[str, Motion], grids: Grids) -> ByAction:
    where = f"In the transitions of {', '.join(grids)}"
    for action in given:
        if action not in space.actions:
            raise ModelError(f"{where}: {unknown('action', action, space.actions)}")
    laws: dict[str, Law] = {}
    first, choice = {}, np.zeros(len(space.actions), np.int64)
    for a, action in enumerate(space.actions):
        if action in given:
            if id(given[action]) not in first:
                first[id(given[action])], laws[action] = len(laws), _as_law(given[action])
            choice[a] = first[id(given[action])]
        elif (space.table[:, a] >= 0).any():
            raise ModelError(f"{where}: action {action!r} has no law. Give one, or None.")
    if any(law.shared or law.off_grid for law in laws.values()):
        raise ModelError(f"{where}: a shared, binned or continuous law cannot vary by action.")
    return ByAction(laws, choice, grids)


def _block(space: Space, names: tuple[str, ...], motion: Motion | Mapping[str, Motion]) -> Block:
    grids, givens = {name: space.grids[name] for name in names}, _givens(motion)
    law = _by_action(space, motion, grids) if isinstance(motion, Mapping) else _as_law(motion)
    if not givens:
        return Block(names, law, law.matrix(grids))
    given, where = givens[0], f"In the transitions of {', '.join(names)}"
    if given not in space.names:
        raise ModelError(f"{where}: given: {unknown('state variable', given, space.names)}")
    if given in names:
        raise ModelError(f"{where}: a law already depends on its own {given}. Leave given= out.")
    if len(givens) > 1:
        raise ModelError(f"{where}: the laws are given {' and '.join(givens)}. Choose one for all.")
    if law.shared or law.off_grid or space.names.index(given) >= space.names.index(names[0]):
        raise ModelError(
            f"{where}: given= works neither for nor on a variable that is shared, binned or "
            f"continuous, and not in a market. Give {names[0]} and {given} one joint Chain."
        )
    n_levels = space.grids[given].size
    if isinstance(law, ByAction):
        laws = {a: conditioned(own, grids, space, given) for a, own in law.laws.items()}
        law = ByAction(laws, law.choice, grids, n_levels)
    else:
        law = conditioned(law, grids, space, given)
    return Block(names, law, law.matrix(grids), given, n_levels)


def blocks_of(
    space: Space, transitions: Transitions, overrides: Mapping[str, TensorVariable]
) -> list[Block]:
    """In the order of the states. `overrides` replaces matrices, by the block's name."""
    names = space.names
    motions: dict[str, tuple[tuple[str, ...], Motion | Mapping[str, Motion]]] = {
        name: ((name,), Ageing() if name == space.clock else None) for name in names
    }
    stated: set[str] = set()
    for key, motion in transitions.items():
        group = _group(key)
        for name in group:
            if name not in names:
                raise ModelError(f"In transitions: {unknown('state variable', name, names)}")
            if name in (*space.covariates, space.clock):
                raise ModelError(
                    f"In transitions: {name} is a Clock or a Covariate, which has its own law. "
                    f"Leave it out. Another variable's law can depend on it with given={name!r}."
                )
        first = names.index(group[0])
        if stated & set(group) or names[first : first + len(group)] != group:
            raise ModelError(
                f"In transitions: {group} must have one law of motion, and in a market they must "
                "be adjacent in states(), in that order."
            )
        stated.update(group)
        motions[group[0]] = group, motion
        for name in group[1:]:
            del motions[name]
    blocks = []
    if space.covariates:
        still = Fixed().matrix({"": np.arange(space.shape[0])})
        blocks.append(Block(space.covariates, Fixed(), still))
    for group, motion in list(motions.values())[len(space.covariates) :]:
        block = _block(space, group, motion)
        if block.name in overrides:
            matrix = as_sparse(overrides[block.name], "a scenario")
            block = Block(group, block.law, matrix, block.given, block.n_levels)
        blocks.append(block)
    return blocks


def matrix_rows(table: Ints, blocks: Sequence[Block]) -> Ints:
    """A table of post-decision states over some blocks, with each action's laws told apart."""
    if not any(isinstance(block.law, ByAction) for block in blocks):
        return table
    positions = np.unravel_index(np.maximum(table, 0), [block.size for block in blocks])
    actions = np.arange(table.shape[1])
    rows = [at + b.size * b.law_after(actions) for b, at in zip(blocks, positions, strict=True)]
    flat = np.ravel_multi_index(tuple(rows), [block.n_post for block in blocks])
    return np.where(table < 0, table, flat)


def levels_after(space: Space, earlier: Sequence[Block], given: str) -> Ints:
    """The position of `given` on its grid, in each row that `matrix_rows` gives for some blocks."""
    flat = np.zeros(1, np.int64)
    for block in earlier:
        flat = np.add.outer(flat * block.size, np.arange(block.n_post) % block.size).ravel()
    return space.part(flat * (space.size // math.prod(b.size for b in earlier)), [given])


def joint_entries(space: Space, blocks: Sequence[Block]) -> tuple[Ints, Ints, list[Ints]]:
    """Of the leading blocks' joint matrix: rows, columns, and the position in each's values."""
    rows, columns = np.zeros(1, np.int64), np.zeros(1, np.int64)
    parts: list[Ints] = []
    for k, block in enumerate(blocks):
        matrix, post = block.matrix, np.arange(block.n_post)
        require_room(space.size, 1, rows.size * matrix.rows.size // block.n_levels)
        level = levels_after(space, blocks[:k], block.given)[rows] if block.given else 0 * rows
        which = post // block.size * block.n_levels + level[:, None]
        entry, owner = in_rows(matrix, (which * block.size + post % block.size).ravel())
        earlier, own = np.divmod(owner, block.n_post)
        rows = rows[earlier] * block.n_post + own
        columns = columns[earlier] * block.size + matrix.columns[entry]
        parts = [*(part[earlier] for part in parts), matrix.index[entry]]
    return rows, columns, parts


def joint_matrix(space: Space, blocks: Sequence[Block]) -> SparseMatrix:
    """One matrix for the leading blocks. Each product of their entries is computed once."""
    rows, columns, parts = joint_entries(space, blocks)
    index = np.zeros(rows.size, np.int64)
    for block, part in zip(blocks, parts, strict=True):
        keys = index * block.matrix.n_values + part
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    factors = [
        b.matrix.values[held(p[first], "entries")] for b, p in zip(blocks, parts, strict=True)
    ]
    shape = math.prod(b.n_post for b in blocks), math.prod(b.size for b in blocks)
    values = pt.specify_shape(math.prod(factors[1:], start=factors[0]), (first.size,))
    joint = SparseMatrix(values, rows, columns, shape, index)
    joint.signed = any(block.matrix.signed for block in blocks)
    return joint
