"""Shortcuts through other libraries' private names, each with a public route to fall back on."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from typing import TypeVar

from bayesddc._support.errors import BayesDDCError

T = TypeVar("T")

SWITCH = "BAYESDDC_PUBLIC_ONLY"
_NOT_THE_LIBRARY = (BayesDDCError, MemoryError, Warning)


def public_only() -> bool:
    return os.environ.get(SWITCH, "").strip().lower() not in ("", "0", "false", "no", "off")


def versions(libraries: Sequence[str]) -> str:
    def version(name: str) -> str:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            return "(version unknown)"

    return " and ".join(f"{name} {version(name)}" for name in libraries)


def cause_of(error: BaseException) -> str:
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


class BrokenAssumption(Exception):
    """A library does not behave as a shortcut needs it to."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise BrokenAssumption(otherwise)


class Shortcut:
    """One use of private names. Its `self_test` runs once, on first use, and fails by raising."""

    def __init__(
        self, purpose: str, libraries: Sequence[str], self_test: Callable[[], object]
    ) -> None:
        self.purpose, self.libraries, self.self_test = purpose, libraries, self_test
        self.tested, self.warned = False, False
        self.fault = ""

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """A name that has gone closes the shortcut, and leaves the package importable."""
        try:
            yield
        except Exception as error:
            self.fault = cause_of(error)

    def is_open(self) -> bool:
        if public_only():
            return False
        if not self.tested and not self.fault:
            try:
                self.self_test()
            except _NOT_THE_LIBRARY:
                raise
            except Exception as error:
                self.fault = cause_of(error)
            self.tested = True
        if self.fault:
            self._warn(self.fault)
        return not self.fault

    def take(self, private: Callable[[], T], public: Callable[[], T]) -> T:
        """If both routes raise, the libraries are not to blame, and the public one's error stands.

        A failure after the self-test may be one model's alone, so the shortcut stays open.
        """
        if not self.is_open():
            return public()
        try:
            return private()
        except _NOT_THE_LIBRARY:
            raise
        except Exception as error:
            cause = cause_of(error)
        result = public()
        self._warn(cause)
        return result

    def _warn(self, cause: str) -> None:
        if not self.warned:
            self.warned = True
            warnings.warn(
                f"bayesddc's usual way to {self.purpose} does not work with "
                f"{versions(self.libraries)} ({cause}). It takes another, which is as right but "
                f"may be slower. Upgrade bayesddc, or set {SWITCH}=1 to skip all such attempts.",
                RuntimeWarning,
                stacklevel=2,
            )
