"""Payoffs checked against themselves: in NumPy, and on parts of the grid."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy.special import softmax

from bayesddc._compile.graphs import as_floats, interpret
from bayesddc._compile.numpy_meaning import NoTensorVersion, numpy_meaning
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._statement.hook_types import Expression
from bayesddc._statement.parameters import Parameter, checked
from bayesddc._statement.statement import Statement
from bayesddc._support.arrays import Bools
from bayesddc._support.errors import ModelError, Named


def trial_values(parameters: Mapping[str, Parameter]) -> dict[str, Floats]:
    """Values in the parameters' domains that are not round, so that no term hides."""
    rng, values = np.random.default_rng(0), {}
    for name, parameter in parameters.items():
        value = rng.uniform(0.3, 0.9, parameter.shape)
        if parameter.is_fixed and parameter.domain != "real":
            value = checked(name, parameter, parameter.prior)
        values[name] = softmax(value, axis=-1) if parameter.domain == "simplex" else value
    return values


def _differ(found: ArrayLike, expected: ArrayLike) -> Bools:
    return ~np.isclose(found, expected, rtol=1e-6, atol=1e-9, equal_nan=True)


@dataclass(frozen=True)
class _Fault:
    """The action whose payoff came out otherwise, or what stopped NumPy, if either is known."""

    action: str | None = None
    refusal: str | None = None


def _refusal(error: Exception) -> str | None:
    """Names the NumPy function that would not take a tensor, if that is what an error means."""
    if isinstance(error, NoTensorVersion):
        return str(error)
    # Some functions fail on a tensor in their own way, and only the traceback has their name.
    for frame, _ in traceback.walk_tb(error.__traceback__):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package == "pytensor":
            break
        if package == "numpy":
            name = frame.f_code.co_qualname.partition(".")[0]
            return f"NumPy's {name} cannot be used here. Use pytensor.tensor for it."
    return None


class PayoffChecks:
    """Of a statement whose variables are placeholders."""

    def __init__(self, statement: Statement) -> None:
        self._statement, self._space = statement, statement.space
        self._values = trial_values(statement.spec.parameters)

    def _evaluate(self, expressions: Iterable[Expression]) -> list[Floats]:
        variables = self._statement.variables
        outputs = [as_floats(u) for u in expressions]
        function = interpret(list(variables.values()), outputs, simplify=False)
        return function(*(self._values[name] for name in variables))

    @cached_property
    def _on_grid(self) -> list[Floats]:
        """Empty if an Op raises at the trial values, which leaves nothing to check against."""
        payoffs = self._statement.stated_payoffs.values()
        try:
            found = self._evaluate(payoffs)
        except Exception:
            return []
        return [np.broadcast_to(u, self._space.shape) for u in found]

    def require_numpy_meaning(self) -> None:
        """Run the payoffs on plain arrays, where they can be, and expect the graph's numbers."""
        space = self._space
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(), numpy_meaning({}):
                warnings.simplefilter("ignore")
                given = self._statement.spec.model.payoffs(
                    Named("parameter", self._values), Named("state variable", space.stated_values)
                )
            plain = {a: u for a, u in given.items() if isinstance(u, np.ndarray | np.number)}
            for action, u in plain.items():
                whole = np.broadcast_to(u, space.stated_shape).astype(float)
                plain[action] = whole.transpose(space.order(space.stated_names))
        except Exception:  # they use what only tensors have, so NumPy gives them no meaning
            return
        for action, expected in plain.items() if plain and self._on_grid else ():
            found = self._on_grid[space.actions.index(action)]
            if (wrong := np.flatnonzero(_differ(found, expected))).size:
                raise ModelError(
                    f"The payoff of action {action!r} means one thing in NumPy and another as a "
                    f"PyTensor graph: {expected.flat[wrong[0]]:.6g} against "
                    f"{found.flat[wrong[0]]:.6g} at {space.describe(wrong[0])}, for trial "
                    "parameters. Write it with arithmetic, comparisons and pytensor.tensor, "
                    "without tests of type or identity, and without random numbers."
                )

    def _parts(self) -> list[Ints]:
        """A few flat states from the lower half of each grid, and a few from the upper."""
        rng, shape = np.random.default_rng(0), self._space.shape
        low = tuple(rng.integers(0, (n + 1) // 2, 3) for n in shape)
        high = tuple(rng.integers(n // 2, n, 2) for n in shape)
        return [np.ravel_multi_index(index, shape) for index in (low, high)]

    def _wrong_on_parts(self, table: Callable[[Ints, Floats], TensorVariable]) -> _Fault | None:
        """Why the payoffs at a few states are not those on the whole grid, if they are not."""
        outside, parts = self._statement.outside, self._parts()
        if not self._on_grid:
            return None
        try:
            found = self._evaluate(
                table(part // outside.size, outside.at_cells(part % outside.size)) for part in parts
            )
        except (TypeError, ValueError, IndexError, AssertionError) as error:
            return _Fault(refusal=_refusal(error))  # without one, they assume the grid's shape
        for a, action in enumerate(self._space.actions):
            for part, own in zip(parts, found, strict=True):
                if len(own) != part.size or _differ(own[:, a], self._on_grid[a].flat[part]).any():
                    return _Fault(action=action)
        return None

    @cached_property
    def is_elementwise(self) -> bool:
        """Whether the payoff at a state can be found from that state alone."""
        return self._wrong_on_parts(self._statement.payoffs_by_row) is None

    @cached_property
    def _wrong_outside(self) -> _Fault | None:
        return (
            None if self.is_elementwise else self._wrong_on_parts(self._statement.payoffs_by_point)
        )

    def require_elementwise_outside(self) -> None:
        """Variables from outside are taken at their observed values, and not as a whole grid."""
        if (fault := self._wrong_outside) is None:
            return
        names = " or ".join(self._statement.outside.names)
        if fault.refusal:
            raise ModelError(
                f"In payoffs: {fault.refusal} A variable that is shared, binned or continuous, as "
                f"{names} is, is taken at its observed values, which are a tensor. Arithmetic, "
                "comparisons, np.where and np.select work on it too."
            )
        which = f"The payoff of action {fault.action!r}" if fault.action else "A payoff"
        raise ModelError(
            f"{which} is not elementwise in {names}: it uses other values than the state's "
            "own, as max, mean, cumsum or an array by grid position do. Such a variable is "
            "taken at its observed values, so take those figures from self.states() instead."
        )
