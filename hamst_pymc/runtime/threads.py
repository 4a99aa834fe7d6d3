"""Sharing work among threads, with BLAS held to one of its own."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from hamst_pymc.runtime.interrupts import checkpoint, watching
from hamst_pymc.runtime.progress import stage

type Mapper = Callable[..., Iterable[Any]]  # map, or one that uses threads

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def default_cores() -> int:
    """Return PyMC's default: the processors available, up to four."""
    return min(4, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _alone() -> bool:
    """Whether every other thread is a background service or a pool's idle worker."""
    frames = sys._current_frames()
    others = [t for t in threading.enumerate() if not t.daemon and t is not threading.current_thread()]
    return all(t.ident not in frames or frames[t.ident].f_code.co_qualname == "_worker" for t in others)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which is faster for small matrices, until the last holder leaves.

    The setting belongs to the whole process, so it is left alone while a user's other threads are at work.
    """
    global _holders
    with _lock:
        if _holders == 0 and _alone():
            _limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


@contextmanager
def thread_mapper(cores: int | None = None) -> Iterator[Mapper]:
    """Provide a ``map`` that runs on threads, which the kernels allow by releasing the GIL."""
    with watching() as watch, one_blas_thread(), ThreadPoolExecutor(cores or default_cores()) as pool:

        def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
            def run(item: Any) -> Any:
                with watching(watch):
                    checkpoint()
                    return function(item)

            return list(pool.map(run, items))

        try:
            yield mapper
        finally:
            pool.shutdown(cancel_futures=True)


def in_threads[T](
    function: Callable[[Any], T], items: Iterable[Any], cores: int | None = None, title: str = "Working"
) -> list[T]:
    """Map ``function`` over ``items`` on threads, as a stage with this ``title``."""
    items = list(items)
    with thread_mapper(cores) as mapper, stage(title, len(items)) as advance:

        def counted(item: Any) -> T:
            result = function(item)
            advance(1)
            return result

        return list(mapper(counted, items))
