"""Compile loops with numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

__all__ = ["compiled"]

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile at the first call. The code frees the GIL, divides as NumPy does, and is cached if possible."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(F, numba.njit(**options)(function))
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set.
        return function
    cache = dispatcher._cache
    save = cache.save_overload

    def save_if_possible(signature: Any, code: Any) -> None:
        try:
            save(signature, code)
        except OSError:  # A full disk. The index must not be left pointing at older code.
            with suppress(OSError):
                cache.flush()

    cache.save_overload = save_if_possible
    return cast(F, dispatcher)
