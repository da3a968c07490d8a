"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with Numba on first use. Kernels release the GIL, so threads run them side by side."""
    return _compiled(function)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that makes no array, for other kernels' loops.

    It does not count references to its arguments, which for tuples of arrays costs more than a short call.
    """
    return _compiled(function, _nrt=False)


def kernel_without_nans(function: _Function) -> _Function:
    """A kernel that meets no NaN, so that ``min`` and ``max`` of floats need no branch."""
    return _compiled(function, fastmath={"nnan", "nsz"})


def inlined(function: _Function) -> _Function:
    """A few lines that are compiled into each kernel that calls them."""
    return _compiled(function, inline="always")


def _compiled(function: _Function, **options: object) -> _Function:
    try:
        return cast(_Function, numba.njit(nogil=True, cache=True, **options)(function))
    except RuntimeError:  # No cache directory is writable, as in a read-only container.
        return cast(_Function, numba.njit(nogil=True, **options)(function))
