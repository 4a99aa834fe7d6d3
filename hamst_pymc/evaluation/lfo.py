"""Refitting for ArviZ's leave-future-out cross-validation."""

from typing import Any

import numpy as np
import xarray as xr
from arviz_stats import SamplingWrapper

from hamst_pymc.data.panel import has_data
from hamst_pymc.data.variables import Data, first_times, panel_of
from hamst_pymc.evaluation.compare import require_terms_by_time
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.fitting import api
from hamst_pymc.fitting.given_model import modellers_part
from hamst_pymc.fitting.like import options_like
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.model.options import model_keywords
from hamst_pymc.runtime.interrupts import checkpoint, watching
from hamst_pymc.runtime.types import Keywords, Seed


def _kept_in_a_refit(fit: Fit) -> set[str]:
    """Name the modeller's variables that do not depend on the library's."""
    additions = design_of_fit(fit).additions
    return set(modellers_part(additions.model).named_vars) if additions else set()


class LFOWrapper(SamplingWrapper):
    """The wrapper that ``az.lfo_cv(fit.idata, wrapper, ...)`` needs.

    Parameters
    ----------
    fit : Fit
        Its options and method are used for each refit.
    random_seed : int, optional
    **keywords
        For each refit, such as ``draws`` or ``method``.
    """

    def __init__(self, fit: Fit, random_seed: Seed = None, **keywords: Any) -> None:
        design = design_of_fit(fit).before_updates()
        require_terms_by_time(fit, "to be refitted")
        super().__init__(model=None, idata_orig=fit.idata)
        if design.options.interventions or set(design.options.added) - _kept_in_a_refit(fit):
            raise ValueError(
                "A refit builds the model anew, so it would lose what you have added to the library's variables or "
                "set among them. Say that through priors=, or use az.loo."
            )
        self._fit = fit
        self._keywords: Keywords = {"method": fit.idata.attrs["method"], "progressbar": False}
        self._keywords |= keywords
        self._keywords |= {"store_momentum": False, "random_seed": np.random.default_rng(random_seed)}
        self._data = design.source
        self._rows = np.flatnonzero(has_data(design.data).any(axis=1))
        self._times = design.data.times
        self._fits: dict[int, Fit] = {id(fit.idata): fit}
        self._original = dict(self._fits)

    def sel_observations(self, idx: Any) -> tuple[Data, Any]:
        """Return the panel before the left-out times, and their rows."""
        rows = self._rows[np.atleast_1d(idx)]
        return first_times(self._data, rows.min()), rows

    def sample(self, modified_observed_data: Data) -> Fit:
        """Refit."""
        with watching(), options_like(self._fit, model_keywords()) as options:
            refit = api.fit(modified_observed_data, **options | self._keywords)
            checkpoint()  # a refit that was cut short must not be scored
        return refit

    def get_inference_data(self, fitted_model: Fit) -> xr.DataTree:
        """Return the refit's DataTree."""
        self._fits = self._original | {id(fitted_model.idata): fitted_model}
        return fitted_model.idata

    def log_likelihood__i(self, excluded_obs: Any, idata__i: xr.DataTree) -> xr.DataArray:
        """Return the one-step log densities (chain, draw, time) of the left-out rows."""
        fit = self._fits[id(idata__i)]
        first = int(excluded_obs.min())
        data = first_times(self._data, excluded_obs.max() + 1)
        for member in design_of_fit(fit).members:
            panel = panel_of(data, member.variable)
            unseen = ~has_data(member.design.panel).any(axis=0) & has_data(panel).any(axis=0)
            if unseen.any():
                raise ValueError(
                    f"Site {panel.sites[unseen][0]!r} starts after the training times, so it cannot be scored. "
                    "Raise min_observations, or leave the site out."
                )
        density = laws_of_fit(fit, data, first, 1, None).log_density[:, 0, excluded_obs - first]
        sizes = idata__i["posterior"].sizes
        coords = {name: idata__i["posterior"][name].to_numpy() for name in ("chain", "draw")}
        coords["time"] = self._times[excluded_obs].to_numpy()
        return xr.DataArray(density.reshape(sizes["chain"], sizes["draw"], -1), coords, list(coords))
