"""The commands that go from a user's files to results."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from hamst_pymc.cli.by_variable import resolved
from hamst_pymc.cli.flags import as_flags
from hamst_pymc.cli.output import as_text, check_output, joined, show, summarised, tidy, write_csv, write_netcdf
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.read import read_panel
from hamst_pymc.data.readers.several import read_panels
from hamst_pymc.data.variables import Data
from hamst_pymc.evaluation.backtest import backtest
from hamst_pymc.fitting import api
from hamst_pymc.fitting.checks.convergence import ConvergenceWarning
from hamst_pymc.fitting.like import GP_LIKE_DEFAULT
from hamst_pymc.fitting.results.fit import Fit, design_of_fit, load
from hamst_pymc.model.options import OBSERVATION_OPTIONS, SWITCHES
from hamst_pymc.prediction.grid import NETCDF_SUFFIXES, make_grid
from hamst_pymc.prediction.variables import one_variable
from hamst_pymc.runtime.quiet import ignoring
from hamst_pymc.runtime.types import Keywords

FAILED_CHECK = 3
INTERRUPTED = 130
MODELS: dict[str, Keywords] = {
    "hamst": {},
    "paper": {"variant": "paper"},
    "persistent": {"potential": "persistent"},
    "no-potential": {"potential": "none"},
    "gp": {"variant": "gp"},
    "gp-with-parts": GP_LIKE_DEFAULT,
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
    "header",
    "weeks",
    "period_ending",
    "min_coverage",
)
_SHOWN = ["task", "horizon", "model", "log_score", "log_score_diff", "log_score_diff_se"]
_SHOWN += ["crps", "rmse", "coverage", "width"]
_MEAN = ("transform", "covariates", "trend", "season", "formula", "error", *OBSERVATION_OPTIONS)
_PARTS = ("smoothness", "axes", *SWITCHES)
_MODEL = ("variant", "mass", "potential", "potential_kernel", "stationary", *_PARTS)


def given(options: Namespace, *names: str) -> Keywords:
    """Return those of the named options that were given."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def shows_progress(options: Namespace) -> bool:
    """Whether someone is watching."""
    return not options.quiet and sys.stdout.isatty()


def _reading(options: Namespace) -> Keywords:
    where: dict[str, list[str]] = {}
    for column, value in options.where or ():
        where.setdefault(column, []).append(value)
    return {"where": {k: v[0] if len(v) == 1 else v for k, v in where.items()}, **given(options, *_READING)}


def _read(options: Namespace) -> Data:
    check_output(options.output, options.data, options.sites)
    data: Data
    if options.values is None and options.variable is None:
        data = read_panel(options.data, **_reading(options))
    else:
        data = read_panels(options.data, options.values, variable=options.variable, **_reading(options))
    if not options.quiet:
        print(*([data] if isinstance(data, Panel) else data.values()), sep="\n", flush=True)
    return data


def _mean(options: Namespace, data: Data) -> Keywords:
    """Return the keywords of the mean and the scale, each for all the variables or as a dict."""
    variables = [] if isinstance(data, Panel) else list(data)
    return {
        name: settings if name == "trend" else resolved(settings, variables, name in ("covariates", "season"))
        for name, settings in given(options, *_MEAN).items()
    }


def _report(fitted: Fit, with_parameters: bool) -> str:
    """Describe a fit: its checks and advice first, then the effects that were asked for."""
    effects = fitted.effects()
    blocks = [as_flags(repr(fitted))]
    shown = effects if with_parameters else effects.loc[effects.attrs["of_the_mean"]]
    blocks.append(
        f"In your units, with 95% intervals:\n{as_text(shown.reset_index())}\n{effects.attrs['note']}".strip()
    )
    if len(design_of_fit(fitted).members) > 1:
        blocks.append(f"Links between the variables:\n{as_text(fitted.links().reset_index())}")
    outliers = fitted.wild_readings
    if len(outliers):
        blocks.append(f"Outliers, which count as gaps:\n{outliers.to_string(index=False, max_rows=20)}")
    hint = "--parameters also prints the ranges, the memory and the model's internal parameters."
    return "\n\n".join([*blocks, fitted.summary().to_string() if with_parameters else hint])


