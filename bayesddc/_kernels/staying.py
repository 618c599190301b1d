"""Controlled states that lead back to themselves, as the cells of a coarse grid mostly do.

A plain sweep moves a change through such a state by a small part each time, and GMRES then needs
hundreds of them. What lingers longest is a shift that is equal at all exogenous points, since the
factors leave it as it is. So a linear sweep solves for that shift in each state as it goes:

    new = t + d'(new - old),  or  new = t + d'(t - old) / (1 - sum(d)),

where t is the plain result and d the discounted chance of staying, over the number of points.
The added term is zero at the solution, so d affects only the speed.
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats, Ints, inner
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.memory import zeros
from bayesddc._kernels.vectors import add_scaled, total_of

Staying = tuple[Ints, Floats]
"""Each state's place in the feedback, or -1 if it does not stay, and there d / (1 - sum(d))."""


@inner
def staying(plan: Ints, weights: Floats, beta: float, probs: Floats) -> Staying:
    n_states, n_actions, n_x, _ = sizes(plan)
    start, source = section(plan, at.ROW_START), section(plan, at.SOURCE)
    weight, following = section(plan, at.WEIGHT), section(plan, at.NEXT)
    feedback = section(plan, at.FEEDBACK)
    place, chances = np.empty(n_states, np.int64), zeros(np.int64(feedback.size), n_x)
    for e in range(n_states):
        place[e] = -1
    for i in range(feedback.size):
        state, d = feedback[i], chances[i]
        for a in range(n_actions):
            p = following[np.int64(state) * n_actions + a]
            if p < start.size - 1:
                for k in range(start[p], start[p + 1]):
                    if source[k] == n_states + i:
                        add_scaled(d, beta * weights[weight[k]] / n_x, probs[state, a])
        total = total_of(d)
        if 0.0 < total < 0.5 * (1.0 + beta):  # only signed weights can pass beta
            place[state] = i
            add_scaled(d, total / (1.0 - total), d)
    return place, chances
