"""A fitted model."""

import json
import warnings
from functools import cached_property
from os import PathLike
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from hamst_pymc.data.panel import has_data
from hamst_pymc.fitting.checks.convergence import ConvergenceWarning
from hamst_pymc.fitting.results import groups, storage
from hamst_pymc.fitting.results.advice import advice_for
from hamst_pymc.fitting.results.components import component_draws, drift_draws, variance_shares_tables
from hamst_pymc.fitting.results.curves import curve_draws, slope_draws
from hamst_pymc.fitting.results.effects import effects_table, over_variables_table
from hamst_pymc.fitting.results.links import links_table
from hamst_pymc.fitting.results.new_rows import with_new_rows
from hamst_pymc.fitting.results.potential import potential_draws
from hamst_pymc.fitting.results.residuals import one_step_groups, standardised_residuals
from hamst_pymc.fitting.results.summary import as_html, caveats, described, main_names, summary_table
from hamst_pymc.fitting.results.update import REFIT, updated
from hamst_pymc.model import choices
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import in_model_names, in_own_names, of_member, thinned
from hamst_pymc.model.graph.assembly import model_of
from hamst_pymc.model.graph.inspection import only_process
from hamst_pymc.model.names import is_added, model_name
from hamst_pymc.model.values.censoring import as_censored, limits_in_force
from hamst_pymc.prediction.grid import Grid, opened_grid
from hamst_pymc.prediction.predictive import draw_cells
from hamst_pymc.prediction.request import Request, needed_at_places, panel_requests, replicate_requests, sites_requests
from hamst_pymc.prediction.variables import over_variables
from hamst_pymc.runtime.interrupts import watching
from hamst_pymc.runtime.progress import showing_progress
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Seed


