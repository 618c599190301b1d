"""Moving a distribution over states forward under a solution's choice probabilities."""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import CUBE, INDEX, INTEGER, MATRIX, VECTOR, Floats, Ints, kernel
from bayesddc._kernels.kronecker import mix, oriented, workspace
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.vectors import copy, fill


@kernel(INDEX, VECTOR, VECTOR, CUBE, MATRIX, INTEGER)
def advance(
    plan: Ints, weights: Floats, factors: Floats, probs: Floats, start_mass: Floats, periods: int
) -> tuple[Floats, Floats]:
    """The mass that takes each action in each period, and the mass on each state at the end."""
    n_states, n_actions, n_x, n_post = sizes(plan)
    start, column = section(plan, at.ROW_START), section(plan, at.COLUMN)
    weight, following = section(plan, at.WEIGHT), section(plan, at.NEXT)
    matrices, work = oriented(plan, factors, True), workspace(plan, n_x)
    per_block = work.shape[1] // n_x
    rows = np.empty(n_states, np.uint32)
    for e in range(n_states):
        rows[e] = e
    mass, after = start_mass.copy(), np.empty((n_post + 2, n_x))
    taken = np.zeros((periods, n_actions))
    for t in range(periods):
        fill(after.ravel(), 0.0)
        for e in range(n_states):
            for a in range(n_actions):
                p = following[e * n_actions + a]
                total = 0.0
                for x in range(n_x):
                    moved = mass[e, x] * probs[e, a, x]
                    after[p, x] += moved
                    total += moved
                taken[t, a] += total
        fill(mass.ravel(), 0.0)
        for p in range(n_post):
            for k in range(start[p], start[p + 1]):
                for x in range(n_x):
                    mass[column[k], x] += weights[weight[k]] * after[p, x]
        for first in range(0, n_states if factors.size else 0, per_block):
            block = rows[first : first + per_block]
            copy(work[0, : block.size * n_x], mass[first:].ravel())
            mix(plan, matrices, work, block, mass)
    return taken, mass
