"""Running PyMC's bookkeeping graphs without compiling them.

The heavy work is in cached kernels. Compiling the small graphs around it, for the initial point and
the trace, would take longer than the fit.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pytensor
from pytensor.compile.mode import Mode

INTERPRETED = Mode(linker="py", optimizer="None")

_lock = threading.Lock()
_flags = ExitStack()
_users = 0


@contextmanager
def interpreted() -> Iterator[None]:
    """Make the interpreter PyTensor's default mode until the last thread that asked has finished."""
    global _users
    with _lock:
        if _users == 0:
            _flags.enter_context(pytensor.config.change_flags(mode=INTERPRETED))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _flags.close()
