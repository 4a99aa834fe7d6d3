"""Refusing at once what would not fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_USABLE_SHARE = 0.75
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _container_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, in versions 2 and 1."""
    groups = {"/"}
    with suppress(OSError):
        entries = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups |= {path for _, controllers, path in entries if not controllers or "memory" in controllers.split(",")}
    for group in (Path(path.lstrip("/")) for path in groups):
        for folder in (group, *group.parents):
            for file in (_CGROUPS / folder / "memory.max", _CGROUPS / "memory" / folder / "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int(file.read_text())


def memory_limit() -> float:
    """Return the bytes that one call may need."""
    return _USABLE_SHARE * min([psutil.virtual_memory().total, *_container_limits()])


def require_memory(n_floats: float, what: str, remedy: str) -> None:
    """Raise if ``n_floats`` do not fit."""
    if 8.0 * n_floats > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs about {8 * n_floats / 1e9:,.1f} GB. The limit is {limit / 1e9:,.1f} GB, "
            f"{_USABLE_SHARE:.0%} of the memory of this machine or container. {remedy}"
        )
