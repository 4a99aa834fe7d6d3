"""The sums of the scores in one fold, for a fit and for the references: a row for each time or site."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from hamst_pymc.data.variables import Data, naming
from hamst_pymc.evaluation import references
from hamst_pymc.evaluation.folds import Fold, Split
from hamst_pymc.evaluation.scores import components, mixture_draws, summed_scores
from hamst_pymc.fitting.results.fit import Fit, design_of_fit, posterior_of_fit, variable_of_fit
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import stacked, thinned
from hamst_pymc.model.families import kind_of
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.values.copies import fitted_sites
from hamst_pymc.model.values.transforms import Transform, forward, log_slopes
from hamst_pymc.prediction.count_regression import forecast_counts
from hamst_pymc.prediction.laws import Laws, rolling_laws
from hamst_pymc.prediction.variables import one_variable
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.types import Array

_FORECAST_DRAWS = 200
_SITE_DRAWS = 1000

type Forecaster = Callable[[int, int], tuple[Array, float]]  # from a horizon and a row to draws and a log score


def reference_names(options: Options, at_sites: bool) -> tuple[str, ...]:
    """Name the references for held-out sites, or for forecasts."""
    if at_sites:
        return references.SITE_REFERENCES
    if options.discrete:
        return "climatology", kind_of(options).rival
    return (*references.FORECAST_REFERENCES, *([references.ALONE] if options.n_variables > 1 else []))


def _score_forecasts(fold: Fold, name: str, forecast: Forecaster, transform: Transform) -> pd.DataFrame:
    truth, limits, _ = fold.targets(fitted_sites(fold.training, fold.options))
    rows = []
    for horizon in fold.horizons:
        for row in range(fold.first + horizon - 1, min(len(truth), fold.first + fold.n_origins + horizon - 1)):
            checkpoint()
            if np.isfinite(truth[row]).any():
                draws, log_score = forecast(horizon, row)
                labels = {"task": "forecast", "horizon": horizon, "model": name, "row": row, "log_score": log_score}
                rows.append(labels | summed_scores(draws.clip(*limits[row].T), truth[row], transform))
    return pd.DataFrame(rows)


def _score_laws(fold: Fold, name: str, laws: Laws, options: Options) -> pd.DataFrame:
    family = fold.family(fitted_sites(fold.training, fold.options), options)
    parameters = {key: own[components(len(own)), None] for key, own in laws.family_parameters.items()}
    rng = np.random.default_rng(0)

    def forecast(horizon: int, row: int) -> tuple[Array, float]:
        where = (slice(None), horizon - 1, row - fold.first)
        scaled_part = None if laws.scaled_part is None else laws.scaled_part[where]
        fields = mixture_draws(laws.mean[where], laws.variance[where], None, scaled_part, laws.dof)
        log_score = scipy.special.logsumexp(laws.log_density[where]) - np.log(len(laws.log_density))
        return family.at(row).draw(fields, parameters, rng), log_score

    return _score_forecasts(fold, name, forecast, laws.transform)


def _score_count_regression(fold: Fold, name: str, frame: Frame) -> pd.DataFrame:
    laws = {
        ahead: forecast_counts(frame, fold.first, None if name == "climatology" else ahead) for ahead in fold.horizons
    }
    rng = np.random.default_rng(0)

    def forecast(horizon: int, row: int) -> tuple[Array, float]:
        law = laws[horizon].at(row)
        return law.draw(_SITE_DRAWS, rng), law.log_chances()[law.counts.indirect].sum()

    return _score_forecasts(fold, name, forecast, None)


def _gaussian_log_scores(fold: Fold, draws: Array, transform: Transform) -> Array:
    """Return each cell's (time, site), under a Gaussian on the transformed scale; a censored one's is its chance."""
    truth, _, sides = fold.targets(fold.panel.sites.isin(fold.held_out))
    on_scale = forward(draws, transform)
    means = on_scale.mean(axis=0)
    sds = on_scale.std(axis=0)
    # All the draws of a cell may lie at a limit. Its site's usual sd then stands in.
    density = scipy.stats.norm.logpdf(
        forward(truth, transform), means, np.where(sds > 0, sds, sds.mean(axis=0) + 1e-12)
    )
    chances = ((sides * (draws - truth) <= 0).sum(axis=0) + 0.5) / (len(draws) + 1)
    return np.where(sides, np.log(chances), density + log_slopes(truth, transform))


def _score_sites(fold: Fold, name: str, draws: Array, transform: Transform, log_scores: Any = None) -> pd.DataFrame:
    """Score ``draws`` (draw, time, site)."""
    held_out = fold.panel.sites.isin(fold.held_out)
    truth, limits, _ = fold.targets(held_out)
    log_scores = _gaussian_log_scores(fold, draws, transform) if log_scores is None else log_scores
    rows = np.flatnonzero(held_out) if fold.by_site else np.arange(len(truth))
    if fold.by_site:
        truth = truth.T
        limits = limits.swapaxes(0, 1)
        log_scores = log_scores.T
        draws = draws.swapaxes(1, 2)
    return pd.DataFrame(
        {"task": "sites", "horizon": 0, "model": name, "row": rows[row], "log_score": np.nansum(log_scores[row])}
        | summed_scores(draws[:, row].clip(*limits[row].T), truth[row], transform)
        for row in np.flatnonzero(np.isfinite(truth).any(axis=1))
    )


def _forecast_references(fold: Fold, frame: Frame, others: list[Frame]) -> list[pd.DataFrame]:
    options = frame.options
    names = reference_names(options, False)
    if options.discrete:
        return [_score_count_regression(fold, name, frame) for name in names]
    laws = {name: references.reference_laws(name, frame, fold.first, fold.horizons[-1], others) for name in names}
    return [_score_laws(fold, name, own, options) for name, own in laws.items()]


def score_references(split: Split) -> list[pd.DataFrame]:
    """Score each reference that suits each variable's fold."""
    frames = []
    for fold in split.folds:
        with naming(fold.options.variable):
            trained = Frame(fold.training, fold.options)
            frames.append(Frame(fold.panel, trained.options, None, trained) if fold.horizons else trained)
    tables = []
    for fold, frame in zip(split.folds, frames, strict=True):
        if fold.horizons:
            own = _forecast_references(fold, frame, [other for other in frames if other is not frame])
        else:
            own = _site_references(fold, frame) if fold.has_held_out_data else []
        tables += [table.assign(variable=fold.options.variable or "") for table in own]
    return tables


