"""The one way in which kernels are compiled and called, and the array type that they take."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from hamst_pymc.runtime.caches import report_no_cache
from hamst_pymc.runtime.interrupts import uninterrupted

Array = NDArray[Any]

_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
SOURCE_KEY = hashlib.sha256(b"".join(text for text in _SOURCES if b"@kernel" in text or b"numba" in text)).hexdigest()[
    :12
]
# No "nnan" or "ninf": failed factorisations are reported through NaN and infinity.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile ``function`` on first use, cache it on disk and release the GIL while it runs.

    Inside a kernel, test numbers with ``simd.is_finite``: these options turn NumPy's test into a constant.
    """
    # Numba names its cache after the function, and would miss a change in any other file that it calls.
    function.__qualname__ += f"_{SOURCE_KEY}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        report_no_cache()
        compiled = numba.njit(**_OPTIONS)(function)
    if resolve := getattr(compiled, "get_call_template", None):
        # Numba would compile a kernel afresh for every literal integer that another passes to it.
        compiled.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
    return compiled


def run[T](compiled: Callable[..., T], *arguments: Any) -> T:
    """Call a kernel from Python. Ctrl-C can stop its compilation, but waits for the call, which it could crash."""
    dispatcher: Any = compiled
    if not getattr(dispatcher, "overloads", True):
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return uninterrupted(compiled, *arguments)


def as_floats(values: Any) -> Array:
    """Copy to a writable C-ordered float array, the only layout that kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C")
