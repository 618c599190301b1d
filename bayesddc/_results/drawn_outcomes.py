"""Drawing a model's observed outcomes for simulated rows."""

# PyMC is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesddc._compile.graphs import plain_mode, without_c
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._statement.outcomes import outcome_laws, outcome_names
from bayesddc._statement.spec import Spec
from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError

Draw = Callable[..., Floats]


class DrawnOutcomes:
    """A state with labels is no tensor, so each combination of labels has functions of its own."""

    def __init__(self, spec: Spec, rng: np.random.Generator) -> None:
        self._statement, self._rng, self.names = spec.statement, rng, outcome_names(spec.model)
        grids, outside = spec.space.grids, spec.statement.outside.names
        self._numbers = {
            name: pt.vector(name, dtype="float64" if name in outside else grid.dtype.name)
            for name, grid in grids.items()
            if grid.dtype.kind in "biuf"
        }
        self._texts = [name for name in grids if name not in self._numbers]
        self._made: dict[tuple[object, ...], dict[int, Draw]] = {}

    def _functions(self, name: str, labels: tuple[object, ...]) -> dict[int, Draw]:
        from pymc.distributions.shape_utils import change_dist_size
        from pymc.pytensorf import compile as compile_random

        if (name, labels) not in self._made:
            texts = {n: np.array([label]) for n, label in zip(self._texts, labels, strict=True)}
            laws = outcome_laws(self._statement, name, {**self._numbers, **texts})
            size = pt.lscalar()
            inputs = [*self._statement.variables.values(), *self._numbers.values(), size]
            with without_c():
                self._made[name, labels] = {
                    a: compile_random(
                        inputs,
                        change_dist_size(law, (size,)),
                        random_seed=int(self._rng.integers(2**31)),
                        mode=plain_mode(),
                        on_unused_input="ignore",
                    )
                    for a, law in laws.items()
                }
        return self._made[name, labels]

    def __call__(
        self, values: Mapping[str, Floats], states: Mapping[str, Array], action: Ints
    ) -> dict[str, Floats]:
        """For the rows of one class, with its parameters' values. NaN where there is no law."""
        found = {name: np.full(action.size, np.nan) for name in self.names}
        keys = pd.DataFrame({"": action, **{name: states[name] for name in self._texts}})
        arguments = [values[name] for name in self._statement.variables]
        for key, rows in keys.groupby(list(keys)).indices.items():
            a, *labels = key if isinstance(key, tuple) else (key,)
            at = [states[name][rows] for name in self._numbers]
            for name in self.names:
                if draw := self._functions(name, tuple(labels)).get(a):
                    try:
                        found[name][rows] = draw(*arguments, *at, rows.size)
                    except ValueError as error:
                        raise ModelError(
                            f"{name} cannot be drawn at these parameters: {error}".split("\n")[0]
                        ) from None
        return found
