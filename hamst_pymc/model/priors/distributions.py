"""Priors that are both a PyMC variable and a fast NumPy density on PyMC's unconstrained scale."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from scipy.special import expit, gammaln

from hamst_pymc.numerics.autodiff.functions import log_sum_exp
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.runtime.types import Array, Tensor


class Prior:
    """A prior over ``z``, the unconstrained value that PyMC's default transform gives."""

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        raise NotImplementedError

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, and the log density of ``z``."""
        raise NotImplementedError

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return a typical ``z`` for a value of this ``shape``."""
        raise NotImplementedError

    def log_density(self, values: Array) -> Array:
        """Return the log density of each of some ``values`` (...), on their own scale."""
        raise NotImplementedError


class Flat(Prior):
    """An improper prior, for a variable whose values are always given."""

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        return pm.Flat(name, dims=dims)


@dataclass(frozen=True)
class Normal(Prior):
    """``z`` is normal, and is the value."""

    mu: float
    sigma: float

    def _link(self, z: Tensor) -> Tensor:
        return z

    def _unlink(self, value: Array) -> tuple[Array, Tensor]:
        """Return ``z``, and the value's slope in it."""
        return value, 1.0

    def log_density(self, values: Array) -> Array:
        """Return the log density of each of some ``values`` (...), on their own scale."""
        z, slope = self._unlink(values)
        return -(((z - self.mu) / self.sigma) ** 2 + LOG_TWO_PI) / 2 - np.log(self.sigma * slope)

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        return getattr(pm, type(self).__name__)(name, mu=self.mu, sigma=self.sigma, dims=dims)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, and the log density of ``z``."""
        density = ((z - self.mu) / self.sigma) ** 2 / -2 - (LOG_TWO_PI / 2 + math.log(self.sigma))
        return self._link(z), density.sum() if density.ndim else density

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return a typical ``z`` for a value of this ``shape``."""
        return np.full(shape, float(self.mu))


@dataclass(frozen=True)
class Logistic(Prior):
    """``z`` is the value, and is logistic around zero: narrow, but with tails that let strong evidence move it far."""

    scale: float

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        return pm.Logistic(name, mu=0.0, s=np.float64(self.scale), dims=dims)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, and the log density of ``z``."""
        return z, self.log_density(z).sum()

    def log_density(self, values: Array) -> Array:
        """Return the log density of each of some ``values`` (...)."""
        half = values / (2 * self.scale)
        return -2 * np.logaddexp(half, -half) - math.log(self.scale)

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return a typical ``z`` for a value of this ``shape``."""
        return np.zeros(shape)


class LogNormal(Normal):
    """``z`` is normal, and the value is exp(z)."""

    def _link(self, z: Tensor) -> Tensor:
        return np.exp(z)

    def _unlink(self, value: Array) -> tuple[Array, Tensor]:
        return np.log(value), value


@dataclass(frozen=True)
class ShiftedLogNormal(Normal):
    """``z`` is normal, and the value is ``low`` + exp(z)."""

    low: float

    def _link(self, z: Tensor) -> Tensor:
        return self.low + np.exp(z)

    def _unlink(self, value: Array) -> tuple[Array, Tensor]:
        return np.log(value - self.low), value - self.low

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        return pm.CustomDist(
            name,
            np.float64(self.mu),
            np.float64(self.sigma),
            dist=lambda mu, sigma, size: self.low + pm.LogNormal.dist(mu, sigma, size=size),
            logp=lambda value, mu, sigma: pm.LogNormal.logp(value - self.low, mu, sigma),
            support_point=lambda rv, size, mu, sigma: self.low + pt.exp(mu),
            class_name=type(self).__name__,
            default_transform=Interval(self.low, None),
        )


class LogitNormal(Normal):
    """``z`` is normal, and the value is its logistic function, in (0, 1)."""

    low: ClassVar[float] = 0.0
    high: ClassVar[float] = 1.0

    def _link(self, z: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * expit(z)

    def _unlink(self, value: Array) -> tuple[Array, Tensor]:
        # Under a very wide prior, a draw can round to its bound, where the density would be NaN.
        above, below = (np.where(own == 0, np.finfo(float).eps, own) for own in (value - self.low, self.high - value))
        return np.log(above / below), above * below / (self.high - self.low)

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model. PyMC's own logit-normal has no transform."""
        low = self.low
        high = self.high
        width = self.high - self.low

        def logp(value: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
            white = (pt.log(value - low) - pt.log(high - value) - mu) / sigma
            density = -(white**2 + LOG_TWO_PI) / 2 - pt.log(sigma * (value - low) * (high - value) / width)
            return pt.switch((low < value) & (value < high), density, -np.inf)

        return pm.CustomDist(
            name,
            np.float64(self.mu),
            np.float64(self.sigma),
            dist=lambda mu, sigma, size: low + width * pt.sigmoid(pm.Normal.dist(mu, sigma, size=size)),
            logp=logp,
            support_point=lambda rv, size, mu, sigma: low + width * pt.sigmoid(mu),
            class_name=type(self).__name__,
            default_transform=Interval(low, high),
        )


class TanhNormal(LogitNormal):
    """``z`` is normal, and the value is tanh(z / 2), in (-1, 1)."""

    low = -1.0


class UpperLogitNormal(LogitNormal):
    """``z`` is normal, and the value is its logistic function, squeezed into (1/2, 1)."""

    low = 0.5


class PowerNormal(LogitNormal):
    """``z`` is normal, and the value is twice its logistic function, in (0, 2)."""

    high = 2.0


@dataclass(frozen=True)
class InverseGamma(Prior):
    """An inverse gamma with a shape and a scale; ``z`` is its log."""

    shape: float
    scale: float

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        return pm.InverseGamma(name, alpha=np.float64(self.shape), beta=np.float64(self.scale), dims=dims)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, and the log density of ``z``."""
        value = np.exp(z)
        density = self.shape * (np.log(self.scale) - z) - gammaln(self.shape) - self.scale / value
        return value, density.sum()

    def log_density(self, values: Array) -> Array:
        """Return the log density of each of some ``values`` (...), on their own scale."""
        return self.shape * np.log(self.scale / values) - gammaln(self.shape) - self.scale / values - np.log(values)

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return a typical ``z`` for a value of this ``shape``."""
        return np.full(shape, np.log(self.scale / self.shape))


@dataclass(frozen=True)
class Dirichlet(Prior):
    """Shares that sum to one; ``z`` holds all but the last of their centred logs."""

    concentration: tuple[float, ...]

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        return pm.Dirichlet(name, a=np.array(self.concentration, dtype=float), dims=dims)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, and the log density of ``z``."""
        weights, contrasts, constant = self._constants
        logs = contrasts @ z
        logs = logs - log_sum_exp(logs)
        return np.exp(logs), weights @ logs + constant

    def log_density(self, values: Array) -> Array:
        """Return the log density of each of some ``values`` (..., share)."""
        weights, _, constant = self._constants
        return np.log(values) @ (weights - 1) + constant - np.log(len(weights))

    @cached_property
    def _constants(self) -> tuple[Array, Array, float]:
        weights = np.array(self.concentration)
        size = len(self.concentration)
        contrasts = np.vstack([np.eye(size - 1), -np.ones(size - 1)])
        return weights, contrasts, gammaln(weights.sum()) - gammaln(weights).sum() + np.log(size)

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return a typical ``z`` for a value of this ``shape``."""
        logs = np.log(self.concentration)
        return (logs - logs.mean())[:-1]
