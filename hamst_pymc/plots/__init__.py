"""Matplotlib plots. Each takes ``ax=``, returns the axes, and carries the data's own labels."""

from hamst_pymc.plots.checks import components, drift, residuals
from hamst_pymc.plots.data import gaps, lagged_correlation, quantiles, recursive_stationarity, stationarity
from hamst_pymc.plots.dynamics import phase, potential, shares
from hamst_pymc.plots.effects import curve, slopes
from hamst_pymc.plots.links import links
from hamst_pymc.plots.maps import prediction_map, sites, transport
from hamst_pymc.plots.predictive import density, fan, pit

__all__ = [
    "components",
    "curve",
    "density",
    "drift",
    "fan",
    "gaps",
    "lagged_correlation",
    "links",
    "phase",
    "pit",
    "potential",
    "prediction_map",
    "quantiles",
    "recursive_stationarity",
    "residuals",
    "shares",
    "sites",
    "slopes",
    "stationarity",
    "transport",
]
