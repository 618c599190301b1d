"""NUTS on a PyMC model, through nutpie."""

from __future__ import annotations

import os
import secrets
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from threadpoolctl import threadpool_limits

from bayesddc import _compat
from bayesddc._errors import EstimationError, ModelError, require_count
from bayesddc._graphs import held, interpret, joined, without_c
from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats
from bayesddc._native import for_nutpie, kept_draws
from bayesddc._ops import Extrapolate, Solve, Solved
from bayesddc._optimise import climb, curvature, inverse_root

START_SPREAD = 2.0  # chains start this many approximate posterior sds apart, so R-hat can tell
# NUTS needs the Bellman residual to 1e-8. An error in the gradient slows it but cannot bias it.
SAMPLING_DIGITS = 8, 6
MAX_GUESS_NUMBERS = 2**24
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Sampler:
    """The settings that decide the draws."""

    draws: int = 1000
    tune: int = 400
    chains: int = 4
    target_accept: float = 0.8
    random_seed: int | None = None

    def __post_init__(self) -> None:
        seed = secrets.randbits(31) if self.random_seed is None else self.random_seed
        object.__setattr__(self, "random_seed", require_count("random_seed", seed, 0))
        for name in ("draws", "tune", "chains"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))
        if not 0 < self.target_accept < 1:
            raise ModelError(f"target_accept must be between 0 and 1, not {self.target_accept!r}.")


class Density:
    """A model's log density and gradient, as a function of one unconstrained vector.

    Once compiled it comes whole from PyTensor's cache, for any data of the same model.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        shapes = [value.type.shape for value in model.value_vars]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
        self.size = ends[-1]
        self._x = x = pt.vector("x", dtype="float64", shape=(self.size,))
        self._parts = {
            value: pt.specify_shape(x[start:end].reshape(shape), shape) if shape else x[start]
            for value, shape, start, end in zip(
                model.value_vars, shapes, ends, ends[1:], strict=False
            )
        }
        logp = model.logp()
        gradient = joined(pytensor.grad(logp, model.value_vars))
        nodes = (variable.owner for variable in ancestors([logp]))
        self._solves = list(dict.fromkeys(n for n in nodes if n and isinstance(n.op, Solve)))
        status = pt.add(np.int64(0), *(Solved(*node.outputs).status for node in self._solves))
        # Each solve's first guess is linear in x. It is empty until `warm_start` is called.
        self._guesses = {
            node: (node.inputs[-1], held(np.zeros((0, 0)), "slopes")) for node in self._solves
        }
        starts = {
            start: Extrapolate()(start, slopes, x) for start, slopes in self._guesses.values()
        }
        outputs = graph_replace([logp, gradient, status], {**self._parts, **starts})
        # That sparse rewrite searches for a BLAS to link C against, and warns if it finds none.
        mode = pytensor.compile.get_mode("NUMBA").excluding("local_usmm")
        with without_c():
            function = pm.pytensorf.compile([x], outputs, mode=mode)
        self.compiled = function.vm.jit_fn
        self._shared = function.get_shared()
        self._bind()

    def _bind(self) -> None:
        self.data = [np.array(variable.get_value(), order="C") for variable in self._shared]

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        logp, gradient, _ = self.compiled(np.array(x), *self.data)
        return float(logp), gradient

    def _evaluator(self, outputs: list[Any]) -> Any:
        return interpret([self._x], graph_replace(outputs, self._parts, strict=False))

    def centre(self) -> Floats:
        """The centre of the priors."""
        from pymc.initial_point import make_initial_point_expression

        points = make_initial_point_expression(
            free_rvs=self.model.free_RVs,
            rvs_to_transforms=self.model.rvs_to_transforms,
            initval_strategies={},
            return_transformed=True,
        )
        return np.concatenate([np.ravel(point) for point in interpret([], points)()])

    def warm_start(self, x: Floats) -> None:
        """Start every later solve from the solution at x."""
        solved = [Solved(*node.outputs) for node in self._solves]
        values = self._evaluator([s.relative.ravel() + s.level for s in solved])(x)
        for node, value in zip(self._solves, values, strict=True):
            node.inputs[-1].set_value(value)
        self._bind()

    def speed_up(self, mode: Floats, root: Floats) -> None:
        """Trade spare digits for speed, and guess each solution from the slopes at the mode."""
        for node, (start, slopes) in self._guesses.items():
            plan, at_mode = node.inputs[0].get_value(), start.get_value()
            if at.iterates(plan) and at_mode.size * self.size <= MAX_GUESS_NUMBERS:
                solved = Solved(*node.outputs)
                value = self._evaluator([solved.relative.ravel() + solved.level])
                moves = [100 * (value(mode + 0.01 * step)[0] - at_mode) for step in root.T]
                by_x = np.linalg.solve(root.T, np.array(moves))
                slopes.set_value(by_x)
                start.set_value(at_mode - mode @ by_x)
            node.inputs[0].set_value(at.with_digits(plan, *SAMPLING_DIGITS))
        self._bind()

    def constrained(self, draws: Floats) -> xr.Dataset:
        """The model's variables, from draws of shape (chain, draw, size)."""
        model = self.model
        variables = model.free_RVs + model.deterministics
        outputs = graph_replace(model.replace_rvs_by_values(variables), self._parts, strict=False)
        many = pt.matrix(dtype="float64", shape=(None, self.size))
        flat = draws.reshape(-1, self.size)
        values = interpret([many], vectorize_graph(outputs, {self._x: many}))(flat)
        data = {}
        for variable, value in zip(variables, values, strict=True):
            dims = model.named_vars_to_dims.get(variable.name) or ()
            shape = value.shape[value.ndim - variable.ndim :]
            value = np.broadcast_to(value, (len(flat), *shape)).reshape(*draws.shape[:2], *shape)
            data[variable.name] = (("chain", "draw", *dims), value.copy())
        used = {dim for dims, _ in data.values() for dim in dims}
        coords = {dim: list(labels) for dim, labels in model.coords.items() if dim in used}
        return xr.Dataset(
            data, {"chain": range(len(draws)), "draw": range(draws.shape[1]), **coords}
        )


