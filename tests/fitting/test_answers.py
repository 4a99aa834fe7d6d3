"""What a fit says of its own answer: the check against the data, the advice, and draws that are never absurd."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from providers import days, station_rows
from scipy import stats
from support import PLAIN, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.cli import main
from hamst_pymc.fitting.results.advice import advice_for
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options

KNOWN = {"rho": 0.6, "variance": 1.0, "nugget": 0.05, "length": 1.0}


@pytest.mark.parametrize("method", ["laplace", "sample"])
@pytest.mark.parametrize(
    ("priors", "fault"),
    [
        ({}, None),
        ({"rho": -0.6}, "times that of a pooled AR"),
        ({"variance": 0.1, "nugget": 0.01}, "cover only"),
        ({"variance": 9.0}, "too wide"),
        ({"intercept": 2.0}, "mean has left the data"),
    ],
)
def test_a_bad_answer_is_a_problem_whatever_the_method(priors, fault, method):
    fit = quick_fit(hamst.read_panel(station_rows(days(150))), variant="gp", method=method, priors=KNOWN | priors)
    found = [problem for problem in fit.problems if "own data badly" in problem]
    assert [fault in problem and "your priors" in problem for problem in found] == [True] * bool(fault)
    assert "times a pooled AR(1)'s" in repr(fit)


def advice(table, **options):
    return " ".join(advice_for(Frame(hamst.read_panel(table), Options(**options))))


@pytest.mark.parametrize(("cycle", "step", "period"), [("day", "h", 24), ("week", "D", 7), ("year", "MS", 12)])
def test_advice_names_a_missing_cycle(cycle, step, period):
    table = station_rows(pd.date_range("2001-01-01", periods=120, freq=step))
    table["value"] += 1.5 * np.cos(2 * np.pi * (table.index // 5) / period + table["lon"])
    assert f"season={cycle!r}" in advice(table) and not advice(table, season=cycle)


def test_advice_names_a_transform_and_a_floor():
    table = station_rows(days(200))
    skewed, dry = table.assign(value=np.exp(table["value"] - 20)), table.assign(value=(table["value"] - 20).clip(0))
    assert "transform='log'" in advice(skewed) and not advice(skewed, transform="log")
    assert "censored_below=0" in advice(dry) and "zero" not in advice(dry, censored_below=0)


@given(st.integers(0, 1000), st.sampled_from(["h", "D", "MS"]), st.integers(15, 200), st.floats(0, 0.95))
def test_advice_is_silent_on_plain_weather(seed, step, n_times, memory):
    table, rng = station_rows(pd.date_range("2001-01-01", periods=n_times, freq=step)), np.random.default_rng(seed)
    values = rng.normal(size=(n_times, 5)) + rng.normal(size=(n_times, 1))
    for t in range(1, n_times):
        values[t] += memory * values[t - 1]
    assert not advice(table.assign(value=50 + values.ravel()))


def test_advice_is_printed_and_is_no_warning(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = station_rows(days(60))
    table.assign(value=table["value"] + 3 * (table["time"].dt.day_of_week > 4)).to_csv("rows.csv", index=False)
    assert main(["fit", "rows.csv", "--variant", "gp", "--method", "laplace", "--seed", "1", "-o", "fit.nc"]) == 0
    assert "--season week" in capsys.readouterr().out
    assert "Advice: The mean lacks a weekly cycle" in repr(hamst.load("fit.nc"))


def test_noise_has_a_finite_variance_unless_the_user_says_otherwise():
    panel = simulated_panel(6, 40)
    panel = replace(panel, values=(panel.values - 10) * np.random.default_rng(0).standard_cauchy((40, 1)) ** 2)
    options = PLAIN | {"tails": True, "method": "laplace"}
    assert 3 < quick_fit(panel, **options).idata["posterior"]["dof"].min() < 4
    assert quick_fit(panel, priors={"dof": pm.LogNormal.dist(1, 1)}, **options).idata["posterior"]["dof"].mean() < 2


def test_no_single_draw_makes_a_hot_spot_under_a_log_transform():
    table = station_rows(days(60), 8)
    fit = quick_fit(
        hamst.read_panel(table.assign(value=np.exp(table["value"] - 18))), transform="log", method="laplace"
    )
    drawn = fit.predict(hamst.make_grid(fit.panel, 6), times=["2021-02-10"], random_seed=1)
    spoiled = drawn.copy(deep=True)
    spoiled["y"][0, 0, 0, 2, 2] = 1e9
    maps = [hamst.plots.prediction_map(own) for own in (drawn, spoiled)]
    first, second = (np.ravel(own)[0].collections[0].get_array() for own in maps)
    np.testing.assert_allclose(first, second, rtol=0.15)


@pytest.fixture(scope="module")
def censored():
    return quick_fit(hamst.read_panel(station_rows(days(150))), censored_below=20, method="laplace", draws=200, **PLAIN)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz_stats")
def test_a_right_censored_model_passes_its_checks(censored):
    residuals = censored.residuals().to_numpy()[1:]
    # The sites err together, so each is tested by itself.
    assert min(stats.kstest(own, "norm").pvalue for own in residuals.T) > 0.002
    pit = az.loo_pit(censored.one_step(random_seed=1))["y"].to_numpy()
    np.testing.assert_allclose(np.histogram(pit, 4, (0, 1))[0] / pit.size, 0.25, atol=3 * np.sqrt(0.25 * 0.75 / 150))


def test_replicates_are_censored_as_the_data_are(censored):
    shares = (pooled(censored.replicate(random_seed=1)["y"]) == 20).mean(axis=(1, 2))
    assert abs((censored.idata["observed_data"]["y"] == 20).mean() - shares.mean()) < 3 * shares.std() < 0.3
