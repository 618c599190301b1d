"""A second process that compiles the kernels which a first fit will need next.

The two share only Numba's cache. A kernel that the helper has not begun is compiled where it is
needed, so a helper that is slow, dies or never starts costs nothing.
"""

from __future__ import annotations

import atexit
import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from functools import partial

import numba

from bayesddc._compile.parts import quickly
from bayesddc._compile.routes import public_only
from bayesddc._kernels import forward, gradient, kronecker, newton
from bayesddc._kernels.calls import SOLVERS
from bayesddc._kernels.jit import Kernel

PATIENCE_SECONDS = 120.0  # for a kernel that the helper has begun

# The Ops are imported so that Numba is set up as it is here, and so makes the same machine code.
_PROGRAM = "import bayesddc._solver.ops, bayesddc._compile.helper as h; h.serve({method!r})"
_METHODS = {module.__name__: method for method, module in SOLVERS.items()}
_helpers: dict[tuple[int, str], Helper] = {}
"""By process and method, since a forked process has a copy of this but not the helpers."""


def needed_later(method: str) -> list[Kernel]:
    """In the order in which a fit and its report need them after their first solve."""
    mix = kronecker.mix_and_differentiate if method == "sweep" else gradient.without_factors
    return [
        gradient.log_probabilities,
        newton.extrapolate,
        newton.failed,
        gradient.seed,
        gradient.collect,
        SOLVERS[method].transposed,
        gradient.on_transitions,
        mix,
        forward.advance,
    ]


def serve(method: str) -> None:
    """The helper's side: compile each kernel that is named, and end when the input does."""
    Kernel.while_compiling = lambda kernel: quickly()
    kernels = {kernel.name: kernel for kernel in needed_later(method)}
    print(flush=True)
    for name in sys.stdin:
        print(len(kernels[name.strip()].compiled.signatures), flush=True)


class Helper:
    """The process, and a thread that hands it one kernel at a time."""

    def __init__(self, method: str) -> None:
        self._tasks: dict[Kernel, Future[None]] = {k: Future() for k in needed_later(method)}
        self._owner = os.getpid()
        env = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path),
            "PYTHONSAFEPATH": "1",
            "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
        }
        # With nowhere to cache, a kernel warns, and then there is no way to help.
        strict = "-Werror::RuntimeWarning:bayesddc._compile.caches"
        self.process = subprocess.Popen(
            [sys.executable, strict, "-c", _PROGRAM.format(method=method)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=env,
        )
        atexit.register(self.stop)
        self.thread = threading.Thread(target=self._hand_out, daemon=True)
        self.thread.start()

    def _hand_out(self) -> None:
        with contextlib.suppress(OSError), self.process:
            requests, replies = self.process.stdin, self.process.stdout
            if requests is None or replies is None or not replies.readline():
                return
            for kernel, task in self._tasks.items():
                if task.set_running_or_notify_cancel():
                    try:
                        os.write(requests.fileno(), f"{kernel.name}\n".encode())
                        replies.readline()
                    finally:
                        task.set_result(None)
            self.process.kill()  # it has nothing left to write, and Python is slow to leave

    def claim(self, kernel: Kernel) -> None:
        """Wait for a kernel that the helper has begun, or else take it off the helper's list."""
        task = self._tasks.get(kernel)
        if task and not task.cancel():
            wait([task], PATIENCE_SECONDS)

    def stop(self) -> None:
        """Numba replaces a cache's files whole, so this is safe at any moment."""
        if self._owner == os.getpid():
            self.process.kill()
            self.thread.join(5)


def _has_spare_core() -> bool:
    """The workers of a pool have the other cores already."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) > 1 and multiprocessing.parent_process() is None


def _start(kernel: Kernel) -> None:
    """A solver's kernel that is not in the cache is the sign of a first run."""
    method = _METHODS.get(kernel.name.rpartition(".")[0])
    if method is None or kernel in needed_later(method) or (os.getpid(), method) in _helpers:
        return
    # Where Python is embedded, as in Stata, the executable may be the other program.
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if is_python and _has_spare_core() and not public_only():
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # no process, or no thread
            _helpers[os.getpid(), method] = Helper(method)


@contextlib.contextmanager
def with_help(kernel: Kernel) -> Iterator[None]:
    """Load or compile a kernel within this."""
    for (pid, _), helper in _helpers.items():
        if pid == os.getpid():
            helper.claim(kernel)
    with quickly(on_miss=partial(_start, kernel)):
        yield
