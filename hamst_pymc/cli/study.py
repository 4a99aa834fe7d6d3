"""``hamst study``: the paper's studies and the manual's tables."""

import os
from argparse import Namespace
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd

from hamst_pymc.cli.commands import SAMPLING, given
from hamst_pymc.cli.output import check_output, show, write_csv
from hamst_pymc.runtime.threads import default_cores
from hamst_pymc.studies.correlation import correlation_study
from hamst_pymc.studies.real import ABLATIONS, data_study, forecast_table, season_table, site_table
from hamst_pymc.studies.simulated import simulation_study


def run(options: Namespace) -> None:
    """Run one study, with a process for each fit, and print its table."""
    check_output(options.output)
    if options.name == "correlation":
        from matplotlib.figure import Figure

        figure, path = (Figure(figsize=(11, 3.4), layout="constrained"), options.output or Path("correlation.png"))
        show(correlation_study(figure))
        figure.savefig(path, dpi=110)
        print(f"Wrote {path}")
        return
    with ProcessPoolExecutor(options.cores or default_cores(), get_context("spawn")) as executor:
        try:
            table = _table(options, executor)
        finally:
            executor.shutdown(cancel_futures=True)
    show(table)
    if options.output:
        write_csv(table, options.output)


def _table(options: Namespace, executor: Executor) -> pd.DataFrame:
    keywords: dict[str, Any] = given(options, *SAMPLING) | {
        "only": options.models,
        "cores": 1,
        "progressbar": False,
        "store_momentum": False,
    }
    if options.name in ("mixture", "gqn"):
        if options.seeds < 1:
            raise ValueError("--seeds must be 1 or more.")
        return simulation_study(options.name, options.seeds, executor, **keywords)
    folder = options.data or os.environ.get("HAMST_DATA")
    if not folder:
        raise ValueError("This study needs the real panels. Name their folder with --data or HAMST_DATA.")
    if options.name in ("panels", "parts"):
        keywords |= {"only": options.models or ABLATIONS} if options.name == "parts" else {}
        return forecast_table(
            Path(folder),
            options.panels,
            executor,
            horizons=tuple(options.horizons),
            training=options.training,
            **keywords,
        )
    if options.name == "seasons":
        return season_table(Path(folder), **keywords)
    if options.name == "sites":
        return site_table(Path(folder), executor, **keywords)
    return data_study(options.name, Path(folder), executor, **keywords)
