"""One log-likelihood and gradient in econirl, by the calls that its own optimiser makes."""

import sys
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import BETA, N_STATES, POINT, report, seconds_per_call, shifts
from econirl.core.bellman import SoftBellmanOperator
from econirl.core.types import DDCProblem, Panel, Trajectory
from econirl.estimation.nfxp import NFXPEstimator
from econirl.preferences.action_reward import ActionDependentReward

table = np.genfromtxt(sys.argv[1], delimiter=",", names=True, dtype=int)
states, actions = jnp.array(table["state"]), jnp.array(table["action"])
panel = Panel([Trajectory(states, actions, states)])  # one block, which is its fastest layout
keep = np.tensordot(np.bincount(table["increment"]) / len(table), shifts(), 1)
transitions = jnp.array([keep, np.tile(keep[0], (N_STATES, 1))])
operator = SoftBellmanOperator(DDCProblem(N_STATES, 2, BETA), transitions)
features = np.zeros((N_STATES, 2, 2))
features[:, 1, 0], features[:, 0, 1] = -1, -0.001 * np.arange(N_STATES)
utility = ActionDependentReward(jnp.array(features), list(POINT))
params = jnp.array(list(POINT.values()))


def evaluate(estimator: NFXPEstimator) -> tuple[float, Any]:
    solved = estimator._solve_inner(operator, jnp.array(utility.compute(params), jnp.float64))
    scores, loglik = estimator._compute_analytical_score(
        params, panel, utility, operator, solved.V, solved.policy
    )
    return loglik, np.asarray(scores.sum(0))


# Its other two solvers iterate the contraction, which takes far longer at this beta.
settings = [(solver, tol) for solver in ("nk", "polyalgorithm") for tol in (1e-6, 1e-8)]
calls = {s: partial(evaluate, NFXPEstimator(inner_solver=s[0], inner_tol=s[1])) for s in settings}
times = {setting: seconds_per_call(call) for setting, call in calls.items()}
best = min(times, key=lambda setting: times[setting])
loglik, gradient = calls[best]()
report(gradient_seconds=times[best], setting=best, loglik=loglik, gradient=gradient)
