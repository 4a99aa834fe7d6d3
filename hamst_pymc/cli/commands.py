"""The commands that go from a user's files to results."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from hamst_pymc.cli.output import check_output, show, tidy, write_csv
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.read import read_panel
from hamst_pymc.evaluation.backtest import backtest
from hamst_pymc.fitting import run
from hamst_pymc.fitting.fit import Fit, load
from hamst_pymc.model.options import SWITCHES, every_part

FAILED_CHECK, INTERRUPTED = 3, 130
MODELS: dict[str, dict[str, Any]] = {
    "hamst": {},
    "paper": {"variant": "paper"},
    "persistent": {"potential": "persistent"},
    "no-potential": {"potential": "none"},
    "gp": {"variant": "gp"},
    "gp-with-parts": {"variant": "gp", **every_part(True)},
    "nonstationary-gp": {"variant": "gp", "stationary": False},
}
SAMPLING = ("method", "draws", "tune", "chains", "cores")
_COLUMNS = ("site", "time", "value", "lon", "lat", "x", "y")
_READING = (
    *_COLUMNS,
    "sites",
    "encoding",
    "dayfirst",
    "decimal",
    "na_values",
    "irregular",
    "aggregate",
    "freq",
    "sheet",
    "date_format",
    "timezone",
    "keep_values",
    "detection_limit",
)
_MEAN = ("transform", "covariates", "trend", "season", "censored_below")
_PARTS = ("smoothness", "axes", *SWITCHES)
_MODEL = ("variant", "mass", "potential", "stationary", *_PARTS)


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that were given."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def shows_progress(options: Namespace) -> bool:
    """Whether someone is watching."""
    return not options.quiet and sys.stdout.isatty()


def _read(options: Namespace) -> Panel:
    check_output(options.output, options.data, options.sites)
    where: dict[str, list[str]] = {}
    for column, value in options.where or ():
        where.setdefault(column, []).append(value)
    panel = read_panel(
        options.data, where={k: v[0] if len(v) == 1 else v for k, v in where.items()}, **given(options, *_READING)
    )
    if not options.quiet:
        print(panel, flush=True)
    return panel


def fit(options: Namespace) -> int:
    """Fit and save."""
    keywords = given(options, *_MEAN, *_MODEL, *SAMPLING)
    fitted = run.fit(_read(options), random_seed=options.seed, progressbar=shows_progress(options), **keywords)
    fitted.save(options.output)
    if not options.quiet:
        if len(wild := fitted.wild_readings):
            print(f"Wild readings, which count as gaps:\n{wild.to_string(index=False, max_rows=20)}")
        print(f"{fitted.summary().to_string()}\nSaved {options.output}")
    if any("interrupted" in problem for problem in fitted.problems):
        return INTERRUPTED
    return FAILED_CHECK if options.strict and fitted.problems else 0


def _write(options: Namespace, method: Callable[..., xr.Dataset], other_input: Any = None, **keywords: Any) -> None:
    if not 0 < options.level < 1:
        raise ValueError(f"--level {options.level:g} must lie between 0 and 1, such as 0.95.")
    check_output(options.output, options.fit, other_input)
    fitted = load(options.fit)
    table = tidy(
        method(fitted, random_seed=options.seed, draws=options.draws, progressbar=not options.quiet, **keywords),
        options.level,
    )
    if method is Fit.impute:
        table["observed"] = ~np.isnan(fitted.panel.values.T.ravel())
    write_csv(table, options.output)


def forecast(options: Namespace) -> None:
    """Write a forecast."""
    steps = options.times or (1 if options.steps is None else options.steps)
    _write(options, Fit.forecast, options.covariates, steps=steps, covariates=options.covariates)


def impute(options: Namespace) -> None:
    """Write the filled panel."""
    _write(options, Fit.impute)


def predict(options: Namespace) -> None:
    """Write predictions at new places."""
    _write(options, Fit.predict, options.new_sites, **given(options, "new_sites", "steps", "times", "extrapolate"))


def compare(options: Namespace) -> None:
    """Print a backtest, and write its whole table."""
    panel = _read(options)
    by_text = {str(site): site for site in panel.sites}
    table = backtest(
        panel,
        {name: MODELS[name] for name in options.models},
        held_out_sites=[by_text.get(site, site) for site in options.held_out_sites],
        random_seed=options.seed,
        progressbar=shows_progress(options),
        **given(options, "train", "horizons", *_MEAN, *_PARTS, *SAMPLING),
    )
    show(
        table[
            [
                "task",
                "horizon",
                "model",
                "log_score",
                "log_score_diff",
                "log_score_diff_se",
                "crps",
                "rmse",
                "coverage",
                "width",
            ]
        ]
    )
    if options.output:
        write_csv(table, options.output)
