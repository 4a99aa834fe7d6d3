"""The effects of a formula's terms."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hamst_pymc.fitting.results.fit import Fit
from hamst_pymc.model.mean.covariates import covariate
from hamst_pymc.plots.axes import axes_or_new, chosen_variable, label_of, legend_above, plain, pooled
from hamst_pymc.plots.maps import planar, prediction_map
from hamst_pymc.runtime.types import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 400
_RUG = 200


def curve(fit: Fit, name: str, *, variable: str | None = None, ax: Axes | None = None) -> Any:
    """Plot a covariate's effect with its 95% band. Ticks along the foot mark quantiles of its fitted values.

    Parameters
    ----------
    fit : Fit
    name : str
        As for `Fit.curve`.
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    member = chosen_variable(fit, variable)
    effect = fit.curve(name, variable=member.variable, draws=_DRAWS)
    ax = axes_or_new(ax, (5.0, 3.6))
    low, middle, high = np.quantile(pooled(effect), [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(effect[name], low, high, alpha=0.25, linewidth=0, label="95% band")
    ax.plot(effect[name], middle, label="median")
    ticks = np.nanquantile(covariate(member.design.data, name), np.linspace(0, 1, _RUG))
    ax.plot(ticks, np.full(_RUG, 0.015), "|", color="black", alpha=0.3, transform=ax.get_xaxis_transform())
    ax.axhline(0.0, color="grey", linewidth=0.5)
    ax.set(xlabel=plain(name), ylabel=label_of(effect))
    legend_above(ax)
    return ax


def slopes(
    fit: Fit,
    name: str = "trend",
    new_sites: Any = None,
    *,
    random_seed: Seed = 0,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Map a slope that varies over space, by its posterior mean, and show how sure each site's is.

    A site is a triangle if its 95% interval lies wholly above or below the mean over the sites, and it has a bold edge
    if that interval excludes zero.

    Parameters
    ----------
    fit : Fit
    name : str, default "trend"
    new_sites : DataFrame or Dataset, optional
        Places or a grid to colour as well, as for `Fit.slopes`.
    random_seed : int, default 0
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    member = chosen_variable(fit, variable)
    slopes_at = partial(fit.slopes, name, variable=member.variable)
    own = slopes_at()
    data = member.design.data
    shown = own if new_sites is None else slopes_at(new_sites, random_seed=random_seed, draws=_DRAWS)
    ax = prediction_map(shown, ax=ax)
    draws = pooled(own)
    image = next(artist for artist in ax.collections if artist.colorbar)
    means = draws.mean(axis=0)
    image.set_clim(min(image.norm.vmin, means.min()), max(image.norm.vmax, means.max()))
    image.set_visible(new_sites is not None)
    sure, apart = (
        np.sign(np.quantile(values, [0.025, 0.975], axis=0)).sum(axis=0) // 2
        for values in (draws, draws - draws.mean(axis=1, keepdims=True))
    )
    first, second = planar(data.coords, data.geographic, np.array(ax.get_xlim()))
    for side, marker, label in ((1, "^", "above the mean"), (0, "o", "near it"), (-1, "v", "below it")):
        cells = apart == side
        style = {"marker": marker, "edgecolors": "black", "s": 75, "zorder": 3}
        ax.scatter(
            first[cells], second[cells], c=image.to_rgba(means[cells]), linewidths=0.4 + 1.4 * abs(sure[cells]), **style
        )
        ax.scatter([], [], c="white", linewidths=0.4, label=label, **style)
    ax.scatter([], [], c="white", edgecolors="black", linewidths=1.8, s=75, label="not zero")
    legend_above(ax, f"{own.attrs['long_name'].capitalize()}: means and 95% intervals")
    return ax
