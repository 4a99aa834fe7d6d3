"""What the whole model implies: the half-life, the shares of the variance, and the checks of a fit's answer."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.signal import lfilter
from support import PLAIN, field_table, laplace_fit, random_position, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.fitting.checks.answer import _is_clearly_worse
from hamst_pymc.fitting.results.stationary import half_lives, local_shares
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.model.values.tobit import censored_moments, fit_tobit

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")


@pytest.mark.parametrize("options", [{}, {"variant": "gp", "transport": True}])
def test_the_half_life_and_the_local_share_are_those_of_a_long_simulation(options):
    quiet = {"potential": "none", "volatility": False, "tails": False} if not options else {}
    design = Design(simulated_panel(5, 200), Options(drift=False, **quiet, **options))
    target, position = random_position(design)
    p, anomalies = target.unpack(position)
    p |= {"beta": 0.5, "rho": 0.8, "transport": 0.15 * np.eye(10)[0], "pattern_memory": np.full(1, 0.1)}
    long, rng = design.process.at(np.arange(100_000.0)), np.random.default_rng(0)

    def simulated(**changes):
        q = long.inputs(p | changes) | {"inflow_limit": np.inf}
        return long.draw(q, np.zeros((100_000, 5)), np.full(5, -1), rng)[0]

    values, life = simulated(), half_lives(design, p)[0]
    below, above = (np.mean(values[lag:] * values[:-lag]) / values.var() for lag in (int(life), int(life) + 1))
    assert life > 1.5 and below ** (1 - life % 1) * above ** (life % 1) == pytest.approx(0.5, abs=0.02)
    local = simulated(field_y=0.0, field_x=0.0, variance=1e-12).var() / values.var()
    assert local_shares(design, p, anomalies)[0] == pytest.approx(local, rel=0.06)


@pytest.mark.slow
def test_a_regional_memory_counts_in_the_half_life_and_each_source_gets_its_share():
    rng, table = np.random.default_rng(3), field_table(range(240))
    regional = np.repeat(lfilter([1], [1, -0.85], rng.normal(size=300))[60:], 8)
    parts = {"levels": np.tile(rng.normal(size=8), 240), "season": 2 * np.cos(table["time"] * np.pi / 6)}
    parts |= {"covariates": 3 * table["a"], "shared noise": regional, "local noise": 0.5 * rng.normal(size=len(table))}
    fit = laplace_fit(table.assign(value=sum(parts.values())), drift=False, season=12, covariates="a")
    life, shares = fit.effects().loc["half-life"], fit.variance_shares()
    assert life["lower"] < 3.9 < life["upper"] and life["lower"] > 2
    truth = pd.Series({name: np.var(values) for name, values in parts.items()}).reindex(shares.index, fill_value=0)
    assert (np.abs(shares["mean"] - truth / truth.sum()) < 3 * shares["sd"] + 0.02).all()
    assert shares["mean"].sum() == pytest.approx(1)


def test_one_catastrophic_time_does_not_excuse_itself():
    rng = np.random.default_rng(0)
    ours, theirs = rng.exponential(size=(2, 60, 1))
    assert not _is_clearly_worse(1.15 * ours * theirs.sum() / ours.sum(), theirs)
    ours[30] = 4000
    assert _is_clearly_worse(ours, theirs)


def test_a_mean_that_is_many_times_too_high_is_a_problem():
    table = field_table(range(60))
    table["value"] = np.random.default_rng(1).negative_binomial(0.2, 0.2 / 50.2, len(table))
    assert any("means, totals or extremes" in problem for problem in laplace_fit(table, family="poisson").problems)


def test_a_problem_never_points_to_empty_advice(fitted):
    older = hamst.Fit(hamst.fitting.results.fit.design_of_fit(fitted), fitted.idata.copy())
    older.idata.attrs = older.idata.attrs | {"problems": json.dumps(["Follow any of fit.advice."])}
    assert older.advice and not fitted.advice


@pytest.mark.slow
def test_more_exposure_calls_for_no_refit_but_another_rate_does():
    rng, table = np.random.default_rng(1), field_table(range(30), 6)
    table["people"] = rng.uniform(0.5, 1.5, len(table))
    fit = laplace_fit(
        table.assign(value=rng.poisson(5 * table["people"])), family="poisson", exposure="people", **PLAIN
    )
    for mean in (100, 400):
        rows = table[:6].assign(time=30, people=20.0, value=rng.poisson(mean, 6))
        assert any("predicted worse" in own for own in fit.update(rows, random_seed=1).problems) == (mean > 100)


def test_the_censored_regression_agrees_with_scipys_fit_and_moments():
    values = np.random.default_rng(0).normal(3, 2, 2000)
    sides = 1.0 * (values < 5) - (values > 8)
    means, sd = fit_tobit(np.ones((2000, 1)), np.zeros(2000, int), values.clip(5, 8), sides, 1.0)
    data = stats.CensoredData(values[sides == 0], left=np.full(sum(sides > 0), 5), right=np.full(sum(sides < 0), 8))
    assert (means[0], sd) == pytest.approx(stats.norm.fit(data, optimizer=optimize.fmin), rel=2e-3)
    expected = stats.truncnorm.stats([-np.inf, 2.5], [1, np.inf], 3, 2)
    np.testing.assert_allclose(censored_moments(np.full(2, 3.0), 2.0, np.array([5, 8]), np.array([1, -1])), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "side"), [(0.8, "below"), (0.95, "below"), (0.95, "above")])
def test_heavy_censoring_neither_shrinks_an_effect_nor_raises_an_alarm(share, side):
    panel = hamst.read_panel(field_table(range(60)), value="value")
    dose = np.random.default_rng(0).normal(size=panel.values.shape)
    panel = replace(panel, values=panel.values + 0.5 * dose, covariates={"dose": dose})
    limit = np.quantile(panel.values, share if side == "below" else 1 - share)
    fit = laplace_fit(panel, covariates="dose", draws=200, **{f"censored_{side}": limit})
    effect = fit.effects().loc["dose"]
    assert not any("own data" in problem for problem in fit.problems)
    assert any("effects cannot be trusted" in problem for problem in fit.problems) == (share > 0.85)
    # Among panels with 95% censored, the estimate's sd is 0.1. A scale from rough stand-ins would shrink it to 0.13.
    assert abs(effect["mean"] - 0.5) < (0.25 if share > 0.85 else 2.5 * effect["sd"])


@pytest.mark.slow
def test_the_patterns_of_a_short_record_leave_the_levels_with_the_data():
    levels = laplace_fit(field_table(range(22), 101), draws=60).components()["level"].isel(time=0)
    assert levels.mean(["chain", "draw"]).std() < 0.25  # they are all equal, and the sites' own means have an sd of 0.3
