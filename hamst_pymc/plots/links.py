"""How several variables move together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hamst_pymc.fitting.results.fit import Fit
from hamst_pymc.plots.axes import legend_above, plain, several_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For each panel: its axis, the word between two variables, and its links with their names in the legend.
_PANELS = (
    (
        "correlation",
        "and",
        {
            "correlation": "all noise",
            "correlation of shared noise": "shared",
            "correlation of local noise": "local",
            "correlation of site effects": "site effects",
        },
    ),
    ("effect a step later (sd per sd)", "→", {"effect a step later": "regional", "local effect a step later": "local"}),
)
_ROW_HEIGHT = 0.55  # of the distance between two pairs


def links(fit: Fit, level: float = 0.95, *, ax: Axes | None = None) -> Any:
    """Plot each pair of variables' correlations, and their effects on one another a step later; see `Fit.links`.

    Parameters
    ----------
    fit : Fit
        Of several variables.
    level : float, default 0.95
        Of the intervals.
    ax : array of two matplotlib.axes.Axes, optional

    Returns
    -------
    array of matplotlib.axes.Axes
    """
    table = fit.links(level)
    axes = several_axes(ax, 1, 2, (10.0, 1.6 + 0.4 * len(table.loc["effect a step later"])))
    for own, (axis, word, legend) in zip(axes, _PANELS, strict=True):
        shown = [link for link in legend if link in table.index]
        for link, shift in zip(shown, np.linspace(-0.5, 0.5, len(shown)), strict=True):
            rows = table.loc[link]
            heights = np.arange(len(rows)) + _ROW_HEIGHT * shift * (len(shown) / 4)
            (dots,) = own.plot(rows["mean"], heights, "o", markersize=4, label=legend[link])
            own.hlines(heights, rows["lower"], rows["upper"], color=dots.get_color())
        own.set_yticks(range(len(rows)), [plain(f"{first} {word} {second}") for first, second in rows.index])
        own.axvline(0.0, color="grey", linewidth=0.5)
        own.set(xlabel=f"{axis}, with {level:.0%} intervals", ylim=(len(rows) - 0.5, -0.5))
        legend_above(own)
    axes[0].set_xlim(-1.02, 1.02)
    return axes
