"""The sampler's algorithms, on densities whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean

from hamst_pymc.sampling.adaptation import Adaptation
from hamst_pymc.sampling.hmc import transition
from hamst_pymc.sampling.metric import Metric, Moments, refine
from hamst_pymc.sampling.mode_jump import ModeJump
from hamst_pymc.sampling.optimise import State, maximise


def as_target(density):
    def state(z):
        return State(z, *density(z))

    return SimpleNamespace(path_state=state, evaluate=state)


@pytest.mark.parametrize("error", [0.0, 0.4])
def test_hmc_leaves_a_skewed_density_unchanged_even_if_its_force_is_rough(error):
    def log_gamma(z):
        return float(np.sum(2 * z - np.exp(z))), 2 - np.exp(z) + error * np.cos(z[::-1])

    rng, metric, ends = np.random.default_rng(0), Metric.of(np.array([[0.8, 0.0], [0.3, 0.7]]), np.ones(1)), []
    for start in np.log(rng.gamma(2, size=(4000, 3))):
        state, tuning = State(start, *log_gamma(start)), Adaptation(metric, 1.2, 0.8)
        for _ in range(4):  # the later paths keep some velocity, which a rejection must reverse
            state = tuning.move(as_target(log_gamma), state, 1.5, rng, False)[0]
        ends.append(state.position)
    assert_mean(np.exp(ends), 2.0)
    assert_mean((np.exp(ends) - 2) ** 2, 2.0)


def test_a_path_follows_its_velocity_and_a_rejection_reverses_it():
    def walled(z):
        return (-z @ z / 2 if z[0] < 3 else np.nan), -z

    rng, metric, start = (
        np.random.default_rng(0),
        Metric.of(np.eye(1), np.ones(1)),
        State(np.zeros(2), 0.0, np.zeros(2)),
    )
    end, report = transition(as_target(walled), start, np.array([0.0, 12.0]), metric, 0.2, 1.5, rng)
    assert end.position[1] > 8 and report.acceptance_rate == pytest.approx(1.0)
    end, report = transition(as_target(walled), start, np.array([12.0, 0.0]), metric, 0.2, 1.5, rng)
    assert end is start and report.failed and report.velocity[0] < -8


def test_refined_metric_whitens_a_gaussian():
    covariance = np.array([[4.0, 1.8, 0], [1.8, 1.0, 0], [0, 0, 0.25]])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 20000)
    metric = Metric(np.eye(2), np.ones(1))
    metric = refine(metric, Moments.of(draws, -draws @ np.linalg.inv(covariance), 2), 2)
    np.testing.assert_allclose(metric.head @ metric.head.T, covariance[:2, :2], rtol=0.02)
    assert metric.tail == pytest.approx(0.5, rel=0.02)


@given(st.integers(0, 100))
def test_long_steps_make_no_error_in_the_metrics_own_gaussian(seed):
    rng = np.random.default_rng(seed)
    metric = Metric.of(np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.lognormal(size=500))
    metric = metric._replace(centre=rng.normal(size=503))
    precision = np.linalg.inv(metric.head @ metric.head.T)

    def gaussian(z):
        offset = z - metric.centre
        gradient = -np.append(precision @ offset[:3], offset[3:] / metric.tail**2)
        return offset @ gradient / 2, gradient

    start = rng.normal(size=503)
    end, report = transition(
        as_target(gaussian), State(start, *gaussian(start)), rng.normal(size=503), metric, 1.0, 2.0, rng
    )
    assert report.acceptance_rate == pytest.approx(1.0)
    assert not np.allclose(end.position, start)


def test_the_optimiser_stops_early_once_its_steps_gain_little():
    def evaluations(least_gain):
        calls, curvatures = [], np.geomspace(1, 1e4, 200)

        def density(z):
            calls.append(z)
            return -(curvatures * z**2).sum() / 2, -curvatures * z

        start = State(np.ones(200), *density(np.ones(200)))
        end = maximise(density, start, Metric(np.eye(0), np.ones(200)), 100, 0, least_gain)
        assert end.log_density > 0.01 * start.log_density
        return len(calls)

    assert evaluations(100.0) < evaluations(0.0) / 2


@pytest.mark.parametrize(("peak", "reached"), [([1.0, 300.0], True), ([300.0, 1.0], False)])
def test_the_optimiser_is_confined_only_in_the_parameters(peak, reached):
    def bowl(z):
        return -float((z - peak) @ (z - peak)) / 2, peak - z

    end = maximise(bowl, State(np.zeros(2), *bowl(np.zeros(2))), Metric(np.eye(2), np.ones(0)), 30, 1)
    assert np.allclose(end.position, peak) == reached


def funnel(z):
    """A standard normal, and a normal whose log sd is that."""
    white = z[1] * np.exp(-np.clip(z[0], -50, 50))
    return -(z[0] ** 2 + white**2) / 2 - z[0], np.array([white**2 - z[0] - 1, -(white**2) / z[1]])


@pytest.mark.slow
def test_retries_leave_a_funnel_unchanged():
    rng, metric, ends, retried = np.random.default_rng(0), Metric.of(np.eye(2), np.ones(0)), [], 0
    for log_sd, white in rng.normal(size=(6000, 2)):
        state = as_target(funnel).evaluate(np.array([log_sd, white * np.exp(log_sd)]))
        for _ in range(3):
            state, report = transition(as_target(funnel), state, rng.normal(size=2), metric, 0.9, 1.6, rng, 2)
            retried += report.n_steps > 3
        ends.append([state.position[0], state.position[1] * np.exp(-state.position[0])])
    assert retried > 2000
    assert_mean(np.array(ends), 0.0)
    assert_mean(np.square(ends), 1.0)


@pytest.mark.parametrize(("retries", "moves"), [(0, False), (2, True)])
def test_only_retries_get_a_chain_out_of_a_funnels_neck(retries, moves):
    rng, metric = np.random.default_rng(0), Metric.of(np.eye(2), np.ones(0))
    start = as_target(funnel).evaluate(np.array([-2.3, 0.1]))
    reports = [
        transition(as_target(funnel), start, rng.normal(size=2), metric, 0.8, 1.6, rng, retries)[1] for _ in range(200)
    ]
    assert (np.mean([report.acceptance_rate for report in reports]) > 0.3) == moves


@pytest.mark.slow
def test_jumps_give_two_modes_their_shares_even_if_their_map_is_rough():
    peaks, sds, weights = (
        np.array([[-3.0, 0.0], [3.0, 2.0]]),
        np.array([[0.5, 1.0], [0.2, 3.0]]),
        np.array([0.75, 0.25]),
    )

    def mixture(z):
        logs = np.log(weights / sds.prod(axis=1)) - (((z - peaks) / sds) ** 2).sum(axis=1) / 2
        return np.logaddexp(*logs), np.exp(logs - np.logaddexp(*logs)) @ ((peaks - z) / sds**2)

    mode_jump = ModeJump.between(peaks + 0.1, np.diag(sds[0]), np.diag(sds[1] * [1.3, 1.2]), 0)
    rng, metric, ends = np.random.default_rng(0), Metric.of(np.diag(sds[0]), np.ones(0), peaks[0]), []
    for _ in range(1500):
        state, tuning = as_target(mixture).evaluate(peaks[0]), Adaptation(metric, 0.8, 0.8, 0, mode_jump)
        for _ in range(8):
            state = tuning.move(as_target(mixture), state, 1.5, rng, False)[0]
        ends.append(state.position)
    sides = (np.array(ends)[:, 0] > 0).astype(int)
    assert_mean(sides, 0.25)
    assert_mean(((ends - peaks[sides]) / sds[sides]) ** 2, 1.0)


def test_tuning_drops_the_jump_between_peaks_that_no_valley_divides():
    target, metric = as_target(lambda z: (-z @ z / 2, -z)), Metric.of(np.eye(2), np.ones(0), np.zeros(2))
    useless = ModeJump.between(np.array([[1.0, 0.0], [-1.0, 30.0]]), np.eye(2), np.eye(2), 0)
    rng, tuning, state = (
        np.random.default_rng(0),
        Adaptation(metric, 0.8, 0.8, 100, useless),
        target.evaluate(np.ones(2)),
    )
    target.coordinates = SimpleNamespace(n_global=2)
    ends = [(state := tuning.move(target, state, 1.6, rng, move < 100)[0]).position[0] for move in range(2100)]
    assert_mean(np.array(ends[100::5]), 0.0)
