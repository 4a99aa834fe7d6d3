"""A fitted model."""

import json
import warnings
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting import groups, storage
from hamst_pymc.fitting.convergence import ConvergenceWarning
from hamst_pymc.fitting.potential import potential_draws
from hamst_pymc.model.build import model_of
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import thinned
from hamst_pymc.prediction.predictive import draw_cells
from hamst_pymc.prediction.request import Request, panel_request, sites_request

_START = ("sigma2_y0", "sigma2_x0", "eta_y0", "eta_x0")


class Fit:
    """A posterior with its data and model, as returned by `fit`, `fit_gp` and `load`.

    The methods that predict share three keywords: ``random_seed``; ``draws``, to use only about that
    many of the posterior's; and ``progressbar``. They return an ``xarray.Dataset`` with ``y``, in the
    user's units, and the standardised momentum ``x``, over (chain, draw, time, site).

    Attributes
    ----------
    idata : xarray.DataTree
        The posterior, the sampler's statistics, the data, and a log likelihood for each time.
    """

    def __init__(self, design: Design, idata: xr.DataTree) -> None:
        self._design, self.idata = design, idata

    @property
    def panel(self) -> Panel:
        """The data that were fitted."""
        return self._design.panel

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model."""
        return model_of(self._design)

    def __getstate__(self) -> dict[str, Any]:
        # The model holds local functions, and is rebuilt when it is next read.
        return {name: value for name, value in vars(self).items() if name != "model"}

    @property
    def problems(self) -> list[str]:
        """Reasons not to trust the posterior, each with its remedy; empty if it passed every check."""
        return json.loads(self.idata.attrs["problems"])

    @property
    def wild_readings(self) -> pd.DataFrame:
        """The ``site``, ``time`` and ``value`` of each reading that was treated as a gap; see ``screen=``."""
        data, (rows, columns) = self._design.data, np.nonzero(self._design.wild)
        return pd.DataFrame(
            {"site": data.sites[columns], "time": data.times[rows], "value": data.values[rows, columns]}
        )

    def _posterior(self, draws: int | None = None) -> xr.Dataset:
        return thinned(self.idata["posterior"].to_dataset(), draws)

    def _draw(self, request: Request, random_seed: Any, draws: int | None, progressbar: bool) -> xr.Dataset:
        posterior, stats = self._posterior(draws), self.idata.children.get("sample_stats")
        if stats is not None and "momentum_failed" in stats and stats["momentum_failed"].any():
            posterior = posterior.drop_vars("x", errors="ignore")
        return draw_cells(self._design, posterior, request, random_seed, progressbar)

    def summary(self) -> pd.DataFrame:
        """Summarise the main parameters; ``az.summary(fit.idata)`` has them all.

        Returns
        -------
        pandas.DataFrame
            Mean, sd, 95% interval, bulk ESS and R-hat. Variances and coefficients are in units of the
            anomalies' sd, ``idata.attrs["scale"]``.
        """
        import arviz_stats

        posterior = self._posterior()
        shared = {"ridge", *self._design.unknowns.shared} - {"sigma2"}  # the shares say it more briefly
        hidden = {*_START, *(() if self._design.options.variant == "paper" else shared)}
        names = [
            str(name)
            for name, variable in posterior.data_vars.items()
            if set(variable.dims[2:]) <= set(self._design.unknowns.coords) - {"feature"} and name not in hidden
        ]
        names.sort(key=lambda name: (name not in ("alpha", "beta", "rho"), name.endswith("_sd")))
        sampled = self.idata.attrs["method"] == "sample" and posterior.sizes["chain"] > 1
        table = arviz_stats.summary(posterior[names], kind="all" if sampled else "stats", ci_prob=0.95, round_to="none")
        shown = [name for name in table.columns if not name.startswith(("mcse", "ess_tail"))]
        return pd.DataFrame(table[shown]).astype(float).round(3).round({"ess_bulk": 0})

    def forecast(
        self,
        steps: Any = 1,
        *,
        covariates: Any = None,
        random_seed: Any = None,
        draws: int | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Draw the future at the panel's sites.

        Parameters
        ----------
        steps : int or sequence of times
            How many steps ahead, or which later times.
        covariates : DataFrame, path, Panel or dict, optional
            Future values of the covariates that change over time: a long table with a site and a time
            on each row, or arrays of shape (time, site) or (time,).
        random_seed, draws, progressbar
            See `Fit`.

        Returns
        -------
        xarray.Dataset
            ``y`` and ``x`` (chain, draw, time, site).
        """
        return self._draw(panel_request(self._design, steps, covariates), random_seed, draws, progressbar)

    def impute(self, *, random_seed: Any = None, draws: int | None = None, progressbar: bool = True) -> xr.Dataset:
        """Draw the whole panel: observed values as they are, with gaps and empty sites filled.

        Returns
        -------
        xarray.Dataset
            ``y`` and ``x`` (chain, draw, time, site).
        """
        return self._draw(panel_request(self._design), random_seed, draws, progressbar)

    def predict(
        self,
        new_sites: Any,
        *,
        steps: Any = None,
        times: Any = None,
        extrapolate: bool = False,
        random_seed: Any = None,
        draws: int | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Draw values at new places, without refitting.

        Each draw is joint over the places, so an average over them has the right uncertainty.

        Parameters
        ----------
        new_sites : DataFrame or path
            Positions, with optional names and the fit's covariates. If it has a time column, those
            are the times that are predicted.
        steps : int or sequence of times, optional
            Future steps to add.
        times : sequence, optional
            Fitted or future times to predict, in place of all the fitted ones.
        extrapolate : bool
            Allow places so far off that they look like a mistake of units.
        random_seed, draws, progressbar
            See `Fit`.

        Returns
        -------
        xarray.Dataset
            ``y`` and ``x`` (chain, draw, time, site), with the sites in the order given.
        """
        request = sites_request(self._design, new_sites, steps, times, extrapolate)
        return self._draw(request, random_seed, draws, progressbar)

    def replicate(self, *, random_seed: Any = None, draws: int | None = None, progressbar: bool = True) -> xr.Dataset:
        """Draw new panels from the fitted model, and keep them in ``idata`` for ArviZ's predictive checks.

        Returns
        -------
        xarray.Dataset
            ``y`` and ``x`` (chain, draw, time, site).
        """
        drawn = self._draw(replace(panel_request(self._design), replicate=True), random_seed, draws, progressbar)
        self.idata["posterior_predictive"] = drawn[["y"]].where(~np.isnan(self.panel.values))
        return drawn

    def potential(self, values: Any = None) -> xr.Dataset:
        """Draw the persistent potential V and its force -V'.

        Parameters
        ----------
        values : array (anomaly,), optional
            Departures from the mean, in the units of the transformed values; by default the range visited.

        Returns
        -------
        xarray.Dataset
            ``potential``, which is zero at zero, and ``force``, over (chain, draw, anomaly).
        """
        return potential_draws(self._design, self._posterior(), values)

    def compute_log_likelihood(self) -> None:
        """Put the log likelihood of each time (chain, draw, time) in ``idata``.

        A fit already has it, unless it was interrupted or ``pm.compute_log_likelihood`` has overwritten it.
        """
        self.idata["log_likelihood"] = groups.log_likelihood(self._design, self._posterior())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one NetCDF file, which `load` and ``az.from_netcdf`` open."""
        storage.write(path, self._design, self.idata)

    def __repr__(self) -> str:
        design, sizes = self._design, self.idata["posterior"].sizes
        name = "Gaussian process" if design.options.variant == "gp" else f"Hamiltonian model ({design.options.variant})"
        how = "sampled" if self.idata.attrs["method"] == "sample" else "by Laplace's approximation"
        lines = [
            f"{name} of {self.panel.label}: {len(self.panel.sites)} sites × {len(self.panel.times)} times",
            f"{sizes['chain']} × {sizes['draw']} draws, {how}; likelihood {self.idata.attrs['likelihood']}",
            *([wild_note(design)] if design.wild.any() else []),
            *(self.problems or ["All checks passed."]),
        ]
        return "\n  ".join(lines)


def wild_note(design: Design) -> str:
    """Say that some readings were set aside."""
    return (
        f"{design.wild.sum()} of the readings lie wildly far from their neighbours, and count as gaps. "
        "fit.wild_readings lists them, and screen=False keeps them."
    )


def design_of_fit(fit: Fit) -> Design:
    """Return a fit's design, for the rest of this package."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a fit from hamst.fit, fit_gp or load, not a {type(fit).__name__}.")
    return fit._design


def warn_of_problems(fit: Fit, stacklevel: int) -> None:
    """Raise one warning that holds all of a fit's problems."""
    if fit.problems:
        warnings.warn(" ".join(fit.problems), ConvergenceWarning, stacklevel=stacklevel + 1)


def load(path: str | PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, and repeat its warnings.

    Parameters
    ----------
    path : path

    Returns
    -------
    Fit
    """
    fit = Fit(*storage.read(path))
    warn_of_problems(fit, 2)
    return fit
