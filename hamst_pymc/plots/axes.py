"""Creating and labelling axes, and picking a site or a time by its label."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.panel import Panel, site_labels
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.model.base_design import Member
from hamst_pymc.prediction.variables import one_variable
from hamst_pymc.runtime.types import Keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 30


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7.0, 3.6)) -> Any:
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # here, so that importing the package stays quick

    return plt.subplots(figsize=size, layout="constrained")[1]


def several_axes(ax: Any, rows: int, columns: int, size: tuple[float, float], **layout: Any) -> np.ndarray:
    """Return the axes in ``ax``, or those of a new figure, as a vector."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(rows, columns, figsize=size, layout="constrained", **layout)[1]
    if np.size(ax) != rows * columns:
        raise ValueError(f"This figure has {rows * columns} panels. Pass as many axes in ax=, or none.")
    return np.ravel(ax)


def legend_above(ax: Axes, title: str = "") -> None:
    """Put the legend in a row between the axes and their ``title``, where it covers no data."""
    count = len(ax.get_legend_handles_labels()[0])
    spacing: Keywords = {
        "borderaxespad": 0.1,
        "borderpad": 0.2,
        "columnspacing": 1.0,
        "handlelength": 1.4,
        "handletextpad": 0.5,
    }
    if count:
        place: Keywords = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": count}
        ax.legend(frameon=False, fontsize="small", **place, **spacing)
    ax.set_title(title, pad=20 if count else None)


def plain(text: object) -> str:
    """Keep a dollar sign in a user's label from starting mathematics."""
    return str(text).replace("$", r"\$")


def label_of(variable: xr.DataArray) -> str:
    """Return a variable's name with its units."""
    name = variable.attrs.get("long_name", variable.name)
    units = variable.attrs.get("units")
    return plain(f"{name} ({units})" if units else name)


def time_text(time: object) -> str:
    """Write a time without a needless midnight."""
    return str(pd.Index([np.asarray(time)[()]]).astype(str)[0])


def label_times(ax: Axes, times: Any, along: str = "x") -> None:
    """Give an axis short dates, or whole numbers if the times are whole."""
    from matplotlib import dates, ticker

    kind = np.asarray(times).dtype.kind
    axis = ax.xaxis if along == "x" else ax.yaxis
    if kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif kind in "iu":
        axis.set_major_locator(ticker.MaxNLocator(integer=True))
    axis.set_label_text("time")


def label_sites(axis: Any, names: Any, **style: Any) -> None:
    """Put site names on an axis that counts the sites, skipping some if there are many."""
    shown = np.arange(0, len(names), -(-len(names) // _MOST_TICKS))
    axis.set_ticks(shown, [plain(name) for name in np.asarray(names)[shown]], fontsize="x-small", **style)


def pick(variable: xr.DataArray, dim: str, label: Any) -> xr.DataArray:
    """Select one site or time; by default the first site, or the last time."""
    if dim not in variable.dims:
        return variable
    if label is None:
        return variable.isel({dim: 0 if dim == "site" else -1})
    try:
        label = site_labels(variable.indexes[dim], [label])[0] if dim == "site" and np.ndim(label) == 0 else label
        chosen = variable.sel({dim: label})
        return chosen.squeeze(dim) if dim in chosen.dims else chosen
    except (KeyError, ValueError, TypeError):
        labels = variable.indexes[dim].astype(str)
        raise ValueError(f"{label!r} is not one {dim} of these. Choose from {labels[0]} to {labels[-1]}.") from None


def chosen_variable(fit: Fit, variable: str | None) -> Member:
    """Select one of a fit's variables; by default the first."""
    design = design_of_fit(fit)
    return design.members[0] if variable is None else design.member(variable)


def with_its_panel(draws: Any, data: Any, variable: str | None) -> tuple[Any, Any]:
    """Select one variable's ``draws``, by default the first's, and its entry if the ``data`` are a dict."""
    if isinstance(data, dict):
        names = np.ravel(draws["variable"]).tolist() if "variable" in draws.coords else []
        if (name := variable or next(iter(names), None)) not in data:
            raise ValueError(f"These draws are of none of the variables {list(data)}. Pass their own panel.")
        data = data[name]
    return one_variable(draws, variable), data


def pooled(variable: xr.DataArray) -> np.ndarray:
    """Return the values with chains and draws joined on the first axis."""
    if not {"chain", "draw"} <= set(variable.dims):
        raise ValueError("Expected draws over (chain, draw, time, site), as forecast, impute and predict return.")
    values = variable.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def true_values(truth: Any, like: xr.DataArray) -> xr.DataArray:
    """Align a panel, a simulation or an array (time, site) with the cells of ``like``."""
    cells = {dim: like[dim].to_numpy() for dim in ("time", "site")}
    if isinstance(truth, Panel):
        if like.name == "x":
            raise ValueError("A panel holds no momentum. Give the true momentum as an array (time, site).")
        truth = truth.to_xarray()["value"]
    elif isinstance(truth, xr.Dataset):
        truth = truth[like.name]
    elif not isinstance(truth, xr.DataArray):
        truth = xr.DataArray(np.asarray(truth, dtype=float), cells, list(cells))
    aligned = truth.reindex(cells).transpose("time", "site")
    if aligned.isnull().all():
        raise ValueError(
            "The true values share no time and site with the draws. Pass the panel that holds those cells."
        )
    return aligned
