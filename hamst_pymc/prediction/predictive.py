"""A fit's predictions: the model's conditional variable, drawn by ``pm.sample_posterior_predictive``."""

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, stacked
from hamst_pymc.model.graph.assembly import stand_in_model
from hamst_pymc.model.graph.inspection import built_processes
from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.model.values.censoring import as_censored
from hamst_pymc.model.values.observations import family_of
from hamst_pymc.prediction.conditional import of_built_model, register
from hamst_pymc.prediction.conventions import for_netcdf
from hamst_pymc.prediction.request import Request
from hamst_pymc.runtime.interrupts import checkpoint, watching
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.progress import showing_progress, stage
from hamst_pymc.runtime.quiet import quiet_pymc
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Seed

_BATCH_FLOATS = 2_000_000  # PyMC copies what it draws, so a large result is drawn in batches
_BATCH_DRAWS = 250


def draw_cells(
    design: Design, posterior: xr.Dataset, request: Request, random_seed: Seed, progressbar: bool
) -> xr.Dataset:
    """Return y, in the user's units, x and any rate (chain, draw, time, site), for each draw of ``posterior``."""
    cells = request.cells
    sample_shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    n_draws = int(np.prod(sample_shape))
    options = design.options
    require_memory(
        2.0 * n_draws * cells.values.size + 4.0 * len(request.where.positions) * len(cells.sites),
        f"Predicting {len(cells.sites):,} sites × {len(cells.times):,} times from {n_draws:,} draws",
        "Pass a smaller draws=, or ask for fewer sites or times at once.",
    )
    rng = np.random.default_rng(random_seed)
    family = family_of(as_censored(cells, options.limits), options)
    parameters = stacked(design, posterior, family.parameters)
    momentum = {"long_name": "latent field" if design.equations.latent else "momentum", "units": "1"}
    attributes = family.attributes(cells, options) | {"x": momentum}
    result = {name: np.empty((n_draws, *cells.values.shape)) for name in attributes}
    size = int(np.clip(_BATCH_FLOATS // cells.values.size, 1, _BATCH_DRAWS))
    with (
        watching(),
        one_blas_thread(),
        quiet_pymc(),
        showing_progress(progressbar),
        stage("Predicting", n_draws) as advance,
        stand_in_model(design) as model,
    ):
        conditional = of_built_model(built_processes(model)[0], request)
        with graph_lock:
            register("cells", conditional, momentum=True)
        points = as_points(posterior, conditional.inputs)
        for start in range(0, n_draws, size):
            batch = points[start : start + size]
            drawn = pm.sample_posterior_predictive(
                batch,
                var_names=["cells"],
                freeze_vars=list(conditional.inputs),  # so that nothing can come from a prior by accident
                random_seed=rng,
                progressbar=False,
                return_inferencedata=False,
                compile_kwargs={"mode": INTERPRETED},
            ).get("cells", np.full((1, 1), None))
            checkpoint()
            if drawn.dtype == object or drawn.shape[1] != len(batch):
                raise KeyboardInterrupt  # which PyMC swallows
            require_finite(drawn[0, :, 0])
            own = {name: values[start : start + size, None, None] for name, values in parameters.items()}
            found = family.predict(drawn[0, :, 0], own, rng, request.replicate) | {"x": drawn[0, :, 1]}
            require_finite(found["y"])
            for name, values in found.items():
                result[name][start : start + size] = values
            advance(len(batch))
    result["y"].clip(*options.limits, out=result["y"])
    if not request.replicate:
        np.copyto(result["y"], cells.values, where=~np.isnan(cells.values) & (family.error_sds == 0))
    dims = ("chain", "draw", "time", "site")
    coords = {name: posterior[name].to_numpy() for name in dims[:2]}
    shape = (*sample_shape, *cells.values.shape)
    variables = {name: (dims, result[name].reshape(shape), attributes[name]) for name in ("y", "x", *attributes)}
    drawn = for_netcdf(xr.Dataset(variables, coords | cells.labels()))
    drawn["y"].attrs["units"] = cells.units
    return drawn
