"""A fit's predictions: the model's conditional variable, drawn by ``pm.sample_posterior_predictive``."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, of_member, stacked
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
from hamst_pymc.runtime.types import Array, Seed

_BATCH_FLOATS = 2_000_000  # PyMC copies what it draws, so a large result is drawn in batches
_BATCH_DRAWS = 250


class _Results:
    """One variable's draws (draw, time, site) in the user's units, which are filled in batch by batch."""

    def __init__(self, design: Design, posterior: xr.Dataset, request: Request) -> None:
        self.options = options = design.options
        self.request = request
        self.sample = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
        self.family = family_of(as_censored(request.cells, options.limits), options)
        self.parameters = stacked(design, posterior, self.family.parameters)
        momentum = {"long_name": "latent field" if design.equations.latent else "momentum", "units": "1"}
        self.attributes = self.family.attributes(request.cells, options) | {"x": momentum}
        n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.arrays = {name: np.empty((n_draws, *request.cells.values.shape)) for name in self.attributes}

    def add(self, batch: slice, drawn: Array, rng: np.random.Generator) -> None:
        """Take in the field and the momentum (draw, 2, time, site) of a ``batch`` of the draws."""
        parameters = {name: values[batch, None, None] for name, values in self.parameters.items()}
        found = self.family.predict(drawn[:, 0], parameters, rng, self.request.replicate) | {"x": drawn[:, 1]}
        require_finite(found["y"])
        for name, values in found.items():
            self.arrays[name][batch] = values

    def labelled(self) -> xr.Dataset:
        """Return all the draws, with each observed value as it is."""
        cells = self.request.cells
        values = self.arrays["y"]
        values.clip(*self.options.limits, out=values)
        if not self.request.replicate:
            np.copyto(values, cells.values, where=~np.isnan(cells.values) & (self.family.error_sds == 0))
        dims = (*self.sample, "time", "site")
        shape = (*map(len, self.sample.values()), *cells.values.shape)
        names = ("y", "x", *self.attributes)
        variables = {name: (dims, self.arrays[name].reshape(shape), self.attributes[name]) for name in names}
        drawn = for_netcdf(xr.Dataset(variables, self.sample | cells.labels()))
        drawn["y"].attrs["units"] = cells.units
        return drawn


def draw_cells(
    design: BaseDesign, posterior: xr.Dataset, requests: Sequence[Request], random_seed: Seed, progressbar: bool
) -> list[xr.Dataset]:
    """Return each variable's y, in the user's units, x and any rate (chain, draw, time, site). The draws are joint."""
    cells = requests[0].cells
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    n_cells = len(requests) * cells.values.size
    copies = 1 if design.members[0].variable is None else 2  # the variables are then stacked
    require_memory(
        2.0 * copies * n_draws * n_cells + 4.0 * len(requests) * len(requests[0].where.positions) * len(cells.sites),
        f"Predicting {len(cells.sites):,} sites × {len(cells.times):,} times from {n_draws:,} draws",
        "Pass a smaller draws=, or ask for fewer sites or times at once.",
    )
    rng = np.random.default_rng(random_seed)
    results = [
        _Results(member.design, of_member(design, member, posterior), request)
        for member, request in zip(design.members, requests, strict=True)
    ]
    size = int(np.clip(_BATCH_FLOATS // n_cells, 1, _BATCH_DRAWS))
    with (
        watching(),
        one_blas_thread(),
        quiet_pymc(),
        showing_progress(progressbar),
        stage("Predicting", n_draws) as advance,
        stand_in_model(design) as model,
    ):
        conditional = of_built_model(built_processes(model)[0], requests)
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
            for result, own in zip(results, np.split(drawn[0], len(results), axis=-1), strict=True):
                result.add(slice(start, start + size), own, rng)
            advance(len(batch))
    return [result.labelled() for result in results]
