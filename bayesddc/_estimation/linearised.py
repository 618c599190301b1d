"""A log density in which some costly tensors are linear in the parameters, on their own scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import held, joined
from bayesddc._estimation.density import Density
from bayesddc._estimation.request import Unreliable
from bayesddc._kernels.jit import Floats
from bayesddc._statement.prior_model import UNSORTED

STEP = 0.05  # of a posterior sd: far above the error of a solve, and far below its curvature


def natural_parameters(model: pm.Model) -> TensorVariable:
    """The free parameters as the model's hooks see them, in one vector."""
    variables = [model[rv.name.removesuffix(UNSORTED)] for rv in model.free_RVs]
    return joined(model.replace_rvs_by_values(variables))


class Linearised:
    """`density` is `exact` with each of `parts`, tensors in `exact.logp`, made linear.

    `finish` is applied to each linear part. `density` is of use after `expand_at` or `regress`.
    """

    def __init__(
        self,
        exact: Density,
        parts: Sequence[TensorVariable],
        finish: Callable[[TensorVariable], TensorVariable] = lambda part: part,
    ) -> None:
        natural = natural_parameters(exact.model)
        self._evaluate = exact.evaluator([natural, *parts])
        self._centre = held(np.zeros(0), "centre")
        self._bases = [held(np.zeros((0,) * part.ndim), "base") for part in parts]
        self._slopes = [held(np.zeros((0, 0)), "slopes") for _ in parts]
        lines = {}
        for part, base, slopes in zip(parts, self._bases, self._slopes, strict=True):
            line = base + ((natural - self._centre) @ slopes).reshape(base.shape, ndim=part.ndim)
            lines[part] = part.type.filter_variable(finish(line))
        self.density = Density(exact.model, logp=graph_replace(exact.logp, lines))

    def expand_at(self, x: Floats, root: Floats) -> None:
        """The tangent at x. The columns of `root` are steps of a posterior sd."""
        self.regress(np.vstack([x, x + STEP * root.T]))

    def regress(self, points: Floats) -> None:
        """The least squares fit at some points. An entry that is -inf at all of them stays so."""
        natural, *parts = map(np.array, zip(*map(self._evaluate, points), strict=True))
        centre, scale = natural.mean(0), natural.std(0) + 1e-300
        inverse = np.linalg.pinv((natural - centre) / scale, 1e-9) / scale[:, None]
        self._centre.set_value(centre)
        for values, base, slopes in zip(parts, self._bases, self._slopes, strict=True):
            barred = np.isneginf(values).all(0)
            if not np.isfinite(values[:, ~barred]).all():
                raise Unreliable("the model cannot be solved everywhere near the mode")
            finite = np.where(barred, 0.0, values)
            base.set_value(values.mean(0))
            slopes.set_value(inverse @ (finite - finite.mean(0)).reshape(len(points), -1))
        self.density.bind()
