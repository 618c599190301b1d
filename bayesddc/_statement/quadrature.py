"""Normal random coefficients, as latent types at the nodes of a Gauss-Hermite rule."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesddc._kernels.jit import Floats
from bayesddc._statement.hook_types import TensorOrFloats
from bayesddc._support.errors import require_count

TOO_SURE = 0.75  # with this much on a unit's likeliest node, its likelihood is off by a percent


@dataclass(frozen=True)
class NormalTypes:
    """For `n_types`: each parameter in `varying` is normal across units, and independent.

    The estimates are `<name>_mean` and `<name>_spread`. A positive parameter is normal on the log
    scale and a probability on the logit scale, and `<name>_mean` is then its median.
    `nodes` is the number of quadrature points for each parameter.
    """

    nodes: int = 9

    def __post_init__(self) -> None:
        require_count("nodes", self.nodes, 3)

    def rule(self, dimensions: int) -> tuple[Floats, Floats]:
        """Standard normal points (types, dimensions), and their weights."""
        points, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
        index = np.array(list(itertools.product(range(self.nodes), repeat=dimensions)))
        return points[index], (weights / weights.sum())[index].prod(1)

    def concerns(self, probabilities: Floats, weights: Floats, dimensions: int) -> list[str]:
        """From each unit's probability of each type, and its weight."""
        by_axis = probabilities.reshape(-1, *[self.nodes] * dimensions)
        margins = [np.moveaxis(by_axis, i + 1, 1) for i in range(dimensions)]
        tops = [m.reshape(len(m), self.nodes, -1).sum(-1).max(1) for m in margins]
        sure = max(np.average(top, weights=weights) for top in tops)
        if not sure > TOO_SURE:
            return []
        return [
            f"The quadrature is too coarse: a unit's history puts {sure:.0%} of its weight on one "
            f"of the {self.nodes} nodes, on average, so the spreads may be biased. Use "
            f"n_types=ddc.NormalTypes({2 * self.nodes + 1}), and see if the estimates move."
        ]


def shifted(centre: TensorOrFloats, shift: TensorOrFloats, domain: str) -> TensorOrFloats:
    """A value that is `shift` from the centre, on the scale on which its domain is the line."""
    xp = np if isinstance(centre, np.ndarray) else pt
    if domain == "real":
        moved = centre + shift
    elif domain == "positive":
        moved = centre * xp.exp(shift)
    else:
        moved = centre / (centre + (1 - centre) * xp.exp(-shift))
    return np.asarray(moved) if xp is np else moved
