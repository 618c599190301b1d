"""Sparing Numba the machine code of functions that only other functions call.

Numba optimises every function and makes machine code of it, and then does both again in each
caller, at every depth. Here a function stays LLVM code until someone asks for its address, so each
kernel and Op is optimised once, whole.
"""

# ruff: noqa: SLF001  (this extends Numba's own classes)

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numba
import numpy as np
from numba.core import event

from bayesddc._compile.routes import Shortcut, require
from bayesddc._support.garbage import seldom_collecting

if TYPE_CHECKING:
    from llvmlite import binding, ir

_ENVIRONMENT, _RECURSIVE = "_ZN08NumbaEnv", ".numba.unresolved$"


def _self_test() -> None:
    with _in_parts():
        part = numba.njit(lambda x: x[1] - x[0], no_cpython_wrapper=True, no_cfunc_wrapper=True)
        whole = numba.njit(lambda x: 2 * part(x), no_cfunc_wrapper=True)
        found = whole(np.array([3.0, 5.0]))
    require(found == 4.0, "a function made of parts gives a wrong result")
    (result,) = part.overloads.values()
    require(result.library.waiting, "a part has machine code of its own")


PARTS = Shortcut("compile quickly", ("numba", "llvmlite"), _self_test)
with PARTS.importing():
    from numba.core.codegen import JITCodeLibrary
    from numba.core.registry import cpu_target

    class _NoEnvironment:
        """A waiting library's generator. It has no address yet to store Python objects at."""

        def __init__(self, generator: object) -> None:
            self._generator = generator

        def set_env(self, name: str, environment: object) -> None:
            pass

        def __getattr__(self, name: str) -> object:
            return getattr(self._generator, name)

    class _Library(JITCodeLibrary):
        waiting = False
        _needs_python = False

        @property
        def codegen(self) -> object:
            return _NoEnvironment(self._codegen) if self.waiting else self._codegen

        def add_ir_module(self, module: ir.Module) -> None:
            # Each function declares its environment, and mentions it again only to use it.
            text = str(module)
            self._needs_python |= text.count(_ENVIRONMENT) > 1 or _RECURSIVE in text
            super().add_ir_module(module)

        def _optimize_functions(self, module: binding.ModuleRef) -> None:
            module.data_layout = self._codegen._data_layout
            for function in module.functions:
                if not function.is_declaration:
                    passes, builder = self._codegen._function_pass_manager()
                    passes.run(function, builder)

        def _optimize_final_module(self) -> None:
            names = (variable.name for variable in self._final_module.global_variables)
            self.waiting = not (self._needs_python or any(_RECURSIVE in name for name in names))
            if not self.waiting:
                super()._optimize_final_module()

        def _finalize_final_module(self) -> None:
            if self.waiting:
                self._finalized = True
            else:
                super()._finalize_final_module()

        def _complete(self) -> None:
            self._ensure_finalized()
            if self.waiting:
                self.waiting, self._shared_module = False, None
                super()._optimize_final_module()
                super()._finalize_final_module()

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            if self.waiting and all(f.name != name for f in self.get_defined_functions()):
                return 0
            self._complete()
            return super().get_pointer_to_function(name)

        def serialize_using_object_code(self) -> object:
            self._complete()
            return super().serialize_using_object_code()

        @property
        def has_dynamic_globals(self) -> bool:
            self._complete()
            return super().has_dynamic_globals


@contextlib.contextmanager
def _in_parts() -> Iterator[None]:
    context = cpu_target.target_context
    context.refresh()  # Numba's own runtime is compiled in the usual way
    generator = context.codegen()
    usual, generator._library_class = generator._library_class, _Library
    try:
        yield
    finally:
        generator._library_class = usual


class _WhenCompiling(event.Listener):
    """Numba tells of each function that its cache lacks, while it holds its compiler's lock."""

    def __init__(self, on_miss: Callable[[], object]) -> None:
        self._depth, self._undo, self._on_miss = 0, contextlib.ExitStack(), on_miss

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth > 1:
            return
        self._on_miss()
        if PARTS.is_open():
            self._undo.enter_context(_in_parts())

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self._undo.close()


@contextlib.contextmanager
def quickly(on_miss: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Compile in parts within this. What comes from a cache does not pay even the self-test."""
    with seldom_collecting(), event.install_listener("numba:compile", _WhenCompiling(on_miss)):
        yield
