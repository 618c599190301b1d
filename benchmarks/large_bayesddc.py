"""The large problem through `ddc.bellman`, compiled as NUTS would run it."""

import resource

import large_problem as problem
import numpy as np
import pytensor
import pytensor.tensor as pt
from common import report, seconds_per_call
from threadpoolctl import threadpool_limits

import bayesddc as ddc

theta, start = pt.vector(shape=(4,)), pt.vector()
demand, cost = pt.matrix(shape=problem.DEMAND.shape), pt.matrix(shape=problem.COST.shape)
transition = ddc.Transition(
    [problem.AGEING, np.eye(problem.N_CAPACITIES), demand, cost], problem.POST
)
out = ddc.bellman(
    dict(enumerate(problem.payoffs(theta))), transition, problem.BETA,
    available=problem.AVAILABLE, states=problem.STATES, start=start,
    tolerance=1e-10,  # as in the NumPy version
)  # fmt: skip
loglik = out.log_probs[np.arange(problem.STATES.size), problem.ACTIONS].sum()
outputs = [out.value, loglik, *pytensor.grad(loglik, [theta, demand, cost])]
function = pytensor.function([theta, start, demand, cost], outputs, mode="NUMBA")

with threadpool_limits(1):
    chains = problem.DEMAND, problem.COST
    value = function(problem.START, [], *chains)[0]
    _, total, on_theta, on_demand, on_cost = function(problem.NEARBY, value, *chains)
    report(
        cold=seconds_per_call(lambda: function(problem.START, [], *chains)),
        seconds=seconds_per_call(lambda: function(problem.NEARBY, value, *chains), 3),
        loglik=total,
        gradient=np.concatenate([on_theta, np.diff(on_demand).ravel(), np.diff(on_cost).ravel()]),
        memory=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    )
