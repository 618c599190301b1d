"""The bus model in PyMC with a plain dense NumPy Op, under PyMC's NUTS with a dense mass matrix."""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import BETA, CHAINS, DRAWS, N_STATES, POINT, TUNE, report, shifts
from pytensor.graph.op import Op
from threadpoolctl import threadpool_limits

data = pd.read_csv(sys.argv[1])
choices = np.zeros((N_STATES, 2))
np.add.at(choices, (data["state"], data["action"]), 1)
increments, SHIFTS, COST = np.bincount(data["increment"]), shifts(), 0.001 * np.arange(N_STATES)


def loglik(x: np.ndarray, value: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The choice log-likelihood, its gradient in (RC, theta, p), and the relative values."""
    keep = np.tensordot(x[2:], SHIFTS, 1)
    for _ in range(50):
        expected = BETA * keep @ value
        v = np.column_stack([expected - x[1] * COST, np.full(N_STATES, expected[0] - x[0])])
        updated = np.logaddexp(v[:, 0], v[:, 1])
        probs = np.exp(v - updated[:, None])
        jacobian = np.eye(N_STATES) - BETA * (probs[:, :1] * keep + probs[:, 1:] * keep[0])
        jacobian[:, 0] += 1
        residual = updated - value - value[0]
        if not np.abs(residual).max() > 1e-11:
            break
        value = value + np.linalg.solve(jacobian, residual)

    def on_expected(on_v: np.ndarray) -> np.ndarray:
        return BETA * (on_v[:, 0] + np.eye(1, N_STATES)[0] * on_v[:, 1].sum())

    on_v = choices - choices.sum(1, keepdims=True) * probs
    on_v += np.linalg.solve(jacobian.T, on_expected(on_v) @ keep)[:, None] * probs
    gradient = [-on_v[:, 1].sum(), -on_v[:, 0] @ COST, *(SHIFTS @ value @ on_expected(on_v))]
    return (choices * (v - updated[:, None])).sum(), np.array(gradient), value


guess = np.array([*POINT.values(), *increments / increments.sum()])
value_at_guess, gradient_at_guess, START = loglik(guess, np.zeros(N_STATES))


class LogLikelihood(Op):
    itypes, otypes = [pt.dvector], [pt.dscalar, pt.dvector]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        total, outputs[1][0], _ = loglik(inputs[0], START)
        outputs[0][0] = np.asarray(total)

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [cotangents[0] * outputs[1]]

    pullback = L_op


with pm.Model(), threadpool_limits(1):
    rc, theta = (
        pm.Normal("RC", 10, 10, initval=guess[0]),
        pm.Normal("theta", 0, 10, initval=guess[1]),
    )
    p = pm.Dirichlet("p", np.ones(3), initval=guess[2:])
    total = LogLikelihood()(pt.concatenate([[rc, theta], p]))[0]
    pm.Potential("data", total + increments @ pt.log(p))
    began, cpu = time.perf_counter(), time.process_time()
    idata = pm.sample(
        DRAWS, tune=TUNE, chains=CHAINS, cores=1, nuts_sampler="pymc", init="adapt_full",
        random_seed=1, progressbar=False,
    )  # fmt: skip
    sampling_share = idata.posterior.attrs["sampling_time"] / (time.perf_counter() - began)
report(
    sampling_cpu=sampling_share * (time.process_time() - cpu),
    draws={name: idata.posterior[name].to_numpy() for name in ("RC", "theta", "p")},
    loglik=value_at_guess,
    gradient=gradient_at_guess[:2],
)
