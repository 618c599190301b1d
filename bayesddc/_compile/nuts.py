"""Running nutpie: on machine code where that works, and otherwise on a Python function."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm

from bayesddc._compile import native
from bayesddc._compile.chains import N_STATUSES, RAISED, Chains, Rejections, Target
from bayesddc._compile.compat import groups_of
from bayesddc._compile.late_import import nutpie
from bayesddc._compile.linker import is_machine_code
from bayesddc._kernels.jit import Floats


def adaptation_from_draws() -> dict[str, object]:
    """nutpie's option for a diagonal mass matrix from the draws' variances."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "draw_diag"}
    return {"use_grad_based_mass_matrix": False}


class _InPython:
    """The twin of the callback in `native`. An interpreted graph serves one chain at a time."""

    def __init__(self, target: Target) -> None:
        self._target, self._lock = target, threading.Lock()
        self.rejections = Rejections.none(target.coordinates.whitening.centre.size)

    def initial_point(self, seed: int) -> Floats:
        with self._lock:
            return self._target.initial_point(seed)

    def _at(self, x: Floats) -> tuple[float, Floats]:
        counts = self.rejections.counts
        try:
            value, gradient, status = self._target.function(x, *self._target.data)
        except pm.logprob.utils.ParameterValueError:  # a compiled graph gives -inf for these
            return -np.inf, np.zeros(x.size)
        except MemoryError:
            raise
        except Exception:
            if not counts[RAISED]:
                self.rejections.first_raised[:] = x
            counts[RAISED] += 1
            return -np.inf, np.zeros(x.size)
        if status:
            counts[min(int(status), N_STATUSES - 1)] += 1
        return float(value), np.array(gradient)

    def logp(self, u: Floats) -> tuple[float, Floats]:
        coordinates = self._target.coordinates
        whitening = coordinates.whitening
        with self._lock, np.errstate(all="ignore"):
            value, on_y = coordinates.shear.pulled_back(self._at, whitening.to_x(u))
            gradient = on_y @ whitening.root
            first, second = np.triu_indices(whitening.loose)
            on_products = whitening.bends @ gradient
            np.add.at(gradient, first, on_products * u[second])
            np.add.at(gradient, second, on_products * u[first])
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return -np.inf, np.zeros(u.size)


def _sample_in_python(
    target: Target, stats: Sequence[str], options: Mapping[str, object]
) -> Chains:
    from nutpie.compiled_pyfunc import from_pyfunc  # noqa: PLC0415  (only this route needs it)

    calls, n = _InPython(target), target.coordinates.whitening.centre.size
    model = from_pyfunc(
        n,
        make_logp_fn=lambda: calls.logp,
        make_expand_fn=lambda *seeds: lambda u: {"z": np.array(u)},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(n,)],
        expanded_names=["z"],
        make_initial_point_fn=calls.initial_point,
    )
    groups = groups_of(nutpie.sample(model, save_warmup=False, **{**options, "cores": 1}))
    chains = []
    if "z" in groups.get("posterior", ()):
        columns = [groups["sample_stats"][name].to_numpy() for name in stats]
        for i, draws in enumerate(groups["posterior"]["z"].to_numpy()):
            reached = np.isfinite(draws).all(1)  # an interrupted chain is padded with NaN
            chains.append([draws[reached], *(column[i, reached] for column in columns)])
    return Chains.of(chains, stats, calls.rejections)


def run_chains(target: Target, stats: Sequence[str], options: Mapping[str, object]) -> Chains:
    """`stats` are nutpie's names of those to keep, and `options` go to `nutpie.sample`."""
    in_python = partial(_sample_in_python, target, stats, options)
    if not is_machine_code(target.function):
        return in_python()
    return native.NATIVE.take(partial(native.sample, target, stats, options), in_python)