def laplace(density: Density, start: Floats) -> tuple[Floats, Floats]:
    """The mode, and a square root of the covariance of the normal approximation there."""
    mode = climb(density, start, 1e-3)
    density.warm_start(mode)
    hessian = curvature(density, mode)
    return mode, inverse_root(hessian, 1e-6) if np.isfinite(hessian).all() else np.eye(mode.size)


def _initial_point(density: Density, mode: Floats, root: Floats, seed: int) -> Floats:
    # A wild start can strand a chain, so it is drawn in until the density is plausible.
    z = np.random.default_rng(seed).normal(0, START_SPREAD, mode.size)
    floor = density(mode)[0] - 10 - START_SPREAD**2 * mode.size
    while not density(mode + root @ z)[0] >= floor:
        z /= 2
    return z


def sample(
    density: Density, start: Floats, sampler: Sampler, cores: int | None, progressbar: bool
) -> tuple[dict[str, xr.Dataset], dict[int, int]]:
    """The groups "posterior" and "sample_stats", and the count of failed solves by status."""
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with threadpool_limits(1):
        mode, root = laplace(density, start)
        density.speed_up(mode, root)
        start_at = partial(_initial_point, density, mode, root)
        whitened, failures = for_nutpie(density.compiled, density.data, mode, root, start_at)
        try:
            trace = nutpie.sample(
                whitened,
                draws=sampler.draws,
                tune=sampler.tune,
                chains=sampler.chains,
                cores=min(require_count("cores", cores or 1), sampler.chains),
                seed=int(np.random.SeedSequence(sampler.random_seed).generate_state(1)[0]),
                target_accept=sampler.target_accept,
                progress_bar=progressbar,
                return_raw_trace=True,
                **_compat.adaptation_from_draws(),
            )
        except RuntimeError as error:
            raise EstimationError(f"The sampler stopped: {error}") from error
    z, found = kept_draws(trace, list(_STATS))
    if z.shape[:2] != (sampler.chains, sampler.draws):
        raise KeyboardInterrupt
    posterior = density.constrained(mode + z @ root.T)
    stats = xr.Dataset(
        {new: (("chain", "draw"), found[old]) for old, new in _STATS.items()},
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    failed = {status: int(n) for status, n in enumerate(failures) if n}
    return {"posterior": posterior, "sample_stats": stats}, failed
