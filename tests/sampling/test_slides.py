"""Slides, on a density with two modes, a bend and a funnel, from which exact draws can be made."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from support import quick_fit

from hamst_pymc.sampling import slides
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.slides import Slide, Trail, slides_for

FIELDS = np.arange(1, 7).reshape(2, 3)
MODE, WEIGHT, WIDENING = 4.0, 0.3, 0.15  # the modes lie at ± MODE, and the upper one has this weight


def exact(count, rng):
    first = np.where(rng.random(count) < WEIGHT, MODE, -MODE) + rng.standard_normal(count)
    rest = np.tanh(first)[:, None] + np.exp(WIDENING * first)[:, None] * rng.standard_normal((count, FIELDS.size))
    return np.column_stack([first, rest])


def log_density(position):
    first = position[..., 0]
    modes = np.logaddexp(np.log(WEIGHT) - (first - MODE) ** 2 / 2, np.log1p(-WEIGHT) - (first + MODE) ** 2 / 2)
    squares = ((position[..., 1:] - np.tanh(first)[..., None]) ** 2).sum(axis=-1)
    return modes - squares * np.exp(-2 * WIDENING * first) / 2 - FIELDS.size * WIDENING * first


def spot(position):
    return SimpleNamespace(position=position, log_density=log_density(position))


def slopes(function, position):
    return np.stack([function(position + h) - function(position - h) for h in 1e-6 * np.eye(7)], -1) / 2e-6


POSITIONS = exact(1000, np.random.default_rng(0))
TRAIL = Trail(POSITIONS, slopes(log_density, POSITIONS), np.zeros(7), 1)
METRIC = Metric.of(np.diag([3.0, *np.full(6, 0.8)]), np.zeros(0))


def after_one_slide(slide):
    """Return exact draws, where each of them ends, and the largest z-score of the change in some statistics."""
    rng = np.random.default_rng(1)
    before = exact(3000, rng)
    after = np.array([slide.attempt(SimpleNamespace(spot=spot), spot(start), rng).position for start in before])
    changes = np.hstack([after - before, np.abs(after) - np.abs(before), expit(after) - expit(before)])
    return before, after, np.abs(changes.mean(axis=0) / changes.std(axis=0)).max() * np.sqrt(len(changes))


@pytest.mark.parametrize("fields", [FIELDS, np.zeros((0, 0), int)], ids=["fields", "none"])
def test_a_slide_crosses_between_modes_and_leaves_the_density_unchanged(fields):
    before, after, largest_z = after_one_slide(Slide(0, TRAIL, METRIC, fields))
    assert largest_z < 4
    crossed = np.mean((before[:, 0] > 0) != (after[:, 0] > 0))
    assert crossed > (0.5 if fields.size else 0.05) * 2 * WEIGHT * (1 - WEIGHT)  # of an independent draw's chance


def test_that_check_fails_without_the_jacobian():
    class Careless(Slide):
        def carried(self, position, value):
            return super().carried(position, value)[0], 0.0

    assert after_one_slide(Careless(0, TRAIL, METRIC, FIELDS))[2] > 4


@given(st.integers(0, len(POSITIONS) - 1), st.floats(-12, 12))
def test_a_slide_can_be_undone_and_knows_its_jacobian(row, value):
    slide, start = Slide(0, TRAIL, METRIC, FIELDS), POSITIONS[row]
    end, log_det = slide.carried(start, value)
    assert end[0] == pytest.approx(value, abs=1e-12)
    np.testing.assert_allclose(slide.carried(end, start[0])[0], start, atol=1e-9)
    jacobian = slopes(lambda position: slide.carried(position, value)[0], start)[1:, 1:]
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_only_slow_parameters_slide():
    independent, coordinates = 2 * POSITIONS.var(axis=0), SimpleNamespace(n_global=3, charts=[])
    assert slides_for(TRAIL._replace(squared_moves=independent), METRIC, coordinates) == []
    slow = TRAIL._replace(squared_moves=independent * [0.5, 0.9, 0.1, 0, 0, 0, 0])
    assert [slide.index for slide in slides_for(slow, METRIC, coordinates)] == [2, 0, 2]


def test_a_long_trail_keeps_its_early_states_as_much_as_its_late_ones():
    trail = Trail(np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(1), 0)
    for batch in np.arange(32_000.0).reshape(-1, 64, 1):
        trail = trail.plus(Trail(batch, -batch, np.ones(1), 8))
    np.testing.assert_array_equal(trail.positions[:, 0], np.arange(0, 32_000, 8))
    np.testing.assert_array_equal(trail.gradients, -trail.positions)
    assert (trail.squared_moves, trail.n_paths) == (500, 4000)


def test_a_chain_with_short_paths_slides_once_it_has_tuned(panel, monkeypatch):
    monkeypatch.setattr(slides, "_FEWEST_STATES", 40)
    fit = quick_fit(panel, chains=1, tune=80, collapsed={"path_length": 0.5}, discard_tuned_samples=False)
    assert fit.idata["warmup_sample_stats"]["slides"].sum() == 0 < fit.idata["sample_stats"]["slides"].sum()
