"""Counts of categorical outcomes as an observed PyMC variable."""

# PyMC is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesddc._support.arrays import Array


def _log_likelihood(
    counts: TensorVariable, total: TensorVariable, log_probs: TensorVariable
) -> TensorVariable:
    return pt.where(counts > 0, counts * log_probs, 0.0).sum(-1)


def _multinomial(
    total: TensorVariable, log_probs: TensorVariable, size: TensorVariable
) -> TensorVariable:
    import pymc as pm

    return pm.Multinomial.dist(total, pt.exp(log_probs), size=size)


def observe_counts(name: str, log_probs: TensorVariable, counts: ArrayLike) -> None:
    """Add multinomial counts to the current PyMC model, categories on the last axis.

    The log-likelihood is that of the outcomes one by one, without the multinomial coefficient.
    The counts are data, not constants, so other data reuses the compiled graph.
    """
    import pymc as pm

    data = pm.Data(f"{name}_counts", np.asarray(counts, dtype=np.float64)).astype("int64")
    variable = pm.CustomDist(
        name,
        data.sum(-1),
        log_probs,
        dist=_multinomial,
        logp=_log_likelihood,
        signature="(),(n)->(n)",
        dtype="int64",
        observed=data,
    )
    variable.tag.outcomes = np.asarray(counts), log_probs


def _as_given(seen: TensorVariable, log_likelihood: TensorVariable) -> TensorVariable:
    return seen * log_likelihood


def observe_each(name: str, log_likelihood: TensorVariable, counts: ArrayLike) -> None:
    """Add events to the current PyMC model, from each one's log-likelihood and its count."""
    import pymc as pm

    counts = np.asarray(counts, np.float64)
    seen = pm.Data(f"{name}_seen", counts)
    variable = pm.CustomDist(name, log_likelihood, logp=_as_given, observed=seen)
    variable.tag.outcomes = counts, log_likelihood


def log_sum_exp(logs: TensorVariable, axis: int) -> TensorVariable:
    """log(sum(exp(logs))) along an axis, without overflow.

    PyTensor's own is stable only once a graph is compiled, and predictions are interpreted.
    """
    top = disconnected_grad(logs.max(axis, keepdims=True))
    return (top + pt.log(pt.exp(logs - top).sum(axis, keepdims=True))).squeeze(axis)


def outcomes_of(
    variable: TensorVariable, observed: TensorVariable
) -> tuple[Array | int, TensorVariable]:
    """How often each distinct observation occurred, and the log-likelihood of one of each."""
    import pymc as pm

    if hasattr(variable.tag, "outcomes"):
        return variable.tag.outcomes
    return 1, pm.logp(variable, observed)


def safe_log(probabilities: TensorVariable) -> TensorVariable:
    """A log whose gradient is zero, and not NaN, at zeros that nothing depends on."""
    positive = probabilities > 0
    return pt.where(positive, pt.log(pt.where(positive, probabilities, 1.0)), -np.inf)
