"""Every difference between PyMC 5 and PyMC 6, and the libraries that come with each."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from bayesddc._compile import psis
from bayesddc._compile.graphs import Variables
from bayesddc._kernels.jit import Floats, Ints

if TYPE_CHECKING:
    import arviz

PYTENSOR_2 = not hasattr(Op, "pullback")


class PullbackOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if PYTENSOR_2:

        def L_op(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
            return self.pullback(inputs, outputs, cotangents)


def digamma(x: TensorVariable) -> TensorVariable:
    """By reflection, ten steps of the recurrence, and the asymptotic series. It errs by 1e-13."""
    positive = pt.where(x > 0, x, 1 - x)
    far, series = positive + 10, 0.0
    for coefficient in (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) / far**2
    found = pt.log(far) - 0.5 / far - series - sum(1 / (positive + k) for k in range(10))
    return pt.where(x > 0, found, found - np.pi / pt.tan(np.pi * x))


def cacheable(outputs: Variables) -> Variables:
    """PyTensor 2 cannot cache a graph with its own digamma, and would compile it in every run."""
    if not PYTENSOR_2:
        return outputs
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if getattr(node.op, "scalar_op", None) == pt.psi.scalar_op:
            plain = digamma(node.inputs[0].astype("float64")).astype(node.outputs[0].dtype)
            graph.replace(node.outputs[0], plain)
    return graph.outputs


@functools.cache
def _arviz_uses_datatree() -> bool:
    return int(metadata.version("arviz").split(".")[0]) >= 1


def inference_data(groups: Mapping[str, xr.Dataset]) -> xr.DataTree | arviz.InferenceData:
    """ArviZ's container: a DataTree in ArviZ 1, an InferenceData before."""
    if _arviz_uses_datatree():
        return xr.DataTree.from_dict(dict(groups))
    import arviz  # noqa: PLC0415

    return arviz.InferenceData(**groups)


def groups_of(idata: xr.DataTree | arviz.InferenceData) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def loo_values(result: arviz.ELPDData) -> xr.DataArray:
    return result.elpd_i if _arviz_uses_datatree() else result.loo_i


def smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """Pareto-smoothed, normalised log importance weights, and their k-hat."""
    return psis.smoothed(log_weights)


def loo_for_rows(
    results: Sequence[arviz.ELPDData], dim: str, index: Ints, fitted: float
) -> arviz.ELPDData:
    """A LOO result in which observation i repeats element index[i] of the joined `results`.

    `fitted` is the log predictive density of all those observations, with none left out.
    """

    def repeated(arrays: list[xr.DataArray]) -> xr.DataArray:
        return xr.concat(arrays, dim).isel({dim: index}).assign_coords({dim: range(len(index))})

    result, pointwise = results[0], repeated([loo_values(part) for part in results])
    ddof = 1 if _arviz_uses_datatree() else 0
    elpd, se = float(pointwise.sum()), float((len(index) * pointwise.var(ddof=ddof)) ** 0.5)
    shared: dict[str, Any] = {
        "se": se,
        "n_data_points": len(index),
        "warning": any(r.warning for r in results),
    }
    shared["pareto_k"] = repeated([part.pareto_k for part in results])
    if _arviz_uses_datatree():
        return dataclasses.replace(
            result, elpd=elpd, p=fitted - elpd, elpd_i=pointwise, log_weights=None, **shared
        )
    own = {"elpd_loo": elpd, "p_loo": fitted - elpd, "loo_i": pointwise, **shared}
    return type(result)(
        data=[own.get(key, result[key]) for key in result.index], index=result.index
    )
