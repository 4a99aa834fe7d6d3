"""What the reader decided, for the panel's printout."""

from collections.abc import Iterable

from hamst_pymc.runtime.quiet import warn
from hamst_pymc.runtime.types import Label

_MOST_LISTED = 40


class Notes:
    """Sentences on what was taken, skipped, merged or read as missing."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.doubts: list[str] = []

    def add(self, line: str, doubtful: bool = False) -> None:
        """Keep a line; a ``doubtful`` one is also to be raised as a warning."""
        if line not in self.lines:
            self.lines.append(line)
            self.doubts += [line] * doubtful

    def warn(self) -> None:
        """Raise the warnings."""
        for line in self.doubts:
            warn(line)


def listed(items: Iterable[Label], most: int = _MOST_LISTED) -> str:
    """Write some names or values for a message."""
    items = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
