"""The observation and latent equations as a PyTensor graph, with the momentum explicit."""

import pytensor.tensor as pt

from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.force import expanded_force
from hamst_pymc.numerics.kernels.potential import force_covariance, same_variable
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Tensor


def _gaussian(errors: Tensor, covariance: Tensor) -> Tensor:
    """Sum the log densities of ``errors`` (..., site)."""
    factor = pt.linalg.cholesky(covariance)
    white = pt.linalg.solve_triangular(factor, errors, lower=True, b_ndim=1)
    return -(white**2 + LOG_TWO_PI).sum() / 2 - pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum()


def log_joint_graph(system: System, values: Tensor, momentum: Tensor) -> Tensor:
    """Return the symbolic log p(values, momentum), both (time, site)."""
    s = System(*map(pt.as_tensor, system))
    force = expanded_force(values, s.force_weights, s.force_range, pt)
    interval, carry, load, decay = (column[:, None] for column in (s.interval, s.carry, s.load, s.decay))
    volatility = s.volatility[:, None, None]
    within = force_covariance(values, values, s.eta, system.kernel, pt) * same_variable(system)
    between = force_covariance(values[:-1], values[1:], s.eta, system.kernel, pt) * same_variable(system)
    omega = s.alpha**2 * within[:-1] + s.alpha * (between + between.mT) + within[1:]

    spread_x, spread_y = s.spread_x[:, None], s.spread_y[:, None]
    push = load * momentum[:-1] - spread_y * interval**2 / 2 * force[:-1]
    y_errors = s.mass * (values[1:] - carry * values[:-1] - s.inflow) - push
    noise_y = spread_y[..., None] * (s.strength * interval[..., None] ** 4 * within[:-1] + s.noise_y)
    noise_y += s.leak[:, None, None] * s.noise_x + s.common[:, None, None]
    y_term = _gaussian(y_errors, volatility[:-1] * noise_y)
    x_errors = momentum[1:] - decay * momentum[:-1] + spread_x * interval / 2 * (s.alpha * force[:-1] + force[1:])
    noise_x = spread_x[..., None] * (s.strength * interval[..., None] ** 2 * omega + s.noise_x)
    x_term = _gaussian(x_errors, volatility[1:] * noise_x)
    start = _gaussian(values[0], s.start_y) + _gaussian(momentum[0], s.start_x)
    return start + y_term + s.interval.shape[0] * pt.log(s.mass).sum() + x_term
