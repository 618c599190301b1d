"""`PathSum`: the chance of reaching each node of a graph, with its gradient."""

from __future__ import annotations

from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import Variables
from bayesddc._kernels import paths
from bayesddc._kernels.calls import Bind, Call
from bayesddc._solver.ops import KernelOp, floats


class PathSum(KernelOp):
    """(edges, weights, mass at the start) -> mass. `_kernels/paths.py` describes the edges."""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), floats(1))

    def call(self, bind: Bind) -> Call:
        return paths.forward_call(bind)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [False]]

    def pullback(
        self, inputs: Variables, outputs: Variables, cotangents: Variables
    ) -> list[TensorVariable]:
        on_weights = PathSumGradient()(inputs[0], inputs[1], outputs[0], cotangents[0])
        return [DisconnectedType()(), on_weights, DisconnectedType()()]


class PathSumGradient(KernelOp):
    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [inputs[1].type()])

    def call(self, bind: Bind) -> Call:
        return paths.backward_call(bind)
