"""How this package asks Numba for machine code."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

JIT_DISABLED = bool(numba.config.DISABLE_JIT)  # by NUMBA_DISABLE_JIT=1

# No function here allocates, so reference counts (_nrt) would only slow the loops and their compilation.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


class _OptionalCache(FunctionCache):
    """A cache only saves time, so one that is full, unreadable or damaged counts as empty."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # Numba writes the index first, so it may now point to the code of an earlier version of the function.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()


def native(function: Callable[..., Any], signature: Any = None, **options: Any) -> Any:
    """Compile a function that Python calls, keeping the code on disk where that is possible.

    The cache notices changes to the function's own file only, so it must call nothing compiled from another file.
    If `JIT_DISABLED`, the function is returned as it is.
    """
    if JIT_DISABLED:
        return function
    compiled = numba.njit(**_OPTIONS | options)(function)
    with suppress(RuntimeError, OSError):  # Numba found no folder to write to
        compiled._cache = _OptionalCache(function)
    if signature is not None:
        compiled.compile(signature)
        compiled.disable_compile()
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions of the same file call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
