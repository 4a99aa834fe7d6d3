"""Prediction through ``pm.sample_posterior_predictive``."""

from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor.random.op import RandomVariable
from rich.console import Console
from rich.progress import track

from hamst_pymc.data.panel import labels
from hamst_pymc.model.build import MISSING
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.interpreter import INTERPRETED
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.prediction.predictor import Predictor
from hamst_pymc.prediction.request import Request
from hamst_pymc.runtime.interrupts import checkpoint, watching
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.quiet import quiet_pymc
from hamst_pymc.runtime.threads import one_blas_thread

_BATCH_FLOATS = 2_000_000  # PyMC copies what it draws, so a large result is drawn in batches
_FEWEST_BATCHES_SHOWN = 3


class _Cells(RandomVariable):
    """The requested cells, as a random variable whose parameters are the posterior's variables."""

    name, dtype = "cells", "float64"

    def __init__(self, predictor: Predictor, shapes: dict[str, tuple[int, ...]]) -> None:
        self.predictor, self.names = predictor, list(shapes)
        cores = [",".join(f"k{i}_{axis}" for axis in range(len(shape))) for i, shape in enumerate(shapes.values())]
        # In place from the start, or PyMC would rebuild the op without its predictor.
        super().__init__(signature=",".join(f"({core})" for core in cores) + "->(v,t,n)", inplace=True)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int, ...]:
        return (2, *self.predictor.request.cells.values.shape)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        return self.predictor(dict(zip(self.names, arguments[:-1], strict=True)), rng)


def _with_progress(batches: range, shown: bool) -> Iterable[int]:
    if not shown or len(batches) < _FEWEST_BATCHES_SHOWN:
        return batches
    # In a notebook, rich draws a live bar only through ipywidgets, and warns without it.
    console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
    return track(batches, "Predicting", console=console, transient=True)


def draw_cells(
    design: Design, posterior: xr.Dataset, request: Request, random_seed: Any, progressbar: bool
) -> xr.Dataset:
    """Return y and x (chain, draw, time, site), with one draw for each of ``posterior``."""
    cells, sample_shape = request.cells, (posterior.sizes["chain"], posterior.sizes["draw"])
    n_draws = int(np.prod(sample_shape))
    require_memory(
        2.0 * n_draws * cells.values.size + 4.0 * len(request.positions) * len(cells.sites),
        f"Predicting {len(cells.sites):,} sites × {len(cells.times):,} times from {n_draws:,} draws",
        "Pass a smaller draws=, or ask for fewer sites or times at once.",
    )
    names = design.unknowns.names + [MISSING] * bool(design.missing.any())
    points = as_points(posterior, names + ["x"] * (design.has_momentum and "x" in posterior))
    shapes = {name: np.shape(value) for name, value in points[0].items()}
    rng, result = np.random.default_rng(random_seed), np.empty((2, n_draws, *cells.values.shape))
    with watching(), one_blas_thread(), quiet_pymc(), pm.Model(model=None) as model:
        # A flat variable cannot be drawn from, so nothing can come from a prior by accident.
        inputs = [pm.Flat(name, shape=shape) for name, shape in shapes.items()]
        _, variable = _Cells(Predictor(design, request), shapes)(
            *inputs, rng=pt.random.shared_rng(seed=0), return_next_rng=True
        )
        model.register_rv(variable, "cells")
        size = max(1, _BATCH_FLOATS // cells.values.size)
        for start in _with_progress(range(0, n_draws, size), progressbar):
            batch = points[start : start + size]
            drawn = pm.sample_posterior_predictive(
                batch,
                var_names=["cells"],
                random_seed=rng,
                progressbar=False,
                return_inferencedata=False,
                compile_kwargs={"mode": INTERPRETED},
            ).get("cells", np.full((1, 1), None))
            checkpoint()
            if drawn.dtype == object or drawn.shape[1] != len(batch):
                raise KeyboardInterrupt  # which PyMC swallows
            result[:, start : start + size] = drawn[0].swapaxes(0, 1)
    y, x = result.reshape(2, *sample_shape, *cells.values.shape)
    if not request.replicate:
        np.copyto(y, cells.values, where=~np.isnan(cells.values))
    dims = ("chain", "draw", "time", "site")
    coords = {name: posterior[name].to_numpy() for name in dims[:2]}
    return xr.Dataset(
        {
            "y": (dims, y, {"long_name": cells.name, "units": cells.units}),
            "x": (dims, x, {"long_name": "latent field" if design.equations.latent else "momentum"}),
        },
        coords | labels(cells.times, cells.sites, cells.coords, cells.geographic),
    )
