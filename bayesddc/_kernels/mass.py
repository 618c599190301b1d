"""A population's mass, moved along given probabilities. Arrays are (period, group, state)."""

from __future__ import annotations

import numpy as np

from bayesddc._kernels.calls import Arrays, Bind, Call
from bayesddc._kernels.jit import CUBE, MATRIX, Floats, kernel
from bayesddc._kernels.vectors import copy, dot


@kernel(MATRIX, CUBE, CUBE, CUBE)
def _move(start: Floats, leave: Floats, arrive: Floats, inflow: Floats) -> Floats:
    n_periods, n_groups, n_states = leave.shape
    mass = np.empty((n_periods + 1, n_groups, n_states))
    copy(mass[0].ravel(), start.ravel())
    for t in range(n_periods):
        for g in range(n_groups):
            movers = dot(mass[t, g], leave[t, g])
            for s in range(n_states):
                stayers = mass[t, g, s] * (1.0 - leave[t, g, s])
                mass[t + 1, g, s] = stayers + movers * arrive[t, g, s] + inflow[t, g, s]
    return mass


@kernel(CUBE, CUBE, CUBE, CUBE)
def _move_back(
    mass: Floats, leave: Floats, arrive: Floats, on_mass: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    n_periods, n_groups, n_states = leave.shape
    total, on_leave, on_arrive = on_mass.copy(), np.empty(leave.shape), np.empty(leave.shape)
    for t in range(n_periods - 1, -1, -1):
        for g in range(n_groups):
            movers, on_movers = dot(mass[t, g], leave[t, g]), dot(total[t + 1, g], arrive[t, g])
            for s in range(n_states):
                later = total[t + 1, g, s]
                on_arrive[t, g, s] = movers * later
                on_leave[t, g, s] = mass[t, g, s] * (on_movers - later)
                total[t, g, s] += later + leave[t, g, s] * (on_movers - later)
    return total[0].copy(), on_leave, on_arrive, total[1:].copy()


def call(backward: bool, bind: Bind) -> Call:
    run = bind(_move_back if backward else _move)

    def move(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats | Arrays:
        whole = np.ascontiguousarray
        return run((whole(a), whole(b), whole(c), whole(d)))

    return move