def fit(options: Namespace) -> int:
    """Fit and save."""
    data = _read(options)
    keywords = _mean(options, data) | given(options, *_MODEL, *SAMPLING)
    fitted = api.fit(data, random_seed=options.seed, progressbar=shows_progress(options), **keywords)
    fitted.save(options.output)
    if not options.quiet:
        print(f"\n{_report(fitted, options.parameters)}\nSaved {options.output}")
    if any("interrupted" in problem for problem in fitted.problems):
        return INTERRUPTED
    return FAILED_CHECK if options.strict and fitted.problems else 0


def update(options: Namespace) -> int:
    """Condition a saved fit on new rows, and save it. Saving is atomic, so the output may be the fit itself."""
    check_output(options.output, options.data, options.sites)
    settings = {"random_seed": options.seed, "draws": options.draws, "progressbar": shows_progress(options)}
    later = load(options.fit).update(options.data, **settings, **_reading(options))
    later.save(options.output)
    if not options.quiet:
        print(f"{as_flags(repr(later))}\nSaved {options.output}")
    return FAILED_CHECK if options.strict and later.problems else 0


def _write(options: Namespace, method: Callable[..., xr.Dataset], other_input: Any = None, **keywords: Any) -> None:
    if not 0 < options.level < 1:
        raise ValueError(f"--level {options.level:g} must lie between 0 and 1, such as 0.95.")
    check_output(options.output, options.fit, other_input)
    fitted = load(options.fit)
    draws = method(fitted, random_seed=options.seed, draws=options.draws, progressbar=not options.quiet, **keywords)
    design = design_of_fit(fitted)
    variables = [member.variable for member in design.members if member.variable]
    above = resolved(options.above or [], variables, False)
    summaries = []
    for member in design.members:
        threshold = above.get(member.variable) if isinstance(above, dict) else above
        summaries.append(summarised(one_variable(draws, member.variable), options.level, threshold))
        if method is Fit.impute:
            observed = ~np.isnan(member.design.panel.values)
            summaries[-1]["observed"] = ("time", "site"), observed, {"long_name": "whether it was observed"}
    summary = joined(summaries, draws["variable"]) if variables else summaries[0]
    if options.output is not None and options.output.suffix.lower() in NETCDF_SUFFIXES:
        write_netcdf(summary, options.output)
    else:
        write_csv(tidy(summary), options.output)


def forecast(options: Namespace) -> None:
    """Write a forecast."""
    steps = options.times or (1 if options.steps is None else options.steps)
    _write(options, Fit.forecast, options.covariates, steps=steps, covariates=options.covariates)


def impute(options: Namespace) -> None:
    """Write the filled panel."""
    _write(options, Fit.impute)


def predict(options: Namespace) -> None:
    """Write predictions at new places, or on a grid over the sites."""
    if (options.new_sites is None) == (options.grid is None):
        raise ValueError("Give either a file of places, or --grid with a number of cells.")

    def draw(fitted: Fit, **keywords: Any) -> xr.Dataset:
        return fitted.predict(options.new_sites or make_grid(fitted.panel, options.grid), **keywords)

    _write(options, draw, options.new_sites, **given(options, "steps", "times", "extrapolate"))


def compare(options: Namespace) -> None:
    """Print a backtest and its fits' problems, and write its whole table."""
    data = _read(options)
    with ignoring(ConvergenceWarning):  # each model's problems are printed below
        table = backtest(
            data,
            {name: MODELS[name] for name in options.models},
            held_out_sites=options.held_out_sites,
            random_seed=options.seed,
            progressbar=shows_progress(options),
            **_mean(options, data),
            **given(options, "train", "horizons", "site_folds", *_PARTS, *SAMPLING),
        )
    show(table[[name for name in ["variable", *_SHOWN] if name in table]])
    for name, problems in table.loc[table["problems"] != "", ["model", "problems"]].drop_duplicates().to_numpy():
        warnings.warn(f"The fit of {name}: {problems}", ConvergenceWarning, stacklevel=1)
    if options.output:
        write_csv(table, options.output)
