"""Unconstrained coordinates for parameters, for maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit, softmax

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._statement.parameters import Parameter, labels

_EDGE = 1e-14  # keeps a logarithm finite, and a discount factor below one


class Coordinates:
    """A map from a vector to the parameters, with `origin` at the given values.

    Each row of a simplex is measured against its largest element, which cannot vanish. The rows
    marked in `still` do not move.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        values: Mapping[str, Floats],
        still: Mapping[str, Ints] | None = None,
    ) -> None:
        self.parameters = parameters
        self.elements = [label for n, p in parameters.items() for label in labels(n, p.coords)]
        self._moves: dict[str, Ints] = {}
        self._tops = {
            n: np.argmax(values[n], -1)[..., None]
            for n, p in parameters.items()
            if p.domain == "simplex"
        }
        domains: list[str] = []
        for name, parameter in parameters.items():
            moves = np.ones(parameter.shape, bool)
            if name in self._tops:
                moves = np.arange(parameter.shape[-1]) != self._tops[name]
            if still and name in still:
                moves[still[name]] = False
            self._moves[name] = moves
            domains += [parameter.domain] * moves.sum()
        self._start = {name: self._unbounded(name, values[name]) for name in parameters}
        self.origin = self.vector(values)
        self.real = np.array([domain == "real" for domain in domains], bool)
        self.positive = np.array([domain == "positive" for domain in domains], bool)
        self.bounded = ~self.real & ~self.positive
        moving = np.concatenate([np.zeros(0, bool), *(m.ravel() for m in self._moves.values())])
        self.names = np.array(self.elements)[moving]

    def _unbounded(self, name: str, value: Floats) -> Floats:
        x, domain = np.asarray(value, dtype=float), self.parameters[name].domain
        if domain == "simplex":
            logs = np.log(np.maximum(x, _EDGE))
            return logs - np.take_along_axis(logs, self._tops[name], -1)
        if domain in ("real", "positive"):
            return np.asarray(x if domain == "real" else np.log(x))
        return np.asarray(logit(np.clip(x, _EDGE, 1 - _EDGE)))

    def vector(self, values: Mapping[str, Floats]) -> Floats:
        parts = [self._unbounded(name, values[name])[moves] for name, moves in self._moves.items()]
        return np.concatenate([np.zeros(0), *parts])

    def values(self, z: Floats) -> dict[str, Floats]:
        values, used = {}, 0
        for name, parameter in self.parameters.items():
            moves = self._moves[name]
            x = self._start[name].copy()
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
            elif parameter.domain == "real":
                block = np.eye(x.size)
            else:
                block = np.diag(np.ravel(x if parameter.domain == "positive" else x * (1 - x)))
            blocks.append(block[:, self._moves[name].ravel()])
        return block_diag(*blocks)
