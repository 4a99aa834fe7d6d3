"""Scoring models on times and sites that their fits never saw."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.variables import Data
from hamst_pymc.evaluation.fold_scores import reference_names, score_fit, score_references
from hamst_pymc.evaluation.folds import Split, space_splits, time_splits
from hamst_pymc.evaluation.scores import differences, mean_scores
from hamst_pymc.fitting import run
from hamst_pymc.fitting.checks.convergence import ConvergenceWarning
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.model.joint_design import panels_to_fit
from hamst_pymc.model.options import OBSERVATION_OPTIONS, Options, model_keywords
from hamst_pymc.model.variable_options import options_for
from hamst_pymc.runtime.interrupts import Watch, await_all, checkpoint, watching
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Keywords, Label, PerVariable, Seed

Model = Mapping[str, Any] | Callable[..., Fit]

_DEFAULT_MODELS: dict[str, Model] = {"hamst": {}, "gp": {"variant": "gp"}}
_MEAN_OPTIONS = ("transform", "covariates", "trend", "season", "harmonics", "formula")


def backtest(
    panel: Data,
    models: Mapping[str, Model] | None = None,
    *,
    train: int | float | None = None,
    horizons: Sequence[int] = (1,),
    refit_every: int | None = None,
    held_out_sites: PerVariable[Sequence[Label]] = (),
    site_folds: PerVariable[int | Sequence[Sequence[Label]] | None] = None,
    baseline: str | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Score models on rolling-origin forecasts and on held-out sites, beside simple references.

    Parameters, scaling and mean come from the training part alone. Each forecast then conditions on
    the observations up to its origin.

    Parameters
    ----------
    panel : Panel or dict of Panel
        Several variables are fitted together, and each is scored by itself.
    models : dict, optional
        For each name, keywords of `fit`, or a function called like `fit`. By default, this library's default model
        and the plain Gaussian process, ``{"variant": "gp"}``. Add ``"like": "default"`` to give that the same parts.
    train : int or float, default 0.75
        The number of training times, or their share.
    horizons : sequence of int
        Steps ahead; ``()`` skips the forecasts.
    refit_every : int, optional
        Refit after this many origins. By default each model is fitted once.
    held_out_sites : sequence, optional
        Sites to predict over all times, from a separate fit without their values. A dict by variable, here or in
        ``site_folds``, hides only those variables.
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
        Any ``family`` and censoring belong here, so that every row scores the same events. One model may then have
        another family of counts.

    Returns
    -------
    pandas.DataFrame
        A row for each ``task``, ``horizon`` and ``model``: ``n`` values scored, the ``log_score`` per value
        (higher is better), ``crps``, ``rmse``, ``mae``, and the 95% intervals' ``coverage``, ``width`` and
        ``interval_score``; ``*_diff`` and ``*_diff_se`` against the baseline; and the fits' ``problems``. A dict of
        panels adds the column ``variable``. Its ridge VAR reads all the variables, and "ridge VAR alone" only one.
    """
    models = dict(_DEFAULT_MODELS if models is None else models)
    shared = options_for(panel, _among(keywords, [*_MEAN_OPTIONS, *OBSERVATION_OPTIONS]) | {"variant": "gp"})
    taken = {name for own in shared.each for at_sites in (False, True) for name in reference_names(own, at_sites)}
    if not models or models.keys() & taken:
        raise ValueError("Give one or more models, under names that differ from those of the reference rows.")
    baseline = next(iter(models)) if baseline is None else baseline
    panels = list(panels_to_fit(panel, shared).values())
    splits = time_splits(panels, shared, train, tuple(sorted(set(horizons))), refit_every)
    splits += space_splits(panels, shared, held_out_sites, site_folds)
    if not splits:
        raise ValueError("There is nothing to test. Give horizons=, held_out_sites= or site_folds=.")
    references_of = [reference_names(fold.options, not fold.horizons) for split in splits for fold in split.folds]
    if baseline not in models and not all(baseline in names for names in references_of):
        raise ValueError(f"baseline={baseline!r} is not one of the models {list(models)}.")
    keywords = {"progressbar": False, "store_momentum": False} | ({"cores": 1} if executor else {}) | keywords
    jobs = []
    for split, seed in zip(splits, np.random.default_rng(random_seed).integers(2**63, size=len(splits)), strict=True):
        for name, model in models.items():
            function, own = (model, {}) if callable(model) else (run.fit_quietly, dict(model))
            if function is run.fit_quietly:  # fails before any fit starts
                _require_same_events(shared, options_for(panel, _among(keywords | own, model_keywords())))
            jobs.append((split, shared, name, function, keywords | own | {"random_seed": int(seed)}))
    with watching() as watch, one_blas_thread():
        references = [table for split in splits for table in score_references(split)]
        checkpoint()
        if executor is None:
            results = [_score_model(*job, watch) for job in jobs]
        else:
            futures = [executor.submit(_score_model, *job, watch) for job in jobs]
            await_all(futures)
            results = [future.result() for future in futures]
        checkpoint()
    problems = {name: "" for name in models} | {
        job[2]: found for job, (_, found) in zip(jobs, results, strict=True) if found
    }
    if flawed := [name for name, found in problems.items() if found]:
        message = f"The fits of {flawed} failed a check; see the column 'problems'. {problems[flawed[0]]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    sums = pd.concat([table for table, _ in results] + references, ignore_index=True)
    return _tabulate(sums, [own.variable or "" for own in shared.each], baseline, problems, site_folds is None)


