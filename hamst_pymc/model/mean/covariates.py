"""A panel's covariates as complete arrays: numbers, or the codes of categories."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hamst_pymc.data.notes import listed
from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.data.readers.measurements import level_names
from hamst_pymc.data.readers.names import USUAL_NAMES, plain_name
from hamst_pymc.numerics.kernels.compiled import Array


def position_axis(panel: Panel, name: str) -> int | None:
    """Return the column of the panel's ``coords`` that ``name`` stands for, unless a covariate has that name."""
    roles = ("lon", "lat") if panel.geographic else ("x", "y")
    axes = [axis for axis, role in enumerate(roles) if plain_name(name) in USUAL_NAMES[role]]
    return axes[0] if axes and name not in panel.covariates and name not in panel.categories else None


def covariate(panel: Panel, name: str) -> Array:
    """Return one covariate (time, site), which may be one of the coordinates."""
    if name in panel.covariates:
        return panel.covariates[name]
    if (axis := position_axis(panel, name)) is not None:
        return np.broadcast_to(panel.coords[:, axis], panel.values.shape)
    if name not in panel.categories:
        raise ValueError(
            f"The panel has no numeric covariate {name!r}, nor such a category. "
            f"It has {[*panel.covariates, *panel.categories]}."
        )
    return panel.categories[name].codes


def changes_over_time(panel: Panel, name: str) -> bool:
    """Say whether a covariate has two values at any one site."""
    values = covariate(panel, name)
    return bool((np.fmax.reduce(values) > np.fmin.reduce(values)).any())


def as_codes(cells: object, name: str, levels: tuple[str, ...]) -> Array:
    """Return the codes of a category's ``cells``, with NaN for empty ones."""
    text = level_names(pd.Series(np.ravel(np.array(cells, dtype=object)))).fillna("")
    codes = pd.Index(levels).get_indexer(text).astype(float)
    if (unknown := (codes < 0) & (text != "")).any():
        raise ValueError(f"Covariate {name!r} has no category {text[unknown].iloc[0]!r}. Choose from {listed(levels)}.")
    return np.where(codes < 0, np.nan, codes).reshape(np.shape(np.array(cells, dtype=object)))


def _filled(values: Array, is_category: bool) -> Array:
    """Fill holes from the same site's values before and after."""
    table = pd.DataFrame(values)
    return (table if is_category else table.interpolate()).ffill().bfill().to_numpy()


def with_holes_filled(panel: Panel) -> Panel:
    """Return ``panel`` with every covariate interpolated, so that any stretch of its times has them all."""
    return replace(
        panel,
        covariates={name: _filled(values, False) for name, values in panel.covariates.items()},
        categories={name: own._replace(codes=_filled(own.codes, True)) for name, own in panel.categories.items()},
    )


def require_covariates(panel: Panel, names: tuple[str, ...], fill: bool = True) -> dict[str, Array]:
    """Return the named covariates (time, site), or raise if one is absent or has a hole that matters.

    With ``fill``, a hole in a cell without data is interpolated. It affects that cell's imputed value alone.
    """
    found = {}
    for name in names:
        found[name] = values = covariate(panel, name)
        if fill and np.isnan(values).any():
            found[name] = values = np.where(has_data(panel), values, _filled(values, name in panel.categories))
        if (bad := ~np.isfinite(values)).any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"Covariate {name!r} is missing or infinite at site {panel.sites[column]}, {panel.times[row]} "
                f"({bad.sum()} cells). Fill it in, or drop the covariate."
                + "".join(f" {note}" for note in panel.notes if note.startswith(f"Read as missing in {name!r}"))
            )
    return found


def static_covariates(panel: Panel, names: tuple[str, ...], varied: bool = True) -> Array:
    """Return the named covariates (site, covariate), which must have one value at each site."""
    columns = np.zeros((len(panel.sites), len(names)))
    for column, name in zip(columns.T, names, strict=True):
        if name not in panel.covariates:
            raise ValueError(f"axes= names {name!r}, but the panel's numeric covariates are {list(panel.covariates)}.")
        column[:], highest = np.fmin.reduce(panel.covariates[name]), np.fmax.reduce(panel.covariates[name])
        if (bad := ~np.isfinite(column) | (column != highest)).any():
            raise ValueError(
                f"An axis needs one value at each site, but {name!r} is missing or changes at {panel.sites[bad][0]}. "
                "Correct it, or pass it in covariates= instead."
            )
        if varied and not np.ptp(column) > 0:
            raise ValueError(f"The axis {name!r} is the same at every site, so it adds no distance. Drop it.")
    return columns
