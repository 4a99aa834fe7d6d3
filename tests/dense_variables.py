"""The equations of several variables, typed out as one dense Gaussian, with no code from the package."""

import numpy as np
from dense_reference import k
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def mixing(links, count):
    symmetric = np.zeros((count, count))
    symmetric[np.triu_indices(count, 1)] = links
    root = np.linalg.matrix_power(np.eye(count) + (symmetric + symmetric.T) / 128, 64)
    return root / np.linalg.norm(root, axis=1, keepdims=True)


class DenseModel:
    """Series of some ``variables`` (series,) at ``points``, of which the first ``n_fitted`` drive the others."""

    def __init__(self, p, names, variables, points, n_fitted=None):
        self.p, self.names, self.variables, self.points = p, names, variables, points
        self.n_fitted = n_fitted or len(points)
        self.apart = np.linalg.norm(points[:, None] - points, axis=-1)
        self.same = variables[:, None] == variables

    def each(self, name):
        return np.array([self.p[f"{variable}::{name}"] for variable in self.names])[self.variables]

    def loadings(self, variance, link):
        return (
            np.sqrt(self.each(variance))[:, None]
            * mixing(self.p["link"] + self.p[link], len(self.names))[self.variables]
        )

    def noise(self, side):
        field, nugget = (self.loadings(f"{kind}_{side}", f"{kind}_{side}_link") for kind in ("field", "nugget"))
        total = nugget @ nugget.T * (self.apart == 0)
        for column, variable in zip(field.T, self.names, strict=True):
            total += np.outer(column, column) * np.exp(-self.apart / self.p[f"{variable}::length_{side}"])
        if side == "y":
            regional = self.loadings("regional_variance", "regional_link")
            total += regional @ regional.T
        return total

    def start(self, side):
        p = self.p
        smooth = np.exp(-p[f"eta_{side}0"] * self.apart**2)
        return p[f"sigma2_{side}0"] * (smooth + p["ridge"] * (self.apart == 0)) * self.same

    def propagator(self):
        count = len(self.names)
        pairs = [(source, target) for source in range(count) for target in range(count) if source != target]
        matrix = np.diag(self.each("beta"))
        for (source, target), local, regional in zip(pairs, self.p["lag"], self.p["regional_lag"], strict=True):
            sources = np.flatnonzero(self.variables[: self.n_fitted] == source)
            for row in np.flatnonzero(self.variables == target):
                near = sources[np.argsort(self.apart[row, sources])[:4]]
                closeness = 1 / (self.apart[row, near] ** 2 + 1e-12)
                matrix[row, near] += local * closeness / closeness.sum()
                matrix[row, sources] += regional / len(sources)
        return matrix

    def covariance(self, log_volatility, values=None):
        """Return the covariance of all the values.

        ``log_volatility`` is (time, variable). A potential acts between any ``values`` (time, series).
        """
        n_times, n = len(log_volatility), len(self.points)
        alpha, shared = self.p["alpha"], log_volatility.mean(axis=1)
        relative = np.exp((log_volatility - shared[:, None]) / 2)[:, self.variables]
        of_y, of_x = [self.start("y")], [self.start("x")]
        for t in range(1, n_times):
            noise_y, noise_x = self.noise("y"), self.noise("x")
            if values is not None:
                old, new, eta = values[t - 1], values[t], self.p["eta"]
                strength = self.each("sigma2") / 4 * self.same
                omega = alpha**2 * k(old, old, eta) + alpha * (k(old, new, eta) + k(new, old, eta)) + k(new, new, eta)
                noise_y, noise_x = noise_y + strength * k(old, old, eta), noise_x + strength * omega
            of_y.append(np.exp(shared[t - 1]) * noise_y)
            of_x.append(np.exp(shared[t]) * noise_x)
        shift = np.kron(np.eye(n_times, k=-1), np.eye(n))
        push = alpha * shift @ np.linalg.inv(np.eye(n * n_times) - alpha**2 * shift)
        sds = np.append(np.ones(n), relative[:-1])
        errors = (block_diag(*of_y) + push @ block_diag(*of_x) @ push.T) * np.outer(sds, sds)
        spread = np.linalg.inv(np.eye(n * n_times) - np.kron(np.eye(n_times, k=-1), self.propagator()))
        return spread @ errors @ spread.T

    def log_density(self, anomalies, log_volatility, with_potential=False):
        seen = np.isfinite(anomalies).ravel()
        covariance = self.covariance(log_volatility, anomalies if with_potential else None)
        return multivariate_normal.logpdf(anomalies.ravel()[seen], cov=covariance[np.ix_(seen, seen)])
