"""The one way in which kernels are compiled and called."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np

from hamst_pymc.numerics.kernels.linking import ForLinking
from hamst_pymc.runtime.caches import report_no_cache
from hamst_pymc.runtime.interrupts import uninterrupted
from hamst_pymc.runtime.types import Array, Keywords

_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
SOURCE_KEY = hashlib.sha256(b"".join(_SOURCES)).hexdigest()[:12]
# No "nnan" or "ninf": failed factorisations are reported through NaN and infinity.
_OPTIONS: Keywords = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}
_OPTIONS |= {"no_cfunc_wrapper": True}


class _Kernel:
    """A function that is compiled on first use: for Python to call, or for other kernels.

    The code that converts Python's arguments takes longer to compile than most kernels, so the second has none.
    """

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        # Numba names its cache after the function, and would miss a change in any other file that it calls.
        function.__qualname__ += f"_{SOURCE_KEY}"
        self.py_func = function
        self.__doc__ = function.__doc__
        options = _OPTIONS | {"_nrt": allocates}
        try:
            self.outer = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            report_no_cache()
            self.outer = numba.njit(**options)(function)
        self.inner = inner = numba.njit(no_cpython_wrapper=True, pipeline_class=ForLinking, **options)(function)
        if resolve := getattr(inner, "get_call_template", None):
            # Numba would compile a kernel afresh for every literal integer that another passes to it.
            inner.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
            self._numba_type_ = numba.typeof(inner)

    def __call__(self, *arguments: Any) -> Any:
        return self.outer(*arguments)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile ``function`` on first use, cache it on disk and release the GIL while it runs.

    Inside a kernel, test numbers with ``simd.is_finite``: these options turn NumPy's test into a constant.
    """
    return cast(F, _Kernel(function, True))


def leaf[F: Callable[..., Any]](function: F) -> F:
    """Declare a kernel that neither allocates an array nor returns one, and so need not count references.

    Numba counts them by atomic instructions, which would cost a small filter more than its arithmetic. A leaf never
    frees an array, so any kernel that it calls may return only a view of what Python passed to a leaf.
    """
    return cast(F, _Kernel(function, False))


def run[T](compiled: Callable[..., T], *arguments: Any) -> T:
    """Call a kernel from Python. Ctrl-C can stop its compilation, but waits for the call, which it could crash."""
    dispatcher = cast(_Kernel, compiled).outer
    if not getattr(dispatcher, "overloads", True):
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return uninterrupted(dispatcher, *arguments)


def can_be_cached(compiled: Callable[..., Any]) -> bool:
    """Say whether a kernel has a folder on disk in which to be kept."""
    return getattr(getattr(cast(_Kernel, compiled).outer, "stats", None), "cache_path", None) is not None


def is_compiled(compiled: Callable[..., Any]) -> bool:
    """Say whether a kernel is ready, in this process or on disk."""
    own = cast(_Kernel, compiled)
    if getattr(own.outer, "overloads", True):
        return True
    return can_be_cached(compiled) and any(Path(own.outer.stats.cache_path).glob(f"*{own.py_func.__qualname__}*.nbc"))


def as_floats(values: Any) -> Array:
    """Return a writable C-ordered float array, the only layout that kernels are compiled for. It may be no copy."""
    array = np.asarray(values, dtype=np.float64, order="C")
    return array if array.flags.writeable else array.copy()
