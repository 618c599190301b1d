"""The limit on a problem's size."""

from __future__ import annotations

import os

from bayesddc._support.errors import DataError, ModelError

VARIABLE = "BAYESDDC_MEMORY_LIMIT_GB"
DEFAULT_GB = 4.0
MAX_INDEX = 2**31 - 1  # plans hold 32-bit indices


def limit_in_bytes() -> float:
    text = os.environ.get(VARIABLE, str(DEFAULT_GB))
    try:
        limit = float(text)
    except ValueError:
        limit = 0.0
    if not 0 < limit < float("inf"):
        raise ModelError(f"{VARIABLE} must be a positive number of gigabytes, not {text!r}.")
    return limit * 1e9


def require_room(n_states: int, n_actions: int, n_entries: int = 0) -> None:
    """Refuse a problem whose solve and gradient would pass the limit, before allocating it."""
    # Choice probabilities, payoffs and their gradient, a dozen vectors of states, and the plan.
    needed = 8 * n_states * (3 * n_actions + 12) + 64 * n_entries
    size = f"{n_states:,} states and {n_actions} actions"
    if n_entries:
        size += f" ({n_entries:,} matrix entries)"
    if needed > limit_in_bytes():
        raise ModelError(
            f"This model is too large: {size} need about {needed / 1e9:,.1f} GB of memory for "
            f"each chain, and the limit is {limit_in_bytes() / 1e9:g} GB. Use a coarser grid, or "
            f"raise the limit with the environment variable {VARIABLE}."
        )
    if max(4 * n_states * n_actions, 8 * n_entries) > MAX_INDEX:
        raise ModelError(
            f"This model is too large: {size} pass the limit of {MAX_INDEX // 4:,} pairs of state "
            f"and action, or {MAX_INDEX // 8:,} matrix entries. Use a coarser grid."
        )


def require_room_for_periods(n_states: int, n_actions: int, n_periods: int) -> None:
    """Refuse a scenario whose solutions, one for each period, would pass the limit."""
    needed = 8 * n_states * (n_actions + 1) * n_periods
    if needed > limit_in_bytes():
        raise ModelError(
            f"{n_periods:,} periods of {n_states:,} states need about {needed / 1e9:,.1f} GB of "
            f"memory, and the limit is {limit_in_bytes() / 1e9:g} GB. For a lasting change leave "
            f"periods out, or raise the limit with the environment variable {VARIABLE}."
        )


def require_draw_room(chains: int, draws: int, tune: int, n_parameters: int) -> None:
    """Refuse a run whose draws would pass the limit. The sampler aborts if memory runs out."""
    needed = chains * (draws + tune) * (32 * n_parameters + 256)  # a few copies, and statistics
    if needed > limit_in_bytes():
        raise ModelError(
            f"{chains:,} chains with draws={draws:,} and tune={tune:,} need about "
            f"{needed / 1e9:,.1f} GB of memory, and the limit is {limit_in_bytes() / 1e9:g} GB. "
            f"Ask for fewer, or raise the limit with the environment variable {VARIABLE}."
        )


def require_file_room(n_bytes: int) -> None:
    """Refuse a file before reading it. A table takes several times its size while it is read."""
    if n_bytes > limit_in_bytes() / 4:
        raise DataError(
            f"it holds {n_bytes / 1e9:,.3g} GB, and the limit is {limit_in_bytes() / 4e9:g} GB. "
            f"Keep only the columns that the model needs, or raise {VARIABLE} to four times that."
        )
