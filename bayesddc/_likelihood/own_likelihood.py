"""What a model's `likelihood` hook adds to the current PyMC model."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from pytensor.graph.basic import Variable

from bayesddc._compile.numpy_meaning import numpy_meaning
from bayesddc._statement.hook_types import Params
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError, unknown


def _names(returned: object, hook: str) -> list[str]:
    if returned is None:
        return []
    if isinstance(returned, str):
        return [returned]
    if isinstance(returned, Iterable) and not isinstance(returned, Variable | Mapping):
        names = list(returned)
        if all(isinstance(name, str) for name in names):
            return names
    raise ModelError(
        f"{hook} returned {returned!r}. Return the names of the state variables whose transitions "
        "its variables stand for, or nothing. Its PyMC variables count without being returned."
    )


def call_likelihood(spec: Spec, p: Params, data: object) -> Collection[str] | None:
    parameters = {**spec.parameters, **spec.plain.parameters}
    with numpy_meaning({p[name]: list(parameters[name].coords.values()) for name in p}):
        return spec.model.likelihood(p, data)


def add_own_likelihood(spec: Spec, p: Params, data: object) -> Collection[str]:
    """Run the hook, and give the state variables whose transitions it stands for."""
    hook = f"{type(spec.model).__name__}.likelihood()"
    covered = _names(call_likelihood(spec, p, data), hook)
    for name in covered:
        if name not in spec.space.names:
            problem = unknown("state variable", name, spec.space.names)
            raise ModelError(f"In what {hook} returned: {problem}")
    for block in spec.plain.statement.blocks if covered else ():
        left_out = [name for name in block.names if name not in covered]
        if 0 < len(left_out) < len(block.names):
            raise ModelError(
                f"{' and '.join(block.names)} move together, but {hook} does not return "
                f"{', '.join(left_out)}. Give the likelihood of all their moves and return all "
                "their names, or give them separate transitions."
            )
    return covered
