"""The one way in which kernels are compiled, and the array type that they take."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile ``function`` on first use, cache it on disk and release the GIL while it runs."""
    # No "nnan" or "ninf": failed factorisations are reported through NaN and infinity.
    options = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
    compiled = numba.njit(cache=True, nogil=True, **options)(function)
    if resolve := getattr(compiled, "get_call_template", None):
        # Numba would compile a kernel afresh for every literal integer that another passes to it.
        compiled.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
    return compiled


def as_floats(values: Any) -> Array:
    """Copy to a writable C-ordered float array, the only layout that kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C")