def _among(keywords: Keywords, names: list[str]) -> Keywords:
    return {name: value for name, value in keywords.items() if name in names}


def _require_same_events(shared: Options, own: Options) -> None:
    if [each.variable for each in shared.each] != [each.variable for each in own.each]:
        raise ValueError("Each model must fit the data that it is given, with all their variables in their order.")
    for name, (first, second) in product(OBSERVATION_OPTIONS, zip(shared.each, own.each, strict=True)):
        differs = (
            first.discrete != second.discrete if name == "family" else getattr(first, name) != getattr(second, name)
        )
        if differs:
            why = ", and a probability cannot be ranked against a density" if name == "family" else ""
            raise ValueError(
                f"Every row must score the same events{why}. Pass {name}= to backtest itself, not to one model."
            )


def _score_model(
    split: Split, shared_options: Options, name: str, function: Callable[..., Fit], keywords: Keywords, shared: Watch
) -> tuple[pd.DataFrame, str]:
    with watching(shared) as watch:
        checkpoint()
        fit = function(split.training, **keywords)
        watch.patient = False
        checkpoint()  # an interrupted fit returns its draws, which must not be scored as if whole
        _require_same_events(shared_options, design_of_fit(fit).options)
        return score_fit(split, name, fit, keywords["random_seed"]), " ".join(fit.problems)


def _tabulate(
    sums: pd.DataFrame, variables: list[str], baseline: str, problems: dict[str, str], sites_by_time: bool
) -> pd.DataFrame:
    if sums.empty:
        raise ValueError(
            "The test part has no values at sites with training data. Lower train=, or choose other sites."
        )
    rows = []
    in_order = pd.Categorical(sums.pop("variable"), variables)
    for (variable, task, horizon), group in sums.groupby([in_order, "task", "horizon"], observed=True):
        tables = {name: table.set_index("row").iloc[:, 3:] for name, table in group.groupby("model", sort=False)}
        for name, table in tables.items():
            in_sequence = horizon if task == "forecast" or sites_by_time else None
            scores = mean_scores(table).to_dict() | differences(table, tables[baseline], in_sequence)
            rows.append(
                {
                    **({"variable": variable} if variable else {}),
                    "task": task,
                    "horizon": horizon,
                    "model": name,
                    "n": int(scores.pop("n")),
                    **scores,
                    "problems": problems.get(name, ""),
                }
            )
    return pd.DataFrame(rows)
