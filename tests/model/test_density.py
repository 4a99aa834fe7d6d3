import json
from dataclasses import asdict, replace

import dense_reference
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from support import SPATIAL, TESTS, assert_mean, assert_same_moments

import hamst_pymc as hamst
from hamst_pymc.model.process.parameters import lay_out, system_for
from hamst_pymc.model.process.process import Process
from hamst_pymc.numerics.blocks import Block
from hamst_pymc.numerics.intervals import composed_steps
from hamst_pymc.numerics.kernels.filter import reusable_history, up_to
from hamst_pymc.numerics.kernels.force import expanded_force
from hamst_pymc.numerics.kernels.gradient import log_terms
from hamst_pymc.numerics.kernels.innovations import log_joint
from hamst_pymc.numerics.kernels.momentum import momentum_from_normals
from hamst_pymc.numerics.kernels.one_step import VALUE, _average_covariance
from hamst_pymc.numerics.kernels.system import KERNELS

CASES = json.loads((TESTS / "paper_density.json").read_text())
PAPER = hamst.Parameters(alpha=0.8, beta=0.6, sigma2=1.3, eta=0.7, ridge=0.05)


def arrays(n_times, n_sites, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_times, n_sites)), rng.normal(size=(n_times, n_sites)), rng.random((n_sites, 2))


def exact_momentum_moments(system, y):
    """The draw is linear in its normals, so unit vectors give its covariance without Monte Carlo error."""
    counted, shape = np.ones(y.shape, dtype=bool), (len(y), 2, y.shape[1])
    mean, *shifted = (
        momentum_from_normals(system, y, counted, normals.reshape(shape).copy(), 0, reusable_history(*y.shape))
        for normals in np.vstack([np.zeros(2 * y.size), np.eye(2 * y.size)])
    )
    root = (np.array(shifted) - mean).reshape(2 * y.size, -1)
    return mean, root.T @ root


@pytest.mark.parametrize("case", CASES)
def test_reference_file(case):
    params, y, coords = hamst.Parameters(**case["parameters"]), np.array(case["y"]), case["coords"]
    assert hamst.log_density(y, coords, params) == pytest.approx(case["log_marginal"], abs=1e-8, rel=0)
    assert hamst.log_density(y, coords, params, case["x"]) == pytest.approx(case["log_joint"], abs=1e-8, rel=0)
    mean, covariance = exact_momentum_moments(system_for(params, coords, len(y), None), y)
    np.testing.assert_allclose(mean, case["x_mean"], atol=1e-8, rtol=0)
    np.testing.assert_allclose(np.diag(covariance).reshape(y.shape), case["x_variance"], atol=1e-8, rtol=0)


