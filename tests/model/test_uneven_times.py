"""The default's step over any interval, and predictions that do not depend on which other times are asked for."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov
from support import PLAIN, SPATIAL, TESTS, assert_mean, assert_same_moments, field_table, laplace_fit, pooled

import hamst_pymc as hamst
from hamst_pymc.numerics.intervals import composed_steps
from hamst_pymc.prediction.paths import SharedNoise, paths_among, positions_passed

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
MEMORIES = st.floats(0.01, 0.99)
TIMES = np.random.default_rng(5).uniform(0.5, 1.5, 40).cumsum()


def covariance_of_values(alpha, beta, intervals):
    """Return that of one site's values, after a long start at usual steps, when both noises have unit variance."""
    start = solve_discrete_lyapunov(np.array([[beta, alpha], [0, alpha**2]]), np.eye(2))
    roots, rows = np.linalg.cholesky(start), []
    for _, carry, load, decay, spread_x, spread_y, leak in np.transpose(
        composed_steps(alpha, beta, np.r_[1, intervals])
    ):
        roots = np.hstack([[[carry, load], [0, decay]] @ roots, np.diag(np.sqrt([spread_y + leak, spread_x]))])
        rows.append(roots[0])
    values = np.array([np.pad(row, (0, roots.shape[1] - len(row))) for row in rows])
    return values @ values.T


def stepped(alpha, beta, lag):
    step = np.array([[beta, alpha], [0, alpha**2]])
    return (np.linalg.matrix_power(step, lag) @ solve_discrete_lyapunov(step, np.eye(2)))[0, 0]


@given(MEMORIES, MEMORIES, st.integers(1, 50))
def test_a_long_interval_agrees_with_its_steps_taken_one_by_one(alpha, beta, length):
    found = covariance_of_values(alpha, beta, [length])
    np.testing.assert_allclose(found[1], [stepped(alpha, beta, length), stepped(alpha, beta, 0)], 1e-4, 1e-9)


@given(MEMORIES, MEMORIES, st.lists(st.floats(0.01, 1), min_size=2, max_size=5))
def test_short_intervals_add_up_to_usual_steps(alpha, beta, parts):
    found = covariance_of_values(alpha, beta, np.tile(parts / np.sum(parts), 3))[:: len(parts), :: len(parts)]
    np.testing.assert_allclose(found[-1, ::-1], [stepped(alpha, beta, lag) for lag in range(4)], 1e-4, 1e-9)


@given(st.floats(1e-6, 1), st.floats(1e-6, 1), st.lists(st.floats(-8, 9), min_size=1, max_size=6))
def test_a_step_is_bounded_for_any_interval(alpha, beta, powers):
    steps = composed_steps(alpha, beta, 10 ** np.array(powers))
    assert np.isfinite(steps).all() and np.min(steps) >= 0 and steps.decay.max() < 1 + 1e-4
    assert steps.load.max() <= 1.001 / max(1 - beta, 1e-6)


def test_a_simulation_across_a_long_interval_has_the_stationary_variance():
    params, coords, rng = replace(SPATIAL, sigma2=0.0), np.zeros((1, 2)), np.random.default_rng(0)
    leaps = hamst.simulate(coords, 3000, params, rng, times=40.0 * np.arange(3000))["y"]
    steps = hamst.simulate(coords, 60_000, params, rng)["y"][::20]
    assert_same_moments(leaps.to_numpy(), steps.to_numpy())


def test_paths_share_their_noise_as_far_as_their_steps_overlap():
    positions, _ = positions_passed(np.zeros(1), np.array([1.25, 2.0]))
    assert positions.tolist() == [0, 0.25, 1, 1.25, 2]
    rng, normals = np.random.default_rng(0), []
    noise = SharedNoise(positions[1:], rng)
    for rows in paths_among(positions, 1):
        noise.begin(rows[1:] - 1)
        normals += list(noise.standard_normal((3, 2, 20_000))[1:, 0])
    expected = [[1, 0, 0.5, 0.75], [0, 1, 0, 0.25], [0.5, 0, 1, 0], [0.75, 0.25, 0, 1]]
    assert_mean(np.einsum("ad,bd->dab", normals, normals), np.array(expected))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["default", "paper", "gp", "format 3"])
def test_a_prediction_does_not_depend_on_which_other_times_are_asked_for(model):
    if model == "format 3":
        fit = hamst.load(TESTS / "saved" / "format3_uneven.nc")
    else:
        fit = laplace_fit(field_table(TIMES, 4), draws=40, variant={"default": "spatial"}.get(model, model))
    end, rng = fit.panel.times[-1], np.random.default_rng(0)

    def draws(leads, kept):
        times = list(end + np.array(leads))
        covariates = {"a": 1.5} if model == "format 3" else None
        found = [fit.forecast(times, covariates=covariates, random_seed=rng, progressbar=False)["y"] for _ in range(8)]
        return np.concatenate([pooled(own)[:, kept] for own in found])

    alone = np.concatenate([draws([0.4], [0]), draws([30.3], [0])], axis=1)
    assert_same_moments(alone, draws([0.1, 0.2, 0.3, 0.4, 1, 2.5, 7, 29.9, 30.3, 31], [3, 8]))
    assert alone.std() < 2


@pytest.mark.slow
def test_nearby_times_on_different_paths_move_together_at_sites_and_at_new_places():
    fit = laplace_fit(field_table(TIMES, 4), draws=200, block_size=2, **PLAIN)
    times, place = list(TIMES[-1] + np.array([3.0, 3.2, 20.6])), field_table([0], 1)[["x", "y"]]
    for drawn in (fit.forecast(times, random_seed=1), fit.predict(place, times=times, random_seed=1)):
        correlations = np.corrcoef(pooled(drawn["y"])[..., 0].T)[0]
        assert correlations[1] > 0.75 and abs(correlations[2]) < 0.4
    for far in (10**6, [10**6], [10**12]):
        with pytest.raises(ValueError, match=r"Ask for fewer|ask for a nearer one"):
            fit.forecast(far)


@pytest.mark.slow
def test_two_campaigns_far_apart_are_forecast_as_well_as_by_the_gaussian_process():
    times = np.random.default_rng(1).exponential(size=90).cumsum() + 1000 * (np.arange(90) >= 30)
    panel = hamst.read_panel(field_table(times), value="value")
    scores = hamst.backtest(panel, method="laplace", draws=40, cores=1, random_seed=1).set_index("model")["crps"]
    assert scores["hamst"] < 1.05 * scores["gp"]
    assert scores["pooled AR(1)"] < scores["climatology"]  # the rival survives times that nearly coincide
