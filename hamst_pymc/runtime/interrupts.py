"""Ctrl-C that stops all of a call's work, and never lands where it would do harm.

Python raises ``KeyboardInterrupt`` wherever it happens to be. Inside Numba's conversion of a kernel's
results that corrupts memory, and inside PyMC it is swallowed, so that the next chain starts.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_POLL_SECONDS = 0.1
_WAITING_FOR_CHAINS = ("selectors", "multiprocessing.connection")


class Watch:
    """Whether one call was interrupted. Its threads share it; another process gets a fresh one."""

    def __init__(self) -> None:
        self.interrupted = False
        self.patient = False
        self.process = os.getpid()
        self.thread: int | None = None  # in which ``handle`` is installed
        self.in_kernel = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Watch, ()

    def handle(self, number: int, frame: FrameType | None) -> None:
        """Note an interrupt, and raise it unless there are draws to lose."""
        if os.getpid() != self.process:
            return  # a forked chain, which its parent will end
        self.interrupted = True
        waiting = frame is not None and frame.f_globals.get("__name__") in _WAITING_FOR_CHAINS
        if waiting or not (self.patient or self.in_kernel):
            raise KeyboardInterrupt


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def _handling(handler: Callable[[int, FrameType | None], None]) -> Iterator[Any]:
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield previous
    finally:
        signal.signal(signal.SIGINT, previous)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def watching(shared: Watch | None = None) -> Iterator[Watch]:
    """Join the enclosing call's watch, or the ``shared`` one of another thread, or start one."""
    watch = _current.get() or shared or Watch()
    token = _current.set(watch)
    try:
        if _on_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            watch.thread = threading.get_ident()
            with _handling(watch.handle):
                yield watch
        else:
            yield watch
    except KeyboardInterrupt:
        watch.interrupted = True
        raise
    finally:
        _current.reset(token)


def checkpoint() -> None:
    """Raise ``KeyboardInterrupt`` if the current call was interrupted."""
    if (watch := _current.get()) is not None and watch.interrupted:
        raise KeyboardInterrupt


def uninterrupted[T](function: Callable[..., T], *arguments: Any) -> T:
    """Call ``function``, and only then act on a Ctrl-C that came meanwhile."""
    if (watch := _current.get()) is not None and watch.thread == threading.get_ident():  # spares two system calls
        watch.in_kernel = True
        try:
            return function(*arguments)
        finally:
            watch.in_kernel = False
            if watch.interrupted and not watch.patient:
                raise KeyboardInterrupt
    if not (_on_main_thread() and callable(signal.getsignal(signal.SIGINT))):
        return function(*arguments)
    held: list[tuple[int, FrameType | None]] = []
    with _handling(lambda *received: held.append(received)) as handler:
        result = function(*arguments)
    if held:
        handler(*held[0])
    return result


def await_all(futures: list[Future[Any]]) -> None:
    """Wait for ``futures``; after an interrupt or the first failure, cancel those that have not begun, and raise."""
    try:
        pending = set(futures)
        while pending:
            checkpoint()
            done, pending = wait(pending, _POLL_SECONDS)
            for future in done:
                future.result()
    except BaseException:
        for future in futures:
            future.cancel()
        raise
