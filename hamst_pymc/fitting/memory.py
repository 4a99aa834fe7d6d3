"""Refusing at once what would not fit in memory."""

from pathlib import Path

import psutil

from hamst_pymc.model.design import Design
from hamst_pymc.numerics.dense import padded_size

_USABLE_SHARE = 0.75
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_SITE_MATRICES = 8  # held at once while the site basis is found
_TRACE_COPIES = 3  # the chains' traces, their stack, and the result


def memory_limit() -> float:
    """Return the bytes that one call may need."""
    total = psutil.virtual_memory().total
    if _CONTAINER_LIMIT.is_file() and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        total = min(total, int(text))
    return _USABLE_SHARE * total


def require_memory(n_floats: float, what: str, remedy: str) -> None:
    """Raise if ``n_floats`` do not fit."""
    if 8.0 * n_floats > memory_limit():
        raise MemoryError(
            f"{what} needs about {8 * n_floats / 1e9:,.1f} GB. The limit is {memory_limit() / 1e9:,.1f} GB, "
            f"{_USABLE_SHARE:.0%} of this machine's memory. {remedy}"
        )


def require_sites_fit(n_sites: int) -> None:
    """Raise if the fields over so many sites cannot be set up."""
    require_memory(_SITE_MATRICES * n_sites**2, f"A panel of {n_sites:,} sites", "Coarsen the grid, or fit a region.")


def require_fit_fits(design: Design, n_draws: int, workers: int, with_momentum: bool) -> None:
    """Raise if the filters and the trace of a fit do not fit."""
    n_times, n_sites = design.values.shape
    widest = padded_size(max(len(block.sites) for block in design.blocks))
    per_draw = design.missing.sum() + 2 * n_sites * len(design.unknowns.fields) + with_momentum * design.values.size
    require_memory(
        (3 * workers + 8 * design.has_momentum) * n_times * widest**2 + _TRACE_COPIES * n_draws * float(per_draw),
        f"Fitting {n_sites:,} sites × {n_times:,} times with {n_draws:,} draws",
        "Pass block_size=16, store_momentum=False or fewer draws, or fit a shorter period.",
    )
