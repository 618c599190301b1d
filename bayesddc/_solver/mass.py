"""`move_mass`: a population's law of motion, with gradients."""

from __future__ import annotations

import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import Operand, Variables, as_floats
from bayesddc._kernels import mass
from bayesddc._kernels.calls import Bind, Call
from bayesddc._solver.ops import KernelOp, floats
from bayesddc._support.errors import ModelError


class MoveMass(KernelOp):
    __props__ = ("backward",)

    def __init__(self, backward: bool) -> None:
        self.backward = backward

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), floats(2, 3, 3, 3) if self.backward else floats(3))

    def call(self, bind: Bind) -> Call:
        return mass.call(self.backward, bind)

    def pullback(
        self, inputs: Variables, outputs: Variables, cotangents: Variables
    ) -> list[TensorVariable]:
        return MoveMass(True)(outputs[0], inputs[1], inputs[2], cotangents[0])


def move_mass(
    start: Operand, leave: Operand, arrive: Operand, inflow: Operand = 0.0
) -> TensorVariable:
    """Move a population through time, where those who leave any state all choose alike.

    Parameters
    ----------
    start
        The mass by (group, state). Nobody changes group.
    leave
        By (period, group, state), the share that leaves the state.
    arrive, inflow
        The share of a group's leavers that arrives in each state, and mass that comes from outside.
        Both broadcast to the shape of `leave`.

    Returns
    -------
    The mass at the start of each period and after the last: (periods + 1, group, state).
    """
    start, leave = as_floats(start), as_floats(leave)
    if (start.ndim, leave.ndim) != (2, 3):
        raise ModelError("move_mass needs start by (group, state), and leave by period as well.")
    # The kernel reads without checking bounds, so every shape is made to agree here.
    others = (pt.broadcast_to(as_floats(x), leave.shape) for x in (arrive, inflow))
    return MoveMass(False)(pt.broadcast_to(start, leave.shape[1:]), leave, *others)
