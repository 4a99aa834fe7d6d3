"""Hiding PyMC's commentary from one thread, with no change to any level or filter that other threads see."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_LOGGERS = ("pymc", "pymc.sampling.mcmc", "pymc.sampling.forward")

log = logging.getLogger("pymc.hamst")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Raise a warning that points at the user's own line."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parents[1]),))


@contextmanager
def quiet_pymc(below: int = logging.WARNING) -> Iterator[None]:
    """Drop what PyMC logs in this thread, up to the level ``below``."""
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        return record.levelno >= below or threading.get_ident() != thread

    for name in _LOGGERS:
        logging.getLogger(name).addFilter(keep)
    try:
        yield
    finally:
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(keep)


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Ignore a ``category`` of warnings in this thread. ``catch_warnings`` would undo other threads' filters."""
    thread = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, raised: type) -> bool:
            return threading.get_ident() == thread and issubclass(raised, category)

    warnings.simplefilter("ignore", InThisThread("Ignored", (Warning,), {}))  # type: ignore[arg-type]
    filters: Any = warnings.filters
    own = next(entry for entry in filters if isinstance(entry[2], InThisThread))
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(own)
