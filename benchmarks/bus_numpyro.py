"""The bus model by hand in NumPyro: counts, dense Newton steps, an implicit gradient.

It has the same priors as ours, and also a warm start, a dense mass matrix and parallel chains.
"""

import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import BETA, CHAINS, DRAWS, N_STATES, POINT, TUNE, report, shifts

numpyro.set_host_device_count(CHAINS)
numpyro.enable_x64()
jax.config.update("jax_compilation_cache_dir", str(Path(sys.argv[1]).with_name("jax-cache")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

table = np.genfromtxt(sys.argv[1], delimiter=",", names=True, dtype=int)
choices = np.zeros((N_STATES, 2))
np.add.at(choices, (table["state"], table["action"]), 1)
increments, SHIFTS = np.bincount(table["increment"]), shifts()


def choice_values(value: Any, rc: Any, theta: Any, p: Any) -> Any:
    expected = BETA * jnp.tensordot(p, SHIFTS, 1) @ value
    keep = expected - 0.001 * theta * jnp.arange(N_STATES)
    return jnp.stack([keep, jnp.full(N_STATES, expected[0] - rc)], axis=1)


def residual(value: Any, *params: Any) -> Any:
    """Zero at the relative values, with value[0] as the gain."""
    return jax.nn.logsumexp(choice_values(value, *params), axis=1) - value - value[0]


def jacobian(value: Any, rc: Any, theta: Any, p: Any) -> Any:
    probs = jax.nn.softmax(choice_values(value, rc, theta, p), axis=1)
    keep = jnp.tensordot(p, SHIFTS, 1)
    chain = probs[:, :1] * keep + probs[:, 1:] * keep[0]
    return (jnp.eye(N_STATES) - BETA * chain).at[:, 0].add(1)


@jax.custom_vjp
def solve(start: Any, *params: Any) -> Any:
    def step(state: Any) -> Any:
        value = state[0] + jnp.linalg.solve(jacobian(state[0], *params), state[1])
        return value, residual(value, *params), state[2] + 1

    def unfinished(state: Any) -> Any:
        return (jnp.abs(state[1]).max() > 1e-11) & (state[2] < 50)

    return jax.lax.while_loop(unfinished, step, (start, residual(start, *params), 0))[0]


def forward(start: Any, *params: Any) -> Any:
    value = solve(start, *params)
    return value, (value, params)


def backward(saved: Any, cotangent: Any) -> Any:
    value, params = saved
    adjoint = jnp.linalg.solve(jacobian(value, *params).T, cotangent)
    return None, *jax.vjp(lambda *params: residual(value, *params), *params)[1](adjoint)


solve.defvjp(forward, backward)
guess = {**POINT, "p": increments / increments.sum()}
START = jax.jit(solve)(jnp.zeros(N_STATES), *guess.values())


def loglik(*params: Any) -> Any:
    return (choices * jax.nn.log_softmax(choice_values(solve(START, *params), *params))).sum()


def model() -> None:
    rc = numpyro.sample("RC", dist.Normal(10, 10))
    theta = numpyro.sample("theta", dist.Normal(0, 10))
    p = numpyro.sample("p", dist.Dirichlet(jnp.ones(3)))
    numpyro.factor("data", loglik(rc, theta, p) + increments @ jnp.log(p))


compiling = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: compiling.append(seconds) if "/core/compile/" in event else None
)
start_at = numpyro.infer.init_to_value(values=guess)
kernel = numpyro.infer.NUTS(model, dense_mass=True, init_strategy=start_at)
mcmc = numpyro.infer.MCMC(
    kernel, num_warmup=TUNE, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
)
began = time.process_time()
mcmc.run(jax.random.key(1))
draws = {name: np.asarray(x) for name, x in mcmc.get_samples(group_by_chain=True).items()}
results: dict[str, Any] = {"sampling_cpu": time.process_time() - began - sum(compiling)}
if "--more" in sys.argv:
    results["loglik"], results["gradient"] = jax.value_and_grad(loglik, (0, 1))(*guess.values())
report(draws=draws, **results)
