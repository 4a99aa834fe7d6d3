"""The log likelihood and its gradient, against the same filter under jax.lax.scan, on one core."""

import os

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
from common import timed
from jax.scipy.linalg import solve_triangular

import hamst_pymc as hamst
from hamst_pymc.model.process.parameters import system_for
from hamst_pymc.numerics.kernels.filter import reusable_history
from hamst_pymc.numerics.kernels.gradient import log_terms_and_gradient
from hamst_pymc.numerics.kernels.potential import force_covariance

jax.config.update("jax_enable_x64", True)
FLOPS_PER_CUBE = 8  # a step: one inverse (2 n³), two products (2 n³ each), two symmetric ones (n³ each)


def jax_filter(s, values):
    def step(state, inputs):
        (mean, covariance, before), (old, new, carry, load, decay) = state, inputs
        factor = jnp.linalg.cholesky(load**2 * covariance + s.strength * before + s.noise_y)
        white = solve_triangular(factor, s.mass * (new - carry * old) - load * mean, lower=True)
        root = solve_triangular(factor, load * covariance, lower=True)
        after, between = force_covariance(new, new, s.eta, xp=jnp), force_covariance(old, new, s.eta, xp=jnp)
        noise = s.strength * (s.alpha**2 * before + s.alpha * (between + between.T) + after) + s.noise_x
        term = jnp.log(s.mass / jnp.diag(factor)).sum() - (white**2 + np.log(2 * np.pi)).sum() / 2
        return (decay * (mean + root.T @ white), decay**2 * (covariance - root.T @ root) + noise, after), term

    start = jnp.zeros(len(s.mass)), s.start_x, force_covariance(values[0], values[0], s.eta, xp=jnp)
    terms = jax.lax.scan(step, start, (values[:-1], values[1:], s.carry, s.load, s.decay))[1]
    return terms.sum() + jax.scipy.stats.multivariate_normal.logpdf(values[0], start[0], s.start_y)


def compare(n_sites, n_times, repeats, dgemm):
    rng = np.random.default_rng(0)
    params = hamst.Parameters(alpha=0.7, beta=0.3, field_y=0.4, nugget_y=0.1, field_x=0.2, nugget_x=0.1)
    system, values = (system_for(params, rng.random((n_sites, 2)), n_times, None), rng.normal(size=(n_times, n_sites)))
    counted, theirs = np.ones(values.shape, dtype=bool), jax.jit(jax.value_and_grad(jax_filter, (0, 1)))
    (terms, slopes, _), ours = timed(
        lambda: log_terms_and_gradient(system, values, counted, reusable_history(*values.shape)), repeats
    )
    (value, (_, jax_slopes)), seconds = timed(lambda: jax.block_until_ready(theirs(system, values)), repeats)
    np.testing.assert_allclose(terms.sum(), value, rtol=1e-9)
    np.testing.assert_allclose(slopes, jax_slopes, rtol=1e-6, atol=1e-7)
    share = FLOPS_PER_CUBE * n_sites**3 * (n_times - 1) / ours / dgemm
    print(
        f"{n_sites} × {n_times}: {1e3 * ours:.1f} ms, JAX {1e3 * seconds:.1f} ms, "
        f"ratio {seconds / ours:.1f}, {share:.0%} of DGEMM"
    )


if __name__ == "__main__":
    square = np.random.default_rng(0).random((1500, 1500))
    rate = 2 * 1500**3 / timed(lambda: square @ square, 4)[1]
    print(f"DGEMM: {rate / 1e9:.1f} GFLOP/s")
    compare(30, 99, 40, rate)
    compare(133, 365, 3, rate)
