"""One display of a long call's stages, with a time estimate, in a terminal or a notebook."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn, TimeRemainingColumn

_PATIENCE = 1.0  # seconds before anything is shown
_REDRAW = 0.25  # seconds


class _Display:
    """A progress display with no thread of its own, which would not be safe beside forked chains."""

    def __init__(self) -> None:
        # In a notebook, rich draws a live bar only through ipywidgets, and warns without it.
        console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
        columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn(), TimeRemainingColumn()
        self.bars = Progress(
            *columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        )
        self.due = time.monotonic() + _PATIENCE
        self.lock = threading.Lock()

    def advance(self, task: TaskID, amount: float) -> None:
        self.bars.advance(task, amount)
        if time.monotonic() >= self.due:
            with self.lock:
                self.due = time.monotonic() + _REDRAW
                self.bars.start()
                self.bars.refresh()


_current: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Show or hide the stages that begin in this block."""
    outer = _current.get()
    display = (outer or _Display()) if shown else None
    token = _current.set(display)
    try:
        yield
    finally:
        _current.reset(token)
        if display is not None and display is not outer and display.bars.live.is_started:
            display.bars.stop()


@contextmanager
def stage(title: str, total: float) -> Iterator[Callable[[float], None]]:
    """Provide a function that reports an amount of work done, out of about ``total``. Any thread may call it."""
    if (display := _current.get()) is None:
        yield lambda amount: None
        return
    task = display.bars.add_task(title, total=total)
    yield lambda amount: display.advance(task, amount)
    display.bars.update(task, completed=total)
