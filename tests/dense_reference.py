"""The model's equations, typed out and solved as one dense Gaussian, with no code from the package."""

import numpy as np
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal


def k(u, v, eta, kernel="gaussian"):
    square = np.subtract.outer(u, v) ** 2
    if kernel == "gaussian":
        return 2 * eta * (1 - 2 * eta * square) * np.exp(-eta * square)
    shapes = {
        "rational_quadratic": lambda d: 1 / (1 + eta * d**2),
        "matern52": lambda d: matern(np.abs(d), np.sqrt(5 / (6 * eta)), 2.5),
    }
    around = [shapes[kernel](np.subtract.outer(u, v) + h) for h in (-2e-4, 0, 2e-4)]
    return -(around[0] - 2 * around[1] + around[2]) / 4e-8


def matern(distance, length, nu):
    r = np.sqrt(2 * nu) * np.maximum(distance, 1e-12) / length
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def leapfrog(p, step):
    """The paper's step: its length, then the factors on y, on x in y, on x, on the noises of x and y, and x's in y."""
    return step, p.beta**step, step * p.alpha, p.alpha ** (2 * step), 1.0, 1.0, 0.0


def equations(y, coords, p, times=None, slope=np.zeros_like, inflow=None, volatility=None, steps=None, common=None):
    """Yield (matrix on the stacked x, offset, covariance): each ``matrix @ x + offset`` is a zero-mean noise."""
    n_times, n = y.shape
    inflow, volatility = (
        np.zeros(y.shape) if inflow is None else inflow,
        np.ones(n_times) if volatility is None else volatility,
    )
    d = np.linalg.norm(coords[:, None] - coords, axis=-1)
    eye, inverse_mass = np.eye(n), np.diag(1 / (p.mass * np.ones(n)))
    if p.field_y is None:
        static_y = static_x = p.sigma2 / 4 * p.ridge * eye
    else:
        static_y = p.field_y * inverse_mass @ matern(d, p.length_y, p.smoothness) @ inverse_mass + p.nugget_y * eye
        static_x = p.field_x * matern(d, p.length_x, p.smoothness) + p.nugget_x * eye

    def x_at(t):
        return np.kron(np.eye(n_times)[t], eye)

    yield 0 * x_at(0), y[0], p.sigma2_y0 * (np.exp(-p.eta_y0 * d**2) + p.ridge * eye)
    yield x_at(0), np.zeros(n), p.sigma2_x0 * (np.exp(-p.eta_x0 * d**2) + p.ridge * eye)
    for t in range(1, n_times):
        old, new, own = y[t - 1], y[t], leapfrog(p, 1.0 if times is None else times[t] - times[t - 1])
        step, carry, load, decay, spread_x, spread_y, leak = own if steps is None else np.array(steps)[:, t - 1]
        r = p.sigma2 / 4 * step**4 * inverse_mass @ k(old, old, p.eta, p.potential_kernel) @ inverse_mass + static_y
        r = spread_y * r + leak * inverse_mass @ static_x @ inverse_mass
        offset = new - carry * old - inflow[t - 1] + spread_y * step**2 * inverse_mass @ slope(old) / 2
        shared = 0.0 if common is None else common[t - 1] * inverse_mass @ np.ones((n, n)) @ inverse_mass
        yield -load * inverse_mass @ x_at(t - 1), offset, volatility[t - 1] * r + shared
        omega = (
            p.alpha**2 * k(old, old, p.eta, p.potential_kernel)
            + p.alpha * (k(old, new, p.eta, p.potential_kernel) + k(new, old, p.eta, p.potential_kernel))
            + k(new, new, p.eta, p.potential_kernel)
        )
        kick = step * (p.alpha * slope(old) + slope(new)) / 2
        q = p.sigma2 / 4 * step**2 * omega + static_x
        yield x_at(t) - decay * x_at(t - 1), spread_x * kick, volatility[t] * spread_x * q


def log_joint(y, x, *arguments, **keywords):
    terms = equations(y, *arguments, **keywords)
    return sum(multivariate_normal.logpdf(a @ x.ravel() + b, cov=c) for a, b, c in terms)


def momentum_moments(y, *arguments, **keywords):
    terms = list(equations(y, *arguments, **keywords))
    covariance = np.linalg.inv(sum(a.T @ np.linalg.solve(c, a) for a, _, c in terms))
    return -(covariance @ sum(a.T @ np.linalg.solve(c, b) for a, b, c in terms)).reshape(y.shape), covariance


def log_marginal(y, *arguments, **keywords):
    mean, covariance = momentum_moments(y, *arguments, **keywords)
    return log_joint(y, mean, *arguments, **keywords) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
