"""Counts of categorical outcomes as an observed PyMC variable."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable


def _log_likelihood(counts: TensorVariable, total: Any, log_probs: Any) -> TensorVariable:
    return pt.where(counts > 0, counts * log_probs, 0.0).sum(-1)


def _multinomial(total: Any, log_probs: Any, size: Any) -> TensorVariable:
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


def outcomes_of(variable: TensorVariable, observed: TensorVariable) -> tuple[Any, TensorVariable]:
    """How often each distinct observation occurred, and the log-likelihood of one of each."""
    import pymc as pm

    if hasattr(variable.tag, "outcomes"):
        return variable.tag.outcomes
    return 1, pm.logp(variable, observed)


def safe_log(probabilities: TensorVariable) -> TensorVariable:
    """A log whose gradient is zero, and not NaN, at zeros that nothing depends on."""
    positive = probabilities > 0
    return pt.where(positive, pt.log(pt.where(positive, probabilities, 1.0)), -np.inf)