class Fit:
    """A posterior with its data and model, as returned by `fit`, `fit_gp` and `load`.

    The methods that predict share three keywords: ``random_seed``; ``draws``, to use only about that
    many of the posterior's; and ``progressbar``. They return an ``xarray.Dataset`` with ``y``, in the
    user's units, and the standardised momentum ``x``, over (chain, draw, time, site). With a
    ``family``, ``y`` holds whole numbers, and ``rate`` is their mean for each unit of exposure or each trial.

    A fit of a dict of panels gives results with the dimension ``variable`` before the time, over the sites of them all,
    and tables with that as the first level of their index. Each draw is joint over the variables.

    Attributes
    ----------
    idata : xarray.DataTree
        The posterior, the sampler's statistics, the data, a log likelihood for each time, and the log prior.
    """

    def __init__(self, design: BaseDesign, idata: xr.DataTree) -> None:
        self._design = design
        self.idata = idata

    @property
    def panel(self) -> Any:
        """The `Panel` that was fitted, or the dict of them, each over the times and the sites of them all."""
        return self._design.source

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model."""
        design = self._design
        if not (design.options.added or design.options.own_means):
            return model_of(design)
        if design.is_updated:
            raise ValueError("Your model ends where the fitted times do. Take it from the fit before the update.")
        if design.additions is None:
            raise ValueError("Your additions are code, which a file does not hold. Pass hamst.load(path, model=model).")
        return design.additions.model

    def __getstate__(self) -> dict[str, Any]:
        # A modeller's own code is beyond a plain pickle. The model is rebuilt when it is next read.
        return {"_design": cloudpickle.dumps(self._design), "idata": self.idata}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._design = cloudpickle.loads(state["_design"])
        self.idata = state["idata"]

    @property
    def choices(self) -> pd.DataFrame:
        """Each option that a rule takes from the data, with its ``value`` and the ``reason`` for it.

        To override one, pass it as a keyword to `fit` or `build_model`.
        """
        made = choices.of_model(self._design.options)
        made["method"] = choices.Choice(self.idata.attrs["method"], "The file records no reason.")
        made |= {name: choices.Choice(*own) for name, own in json.loads(self.idata.attrs.get("choices", "{}")).items()}
        return pd.DataFrame(made.values(), pd.Index(made, name="option"), dtype=object)

    @property
    def problems(self) -> list[str]:
        """Reasons not to trust the posterior or its predictions, each with its remedy; empty if there is none."""
        return json.loads(self.idata.attrs["problems"])

    @cached_property
    def advice(self) -> list[str]:
        """Options that the data call for, such as a season or a transform; empty if they need none."""
        advice = [own.says(sentence) for own in self._design.members for sentence in advice_for(own.design)]
        if not advice and any("fit.advice" in problem for problem in self.problems):  # as a fit in an older file may
            return ["The data call for no other option. Fit again, and compare the fits with hamst.backtest."]
        return advice

    @property
    def wild_readings(self) -> pd.DataFrame:
        """The ``site``, ``time`` and ``value`` of each reading that was treated as a gap; see ``screen=``."""
        tables = []
        for member in self._design.members:
            data = member.design.data
            rows, columns = np.nonzero(member.design.outliers)
            readings = {"site": data.sites[columns], "time": data.times[rows], "value": data.values[rows, columns]}
            tables.append(
                pd.DataFrame(readings if member.variable is None else {"variable": member.variable, **readings})
            )
        return pd.concat(tables, ignore_index=True)

    def _posterior(self, draws: int | None = None) -> xr.Dataset:
        return thinned(in_own_names(self._design, self.idata), draws)

    def _draw(
        self, requests: list[Request], random_seed: Seed, draws: int | None, progressbar: bool
    ) -> list[xr.Dataset]:
        return draw_cells(self._design, self._posterior(draws), requests, random_seed, progressbar)

    @property
    def var_names(self) -> list[str]:
        """The main parameters, for ArviZ: ``az.plot_trace(fit.idata, var_names=fit.var_names)``."""
        design = self._design
        names = main_names(self._design, self._posterior())
        names = [
            name for name in names if is_added(name) or not (name.endswith("_sd") or name in design.unknowns.shared)
        ]
        return [model_name(name, design.options.prefix) for name in names]

    def summary(self) -> pd.DataFrame:
        """Summarise the main parameters; `effects` gives them in the user's units.

        Returns
        -------
        pandas.DataFrame
            Mean, sd, 95% interval, bulk ESS and R-hat. Variances and coefficients are in units of the
            anomalies' sd, ``idata.attrs["scale"]``.
        """
        return summary_table(self._design, self._posterior(), self.idata.attrs["method"] == "sample")

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Report the trend, the covariates, the season, the ranges and the memory in the user's own units.

        Parameters
        ----------
        level : float, default 0.95
            Of the central interval.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, with its ``mean``, ``sd``, ``lower``, ``upper`` and ``unit``. The row ``trend`` is
            per year, or per unit of plain-number times. ``attrs["note"]`` explains any transform's scale.
        """
        table = effects_table(self._design, self._posterior(), level)
        table.attrs["note"] = " ".join([table.attrs["note"], *caveats(self.idata)]).strip()
        return table

    def links(self, level: float = 0.95, *, standardize: bool = True) -> pd.DataFrame:
        """Say how several variables move together, and which leads which.

        Parameters
        ----------
        level : float, default 0.95
            Of the central interval.
        standardize : bool, default True
            Whether an effect is in sds of the two variables' anomalies, or else in their transformed units.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``sd``, ``lower``, ``upper`` and ``unit``, indexed by ``link``, ``from`` and ``to``. The
            "correlation" is that of what is new in one step at one site, and it is also given for the shared noise and
            for the local noise alone. The "effect a step later" is that of an anomaly at all the sites, and the "local
            effect" that of a site's departure from the others.
        """
        table = links_table(self._design, self._posterior(), level, standardize)
        table.attrs["note"] = " ".join(caveats(self.idata))
        return table

    def curve(
        self, name: str, at: Any = None, *, variable: str | None = None, draws: int | None = None
    ) -> xr.DataArray:
        """Return a covariate's effect as a curve: the sum of all the terms that it enters.

        Parameters
        ----------
        name : str
            A numeric covariate of the fit. The others are held at their mean, or at their first level.
        at : sequence of float, optional
            Its values; by default, 100 across its fitted range.
        variable : str, optional
            Which of several.
        draws : int, optional
            Use only about this many of the posterior's draws.

        Returns
        -------
        xarray.DataArray (chain, draw, name)
            In the unit of the transformed values. The curve averages zero over the fitted data.
        """
        return curve_draws(*variable_of_fit(self, variable, draws), name, at)

    def slopes(
        self,
        name: str,
        new_sites: Any = None,
        *,
        variable: str | None = None,
        extrapolate: bool = False,
        random_seed: Seed = None,
        draws: int | None = None,
    ) -> xr.DataArray:
        """Return a slope that varies over space: the common one plus each place's own.

        Parameters
        ----------
        name : str
            What stands before the bar in one of the formula's terms ``(name | site)``, such as "trend".
        new_sites : DataFrame, Dataset or path, optional
            Places or a grid, as for `predict`, but with no covariates. By default, the sites with data.
        variable : str, optional
            Which of several.
        extrapolate, random_seed, draws
            As for `predict`.

        Returns
        -------
        xarray.DataArray (chain, draw, site)
            In the unit of the transformed values, per year or per unit of the covariate. A grid keeps its own axes.
        """
        rng = np.random.default_rng(random_seed)
        return slope_draws(
            self._design, self._design.member(variable), self._posterior(draws), name, new_sites, extrapolate, rng
        )

    def components(self, *, draws: int | None = None) -> xr.Dataset:
        """Split the fitted series into their parts.

        Parameters
        ----------
        draws : int, optional
            Use only about this many of the posterior's draws.

        Returns
        -------
        xarray.Dataset
            ``level``, ``trend``, ``season``, ``covariates`` and ``anomaly`` (chain, draw, time, site), at the sites
            with data. They add up to the transformed values, and a part that the model lacks is zero. The anomaly
            includes any `drift`, and ``covariates`` any mean of your own.
        """
        each = [component_draws(*variable_of_fit(self, member.variable, draws)) for member in self._design.members]
        return over_variables(self._design, each)

    def variance_shares(self, level: float = 0.95, *, draws: int | None = 200) -> pd.DataFrame:
        """Say how much of the transformed values' variance, over all sites and times, each component holds.

        Parameters
        ----------
        level : float, default 0.95
            Of the central interval.
        draws : int, default 200
            Use only about this many of the posterior's draws.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper`` of each share, in the rows ``levels``, ``trend``, ``season``,
            ``covariates``, ``drift``, ``shared noise`` and ``local noise``. The means sum to one, and a component that
            the model lacks has zero.
        """
        with one_blas_thread():
            return over_variables_table(
                self._design, variance_shares_tables(self._design, self._posterior(draws), level)
            )

    def drift(self, *, draws: int | None = None) -> xr.DataArray:
        """Return the drift: the slow change at each site that is no trend.

        Parameters
        ----------
        draws : int, optional
            Use only about this many of the posterior's draws.

        Returns
        -------
        xarray.DataArray (chain, draw, time, site)
            In the unit of the transformed values, at the sites with data. Its mean over them is the region's drift.
        """
        return over_variables(self._design, drift_draws(self._design, self._posterior(draws)))

    def residuals(self, *, draws: int | None = 50, random_seed: Seed = 0) -> xr.DataArray:
        """Return each transformed value's error in sds, when it is predicted from the times before it.

        Parameters
        ----------
        draws : int, default 50
            Use only about this many of the posterior's draws.
        random_seed : int or numpy.random.Generator, default 0
            A censored value or a count gets a randomised quantile residual: a random one among those that it allows.

        Returns
        -------
        xarray.DataArray (time, site)
            NaN where the value is missing or an outlier.
        """
        each = standardised_residuals(self._design, self._posterior(draws), np.random.default_rng(random_seed))
        return over_variables(self._design, each)

    def one_step(self, *, draws: int | None = 400, random_seed: Seed = None) -> xr.DataTree:
        """Predict each observed value from the times before it, for ``az.plot_loo_pit(fit.one_step())``.

        Parameters
        ----------
        draws : int, default 400
            Use only about this many of the posterior's draws.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.DataTree
            The main parameters, and ``y`` (chain, draw, cell) in ``posterior_predictive`` and ``log_likelihood``.
            A censored value is its limit, and so are its draws below that. Each cell is predicted by itself,
            so compare models with `compare` and not with these terms.
        """
        posterior = self._posterior(draws)
        found = one_step_groups(self._design, posterior, np.random.default_rng(random_seed))
        return xr.DataTree.from_dict(found | {"posterior": in_model_names(self._design, posterior)[self.var_names]})

    def update(
        self,
        new_rows: Any,
        *,
        random_seed: Seed = None,
        draws: int | None = None,
        progressbar: bool = True,
        **reading: Any,
    ) -> "Fit":
        """Condition on later times, with no refit: the parameters keep their draws, and forecasts start later.

        Parameters
        ----------
        new_rows : Panel, or whatever `read_panel` takes
            Later values at the fit's sites, or values for its gaps, with any covariates that change. They are read
            as the fitted data were. Positions may be left out, and rows that the fit already has may be left in.
            Several variables take one source that holds them all, or a dict with a source for any of them.
        random_seed, draws, progressbar
            See `Fit`.
        **reading
            For `read_panel`, where the new rows differ from the fitted ones.

        Returns
        -------
        Fit
            A new one. Its group ``new_log_likelihood`` scores each time that was added.

        Warns
        -----
        ConvergenceWarning
            If the new data have moved so far that a refit is due.
        """
        rng = np.random.default_rng(random_seed)
        data = with_new_rows(self._design, new_rows, reading)
        with watching(), one_blas_thread(), showing_progress(progressbar):
            later = Fit(*updated(self._design, self.idata, self._posterior(draws), data, rng))
        if later.problems and later.problems[-1].startswith(REFIT):
            warnings.warn(later.problems[-1], ConvergenceWarning, stacklevel=2)
        return later

    def forecast(
        self,
        steps: Any = 1,
        *,
        covariates: Any = None,
        random_seed: Seed = None,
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
            on each row, or a dict. Its pandas and xarray entries are matched by their labels, and its plain arrays
            have the shape (time, site) or (time,).
        random_seed, draws, progressbar
            See `Fit`.

        Returns
        -------
        xarray.Dataset
            ``y`` and ``x`` (chain, draw, time, site).
        """
        requests = panel_requests(self._design, steps, covariates)
        return over_variables(self._design, self._draw(requests, random_seed, draws, progressbar))

    def impute(self, *, random_seed: Seed = None, draws: int | None = None, progressbar: bool = True) -> xr.Dataset:
        """Draw the whole panel: observed values as they are, with gaps and empty sites filled.

        Returns
        -------
        xarray.Dataset
            ``y`` and ``x`` (chain, draw, time, site).
        """
        return over_variables(self._design, self._draw(panel_requests(self._design), random_seed, draws, progressbar))

    def predict(
        self,
        new_sites: Any,
        *,
        steps: Any = None,
        times: Any = None,
        extrapolate: bool = False,
        random_seed: Seed = None,
        draws: int | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Draw values at new places, without refitting.

        Each draw is joint over the places, so an average over them has the right uncertainty.

        Parameters
        ----------
        new_sites : DataFrame, Dataset, DataArray or path
            A table of positions, with optional names and the fit's covariates. Or a grid, such as `make_grid`'s,
            with axes ``lon`` and ``lat`` (or ``x`` and ``y``), those covariates, and any boolean ``mask`` of the cells
            to predict. If either has times, those are the times that are predicted.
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
            ``y`` and ``x`` (chain, draw, time, site), with the sites in the order given. For a grid, its own axes
            take the place of ``site``, and masked cells are NaN.
        """
        design = self._design
        grid = None
        if (data := opened_grid(new_sites)) is not None:
            grid = Grid(data, *needed_at_places(design))
        requests = sites_requests(design, new_sites if grid is None else grid.table, steps, times, extrapolate)
        drawn = self._draw(requests, random_seed, draws, progressbar)
        return over_variables(design, drawn if grid is None else [grid.on_axes(own) for own in drawn])

    def replicate(self, *, random_seed: Seed = None, draws: int | None = None, progressbar: bool = True) -> xr.Dataset:
        """Draw new panels from the fitted model, and keep them in ``idata`` for ArviZ's predictive checks.

        They are censored as the data are: a value beyond the limit at its site and time is reported as that limit.

        Returns
        -------
        xarray.Dataset
            ``y`` and ``x`` (chain, draw, time, site).
        """
        design = self._design
        each = self._draw(replicate_requests(design), random_seed, draws, progressbar)
        at_the_data = []
        for member, drawn in zip(design.members, each, strict=True):
            floored = as_censored(member.design.panel, member.design.options.limits)
            if floored.censored.any():
                drawn["y"].values = drawn["y"].to_numpy().clip(*limits_in_force(floored))
                self.idata["observed_data"]["y"] = groups.data_groups(design)["observed_data"]["y"]
            at_the_data.append(drawn[["y"]].where(has_data(floored)))
        self.idata["posterior_predictive"] = over_variables(design, at_the_data)
        return over_variables(design, each)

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
        return potential_draws(self._design.members[0].design, self._posterior(), values)

    def compute_log_likelihood(self) -> None:
        """Put the log likelihood of each time (chain, draw, time) in ``idata``.

        A fit already has it, unless it was interrupted or ``pm.compute_log_likelihood`` has overwritten it.
        """
        self.idata["log_likelihood"] = groups.log_likelihood(self._design.before_updates(), self._posterior())

    def compute_log_prior(self) -> None:
        """Put the log prior of each parameter (chain, draw) in ``idata``, for ``az.psense``.

        A fit already has it, unless it was saved in format 1 or ``pm.compute_log_prior`` has overwritten it.
        """
        self.idata["log_prior"] = groups.log_prior(self._design, self._posterior())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one NetCDF file, which `load` and ``az.from_netcdf`` open."""
        storage.write(path, self._design, self.idata)

    def __repr__(self) -> str:
        return "\n  ".join(described(self._design, self.idata, self.problems, self.advice))

    def _repr_html_(self) -> str:
        return as_html(described(self._design, self.idata, self.problems, self.advice), self.effects())


def design_of_fit(fit: Fit) -> BaseDesign:
    """Return a fit's design, for the rest of this package."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a fit from hamst.fit, fit_gp or load, not a {type(fit).__name__}.")
    return fit._design


def posterior_of_fit(fit: Fit) -> xr.Dataset:
    """Return a fit's posterior under the library's own names, for the rest of this package."""
    return in_own_names(design_of_fit(fit), fit.idata)


def variable_of_fit(fit: Fit, variable: str | None, draws: int | None = None) -> tuple[Design, xr.Dataset]:
    """Return one variable's own design, and its part of about so many ``draws``, for the rest of this package."""
    design = design_of_fit(fit)
    member = design.member(variable)
    return member.design, of_member(design, member, thinned(posterior_of_fit(fit), draws))


def warn_of_problems(fit: Fit, stacklevel: int) -> None:
    """Raise one warning that holds all of a fit's problems."""
    if fit.problems:
        warnings.warn(" ".join(fit.problems), ConvergenceWarning, stacklevel=stacklevel + 1)


def load(path: str | PathLike[str], model: pm.Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote, and repeat its warnings.

    Parameters
    ----------
    path : path
    model : pymc.Model, optional
        The model that was fitted, built again. Code is never saved, so a fit with a mean of your own needs it.

    Returns
    -------
    Fit
    """
    fit = Fit(*storage.read(path, None if model is None else only_process(model).design))
    warn_of_problems(fit, 2)
    return fit
