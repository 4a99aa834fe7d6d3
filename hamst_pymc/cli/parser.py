"""The commands' arguments."""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from hamst_pymc.cli import commands, demo, study
from hamst_pymc.cli.by_variable import setting_of
from hamst_pymc.data.reading import AGGREGATES, WEEKS
from hamst_pymc.model.families import FAMILIES
from hamst_pymc.model.options import SWITCHES
from hamst_pymc.numerics.kernels.system import KERNELS
from hamst_pymc.runtime.types import Keywords
from hamst_pymc.studies.real import SPLITS

_SAMPLING = {
    "draws": "draws a chain; by default, as many as convergence needs",
    "tune": "tuning sweeps before a chain's first draw",
    "chains": "the number of chains; 2 by default",
    "cores": "processors to use",
}
_STUDIES = ["mixture", "gqn", "alaska", "sea", "correlation", "stationarity", "panels", "parts", "seasons", "sites"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hamst: error: {message}. See {self.prog} --help.\n")


class _Several(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, value: Any, option_string: Any = None
    ) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(
            namespace,
            self.dest,
            value if earlier is None else [*(earlier if isinstance(earlier, list) else [earlier]), value],
        )


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write COLUMN=VALUE, not {text}")
    return column, value


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _season(text: str) -> float | str:
    return text if text.isalpha() else float(text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", type=Path, help="a text, Excel, Parquet or NetCDF file, an archive, a folder or a pattern"
    )
    group = parser.add_argument_group("reading")
    for name in ("site", "time", "value", "lon", "lat", "x", "y"):
        several: Keywords = {"action": _Several} if name in ("site", "time") else {}
        joined = "; repeat the flag to join several" if several else ""
        group.add_argument(f"--{name}", metavar="COLUMN", help=f"the column that holds the {name}{joined}", **several)
    group.add_argument("--where", type=_condition, action="append", metavar="COLUMN=VALUE", help="keep only such rows")
    group.add_argument("--aggregate", choices=AGGREGATES, help="how to combine rows that share a site and a time")
    group.add_argument("--freq", metavar="STEP", help="put the times on a step such as 1h, 1D, W, MS or YS")
    group.add_argument("--sheet", help="the sheet of a workbook")
    group.add_argument("--header", type=int, metavar="LINE", help="the line that names the columns, counted from 1")
    group.add_argument("--weeks", choices=WEEKS, help="how numbered weeks are counted")
    group.add_argument("--period-ending", action=argparse.BooleanOptionalAction, help="whether stamps end periods")
    group.add_argument("--min-coverage", type=float, metavar="SHARE", help="of its step that a sum or a mean needs")
    group.add_argument("--date-format", metavar="FORMAT", help="such as %%y%%m%%d")
    group.add_argument("--timezone", metavar="ZONE", help="such as Europe/Berlin")
    group.add_argument("--keep-values", nargs="+", metavar="NUMBER", help="real values that look like codes")
    group.add_argument("--detection-limit", type=_number_or_name, metavar="LIMIT", help="a number or a column, for ND")
    group.add_argument("--sites", type=Path, metavar="FILE", help="a table of sites, for a wide file")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    group.add_argument("--na-values", nargs="*", metavar="CODE", help="codes for a missing value")
    group.add_argument("--encoding", help="of a text file that is neither Unicode nor Windows-1252")
    group.add_argument("--irregular", action=argparse.BooleanOptionalAction, help="whether times are irregular")


def _family(text: str) -> str:
    if text not in FAMILIES:
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (choose from {', '.join(FAMILIES)})")
    return text


def _add_variables(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several variables")
    group.add_argument("--values", nargs="+", metavar="NAME", help="their columns, or their names in a long table")
    group.add_argument("--variable", metavar="COLUMN", help="the column of a long table that names each row's")


def _add_mean(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("mean and scale", "Write VARIABLE=VALUE to give a value to one of the --values.")

    def add(flag: str, convert: Callable[[str], Any], metavar: str, meaning: str) -> None:
        group.add_argument(flag, type=setting_of(convert), action="append", metavar=metavar, help=meaning)

    add("--transform", _number_or_name, "POWER", "sqrt, log, learned, or a number")
    meaning = "columns or coordinates that enter the mean"
    group.add_argument("--covariates", type=setting_of(), nargs="+", metavar="COLUMN", help=meaning)
    add("--censored-below", float, "LIMIT", "such as 0, to model dry days")
    add("--censored-above", float, "LIMIT", "such as a sensor's maximum")
    add("--formula", str, "TERMS", "such as 's(wind) + (trend | site)'")
    add("--family", _family, "FAMILY", f"{', '.join(FAMILIES)}; all but the first are for counts")
    add("--exposure", _number_or_name, "COLUMN", "what multiplies a rate")
    add("--trials", _number_or_name, "COLUMN", "of a binomial count; 1 by default")
    add("--error", _number_or_name, "COLUMN", "each value's known sd")
    group.add_argument("--trend", action="store_true", help="add a linear trend")
    add("--season", _season, "SEASON", "a period in steps, or year, week or day; repeat it for several")


def _smoothness(text: str) -> float | str:
    return text if text == "learned" else float(text)


def _add_parts(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("parts of the model; on by default, but off for the GP")
    group.add_argument("--smoothness", type=_smoothness, choices=["learned", 0.5, 1.5, 2.5], help="of the correlation")
    for name, meaning in SWITCHES.items():
        group.add_argument(f"--{name.replace('_', '-')}", action=argparse.BooleanOptionalAction, help=meaning)
    group.add_argument("--axes", nargs="+", metavar="COLUMN", help="static covariates that count as distance")


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sampling")
    group.add_argument(
        "--method", choices=["auto", "sample", "laplace"], help="exact sampling, or a quick approximation"
    )
    for name, meaning in _SAMPLING.items():
        group.add_argument(f"--{name}", type=int, metavar="N", help=meaning)


def _add_common(parser: argparse.ArgumentParser, output: str, required: bool = False) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=output, required=required)
    parser.add_argument("--seed", type=int, metavar="N", help="makes the result reproducible")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(prog="hamst", description="The Hamiltonian spatio-temporal model.")
    parser.add_argument("--version", action="version", version=version("hamst_pymc"))
    subparsers = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=summary, description=summary.capitalize() + ".")
        sub.set_defaults(run=run)
        return sub

    sub = command("demo", demo.run, "fit real sea temperatures, score held-out data and draw a figure")
    _add_common(sub, "the figure; hamst_demo.png by default")
    _add_sampling(sub)

    sub = command("fit", commands.fit, "fit a panel and save the fit")
    _add_reading(sub)
    _add_variables(sub)
    _add_mean(sub)
    _add_common(sub, "the NetCDF file to write", required=True)
    sub.add_argument("--variant", choices=["spatial", "paper", "gp"], help="the default model, the paper's, or the GP")
    sub.add_argument("--mass", choices=["learned", "constant", "paper"], help="how each site gets its mass")
    sub.add_argument("--potential", choices=["transient", "persistent", "none"], help="the kind of force on values")
    sub.add_argument("--potential-kernel", choices=KERNELS, help="the potential's covariance function")
    _add_parts(sub)
    sub.add_argument("--stationary", action=argparse.BooleanOptionalAction, help="whether range and noise are constant")
    sub.add_argument("--strict", action="store_true", help="exit with 3 if the saved fit failed a check")
    sub.add_argument("--parameters", action="store_true", help="also print the model's internal parameters")
    _add_sampling(sub)

    sub = command("update", commands.update, "condition a saved fit on later rows, with no refit")
    sub.add_argument("fit", type=Path, help="a file from hamst fit or hamst update")
    _add_reading(sub)
    _add_common(sub, "the NetCDF file to write, which may be the fit itself", required=True)
    sub.add_argument("--draws", type=int, metavar="N", help="keep only this many of the posterior's draws")
    sub.add_argument("--strict", action="store_true", help="exit with 3 if a refit is due, or the fit failed a check")

    summaries = {
        "forecast": "forecast from a saved fit",
        "impute": "fill a saved fit's gaps",
        "predict": "predict at new places",
    }
    for name, summary in summaries.items():
        sub = command(name, getattr(commands, name), summary)
        sub.add_argument("fit", type=Path, help="a file from hamst fit")
        if name == "predict":
            sub.add_argument(
                "new_sites", type=Path, nargs="?", help="a table of places or a NetCDF grid, with covariates"
            )
            sub.add_argument("--grid", type=int, metavar="N", help="predict on a grid over the sites, N cells wide")
            sub.add_argument("--extrapolate", action="store_true", help="allow places far from the fitted ones")
        if name == "forecast":
            sub.add_argument("--covariates", type=Path, metavar="FILE", help="a table of their future values")
        if name != "impute":
            when = sub.add_mutually_exclusive_group()
            when.add_argument("--steps", type=int, metavar="N", help="the number of future steps")
            when.add_argument("--times", nargs="+", metavar="TIME", help="the times to predict")
        sub.add_argument("--draws", type=int, metavar="N", help="use only this many of the posterior's draws")
        sub.add_argument("--level", type=float, default=0.95, help="of the interval; 0.95 by default")
        meaning = "add the chance of exceeding this value; for one of several variables, write VARIABLE=VALUE"
        sub.add_argument("--above", type=setting_of(float), action="append", metavar="VALUE", help=meaning)
        _add_common(sub, "the CSV file to write, or NetCDF if it ends in .nc; standard output by default")

    sub = command("compare", commands.compare, "backtest this model against Gaussian processes")
    _add_reading(sub)
    _add_variables(sub)
    _add_mean(sub)
    sub.add_argument("--models", nargs="+", choices=list(commands.MODELS), default=["hamst", "gp"], help="to compare")
    _add_parts(sub)
    sub.add_argument("--train", type=float, metavar="N", help="the number or share of training times; 0.75 by default")
    sub.add_argument("--horizons", type=int, nargs="*", default=[1], metavar="N", help="steps ahead; 1 by default")
    sub.add_argument("--held-out-sites", nargs="+", default=[], metavar="SITE", help="sites to hide and predict")
    sub.add_argument("--site-folds", type=int, metavar="K", help="hold every site out once, in K folds")
    _add_common(sub, "a CSV file for the whole table")
    _add_sampling(sub)

    sub = command("study", study.run, "rerun one of the paper's studies, or a table of the manual")
    sub.add_argument("name", choices=_STUDIES, help="the study or table")
    sub.add_argument("--data", type=Path, metavar="FOLDER", help="the real panels; $HAMST_DATA by default")
    sub.add_argument("--panels", nargs="+", choices=list(SPLITS), default=list(SPLITS), help="run only these panels")
    sub.add_argument("--models", nargs="+", metavar="NAME", help="run only these rows")
    sub.add_argument("--horizons", type=int, nargs="+", default=[1], metavar="N", help="steps ahead, for the panels")
    sub.add_argument("--training", action="store_true", help="score the last quarter of each panel's training part")
    sub.add_argument("--seeds", type=int, default=10, metavar="N", help="simulated data sets; 10 by default")
    sub.add_argument("-o", "--output", type=Path, metavar="FILE", help="a CSV file, or a study's figure")
    _add_sampling(sub)
    return parser
