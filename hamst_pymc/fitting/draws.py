"""Reading single draws out of a posterior, and working through them on several threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

from hamst_pymc.model.design import Design
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.sampling.base import one_blas_thread


def default_cores() -> int:
    """Return PyMC's default: the processors available, up to four."""
    return min(4, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def in_threads[T](function: Callable[[Any], T], items: Iterable[Any], cores: int | None = None) -> list[T]:
    """Map on threads, which the kernels allow by releasing the GIL."""
    with one_blas_thread(), ThreadPoolExecutor(cores or default_cores()) as pool:
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


def variable_names(design: Design) -> list[str]:
    """Name the random variables that determine every parameter."""
    return [*design.unknowns.priors, *(field.modes for field in design.unknowns.fields)]


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """Keep about ``draws`` in all, evenly spaced within each chain."""
    if draws is None:
        return posterior
    if draws < 1:
        raise ValueError(f"draws={draws} must be at least 1.")
    count = min(-(-draws // posterior.sizes["chain"]), posterior.sizes["draw"])
    return posterior.isel(draw=np.linspace(0, posterior.sizes["draw"] - 1, count).round().astype(int))


def as_points(posterior: xr.Dataset, names: Iterable[str]) -> list[dict[str, Array]]:
    """List the draws, chain by chain, as views of the named variables."""
    arrays = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names}
    indices = np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"])
    return [{name: array[index] for name, array in arrays.items()} for index in indices]
