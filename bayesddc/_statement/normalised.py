"""Vectors with some elements fixed. The rest is estimated, as a parameter with fewer labels."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._statement.hook_types import TensorOrFloats
from bayesddc._statement.parameters import Parameter, checked, in_domain
from bayesddc._statement.priors import Prior
from bayesddc._support.errors import ModelError, unknown


@dataclass(frozen=True)
class Normalised:
    name: str
    whole: Parameter
    free: Ints  # the positions of the elements that are not fixed
    values: Floats  # the whole vector, with 0 at those

    @classmethod
    def of(cls, name: str, parameter: Parameter) -> Normalised:
        is_special = parameter.domain == "simplex" or parameter.ordered or parameter.is_latent
        if len(parameter.shape) != 1 or is_special:
            raise ModelError(
                f"{name} has fixed elements, which only a vector with one axis of coords can have. "
                "It cannot be a simplex, ordered or latent."
            )
        (labels,) = ([str(label) for label in own] for own in parameter.coords.values())
        values, is_free = np.zeros(len(labels)), np.ones(len(labels), bool)
        for label, value in parameter.fixed.items():
            if str(label) not in labels:
                raise ModelError(
                    f"In the fixed elements of {name}: {unknown('label', label, labels)}"
                )
            values[labels.index(str(label))], is_free[labels.index(str(label))] = value, False
        if not is_free.any() or not in_domain(values[~is_free], parameter.domain):
            raise ModelError(
                f"The fixed elements of {name} must be in its domain, and leave some free. To fix "
                "them all, give the values in place of the prior."
            )
        return cls(name, parameter, np.flatnonzero(is_free), values)

    def without_fixed(self, value: object, parameter: Parameter) -> object:
        """A value for `parameter`, the free part. It may have been given whole."""
        coords = {**dict(list(parameter.coords.items())[:-1]), **self.whole.coords}
        try:
            whole = checked(self.name, Parameter(0, "real", coords), value)
        except ModelError:
            return value
        if np.isscalar(value):
            return value
        if not np.allclose(self.filled(whole[..., self.free]), whole, rtol=1e-12, atol=0):
            raise ModelError(
                f"{self.name} has fixed elements, {dict(self.whole.fixed)}, and they were given "
                "other values. Give those, or leave the elements out."
            )
        return whole[..., self.free]

    def _prior(self, prior: object) -> object:
        if isinstance(prior, Prior):
            arguments = {key: self._prior(value) for key, value in prior.arguments.items()}
            return Prior(prior.distribution, **arguments)
        array = np.asarray(prior)
        return array[..., self.free] if array.shape[-1:] == self.values.shape else prior

    def free_part(self, prior: object) -> Parameter:
        """Under a prior whose arguments may be for all the elements."""
        ((dim, labels),) = self.whole.coords.items()
        coords = {f"{self.name}_{dim}": [list(labels)[i] for i in self.free]}
        part = dataclasses.replace(self.whole, prior=0, coords=coords, fixed={})
        if not isinstance(prior, Prior):
            prior = self.without_fixed(prior, part)
        return dataclasses.replace(part, prior=self._prior(prior))

    def filled(self, part: TensorOrFloats) -> TensorOrFloats:
        whole = part @ np.eye(self.values.size)[self.free] + self.values
        return whole if isinstance(part, np.ndarray) else pt.specify_shape(whole, self.values.shape)
