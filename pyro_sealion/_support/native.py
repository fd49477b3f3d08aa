"""How this package asks Numba for machine code."""

from collections.abc import Callable
from typing import Any

import numba

# No function here allocates, so reference counts (_nrt) would only slow the loops and their compilation.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def native(function: Callable[..., Any], signature: Any = None, **options: Any) -> Any:
    """Compile a function that Python calls, keeping the code on disk where a folder can be written.

    The cache notices changes to the function's own file only, so it must call nothing compiled from another file.
    """
    try:
        return numba.njit(signature, cache=True, **_OPTIONS | options)(function)
    except RuntimeError:  # Numba found no folder to write to
        return numba.njit(signature, **_OPTIONS | options)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions of the same file call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
