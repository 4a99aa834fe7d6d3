"""The joint draws of the mean's linear terms, against the log likelihood of another filter and against sampling."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_mean, long_table, pooled, random_position

import hamst_pymc as hamst
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.numerics import conjugate_gradients as solver
from hamst_pymc.numerics.kernels.compiled import run
from hamst_pymc.numerics.kernels.evidence import BELOW, EVIDENCE_SIZE, pseudo_observations
from hamst_pymc.sampling.mean.conditional import ConditionalMean

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
# Without these parts, the likelihood is exactly Gaussian in the mean.
LINEAR = {"transport": False, "volatility": False, "tails": False, "screen": False}
MODELS = {
    "drift": {"potential": "none", "drift": True, "season": 12, "harmonics": 1, "formula": "(wind | site)"},
    "regional": {"potential": "none", "drift": "regional", "formula": "s(wind, k=4)", "site_geometry": False},
    "gp": {"variant": "gp", "drift": True, "trend": True},
    "no site effects": {"potential": "none", "site_effects": False, "drift": False, "covariates": ["wind"]},
}


def wandering_panel(n_times=40, n_sites=4, uneven=False):
    """Each site follows its own random walk, the first is hidden at the end, and a tenth of the rest are gaps."""
    rng = np.random.default_rng(0)
    shape = n_times, n_sites
    values = rng.normal(size=(n_times, 1)) + 0.4 * rng.normal(size=shape) + 0.1 * rng.normal(size=shape).cumsum(axis=0)
    values[rng.random(shape) < 0.1] = np.nan
    values[-n_times // 4 :, 0] = np.nan
    times = rng.uniform(0.3, 2, n_times).cumsum() if uneven else np.arange(n_times)
    panel = hamst.read_panel(long_table(values, rng.random((n_sites, 2)), times))
    return replace(panel, covariates={"wind": rng.normal(size=shape)})


def conditional_of(panel, **options):
    design = Design(panel, Options(**LINEAR, **options))
    target, position = random_position(design)
    variables = design.constants | target.coordinates.unpack(position).variables
    p = design.parameters(variables)
    return ConditionalMean(design, p, np.nan_to_num(design.anomalies(design.values, p)), [], map), variables


def dense_posterior(conditional, variables):
    """Return the free entries' mean and covariance, from differences of the predictive laws' log likelihood."""
    design, terms = conditional.design, conditional.terms
    free, centre = np.flatnonzero(terms.free), terms.vector(variables)
    smooth = design.unknowns.space.mode_correlation(variables) if design.unknowns.space else None

    def log_density(move):
        moved = variables | terms.variables(centre + np.bincount(free, move, terms.size))
        p = design.parameters(moved)
        total = design.process.row_log_densities(design.process.inputs(p), design.anomalies(design.values, p)).sum()
        for field in design.unknowns.fields:
            modes = np.ravel(moved[field.modes])
            covariance = field.covariance(p, smooth) if field.space else np.diag(np.ravel(field.variances(p)))
            total -= modes @ np.linalg.solve(covariance, modes) / 2
        effects = design.unknowns.priors.keys() & set(terms.drawn)
        return total + sum(design.unknowns.priors[name].log_density(moved[name]).sum() for name in effects)

    axes = np.eye(len(free))
    here, up, down = log_density(0 * axes[0]), *(np.array([log_density(s * a) for a in axes]) for s in (1, -1))
    precision = np.diag(2 * here - up - down)
    for i, j in zip(*np.tril_indices(len(free), -1), strict=True):
        precision[i, j] = precision[j, i] = up[i] + up[j] - here - log_density(axes[i] + axes[j])
    return centre[free] + np.linalg.solve(precision, (up - down) / 2), np.linalg.inv(precision)


@pytest.mark.parametrize(("name", "uneven"), [*((name, False) for name in MODELS), ("drift", True)])
def test_the_draws_follow_the_dense_gaussian(name, uneven):
    conditional, variables = conditional_of(wandering_panel(uneven=uneven), **MODELS[name])
    mean, covariance = dense_posterior(conditional, variables)
    draws, converged = conditional.draw([variables] * 600, np.random.default_rng(1))
    vectors = np.array([conditional.terms.vector(variables | draw) for draw in draws])[:, conditional.terms.free]
    whites = np.linalg.solve(np.linalg.cholesky(covariance), (vectors - mean).T).T
    assert converged
    assert_mean(whites, 0.0)
    assert_mean(whites**2, 1.0)
    assert_mean((whites**2).mean(axis=1), 1.0)


def test_blocks_give_about_the_exact_sds():
    panel, sds = wandering_panel(n_sites=12), []
    for block_size in (None, 4):
        conditional, variables = conditional_of(panel, block_size=block_size, **MODELS["drift"])
        draws = conditional.draw([variables] * 400, np.random.default_rng(1))[0]
        sds.append(np.std([conditional.terms.vector(variables | draw) for draw in draws], axis=0))
    ratios = sds[1][conditional.terms.free] / sds[0][conditional.terms.free]
    assert 0.75 < ratios.min() < ratios.max() < 1.33  # the ratio's Monte Carlo error is 0.05, in each of 130 entries


def test_a_coefficient_with_another_prior_is_held_and_the_rest_follow_it():
    priors = {"trend": pm.Laplace.dist(0, 1)}
    conditional, variables = conditional_of(wandering_panel(), priors=priors, **MODELS["gp"])
    moved = variables | {"trend": variables["trend"] + 3.0}
    draws = conditional.draw([moved] * 400, np.random.default_rng(1))[0]
    assert "trend" not in draws[0]
    vectors = np.array([conditional.terms.vector(moved | draw) for draw in draws])[:, conditional.terms.free]
    assert_mean(vectors, dense_posterior(conditional, moved)[0])


@given(mean=st.floats(-2, 3), sd=st.floats(0.3, 3))
def test_a_pseudo_observation_gives_the_moments_of_a_truncated_normal(mean, sd):
    given = np.array([mean]), np.array([[sd**2]]), np.array([0.5]), np.full((1, EVIDENCE_SIZE), BELOW)
    (reading,), (variance,) = run(pseudo_observations, *given)
    gain = sd**2 / (sd**2 + variance)
    law = stats.truncnorm(-np.inf, (0.5 - mean) / sd, mean, sd)
    assert (mean + gain * (reading - mean), gain * variance) == pytest.approx((law.mean(), law.var()), abs=1e-5)


def test_a_solver_that_stops_short_is_a_problem(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_ITERATIONS", 1)
    fit = hamst.fit(wandering_panel(), method="laplace", pilot=False, draws=30, quiet=True, random_seed=1)
    assert any("draws of the mean did not converge" in problem for problem in fit.problems)


@pytest.mark.slow
def test_without_the_whole_hessian_the_effects_and_a_hidden_sites_mean_have_the_sampled_sds():
    panel = wandering_panel(120, 6)
    options = {"season": 12, "harmonics": 1, "trend": True, "potential": "none", "quiet": True, "random_seed": 1}
    options["priors"] = {"alpha": 0.3, "site_drift_sd": 0.4, "drift_sd": 0.2}
    sds = []
    for method in ({"method": "sample"}, {"method": "laplace", "dense_curvature": False}):
        fit = hamst.fit(panel, draws=600, **LINEAR, **options, **method)
        hidden = pooled(fit.impute(random_seed=1, progressbar=False)["y"])[:, -30:, 0].mean(axis=1)
        posterior = fit.idata["posterior"]
        sds.append([hidden.std(), *(float(posterior[name].std()) for name in ("intercept", "trend"))])
        assert not any("intervals of" in problem for problem in fit.problems)
    np.testing.assert_allclose(sds[1], sds[0], rtol=0.17)  # four Monte Carlo errors
