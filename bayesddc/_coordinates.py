"""Unconstrained coordinates for parameters, for maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit, softmax

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._parameters import Parameter, labels

_EDGE = 1e-14  # keeps a logarithm finite, and a discount factor below one


class Coordinates:
    """A map from a vector to the parameters, with `origin` at the given values.

    Each row of a simplex is measured against its largest element, which cannot vanish.
    """

    def __init__(self, parameters: Mapping[str, Parameter], values: Mapping[str, Floats]) -> None:
        self.parameters = parameters
        self.elements = [label for n, p in parameters.items() for label in labels(n, p.coords)]
        self._moves: dict[str, Ints] = {}
        origin, bounded = [np.zeros(0)], [np.zeros(0, bool)]
        for name, parameter in parameters.items():
            z = np.asarray(values[name], dtype=float)
            moves = np.ones(z.shape, bool)
            if parameter.domain == "positive":
                z = np.log(z)
            elif parameter.domain == "simplex":
                moves = np.arange(z.shape[-1]) != z.argmax(-1)[..., None]
                z = np.log(np.maximum(z, _EDGE) / z.max(-1, keepdims=True))
            elif parameter.domain != "real":
                z = logit(np.clip(z, _EDGE, 1 - _EDGE))
            self._moves[name] = moves
            origin.append(z[moves])
            bounded.append(np.full(moves.sum(), parameter.domain not in ("real", "positive")))
        self.origin, self.bounded = np.concatenate(origin), np.concatenate(bounded)
        moving = np.concatenate([np.zeros(0, bool), *(m.ravel() for m in self._moves.values())])
        self.names = np.array(self.elements)[moving]

    def values(self, z: Floats) -> dict[str, Floats]:
        values, used = {}, 0
        for name, parameter in self.parameters.items():
            moves = self._moves[name]
            x = np.zeros(moves.shape)
            x[moves] = z[used : used + moves.sum()]
            used += moves.sum()
            if parameter.domain == "positive":
                x = np.exp(np.minimum(x, 700))
            elif parameter.domain == "simplex":
                x = softmax(x, axis=-1)
            elif parameter.domain != "real":
                x = np.clip(expit(x), _EDGE, 1 - _EDGE)
            values[name] = np.asarray(x)
        return values

    def jacobian(self, values: Mapping[str, Floats]) -> Floats:
        """The derivative of every element of every parameter in every coordinate."""
        blocks = []
        for name, parameter in self.parameters.items():
            x = values[name]
            if parameter.domain == "simplex":
                rows = x.reshape(-1, x.shape[-1])
                block = block_diag(*(np.diag(row) - np.outer(row, row) for row in rows))
            else:
                slope = {"real": np.ones(x.shape), "positive": x}.get(parameter.domain, x * (1 - x))
                block = np.diag(np.ravel(slope))
            blocks.append(block[:, self._moves[name].ravel()])
        return block_diag(*blocks)
