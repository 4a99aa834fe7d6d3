"""Scoring models on times and sites that their fits never saw."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import scipy

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.evaluation.folds import Fold, space_folds, time_folds
from hamst_pymc.evaluation.references import FORECAST_REFERENCES, SITE_REFERENCES, reference_laws, site_reference
from hamst_pymc.evaluation.scores import differences, mean_scores, mixture_draws, summed_scores
from hamst_pymc.fitting import run
from hamst_pymc.fitting.checks.convergence import ConvergenceWarning
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.model.checks import require_panel
from hamst_pymc.model.draws import thinned
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options, split_keywords
from hamst_pymc.model.values.transforms import log_slopes
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.prediction.laws import Laws, rolling_laws
from hamst_pymc.runtime.interrupts import Watch, await_all, checkpoint, watching
from hamst_pymc.runtime.threads import one_blas_thread

Model = Mapping[str, Any] | Callable[..., Fit]

_DEFAULT_MODELS: dict[str, Model] = {"hamst": {}, "gp": {"variant": "gp"}}
_MEAN_OPTIONS = ("transform", "covariates", "trend", "season", "harmonics", "censored_below")
_FORECAST_DRAWS, _SITE_DRAWS = 200, 1000


def backtest(
    panel: Panel,
    models: Mapping[str, Model] | None = None,
    *,
    train: int | float | None = None,
    horizons: Sequence[int] = (1,),
    refit_every: int | None = None,
    held_out_sites: Sequence[Any] = (),
    site_folds: int | Sequence[Sequence[Any]] | None = None,
    baseline: str | None = None,
    executor: Executor | None = None,
    random_seed: Any = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Score models on rolling-origin forecasts and on held-out sites, beside simple references.

    Parameters, scaling and mean come from the training part alone. Each forecast then conditions on
    the observations up to its origin.

    Parameters
    ----------
    panel : Panel
    models : dict, optional
        For each name, keywords of `fit` (``{"variant": "gp"}`` is `fit_gp`), or a function called like
        `fit`. By default, this library's default model and the stationary Gaussian process.
    train : int or float, default 0.75
        The number of training times, or their share.
    horizons : sequence of int
        Steps ahead; ``()`` skips the forecasts.
    refit_every : int, optional
        Refit after this many origins. By default each model is fitted once.
    held_out_sites : sequence, optional
        Sites to predict over all times, from a separate fit without their values.
    site_folds : int or sequence of sequences, optional
        Hold every site out once, in this many folds that each span the network, or in the folds listed. Each
        takes a fit, and standard errors are then over the sites.
    baseline : str, optional
        The row from which differences are taken; by default the first model.
    executor : concurrent.futures.Executor, optional
        Runs each fit and its scoring. A seed gives the same table with or without one.
    random_seed : int, optional
    **keywords
        Keywords of `fit` that all models share. The references use the transform and the mean among them.

    Returns
    -------
    pandas.DataFrame
        A row for each ``task``, ``horizon`` and ``model``: ``n`` values scored, the ``log_score`` per value
        (higher is better), ``crps``, ``rmse``, ``mae``, and the 95% intervals' ``coverage``, ``width`` and
        ``interval_score``; ``*_diff`` and ``*_diff_se`` against the baseline; and the fits' ``problems``.
    """
    require_panel(panel)
    models = dict(_DEFAULT_MODELS if models is None else models)
    if not models or models.keys() & {*FORECAST_REFERENCES, *SITE_REFERENCES}:
        raise ValueError("Give one or more models, under names that differ from those of the reference rows.")
    baseline = next(iter(models)) if baseline is None else baseline
    folds = time_folds(panel, train, tuple(sorted(set(horizons))), refit_every)
    if not (folds := folds + space_folds(panel, held_out_sites, site_folds)):
        raise ValueError("There is nothing to test. Give horizons=, held_out_sites= or site_folds=.")
    references_of = [SITE_REFERENCES if fold.held_out else FORECAST_REFERENCES for fold in folds]
    if baseline not in models and not all(baseline in names for names in references_of):
        raise ValueError(f"baseline={baseline!r} is not one of the models {list(models)}.")
    shared = Options(**{name: keywords[name] for name in _MEAN_OPTIONS if name in keywords}, variant="gp")
    folds = [fold._replace(floor=shared.censored_below) for fold in folds]
    keywords = {"progressbar": False, "store_momentum": False} | ({"cores": 1} if executor else {}) | keywords
    jobs = []
    for fold, seed in zip(folds, np.random.default_rng(random_seed).integers(2**63, size=len(folds)), strict=True):
        for name, model in models.items():
            function, own = (model, {}) if callable(model) else (run.fit_quietly, dict(model))
            split_keywords(keywords | own if function is run.fit_quietly else {})  # fails before any fit starts
            jobs.append((fold, name, function, keywords | own | {"random_seed": int(seed)}))
    with watching() as watch, one_blas_thread():
        # The first score compiles, and the compiler's callbacks swallow an interrupt.
        references = [table for fold in folds for table in _score_references(fold, shared)]
        checkpoint()
        if executor is None:
            results = [_score_model(*job, watch) for job in jobs]
        else:
            futures = [executor.submit(_score_model, *job, watch) for job in jobs]
            await_all(futures)
            results = [future.result() for future in futures]
        checkpoint()
    problems = {name: "" for name in models} | {
        job[1]: found for job, (_, found) in zip(jobs, results, strict=True) if found
    }
    if flawed := [name for name, found in problems.items() if found]:
        message = f"The fits of {flawed} failed a check; see the column 'problems'. {problems[flawed[0]]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return _tabulate(pd.concat([table for table, _ in results] + references), baseline, problems, site_folds is None)