def _site_references(fold: Fold, design: Frame) -> list[pd.DataFrame]:
    held_out = fold.panel.sites.isin(fold.held_out)
    options = design.options
    names = reference_names(options, True)
    tables = []
    places = fold.panel.coords[held_out]
    rng = np.random.default_rng(0)
    for name in names:
        if options.discrete:
            law = references.counts_at_sites(name, design, places, fold.family(held_out, options))
            tables.append(_score_sites(fold, name, law.draw(_SITE_DRAWS, rng), None, law.log_chances()))
        else:
            mean, variance = references.site_reference(name, design, places)
            draws = mixture_draws(mean[None], variance[None], options.transform)
            tables.append(_score_sites(fold, name, draws, options.transform))
    return tables


def score_fit(split: Split, name: str, fit: Fit, seed: int) -> pd.DataFrame:
    """Score a fit of the training data, for each variable by itself."""
    design = design_of_fit(fit)
    first = split.folds[0]
    tables = []
    if first.horizons:
        laws = laws_of_fit(fit, split.whole, first.first, first.horizons[-1], _FORECAST_DRAWS, by_variable=True)
        for number, (member, fold) in enumerate(zip(design.members, split.folds, strict=True)):
            table = _score_laws(fold, name, laws.of_variable(design, number), member.design.options)
            tables.append(table.assign(variable=member.variable or ""))
        return pd.concat(tables)
    filled = fit.impute(random_seed=seed, draws=_SITE_DRAWS, progressbar=False)
    for member, fold in zip(design.members, split.folds, strict=True):
        if fold.has_held_out_data:
            own = variable_of_fit(fit, member.variable, _SITE_DRAWS)
            table = _score_filled(fold, name, *own, one_variable(filled, member.variable), seed)
            tables.append(table.assign(variable=member.variable or ""))
    return pd.concat(tables) if tables else pd.DataFrame()


def _score_filled(
    fold: Fold, name: str, design: Design, posterior: xr.Dataset, filled: xr.Dataset, seed: int
) -> pd.DataFrame:
    """Score one variable's ``filled`` panel at its held-out sites."""
    options = design.options
    held_out = fold.panel.sites.isin(fold.held_out)
    family = fold.family(held_out, options)
    filled = filled.isel(site=held_out)
    draws = {str(key): own.to_numpy().reshape(-1, *own.shape[2:]) for key, own in filled.data_vars.items()}
    log_scores = None
    if family.indirect.any():
        fields = family.field_of(draws)
        if family.discrete:
            parameters = stacked(design, posterior, family.parameters)
            each = [{key: own[index] for key, own in parameters.items()} for index in range(len(fields))]
            terms = [family.log_likelihood(z, p) for z, p in zip(fields, each, strict=True)]
            log_scores = scipy.special.logsumexp(terms, axis=0) - np.log(len(terms))
        else:  # the held-out readings have errors, which the filled values lack
            draws["y"] = family.draw(fields, {}, np.random.default_rng(seed))
    return _score_sites(fold, name, draws["y"], options.transform, log_scores)


def laws_of_fit(fit: Fit, data: Data, first: int, horizon: int, draws: int | None, by_variable: bool = False) -> Laws:
    """Return the `rolling_laws` of some longer ``data``, from about so many of a fit's ``draws``."""
    return rolling_laws(design_of_fit(fit), thinned(posterior_of_fit(fit), draws), data, first, horizon, by_variable)
