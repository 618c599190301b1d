"""The Bellman solver and its gradient as PyTensor Ops.

The Ops are pure and never raise: a solve that fails gives NaN and a status, since an exception
would end the chain. `_kernels/__init__.py` describes the arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from bayesddc._compile import kernel_calls
from bayesddc._compile.caches import allow_read_only_install
from bayesddc._compile.compat import PullbackOp
from bayesddc._compile.graphs import Operand, Variables, interpret
from bayesddc._compile.helper import with_help
from bayesddc._kernels import calls
from bayesddc._kernels.jit import Kernel

allow_read_only_install()
Kernel.while_compiling = with_help


class Solved(NamedTuple):
    """The outputs of `Solve`, as variables or as arrays. The value is `relative + level`."""

    log_probs: Any
    relative: Any
    level: Any
    continuation: Any
    probs: Any
    status: Any


class KernelOp(PullbackOp):
    def call(self, bind: calls.Bind) -> calls.Call:
        raise NotImplementedError

    def perform(
        self, node: Apply, inputs: Sequence[ArrayLike], storage: Sequence[list[object]]
    ) -> None:
        results = self.call(calls.from_python)(*map(np.asarray, inputs))
        for cell, result in zip(
            storage, results if isinstance(results, tuple) else [results], strict=True
        ):
            cell[0] = result


kernel_calls.register(KernelOp)


def floats(*ndims: int) -> list[TensorVariable]:
    return [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in ndims]


class IterativeOp(KernelOp):
    """Its last input is a first guess, which may be empty, and its last output is a status."""

    def guess(self, node: Apply) -> TensorVariable:
        """The node's solution, in the form of a first guess."""
        raise NotImplementedError


def iterative_nodes(outputs: Sequence[TensorVariable]) -> list[Apply]:
    return [node for node in toposort(outputs) if isinstance(node.op, IterativeOp)]


def interpret_warm(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> Callable[..., list[Any]]:
    """`interpret`, where each solve starts from its solution in the call before."""
    nodes = iterative_nodes(outputs)
    function = interpret(inputs, [*outputs, *(node.op.guess(node) for node in nodes)])

    def call(*values: object) -> list[Any]:
        results = function(*values)
        for node, guess in zip(nodes, results[len(outputs) :], strict=True):
            node.inputs[-1].set_value(guess)
        return results[: len(outputs)]

    return call


class DensePlan(KernelOp):
    """The plan of a dense problem, from the kind of each (state, action)."""

    __props__ = ()

    def make_node(self, kinds: TensorVariable) -> Apply:
        return Apply(self, [kinds.astype("uint32")], [pt.vector(dtype="uint32")])

    def call(self, bind: calls.Bind) -> calls.Call:
        return calls.dense_plan_call(bind)

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False  # Numba cannot cache a function that holds a large constant

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]


class Extrapolate(KernelOp):
    """(base, slopes, x) -> base + x @ slopes, or just base while `slopes` is empty."""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), floats(1))

    def call(self, bind: calls.Bind) -> calls.Call:
        return calls.extrapolate_call(bind)


class Solve(IterativeOp):
    """(plan, states, payoff, weights, factors, beta, start) -> `Solved`.

    `states` are the flat states whose log-probabilities are wanted. `start` is a first guess at
    the value, or empty.
    """

    __props__ = ("method",)

    def __init__(self, method: str) -> None:
        self.method = method

    def make_node(self, plan: Operand, states: Operand, *numbers: Operand) -> Apply:
        indices = [pt.as_tensor(index).astype("uint32") for index in (plan, states)]
        inputs = [pt.as_tensor(number).astype("float64") for number in numbers]
        return Apply(self, indices + inputs, [*floats(2, 2, 0, 2, 3), pt.scalar(dtype="int64")])

    def call(self, bind: calls.Bind) -> calls.Call:
        return calls.solve_call(self.method, bind)

    def guess(self, node: Apply) -> TensorVariable:
        solved = Solved(*node.outputs)
        if self.method == calls.INDUCTION:  # it needs none
            return solved.level[None]
        return solved.relative.ravel() + solved.level

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        connected, apart = [True] * 4 + [False] * 2, [False] * 6
        return [apart, apart, *[connected] * 4, apart]

    def pullback(
        self, inputs: Variables, outputs: Variables, cotangents: Variables
    ) -> list[TensorVariable]:
        solved = Solved(*outputs)
        given = [
            pt.constant(np.zeros((0,) * output.ndim))
            if isinstance(cotangent.type, DisconnectedType)
            else cotangent.astype("float64")
            for output, cotangent in zip(outputs[:4], cotangents[:4], strict=True)
        ]
        gradients = Gradient(self.method)(
            *inputs[:6], solved.log_probs, solved.relative, solved.level, solved.probs, *given
        )
        apart = DisconnectedType()
        return [apart(), apart(), *gradients, apart()]


class Gradient(KernelOp):
    """The gradient of `Solve` in payoff, weights, factors and beta, by one transposed solve."""

    __props__ = ("method",)

    def __init__(self, method: str) -> None:
        self.method = method

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [variable.type() for variable in inputs[2:6]])

    def call(self, bind: calls.Bind) -> calls.Call:
        return calls.gradient_call(self.method, bind)