def _score_forecasts(fold: Fold, name: str, laws: Laws) -> pd.DataFrame:
    truth, lowest, _ = (cells[fold.first :] for cells in fold.targets(has_data(fold.training).any(axis=0)))
    rows = []
    for horizon in fold.horizons:
        for row in range(horizon - 1, min(len(truth), fold.n_origins + horizon - 1)):
            checkpoint()
            if np.isfinite(truth[row]).any():
                where = (slice(None), horizon - 1, row)
                shocked = None if laws.shocked is None else laws.shocked[where]
                draws = mixture_draws(laws.mean[where], laws.variance[where], laws.transform, shocked, laws.dof)
                log_score = scipy.special.logsumexp(laws.log_density[where]) - np.log(len(laws.log_density))
                labels = {"task": "forecast", "horizon": horizon, "model": name, "row": fold.first + row}
                scores = summed_scores(np.maximum(draws, lowest[row]), truth[row], laws.transform)
                rows.append(labels | {"log_score": log_score} | scores)
    return pd.DataFrame(rows)


def _score_sites(fold: Fold, name: str, draws: Array, transform: str | None) -> pd.DataFrame:
    """Score ``draws`` (draw, time, site). The log score is each cell's, of a Gaussian on the transformed scale."""
    truth, lowest, censored = fold.targets(fold.panel.sites.isin(fold.held_out))
    forward: Any = {None: np.asarray, "sqrt": np.sqrt, "log": np.log}[transform]
    means, sds = forward(draws).mean(axis=0), forward(draws).std(axis=0)
    # All the draws of a cell may lie at the floor. Its site's usual sd then stands in.
    density = scipy.stats.norm.logpdf(forward(truth), means, np.where(sds > 0, sds, sds.mean(axis=0) + 1e-12))
    chances = ((draws <= truth).sum(axis=0) + 0.5) / (len(draws) + 1)
    density = np.where(censored, np.log(chances), density + log_slopes(truth, transform))
    rows = np.flatnonzero(fold.panel.sites.isin(fold.held_out)) if fold.by_site else np.arange(len(truth))
    if fold.by_site:
        truth, lowest, density, draws = truth.T, lowest.T, density.T, draws.swapaxes(1, 2)
    return pd.DataFrame(
        {"task": "sites", "horizon": 0, "model": name, "row": rows[row], "log_score": np.nansum(density[row])}
        | summed_scores(np.maximum(draws[:, row], lowest[row]), truth[row], transform)
        for row in np.flatnonzero(np.isfinite(truth).any(axis=1))
    )


def _score_references(fold: Fold, options: Options) -> list[pd.DataFrame]:
    design = Frame(fold.training, options)
    if not fold.held_out:
        laws = {
            name: reference_laws(name, design, fold.panel, fold.first, fold.horizons[-1])
            for name in FORECAST_REFERENCES
        }
        return [_score_forecasts(fold, name, law) for name, law in laws.items()]
    places = fold.panel.coords[fold.panel.sites.isin(fold.held_out)]
    moments = {name: site_reference(name, design, places) for name in SITE_REFERENCES}
    draws = {
        name: mixture_draws(mean[None], variance[None], options.transform) for name, (mean, variance) in moments.items()
    }
    return [_score_sites(fold, name, drawn, options.transform) for name, drawn in draws.items()]


def _score_model(
    fold: Fold, name: str, function: Callable[..., Fit], keywords: dict[str, Any], shared: Watch
) -> tuple[pd.DataFrame, str]:
    with watching(shared) as watch:
        checkpoint()
        fit = function(fold.training, **keywords)
        watch.patient = False
        checkpoint()  # an interrupted fit returns its draws, which must not be scored as if whole
        return _score_fit(fold, name, fit, keywords["random_seed"]), " ".join(fit.problems)


def _score_fit(fold: Fold, name: str, fit: Fit, seed: int) -> pd.DataFrame:
    if design_of_fit(fit).options.censored_below != fold.floor:
        raise ValueError(
            "Every row must score the same events. Pass censored_below= to backtest itself, not to one model."
        )
    if fold.held_out:
        filled = fit.impute(random_seed=seed, draws=_SITE_DRAWS, progressbar=False)["y"]
        draws = filled.isel(site=fold.panel.sites.isin(fold.held_out)).to_numpy()
        return _score_sites(fold, name, draws.reshape(-1, *draws.shape[2:]), design_of_fit(fit).options.transform)
    return _score_forecasts(fold, name, laws_of_fit(fit, fold.panel, fold.first, fold.horizons[-1], _FORECAST_DRAWS))


def laws_of_fit(fit: Fit, panel: Panel, first: int, horizon: int, draws: int | None) -> Laws:
    """Return the `rolling_laws` of a longer ``panel``, from about so many of a fit's ``draws``."""
    return rolling_laws(design_of_fit(fit), thinned(fit.idata["posterior"].to_dataset(), draws), panel, first, horizon)


def _tabulate(sums: pd.DataFrame, baseline: str, problems: dict[str, str], sites_by_time: bool) -> pd.DataFrame:
    if sums.empty:
        raise ValueError(
            "The test part has no values at sites with training data. Lower train=, or choose other sites."
        )
    rows = []
    for (task, horizon), group in sums.groupby(["task", "horizon"]):
        tables = {name: table.set_index("row").iloc[:, 3:] for name, table in group.groupby("model", sort=False)}
        for name, table in tables.items():
            in_sequence = horizon if task == "forecast" or sites_by_time else None
            scores = mean_scores(table).to_dict() | differences(table, tables[baseline], in_sequence)
            rows.append(
                {
                    "task": task,
                    "horizon": horizon,
                    "model": name,
                    "n": int(scores.pop("n")),
                    **scores,
                    "problems": problems.get(name, ""),
                }
            )
    return pd.DataFrame(rows)
