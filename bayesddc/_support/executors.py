"""Running one function on many items, here or on any executor."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from functools import lru_cache
from typing import TYPE_CHECKING, TypeVar

import cloudpickle
from threadpoolctl import threadpool_limits

from bayesddc._support.errors import ModelError

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

Item = TypeVar("Item")
Result = TypeVar("Result")

DRAWS_PER_TASK = 50  # fixed, so that the numbers do not depend on the executor
# PyTensor's functions are not safe in threads, so the tasks in one process take turns.
_TURN = threading.RLock()


@lru_cache(maxsize=2)
def _unpacked(payload: bytes) -> Callable[[object], object]:
    """Remembered, so that a worker builds a model's graphs once."""
    return cloudpickle.loads(payload)


def _call(payload: bytes, item: object) -> object:
    with _TURN, threadpool_limits(1):
        return _unpacked(payload)(item)


def local_processes() -> ProcessPoolExecutor:
    """A process for each core. Unlike the standard library's, they need no __main__ guard."""
    import loky  # noqa: PLC0415  (to keep `bayesddc check` quick)

    return loky.ProcessPoolExecutor(loky.cpu_count())


def completed(
    function: Callable[[Item], Result], items: Sequence[Item], executor: object
) -> Iterator[tuple[int, Result]]:
    """Each item's position and result, as they finish. `function` may hold lambdas."""
    if executor is None:
        yield from enumerate(map(function, items))
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    payload = cloudpickle.dumps(function)
    futures = {executor.submit(_call, payload, item): i for i, item in enumerate(items)}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def in_tasks(
    function: Callable[[list[Item]], list[Result]], draws: Sequence[Item], executor: object
) -> list[Result]:
    """The joined results of a function of lists, on the draws in parts."""
    tasks = [list(draws[i : i + DRAWS_PER_TASK]) for i in range(0, len(draws), DRAWS_PER_TASK)]
    results = dict(completed(function, tasks, executor))
    return [result for i in range(len(tasks)) for result in results[i]]
