"""The paper's two simulated data sets. Each site draws its own component of the mixture."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import kv

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.read import read_panel
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.runtime.types import Array

# Level, noise variance, memory, Matérn rate and innovation variance of each component.
_THREE_GPS = ((0.0, 1.0, -0.75, 1.0, 1.0), (10.0, 0.01, 0.75, 1.5, 2.0), (20.0, 2.0, 0.25, 2.0, 0.2))
_COUPLING_SD = 0.001
_SHIFT = 5.0
_SHIFTED_SHARE = 0.4


class Simulated(NamedTuple):
    """A panel and its true latent field (time, site)."""

    panel: Panel
    latent: Array


def as_panel(values: Array, coords: Array) -> Panel:
    """Label ``values`` (time, site) at planar ``coords`` with whole numbers."""
    labels = {"time": np.arange(len(values)), "x": ("site", coords[:, 0]), "y": ("site", coords[:, 1])}
    return read_panel(xr.DataArray(values, labels, ["time", "site"]), na_values=[])


def _fields(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, count, method="eigh", check_valid="ignore")


def three_gps(rng: np.random.Generator, n_sites: int = 50, n_times: int = 20) -> Simulated:
    """Draw the mixture of three AR(1) Gaussian processes with Matérn (ν = 2) innovations."""
    coords = rng.random((n_sites, 2))
    component = rng.integers(3, size=n_sites)
    values, latent = np.empty((2, n_times, n_sites))
    for index, (level, noise, memory, rate, variance) in enumerate(_THREE_GPS):
        scaled = np.maximum(rate * distances(coords), 1e-8)
        field = _fields(variance * scaled**2 * kv(2, scaled) / 2, n_times, rng)
        for t in range(1, n_times):
            field[t] += memory * field[t - 1]
        own = component == index
        latent[:, own] = field[:, own]
        values[:, own] = level + field[:, own] + np.sqrt(noise) * rng.standard_normal((n_times, own.sum()))
    return Simulated(as_panel(values, coords), latent)


def gqn(coords: Array, n_times: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw values and latent field (time, site) from the general quadratic nonlinear model."""
    n_sites = len(coords)
    covariance = np.exp(-distances(coords))
    linear, cubic = (_COUPLING_SD * rng.standard_normal((n_sites,) * rank) for rank in (2, 3))
    latent = _fields(covariance, n_times + 1, rng)
    for t in range(n_times):
        latent[t + 1] += linear @ latent[t] + cubic @ latent[t] ** 2 @ latent[t]
    offset, gain, noise = (_fields(covariance, n_times, rng) for _ in range(3))
    return offset + gain * np.tan(latent[1:]) + noise, latent[1:]


def two_gqns(rng: np.random.Generator, n_sites: int = 50, n_times: int = 20) -> Simulated:
    """Draw the mixture of two such models, one of them shifted."""
    coords = rng.random((n_sites, 2))
    values, latent = gqn(coords, n_times, rng)
    return Simulated(as_panel(values + _SHIFT * (rng.random(n_sites) < _SHIFTED_SHARE), coords), latent)
