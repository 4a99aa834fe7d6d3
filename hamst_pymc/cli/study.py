"""``hamst study``: the paper's studies and the manual's tables."""

import os
from argparse import Namespace
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

from hamst_pymc import plots
from hamst_pymc.cli.commands import SAMPLING, given
from hamst_pymc.cli.output import FIGURE_DPI, check_output, show, write_csv
from hamst_pymc.runtime.threads import default_cores
from hamst_pymc.runtime.types import Keywords
from hamst_pymc.studies.correlation import correlation_study
from hamst_pymc.studies.real import ABLATIONS, alaska_panels, data_study, forecast_table, season_table, site_table
from hamst_pymc.studies.simulated import simulation_study
from hamst_pymc.studies.stationarity import final_means, simulated_panels


def run(options: Namespace) -> None:
    """Run one study, with a process for each fit, and print its table."""
    check_output(options.output)
    if options.name in ("correlation", "stationarity"):
        _draw(options)
        return
    with ProcessPoolExecutor(options.cores or default_cores(), get_context("spawn")) as executor:
        try:
            table = _table(options, executor)
        finally:
            executor.shutdown(cancel_futures=True)
    show(table)
    if options.output:
        write_csv(table, options.output)
    if options.name == "alaska":
        print("\nThe recursive check of stationarity ends at:")
        show(final_means(alaska_panels(_folder(options))))


def _folder(options: Namespace) -> Path:
    if not (folder := options.data or os.environ.get("HAMST_DATA")):
        raise ValueError("This study needs the real panels. Name their folder with --data or HAMST_DATA.")
    return Path(folder)


def _draw(options: Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.5), layout="constrained")
    path = options.output or Path(f"{options.name}.png")
    if options.name == "correlation":
        show(correlation_study(figure))
    else:
        has_data = options.data or os.environ.get("HAMST_DATA")
        panels = simulated_panels() | (alaska_panels(_folder(options)) if has_data else {})
        for ax, (title, panel) in zip(figure.subplots(1, len(panels), sharey=True), panels.items(), strict=True):
            plots.recursive_stationarity(panel, ax=ax).set_title(title, pad=20)
            ax.label_outer()
        show(final_means(panels))
    figure.savefig(path, dpi=FIGURE_DPI)
    print(f"Wrote {path}")


def _table(options: Namespace, executor: Executor) -> pd.DataFrame:
    keywords: Keywords = given(options, *SAMPLING) | {
        "only": options.models,
        "cores": 1,
        "progressbar": False,
        "store_momentum": False,
    }
    if options.name in ("mixture", "gqn"):
        if options.seeds < 1:
            raise ValueError("--seeds must be 1 or more.")
        return simulation_study(options.name, options.seeds, executor, **keywords)
    folder = _folder(options)
    if options.name in ("panels", "parts"):
        if options.name == "parts":
            keywords |= {"only": options.models or ABLATIONS}
        return forecast_table(
            folder,
            options.panels,
            executor,
            horizons=tuple(options.horizons),
            training=options.training,
            **keywords,
        )
    if options.name == "seasons":
        return season_table(folder, **keywords)
    if options.name == "sites":
        return site_table(folder, executor, **keywords)
    return data_study(options.name, folder, executor, **keywords)
