"""From a panel to its family, with the exposures, trials or errors that the options name."""

from dataclasses import replace

import numpy as np

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.model.families import kind_of
from hamst_pymc.model.families.base import Family
from hamst_pymc.model.mean.covariates import covariate, interpolated, with_summed_size
from hamst_pymc.model.options import Options
from hamst_pymc.runtime.quiet import log


def with_usable_sizes(panel: Panel, options: Options) -> Panel:
    """Return ``panel`` with an exposure or trials in every cell. A count that lacks its own becomes a gap."""
    panel = with_summed_size(panel, options)
    name = options.size
    if not isinstance(name, str) or name not in panel.covariates:
        return panel
    sizes = panel.covariates[name]
    if np.isfinite(sizes).all():
        return panel
    filled = interpolated(sizes)
    lacking = np.isnan(sizes) & has_data(panel)
    bad = lacking if 2 * lacking.sum() > has_data(panel).sum() else ~np.isfinite(filled)
    for row, column in np.argwhere(bad)[:1]:
        raise ValueError(
            f"Covariate {name!r} is missing or infinite at site {panel.sites[column]}, {panel.times[row]} "
            f"({bad.sum()} cells). Each site needs its exposure or trials. Fill it in."
        )
    return replace(
        panel,
        values=np.where(lacking, np.nan, panel.values),
        limits=None if panel.limits is None else np.where(lacking, np.nan, panel.limits),
        covariates={**panel.covariates, name: filled},
    )


def with_size_everywhere(panel: Panel, options: Options) -> Panel:
    """Give the median exposure or trials to each site that has neither those nor counts, as another variable's may."""
    panel = with_summed_size(panel, options)
    name = options.size
    if not isinstance(name, str) or name not in panel.covariates:
        return panel
    sizes = panel.covariates[name]
    lacking = np.isnan(sizes).all(axis=0) & ~has_data(panel).any(axis=0)
    if not lacking.any() or lacking.all():
        return panel
    usual = np.nanquantile(sizes, 0.5, method="lower")
    note = f"{lacking.sum()} sites have no {name!r}, so their counts are predicted for the median of {usual:g}."
    log.warning(note)
    covariates = {**panel.covariates, name: np.where(lacking, usual, sizes)}
    return replace(panel, covariates=covariates, notes=(*panel.notes, note))


def family_of(panel: Panel, options: Options) -> Family:
    """Return the data of a ``panel`` in the family that the ``options`` ask for, or raise if a cell is impossible."""
    kind = kind_of(options)
    panel = with_usable_sizes(panel, options)
    size = getattr(options, kind.size_option)
    if isinstance(size, str) and size in panel.categories:
        raise ValueError(f"{kind.size_option}={size!r} names a category. Give a column of numbers.")
    # Cells that are to be predicted have no readings, and so no errors.
    if size is None or (options.error is not None and not has_data(panel).any()):
        sizes = None
    elif isinstance(size, str):
        sizes = covariate(panel, size)
    else:
        sizes = np.full(panel.values.shape, float(size))
    return kind.of(panel, sizes, options.transform)