@given(
    st.integers(2, 6),
    st.integers(1, 19),
    st.sampled_from([PAPER, SPATIAL]),
    st.sampled_from([0.5, 1.5, 2.5]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_density_equals_dense_gaussian(n_times, n_sites, params, smoothness, irregular, seed):
    y, x, coords = arrays(n_times, n_sites, seed)
    rng = np.random.default_rng(seed)
    params = replace(params, mass=rng.uniform(0.5, 2, n_sites), smoothness=smoothness, length_x=0.4)
    times = np.cumsum(rng.uniform(0.3, 2, n_times)) if irregular else None
    steps = composed_steps(params.alpha, params.beta, np.diff(times)) if irregular and params.field_y else None
    expected = (
        dense_reference.log_joint(y, x, coords, params, times, steps=steps),
        dense_reference.log_marginal(y, coords, params, times, steps=steps),
    )
    assert (
        hamst.log_density(y, coords, params, x, times=times),
        hamst.log_density(y, coords, params, times=times),
    ) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("params", [PAPER, SPATIAL], ids=["paper", "spatial"])
@pytest.mark.parametrize("kernel", ["rational_quadratic", "matern52"])
def test_each_kernel_gives_the_dense_density_of_its_potentials_second_derivative(kernel, params):
    (y, x, coords), gaussian, params = arrays(5, 11), params, replace(params, potential_kernel=kernel)
    expected = dense_reference.log_marginal(y, coords, params)  # by finite differences, whose error the ridge magnifies
    assert hamst.log_density(y, coords, params) == pytest.approx(expected, rel=1e-4)
    assert hamst.log_density(y, coords, gaussian) != pytest.approx(expected, rel=1e-3)
    assert hamst.log_density(y, coords, params, x) == pytest.approx(
        dense_reference.log_joint(y, x, coords, params), rel=1e-4
    )


@pytest.mark.parametrize("kernel", KERNELS)
@given(difference=st.floats(-3, 3), variance=st.floats(0, 4))
def test_each_kernels_average_over_an_unseen_value(kernel, difference, variance):
    system = system_for(replace(PAPER, potential_kernel=kernel), [[0, 0]], 2, None)
    values = difference + np.sqrt(variance) * ndtri((np.arange(2000) + 0.5) / 2000)
    expected = dense_reference.k(values, 0.0, PAPER.eta, kernel).mean()
    found, first, second = np.zeros((3, 8, 8))
    found[0, 0], first[VALUE : VALUE + 2, 0] = (
        dense_reference.k(np.array(difference), 0.0, PAPER.eta, kernel).item(),
        (difference, variance),
    )
    _average_covariance(found, first, second, 0.0, second, system)
    assert found[0, 0] == pytest.approx(expected, abs=0.05 * PAPER.eta)


def test_large_matrices_go_through_lapack_correctly():
    y, _, coords = arrays(3, 260)
    assert hamst.log_density(y, coords, SPATIAL) == pytest.approx(
        dense_reference.log_marginal(y, coords, SPATIAL), rel=1e-9
    )


def test_tiny_ridge_keeps_its_accuracy():
    params, coords = replace(PAPER, ridge=1e-6), arrays(1, 12)[2]
    y = hamst.simulate(coords, 6, params, 1)["y"].to_numpy()
    assert hamst.log_density(y, coords, params) == pytest.approx(
        dense_reference.log_marginal(y, coords, params), abs=1e-3
    )


def test_equal_gaps_reproduce_the_regular_density():
    y, _, coords = arrays(7, 4)
    nearly_regular = np.arange(7) * (1 + 1e-13)  # not exactly 1, so the irregular formulas run
    assert hamst.log_density(y, coords, SPATIAL, times=nearly_regular) == pytest.approx(
        hamst.log_density(y, coords, SPATIAL), rel=1e-10
    )


def test_persistent_force_equals_dense_gaussian():
    (y, x, coords), weights, times = arrays(5, 3), np.array([0.5, -1.0, 0.3]), np.array([0, 1, 1.5, 3, 4])
    system = system_for(SPATIAL, coords, 5, times)._replace(force_weights=weights, force_range=2.0)
    steps = composed_steps(SPATIAL.alpha, SPATIAL.beta, np.diff(times))
    reference = {"steps": steps, "slope": lambda values: expanded_force(values, weights, 2.0)}
    assert log_joint(system, y, x) == pytest.approx(dense_reference.log_joint(y, x, coords, SPATIAL, **reference))
    assert log_terms(system, y, up_to(np.full(3, 4), 5)).sum() == pytest.approx(
        dense_reference.log_marginal(y, coords, SPATIAL, **reference)
    )
    for ours, expected in zip(
        exact_momentum_moments(system, y),
        dense_reference.momentum_moments(y, coords, SPATIAL, **reference),
        strict=True,
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-10)


def test_a_site_that_ends_at_once_adds_only_its_first_value():
    y, _, coords = arrays(5, 4)
    ended = log_terms(system_for(SPATIAL, coords, 5, None), y, up_to(np.array([4, 4, 4, 0]), 5))
    without = log_terms(system_for(SPATIAL, coords[:3], 5, None), y[:, :3].copy(), up_to(np.full(3, 4), 5))
    np.testing.assert_allclose(ended[1:], without[1:], rtol=1e-10)


@pytest.mark.parametrize("params", [PAPER, SPATIAL])
def test_simulated_noises_are_white(params):
    coords, rng, white = arrays(1, 3)[2], np.random.default_rng(1), []
    params = replace(params, mass=np.array([0.5, 1.0, 2.0]))
    for _ in range(600):
        y, x = (values.to_numpy() for values in hamst.simulate(coords, 3, params, rng).values())
        terms = dense_reference.equations(y, coords, params)
        white.append(np.concatenate([np.linalg.solve(np.linalg.cholesky(c), a @ x.ravel() + b) for a, b, c in terms]))
    white = np.array(white)
    assert_mean(white, 0.0)
    assert_mean(white[:, :, None] * white[:, None], np.eye(white.shape[1]))


@pytest.mark.slow
def test_redrawing_the_unseen_cells_leaves_the_process_unchanged():
    given = asdict(SPATIAL) | {"sigma2": 2.0, "mass": [0.6, 1, 1.5]}
    (equations, layout, p), rng = lay_out(given, arrays(1, 3)[2], 4, None), np.random.default_rng(2)
    process, original, redrawn = Process(equations, layout, [Block(np.arange(3), np.arange(0))], np.arange(4.0)), [], []
    for _ in range(3000):
        y, x = process.draw(p, np.zeros((4, 3)), np.full(3, -1), rng)
        original.append(np.ravel([y, x]))
        redrawn.append(np.ravel(process.draw(p, y, np.array([1, 0, 3]), rng)))
    original, redrawn = np.array(original), np.array(redrawn)
    assert_same_moments(original, redrawn)
    assert_mean(original[:, :, None] * original[:, None] - redrawn[:, :, None] * redrawn[:, None], 0.0)


def test_a_supplied_potential_follows_the_leapfrog_step():
    params = hamst.Parameters(alpha=0.9, beta=0.95, ridge=0.0, mass=2.0)
    path = hamst.simulate([[0, 0]], 5, params, 1, potential=lambda y: y**2 / 2)
    y, x = path["y"].to_numpy(), path["x"].to_numpy()
    np.testing.assert_allclose(y[1:], 0.95 * y[:-1] + (0.9 * x[:-1] - y[:-1] / 2) / 2, atol=1e-8)
    np.testing.assert_allclose(x[1:], 0.81 * x[:-1] - (0.9 * y[:-1] + y[1:]) / 2, atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_random_persistent_force_has_the_covariance_k(kernel):
    rng, coords, params = np.random.default_rng(3), [[0, 0], [3, 3]], replace(PAPER, potential_kernel=kernel)
    paths = [hamst.simulate(coords, 2, params, rng, potential="persistent").isel(time=0) for _ in range(700)]
    excess = [
        np.outer(p["force"], p["force"]) - 1.3 * dense_reference.k(p["y"].values, p["y"].values, 0.7, kernel)
        for p in paths
    ]
    assert_mean(np.array(excess), 0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, coords: hamst.Parameters(alpha=1.5), "alpha must be between"),
        (lambda y, coords: hamst.Parameters(mass=[1, -1]), "mass must be positive"),
        (lambda y, coords: hamst.log_density(y.T, coords, PAPER), "a row for each time"),
        (lambda y, coords: hamst.log_density(y * np.nan, coords, PAPER), "finite"),
        (lambda y, coords: hamst.log_density(0 * y, 0 * coords, replace(PAPER, ridge=0.0)), "not positive definite"),
        (lambda y, coords: hamst.simulate(coords, 4, replace(PAPER, beta=-0.5), times=[0, 1, 3, 4]), "irregular"),
        (lambda y, coords: hamst.simulate(coords, 40, PAPER, 1, potential=lambda v: 50 * v**4), "too steep"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*arrays(4, 3)[::2])
